"""The keywords that all solvers share."""

import math
from collections.abc import Callable
from typing import Literal, TypedDict, get_args

from torchdemix.result import Result

TOL = 1e-5

Backward = Literal["unrolled", "checkpoint", "implicit"]
Callback = Callable[[int, Result], None]


class Options(TypedDict, total=False):
    """The keywords of `Solver`, which every solver passes on."""

    iterations: int | None
    tol: float
    step: float | None
    learnable: bool
    tied: bool
    backward: Backward
    history: bool
    progress: bool
    callback: Callback | None
    compile: bool
    graph: bool | None


def without_defaults(options: Options) -> Options:
    """So that spelling one out changes nothing."""
    defaults = {
        "tol": TOL,
        "backward": "unrolled",
        **dict.fromkeys(("learnable", "tied", "history", "progress", "compile"), False),
    }
    if unknown := options.keys() - Options.__optional_keys__:
        raise TypeError(f"demix got an unexpected keyword argument {min(unknown)!r}")
    return {name: x for name, x in options.items() if x != defaults.get(name)}  # type: ignore[return-value]


def is_fixed_depth(options: Options) -> bool:
    return options.get("tol") == 0 or options.get("learnable", False)


def check_options(tol: float, step: float | None, backward: Backward, graph: bool | None) -> None:
    if not tol >= 0:
        raise ValueError(f"tol must be at least 0, got {tol}")
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"step must be a positive number or None, got {step}")
    if backward not in get_args(Backward):
        raise ValueError(f"backward must be one of {get_args(Backward)}, got {backward!r}")
    if graph not in (None, True, False):
        raise ValueError(f"graph must be None, True or False, got {graph!r}")
