"""What the recipes share."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdemix import DST, Problem, links
from torchdemix._core.tensors import as_float
from torchdemix.problem import altered

Device = torch.device | str | None

FEW, MANY = 8, 64  # a first axis this short and a last one this long are in the wrong order


def channels_first(values: Any, axes: int, expected: str) -> tuple[Tensor, bool]:
    """`(channels, ...)` with `axes` more axes, and whether the input had a channel axis (last)."""
    x = as_float(values)
    has_channels = x.ndim == axes + 1
    if (
        x.ndim not in (axes, axes + 1)
        or x.is_complex()
        or not x.numel()
        or (has_channels and x.shape[0] <= FEW and x.shape[-1] > MANY)
    ):
        raise ValueError(f"expected {expected}, got {x.dtype} of shape {tuple(x.shape)}")
    if not x.isfinite().any():
        raise ValueError("every value is NaN or infinite")
    return x.movedim(-1, 0) if has_channels else x[None], has_channels


def channels_last(parts: dict[str, Tensor], has_channels: bool) -> dict[str, Tensor]:
    return {name: x.movedim(0, -1) if has_channels else x[0] for name, x in parts.items()}


@functools.lru_cache(maxsize=4)
def kept(make: Callable[..., Problem], device: torch.device, *settings: Any) -> Problem:
    """`make(*settings)` on the device, built once for all the pieces of a large input."""
    with torch.inference_mode(False):
        return make(*settings).to(device)


def separate(
    problem: Problem,
    x: Tensor,
    thresholds: dict[str, float],
    *,
    iterations: int,
    fall: float,
    step: float,
    momentum: float,
    progress: bool,
    link: links.Link | None = None,
    init: dict[str, Tensor] | None = None,
) -> dict[str, Tensor]:
    """`DST` on data scaled to about 1, with thresholds that fall by the factor `fall` in the
    first 85% of the iterations. Values that are not finite count as missing.
    """
    known = x.isfinite()
    solver = DST(
        altered(problem, link=link),
        threshold=thresholds,
        decay=fall ** (-1 / (0.85 * iterations)),
        momentum=momentum,
        step=step,
        iterations=iterations,
        tol=1e-9,
        progress=progress,
    )
    with torch.no_grad():
        result = solver.to(x.device)(x.float(), init=init, mask=None if known.all() else known)
    return {name: part.to(x.dtype) for name, part in result.components.items()}


def saturating(
    level: float | None, x: Tensor, offset: float, scale: float
) -> tuple[Tensor, links.Link | None]:
    """`x` shifted and scaled, and the link that clips it where the sensor did."""
    if level is None or not (x >= level).any():
        return (x - offset) / scale, None
    return (x.clamp(max=level) - offset) / scale, links.Clip(-torch.inf, (level - offset) / scale)


def quantile(x: Tensor, q: float) -> float:
    """Of the finite values, from an even sample of a few million if there are more."""
    while x.numel() > 2**23:
        axis = max(range(x.ndim), key=lambda a: x.shape[a])
        x = x[(slice(None),) * axis + (slice(None, None, 2),)]
    values = x[x.isfinite()]
    return float(values.quantile(q)) if len(values) else 0.0


def offset_and_range(x: Tensor) -> tuple[float, float]:
    """The median, and the span of the values without outliers; never 0."""
    span = quantile(x, 0.999) - quantile(x, 0.001) or quantile(x, 1) - quantile(x, 0)
    return quantile(x, 0.5), span or 1.0
