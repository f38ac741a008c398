"""How far a low-rank part and its outliers may be from the truth, as squared errors."""

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, energy, norm, spread
from torchdemix.solvers._engine import Data
from torchdemix.solvers._linalg import conjugate_residuals
from torchdemix.solvers._low_rank.factors import Factors, strongest
from torchdemix.solvers._low_rank.outliers import CHANCE, Scales

FILLED, SMALLEST_BLOCK = 0.8, 3.5  # any single row has rank one, and chance fills smaller blocks
SIGNIFICANT = 1e-3  # of the largest entry
# Of a low-rank part that is sparse too: too much to certify it, too little for a warning.
LOST = 0.2
UNSEEN = 20.0  # times its size on the observed entries: a change of the factors that y cannot show


def of_factors(factors: Factors, weights: Tensor, noise: Tensor, scales: Scales) -> Tensor:
    """That of a regression for each row and column. One with fewer entries than the rank is partly
    a guess, and one with a residual far above the noise was not fitted.
    """
    rank, power = factors.rank[:, None].to(noise), factors.values.square().sum(1, keepdim=True)
    squared = torch.zeros_like(noise)
    for counts, excess in ((weights.sum(2), scales.rows), (weights.sum(1), scales.columns)):
        length, unknown = weights[0].numel() / counts.shape[1], power / counts.shape[1]
        deviations = noise[:, None].maximum(scales.level[:, None] * excess / CHANCE)
        fitted = deviations**2 * rank * length / (counts - rank - 1).clamp(min=0.5)
        squared += (fitted.minimum(unknown) + unknown * divide(rank - counts, rank).relu()).sum(1)
    return squared


@torch.no_grad()
def of_gaps(factors: Factors, mask: Tensor) -> Tensor:
    """Each row may have entries enough, and yet blocks of them share too few to be tied together.
    What no fit recovers of a random change of the factors shows which entries are a guess.
    """
    left, right = (x * factors.used[:, None] for x in factors[::2])

    def tangent(x: Tensor) -> Tensor:
        along = left @ (left.mH @ x)
        return along + (x - along) @ right @ right.mH

    def normal(x: Tensor) -> Tensor:
        return tangent(x * mask)

    change = tangent(hashed_signs(low := factors.matrix()).expand_as(low))
    rest = change - conjugate_residuals(normal, normal(change), None, 40, 3e-4, early=True)
    unseen = norm(rest) > UNSEEN * norm(rest * mask) + SIGNIFICANT * norm(change)
    entries = divide(rest.abs().sum((1, 2)), norm(rest)) ** 2
    return 2 * unseen * entries * norm(low * mask) ** 2 / mask.sum((1, 2)).clamp(min=1)


@torch.no_grad()
def of_outliers(
    outliers: Tensor, kept: Tensor, sizes: Tensor, noise: Tensor, limit: Tensor, data: Data
) -> Tensor:
    """Their noise; those under the `limit`, which are about as many as just above it; those in the
    gaps; and those that the prior has not `kept`.
    """
    found, clear = ((sizes > spread(factor * limit, sizes)).sum((1, 2)) for factor in (1, 2))
    unseen = norm(outliers) ** 2 * (sizes[0].numel() / data.size() - 1)
    faint, cut = (found - clear) * limit**2 / 3, norm(outliers - kept.flatten(2)) ** 2
    return found * noise**2 + faint + unseen + cut


def could_be_either(low: Tensor, outliers: Tensor) -> tuple[Tensor, Tensor]:
    """For each of the two, the squared size of what might as well be the other's."""
    # Outliers that fill most of a block, in a pattern of rank one.
    signs = outliers.sgn()
    left, right = (x[..., :1] for x in strongest(signs, Factors.zero(signs))[::2])
    left, right = (x.sgn() * (x.abs() > x.abs().amax(1, keepdim=True) / 2) for x in (left, right))
    sides = torch.stack([x.abs().sum((1, 2)) for x in (left, right)])
    filled = (left.mH @ signs @ right).abs()[:, 0, 0] > FILLED * sides.prod(0)
    block = (left.abs().mT @ energy(outliers) @ right.abs())[:, 0, 0]
    block = block * (filled & (sides.amin(0) >= SMALLEST_BLOCK))
    # A low-rank part with no more entries than they have may have lost others like it to them.
    sizes = low.abs()
    entries = (sizes > SIGNIFICANT * sizes.amax((1, 2), keepdim=True)).sum((1, 2))
    lost = (LOST * norm(low) + torch.finfo(sizes.dtype).eps * norm(outliers)) ** 2
    return block + lost * (entries <= (outliers != 0).sum((1, 2))), block
