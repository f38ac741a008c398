"""The measurements of a batch, with which of them were observed and how precisely."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import in_chunks, is_large, norm, or_one, traceable

CHUNK_ENTRIES = 2**18


@traceable
class Data(NamedTuple):
    """A batch of measurements, as a solver's `start` and `step` receive it.

    Attributes:
        y: `(batch, *operator.out_shape)`, finite, and zero wherever it was not observed.
        mask: True where y was observed; None if it all was.
        weights: Where the problem's noise is unequal, its inverse variances, with a mean of 1.
    """

    y: Tensor
    mask: Tensor | None = None
    weights: Tensor | None = None

    def observed(self, values: Tensor) -> Tensor:
        """`values`, shaped like y, with zeros where y was not observed."""
        return values if self.mask is None else torch.where(self.mask, values, 0)

    def weighted(self, values: Tensor) -> Tensor:
        """`observed(values)` times the weights: what a residual needs to become a gradient."""
        return self.observed(values if self.weights is None else values * self.weights)

    def size(self) -> Tensor:
        """The number of observed entries of each sample."""
        if self.mask is None:
            return self.y.real.new_full(self.y.shape[:1], self.y.shape[1:].numel())
        return self.mask.flatten(1).sum(1).clamp(min=1).to(self.y.real.dtype)

    def misfit(self, prediction: Tensor) -> Tensor:
        """Each sample's distance from y, relative to y unless that is zero."""
        if self.mask is None and is_large(self.y) and prediction.shape == self.y.shape:
            # A difference that fits the cache is several times faster than fresh memory.
            size = max(1, CHUNK_ENTRIES // self.y.shape[1:].numel())
            distance = in_chunks(lambda a, b: norm(a - b), size, prediction, self.y)
        else:
            distance = norm(self.observed(prediction - self.y))
        return distance / or_one(norm(self.y))


@traceable
class LevelledData(NamedTuple):
    """`Data` whose stated noise differs by sample. Those must stay a tuple of three."""

    y: Tensor
    mask: Tensor | None
    weights: Tensor | None
    level: Tensor  # the noise's scale where the weight is 1

    observed, weighted, size, misfit = Data.observed, Data.weighted, Data.size, Data.misfit  # type: ignore[misc]
