"""Hide some measurements from a solver, to judge it by how it predicts them."""

import torch
from torch import Tensor

from torchdemix._core.random import hashed_uniform
from torchdemix.solvers._engine.state import Data

ENOUGH = 300  # held-out entries; fewer make the judgement noisy
SALT = 1000
MIN_FRACTION = 1 / 40
MAX_FRACTION = 0.1  # more would make the problem noticeably harder than it is


def hidden_entries(data: Data) -> Tensor:
    """Return a mask of a random fraction of the observed entries, the same for every sample."""
    shape = data.y.shape[1:]
    fraction = min(MAX_FRACTION, max(MIN_FRACTION, ENOUGH / shape.numel()))
    hidden = (hashed_uniform(shape, data.y, SALT) < 2 * fraction - 1).expand(data.y.shape)
    return hidden if data.mask is None else hidden & data.mask


def without(data: Data, hidden: Tensor) -> Data:
    if data.mask is None:
        mask = (~hidden[:1]).expand_as(hidden) if hidden.stride(0) == 0 else ~hidden
    else:
        mask = data.mask & ~hidden
    return data._replace(y=torch.where(mask, data.y, 0), mask=mask)
