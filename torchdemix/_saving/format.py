"""One versioned file that holds a solver, its problem and its weights."""

import warnings
from collections.abc import Mapping
from typing import Any

import torch

from torchdemix._core.atomic import PathLike, load_tensors, staged_file
from torchdemix._saving.spec import build, compact, describe
from torchdemix.solvers._engine.solver import Solver

# `Constant` and `read_old_indices` read the state of format 1, and `Safeguarded` that of 1 and 2.
FORMAT, VERSION = "torchdemix", 3


def pack(solver: Solver) -> tuple[dict[str, Any], list[str]]:
    """The contents of a saved solver, and the places of the objects that it cannot hold."""
    if not isinstance(solver, Solver):
        raise TypeError(f"expected a solver, got {type(solver).__name__}")
    custom: list[str] = []
    spec = describe(solver, "", custom)
    state = {name: compact(tensor) for name, tensor in solver.state_dict().items()}
    return {"format": FORMAT, "version": VERSION, "spec": spec, "state": state}, custom


def save(solver: Solver, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a solver with its problem. The file holds data only, and `load` needs no Lightning.

    Your own subclass is rebuilt if it keeps each constructor argument in an attribute of the
    same name, and is imported before loading. Functions and other modules cannot be rebuilt:
    their weights are saved, and a warning names them for `load(custom=)`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> tdx.save(tdx.DST(tdx.Problem({"x": prior}), learnable=True), "solver.pt")
        >>> tdx.load("solver.pt").iterations
        10
    """
    contents, custom = pack(solver)
    with staged_file(path, overwrite) as staged:
        torch.save(contents, staged)
    if custom:
        warnings.warn(
            f"{path} cannot hold your own code; load it with "
            f"custom={{{', '.join(f'{name!r}: ...' for name in custom)}}}",
            stacklevel=2,
        )


def _clamp_trained_values(spec: Any, key: str = "") -> Any:
    """Training may take a threshold or a noise level below zero, which the constructors refuse.
    The state restores the value of a parameter, and solvers clamp any other threshold themselves.
    """
    if isinstance(spec, Mapping):
        inherited = key == "threshold"  # by component name
        return {k: _clamp_trained_values(x, key if inherited else k) for k, x in spec.items()}
    if not (isinstance(spec, torch.Tensor) and key in ("threshold", "noise", "scale")):
        return spec
    least = 0 if key == "threshold" else torch.finfo(torch.float32).tiny
    return spec.where((spec >= 0) & spec.isfinite(), least) if spec.is_floating_point() else spec


def load(path: PathLike, *, custom: Mapping[str, Any] | None = None) -> Solver:
    """Rebuild a solver on the CPU, from `save` or from a checkpoint of `torchdemix.training`.

    The file is read with `weights_only=True`, so it cannot run code.

    Args:
        path: The file.
        custom: Your own functions and modules, under the names that `save` warned about.
    """
    contents = load_tensors(path)
    if isinstance(contents, dict):
        contents = contents.get(FORMAT, contents)  # a checkpoint carries a saved solver inside
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(f"{path} is not a solver saved by torchdemix")
    if contents["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {contents['version']}, and this torchdemix reads up to "
            f"{VERSION}; upgrade it"
        )
    solver = build(_clamp_trained_values(contents["spec"]), custom)
    solver.load_state_dict(contents["state"], assign=True)  # assigning keeps the saved dtypes
    return solver
