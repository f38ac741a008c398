"""What a class was built from, and what a subclass has changed."""

import inspect
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from torch import nn

RENAMED = {"step": "step_size", "compile": "compiled"}  # on solvers, these are methods


def is_built_in(cls: type) -> bool:
    return cls.__module__.partition(".")[0] == "torchdemix"


def overridden(thing: object, *names: str) -> bool:
    """Whether any of these methods of a class or instance is the user's own."""
    cls = thing if isinstance(thing, type) else type(thing)
    homes = [getattr(getattr(cls, name), "__module__", "") for name in names]
    return not all(home.startswith("torchdemix.") for home in homes)


def forget_inherited(cls: type, root: type, names: Iterable[str]) -> None:
    """What a built-in class knows exactly about its `forward` is false of a user's new one."""
    for name in names:
        if is_built_in(next(base for base in cls.__mro__ if name in vars(base))):
            setattr(cls, name, vars(root)[name])


def _parameters(cls: type) -> Iterator[inspect.Parameter]:
    """The constructor's named parameters, following `**options` to the base classes."""
    for base in cls.__mro__:
        if "__init__" in vars(base) and base is not nn.Module:
            parameters = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
            yield from (p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL))
            if not any(p.kind == p.VAR_KEYWORD for p in parameters):
                break


def parameters_of(cls: type) -> list[str]:
    return list(dict.fromkeys(p.name for p in _parameters(cls)))


def switches_of(cls: type) -> list[str]:
    """The parameters that take true or false, and no text."""
    # By their text, as a user's annotations may be strings that cannot be evaluated here.
    kinds = {p.name: f"{p.annotation} {type(p.default)}" for p in _parameters(cls)}
    return [n for n, kind in kinds.items() if "bool" in kind and not re.search("str|Literal", kind)]


def arguments_of(module: nn.Module) -> Mapping[str, Any] | None:
    """The constructor's arguments, read from attributes of the same names; None if one is gone."""
    renamed = RENAMED if callable(getattr(module, "step", None)) else {}
    attributes = {name: renamed.get(name, name) for name in parameters_of(type(module))}
    if not all(hasattr(module, attribute) for attribute in attributes.values()):
        return None
    return {name: getattr(module, attribute) for name, attribute in attributes.items()}
