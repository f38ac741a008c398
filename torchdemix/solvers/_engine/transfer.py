"""Rebuild a trained solver around another operator or problem."""

import math
from typing import Any, TypeVar

import torch
from torch import nn

from torchdemix._core.constants import copied, device_of, on_device
from torchdemix._core.shapes import Shape
from torchdemix._core.subclassing import arguments_of
from torchdemix.problem import Problem, altered
from torchdemix.solvers._engine.schedule import Schedule

Module = TypeVar("Module", bound=nn.Module)


def moved(solver: Module, target: Any) -> Module:
    """An independent copy for another problem, or for another operator."""
    old: Problem = solver.problem  # type: ignore[assignment]
    device = device_of(old, solver)
    twin = copied(solver, old.operator)  # which is about to go
    if isinstance(target, Problem):
        return _around(twin, copied(target).to(device))
    operator = on_device(target, device) if isinstance(target, nn.Module) else target
    return _around(twin, under(twin.problem, operator)).to(device)  # type: ignore[arg-type]


def sharing(solver: Module, operator: Any) -> Module:
    """The same solver, on the same parameters, for another operator."""
    return _around(solver, under(solver.problem, operator))  # type: ignore[arg-type]


def under(problem: Problem, operator: Any) -> Problem:
    """The same priors, link and noise, with another operator and at its size."""
    shape = getattr(operator, "in_shape", problem.shape)
    is_matrix = not isinstance(operator, nn.Module) and len(getattr(operator, "shape", ())) > 1
    if is_matrix and operator.shape[-1] != math.prod(shape):
        shape = (operator.shape[-1],)
    device = device_of(problem, operator)
    return altered(problem, [_resized(p, shape, device) for p in problem.priors], operator=operator)


def _around(solver: Any, problem: Problem) -> Any:
    """Built again, so that whatever its constructor derives from the problem follows."""
    if list(problem.components) != list(solver.problem.components):
        raise ValueError(
            f"the solver knows the components {list(solver.problem.components)}, "
            f"but the new problem has {list(problem.components)}"
        )
    new = _rebuilt(solver, problem=problem)
    _share(solver, new, skip="problem.operator.")
    new._take_over(solver)
    return new


def _share(old: nn.Module, new: nn.Module, skip: str | tuple = ()) -> None:
    """Give `new` the parameters and the modes that `old` has under the same names."""
    modules = dict(new.named_modules(remove_duplicate=False))
    for prefix, source in old.named_modules(remove_duplicate=False):
        target = modules.get(prefix, source)
        if target is source or f"{prefix}.".startswith(skip):
            continue
        target.training, own = source.training, dict(target.named_parameters(recurse=False))
        for name, learnt in source.named_parameters(recurse=False):
            # A schedule may be shorter than the solver has since been made.
            if name in own and own[name].shape != learnt.shape and not isinstance(source, Schedule):
                raise ValueError(f"{prefix}.{name} was learnt at shape {tuple(learnt.shape)}")
            if name in own:
                vars(target)["_parameters"][name] = learnt  # `functional_call` gives plain tensors


def _resized(module: Module, shape: Shape, device: torch.device) -> Module:
    if getattr(module, "shape", None) == shape:
        return module
    arguments = arguments_of(module) or {}
    if "basis" in arguments:
        changes: dict[str, Any] = {"basis": _resized(arguments["basis"], shape, device)}
    else:
        changes = {"shape": shape}
    try:
        if not changes.keys() <= arguments.keys():
            raise ValueError("its size is fixed")
        with torch.device(device):
            new = _rebuilt(module, **changes)
    except ValueError as error:
        raise ValueError(
            f"{type(module).__name__} cannot take shape {shape} ({error}); pass a whole Problem"
        ) from None
    _share(module, new)
    return new


def _rebuilt(module: Module, **changes: Any) -> Module:
    arguments = arguments_of(module)
    if arguments is None:
        raise ValueError(
            f"{type(module).__name__} must keep each constructor argument in an attribute of the "
            "same name"
        )
    return type(module)(**{**arguments, **changes})
