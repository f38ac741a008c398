"""Tell outliers from noise in a batch of residual matrices."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.devices import reads_freely
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import divide, energy, median, spread

QUANTILE = 0.25  # of the sizes, which is still the noise's own if half of the entries are outliers
TO_DEVIATION = 3.14  # of a normal distribution, from that quantile
CHANCE = 2.0  # the factor by which a short row's may be off
SAMPLE = 100  # observed entries of a row that are enough to find it


class Scales(NamedTuple):
    """Entry (i, j) has the deviation `level * rows[i] * columns[j]`, with factors of at least 1."""

    level: Tensor
    rows: Tensor
    columns: Tensor

    @staticmethod
    def of(sizes: Tensor, seen: Tensor | None, rank: Tensor, least: Tensor) -> "Scales":
        rows = _row_deviations(sizes, seen, rank)
        columns = _row_deviations(sizes.mT, None if seen is None else seen.mT, rank)
        longest = rows if sizes.shape[1] <= sizes.shape[2] else columns
        level = median(longest, 1).nan_to_num(0).maximum(least)
        factors = ((x / level[:, None]).nan_to_num(1).clamp(1, 1e12) for x in (rows, columns))
        return Scales(level, *factors)

    def evened(self, where: Tensor) -> "Scales":
        """Without the differences that chance explains."""
        slack = torch.where(where, CHANCE, 1.0)[:, None]
        return Scales(self.level, *((x / slack).clamp(min=1) for x in self[1:]))

    def cauchy_weights(self, sizes: Tensor, width: Tensor) -> Tensor:
        """Those that maximise a Cauchy likelihood, of `width` deviations."""
        rows = 1 / (self.rows * (self.level * width)[:, None])
        return (sizes * rows[..., None]).div_(self.columns[:, None]).square_().add_(1).reciprocal_()


def _row_deviations(sizes: Tensor, seen: Tensor | None, rank: Tensor) -> Tensor:
    """NaN if nothing is left to tell by: a fit can make as many entries zero as it has numbers."""
    length = sizes.shape[2]
    counts = torch.full_like(sizes[..., 0], length) if seen is None else seen.sum(2)
    fitted = (1 / counts + length / counts.sum(1, keepdim=True)).clamp(max=1)
    shares = QUANTILE + (1 - QUANTILE) * rank[:, None] * fitted
    needed = (SAMPLE * length / counts.float().mean().clamp(min=1)).ceil()
    wanted = SAMPLE if seen is None else int(needed)
    if 2 * wanted < length:
        some = hashed_uniform((length,), sizes).topk(wanted, sorted=False).indices.sort().values
        sizes, seen = sizes[..., some], None if seen is None else seen[..., some]
        counts = torch.full_like(counts, wanted) if seen is None else seen.sum(2)
    places = ((shares.clamp(max=1) * counts).ceil().long() - 1).relu()[..., None]
    sizes = sizes if seen is None else torch.where(seen, sizes, torch.inf)
    last = int(places.max()) if reads_freely(places) else sizes.shape[2] - 1
    found = sizes.topk(last + 1, largest=False).values.gather(2, places)[..., 0]
    return (TO_DEVIATION * found).masked_fill((counts == 0) | (shares >= 1), torch.nan)


def noise_and_limit(
    sizes: Tensor, count: Tensor, level: Tensor, stated: Tensor
) -> tuple[Tensor, Tensor]:
    """The deviation of the entries that are not outliers, of `count` in all, and the size that so
    many normal ones stay under. `level` is a rough deviation.
    """
    reach, squares = (2 * count.clamp(min=8).log()).sqrt(), energy(sizes)
    for _ in range(2):
        beyond = sizes > spread(3 * level, sizes)
        inliers = count - beyond.sum((1, 2))
        level = divide(squares.masked_fill(beyond, 0).sum((1, 2)), inliers).sqrt().maximum(stated)
    return level, reach * level
