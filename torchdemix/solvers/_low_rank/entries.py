"""The measurements as entries of a matrix, each with its weight."""

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix._core.tensors import map_tensors, median, spread
from torchdemix.solvers._engine import Data, Model

STEEPEST = 1e4  # of a link, relative to its median slope


def as_matrices(model: Model, data: Data) -> Data:
    """With the link undone, and what a `Mask` dropped as gaps."""
    y, mask, weights = data[:3]
    if not model.likelihood.identity:
        y = data.observed(model.likelihood.undo(y))
    if type(model.operator) is operators.Mask:
        mask = model.adjoint(data.observed(torch.ones_like(y.real))) > 0
        y, weights = model.adjoint(y), None if weights is None else model.adjoint(weights)
    y, mask, weights = map_tensors(lambda x: x.flatten(2), (y, mask, weights))
    return data._replace(y=y, mask=mask, weights=weights)


@torch.no_grad()
def around(model: Model, data: Data, low: Tensor) -> Data:
    """Each entry weighs as the link's slope between it and `low`, so that one where both saturate
    counts as missing.
    """
    if model.likelihood.identity or model.likelihood.staircase:
        return data
    slopes = model.likelihood.secant(low, data.y)
    seen = data.observed(slopes) > 0
    typical = median(slopes.masked_fill(~seen, torch.nan).flatten(1), 1).nan_to_num(1)
    slopes = (slopes / spread(typical, slopes)).clamp(max=STEEPEST)
    return data._replace(mask=seen, weights=data.weighted(slopes**2))


def sizes_of(residual: Tensor, data: Data) -> Tensor:
    """As they would be if the noise were even."""
    return residual.abs() if data.weights is None else residual.abs() * data.weights.sqrt()


def stated_noise(model: Model, data: Data) -> Tensor:
    """In those units, or zero. A smaller residual, as where a codec repeats pixels, is no news."""
    level = model.likelihood.level(data) if model.likelihood.identity else None
    return torch.zeros_like(data.size()) if level is None else level
