"""Filtering and downsampling as banded matrix products, and Mallat's recursion over that.

Convolutions would do, but cuDNN rounds them to TF32 by default, and a basis must stay orthonormal.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.precision import unrounded
from torchdemix._core.tensors import cast

HALF = 0.5**0.5


class Bank(NamedTuple):
    """out[f, i] = sum_j filters[f, j] x[step i + j - lead] along the last axis."""

    band: Tensor  # (2, hop, outputs of a hop): the weights of its samples, and the next hop's
    step: int
    lead: int
    periodic: bool  # or else the signal goes on as its mirror image

    @property
    def filter_count(self) -> int:
        return self.band.shape[2] * self.step // self.band.shape[1]

    def _sources(self, size: int) -> Tensor:
        """For each sample of the continued signal, the sample that it repeats."""
        hop = self.band.shape[1]
        end = (math.ceil(size / hop) + 1) * hop - self.lead
        index = torch.arange(-self.lead, end, device=self.band.device)
        if self.periodic:
            return index % size
        index = index % (2 * size)
        return torch.minimum(index, 2 * size - 1 - index)

    def analyse(self, x: Tensor) -> Tensor:
        """`(..., size)` to `(..., size / step, filters)`."""
        work, size, count = unrounded(x), x.shape[-1], self.filter_count
        hops = work.gather(-1, self._sources(size).expand(*x.shape[:-1], -1))
        hops, band = hops.unflatten(-1, (-1, self.band.shape[1])), cast(self.band, work)
        outputs = ((hops @ band[0])[..., :-1, :] + (hops @ band[1])[..., 1:, :]).flatten(-2)
        return outputs[..., : size // self.step * count].unflatten(-1, (-1, count)).to(x.dtype)

    def transpose(self, outputs: Tensor) -> Tensor:
        size, work = outputs.shape[-2] * self.step, unrounded(outputs.flatten(-2))
        band, width = cast(self.band, work), self.band.shape[2]
        rows = pad(work, (width, width + -work.shape[-1] % width)).unflatten(-1, (-1, width))
        hops = ((rows @ band[0].T)[..., 1:, :] + (rows @ band[1].T)[..., :-1, :]).flatten(-2)
        blank = hops.new_zeros(*hops.shape[:-1], size)
        return blank.scatter_add(-1, self._sources(size).expand_as(hops), hops).to(outputs.dtype)


def wavelet(x: Tensor, band: Tensor, taps: int, levels: int, synthesis: bool) -> Tensor:
    """Split every axis but the batch into lowpass and highpass, and recurse on the corner; or the
    transpose of that. `band` is that of a periodic `Bank` of the two filters.
    """
    bank, result = Bank(band, 2, taps // 2 - 1, periodic=True), x.clone()
    for level in reversed(range(levels)) if synthesis else range(levels):
        where = (slice(None), *(slice(-(-size >> level)) for size in x.shape[1:]))
        corner = result[where].clone()
        for axis in range(1, x.ndim):
            corner = (_merge if synthesis else _split)(corner, axis, bank)
        result[where] = corner
    return result


def _split(x: Tensor, axis: int, bank: Bank) -> Tensor:
    """Of an odd size, the last sample joins the lowpass half unchanged."""
    size = x.shape[axis]
    even = x.narrow(axis, 0, size - 1) if size % 2 else x
    if bank.lead:
        low, high = (y.movedim(-1, axis) for y in bank.analyse(even.movedim(axis, -1)).unbind(-1))
    else:  # Haar's filters, which need no product
        first, second = even.unflatten(axis, (-1, 2)).unbind(axis + 1)
        low, high = (first + second) * HALF, (first - second) * HALF
    return torch.cat([low, x.narrow(axis, size - 1, 1), high] if size % 2 else [low, high], axis)


def _merge(c: Tensor, axis: int, bank: Bank) -> Tensor:
    pairs, odd = divmod(c.shape[axis], 2)
    low, last, high = c.split([pairs, odd, pairs], axis)
    if bank.lead:
        both = torch.stack([low.movedim(axis, -1), high.movedim(axis, -1)], -1)
        x = bank.transpose(both).movedim(-1, axis)
    else:
        x = torch.stack([low + high, low - high], axis + 1).flatten(axis, axis + 1) * HALF
    return torch.cat([x, last], axis) if odd else x
