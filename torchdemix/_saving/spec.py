"""Describe a model as plain data, and build it again. Saved solvers and YAML share this form.

A spec is a dict of a `class` and its constructor's arguments. Those are read back from
attributes of the same names. Building imports nothing: a class must be the library's own, or a
subclass of one of its kinds that the program has already defined.
"""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix import bases, links, noises, operators, priors
from torchdemix._core.subclassing import arguments_of, is_built_in, switches_of
from torchdemix.operators._base import Composition
from torchdemix.problem import Problem
from torchdemix.solvers import _named
from torchdemix.solvers._engine.solver import Solver

CLASS, CUSTOM, FILE = "class", "custom object", "file"
KINDS = (
    Problem,
    Solver,
    operators.Operator,
    links.Link,
    noises.Noise,
    priors.Prior,
    priors.SmallCNN,
)
BOOLEANS = {
    **dict.fromkeys(("true", "yes", "on", "y", "1"), True),
    **dict.fromkeys(("false", "no", "off", "n", "0"), False),
}
NOT_SAVED = {"callback", "compile", "graph", "progress"}


def _subclasses(cls: type) -> Iterator[type]:
    yield cls
    children: list[type] = cls.__subclasses__()
    for child in children:
        yield from _subclasses(child)


@functools.cache
def _built_in() -> dict[str, type]:
    """By the names that users write, such as `bases.DCT`."""
    classes = {"Problem": Problem, "Solver": Solver, "operators.Composition": Composition}
    packages = {
        "": _named,
        "operators.": operators,
        "bases.": bases,
        "links.": links,
        "noises.": noises,
        "priors.": priors,
    }
    for prefix, package in packages.items():
        classes |= {prefix + name: getattr(package, name) for name in package.__all__}
    return {name: c for name, c in classes.items() if isinstance(c, type) and issubclass(c, KINDS)}


def _classes() -> dict[str, type]:
    own = (cls for kind in KINDS for cls in _subclasses(kind) if not is_built_in(cls))
    return _built_in() | {f"{cls.__module__}.{cls.__qualname__}": cls for cls in own}


def _name(cls: type) -> str | None:
    """None for the library's private classes."""
    if not is_built_in(cls):
        return f"{cls.__module__}.{cls.__qualname__}"
    return next((name for name, known in _built_in().items() if known is cls), None)


def compact(x: Tensor) -> Tensor:
    """Return `x` on the CPU in a storage of its own, all of which `torch.save` writes."""
    x = x.detach().cpu()
    is_compact = x.layout == torch.strided and x.untyped_storage().nbytes() == x.nbytes
    return x if is_compact and 0 not in x.stride() else x.clone()


def describe(value: Any, where: str, custom: list[str]) -> Any:
    """The spec of `value`. What cannot be rebuilt becomes a placeholder, listed in `custom`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Tensor):
        return compact(value)
    if type(value).__module__ == "numpy" and getattr(value, "ndim", None) == 0:
        return value.item()
    if isinstance(value, Mapping | nn.ModuleDict):
        return {key: describe(item, f"{where}.{key}", custom) for key, item in value.items()}
    if isinstance(value, list | tuple | nn.ModuleList):
        return [describe(item, f"{where}.{index}", custom) for index, item in enumerate(value)]
    if isinstance(value, KINDS) and (name := _name(type(value))):
        arguments = arguments_of(value)
        if arguments is not None:
            return {CLASS: name} | {
                key: describe(argument, f"{where}.{key}".lstrip("."), custom)
                for key, argument in arguments.items()
                if key not in NOT_SAVED
            }
    custom.append(where)
    return {CUSTOM: where}


ArrayReader = Callable[[str, str | None, str | None], Tensor]  # path, key, decimal separator


def build(
    spec: Any,
    custom: Mapping[str, Any] | None = None,
    where: str = "solver",
    read_array: ArrayReader | None = None,
) -> Any:
    """Return the object that `spec` describes, with `custom` objects in place of the placeholders.

    Only with `read_array` may it name files of arrays, as the user's own config does.
    """
    if isinstance(spec, list | tuple):
        return [build(item, custom, where, read_array) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    if isinstance(spec.get(FILE), str) and set(spec) <= {FILE, "key", "decimal"}:
        if read_array is None:
            raise ValueError(
                f"{where} refers to the file {spec[FILE]!r}, but a saved solver holds its arrays"
            )
        key = spec.get("key")
        return read_array(spec[FILE], None if key is None else str(key), spec.get("decimal"))
    if isinstance(spec.get(CUSTOM), str):
        if spec[CUSTOM] not in (custom or {}):
            raise ValueError(
                f"the file cannot hold your own code at {spec[CUSTOM]}; "
                f"pass it again as load(path, custom={{{spec[CUSTOM]!r}: ...}})"
            )
        return (custom or {})[spec[CUSTOM]]
    if where.rpartition(".")[2] == "problem" and "components" in spec:
        spec = {CLASS: "Problem", **spec}
    arguments = {
        key: build(item, custom, f"{where}.{key}", read_array) for key, item in spec.items()
    }
    if not isinstance(spec.get(CLASS), str):
        return arguments
    del arguments[CLASS]
    cls = _classes().get(str(spec[CLASS]))
    if cls is None:
        raise ValueError(
            f"{where}: {spec[CLASS]!r} is not a solver, prior, basis, operator, link or noise. "
            "Write names such as 'DST' or 'bases.DCT'; a class of your own must be imported first"
        )
    try:
        return cls(**arguments)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{where} ({spec[CLASS]}): {error}") from error


def with_booleans(spec: Any, where: str) -> Any:
    """A config in which words given for switches, such as a quoted "false", are true or false."""
    if isinstance(spec, list | tuple):
        return [with_booleans(item, where) for item in spec]
    if not isinstance(spec, Mapping):
        return spec
    spec = {key: with_booleans(item, f"{where}.{key}") for key, item in spec.items()}
    cls = _classes().get(str(spec.get(CLASS)))
    for name in switches_of(cls) if cls else ():
        if isinstance(word := spec.get(name), str):
            if word.strip().lower() not in BOOLEANS:
                raise ValueError(f"{where}: {name!r} is true or false, got {word!r}")
            spec[name] = BOOLEANS[word.strip().lower()]
    return spec


def build_solver(spec: Any, read_array: ArrayReader) -> Solver:
    solver = build(with_booleans(spec, "solver"), read_array=read_array)
    if not isinstance(solver, Solver):
        raise ValueError(f"the solver's description needs a class such as 'DST', got {spec!r:.80}")
    return solver
