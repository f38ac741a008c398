"""Find the rank: add directions when the residual stops falling, and drop those that fade."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix.solvers._engine import Data
from torchdemix.solvers._low_rank.factors import Factors, standardised, strongest


class Settings(NamedTuple):
    """Of the search for the rank."""

    stall: float = 0.95  # a residual that falls by less needs another direction
    patience: int = 2  # such stalls in a row
    resume: float = 0.7  # of the residual at which the search gave up
    edge: float = 1.1  # of the largest singular value of noise
    tier: float = 0.6  # of the strongest new direction
    # Of that of noise: the ridge takes a direction that is only noise below this:
    faded: float = 0.6
    capacity: float = 0.75  # numbers in the factors for each observed entry, at most


SETTINGS = Settings()


class Search(NamedTuple):
    level: Tensor  # the residual's typical size
    stalls: Tensor
    grown_from: Tensor  # the rank before directions were last added
    gave_up_at: Tensor  # a level

    @staticmethod
    def start(rank: Tensor, like: Tensor) -> "Search":
        never = torch.full_like(like, torch.inf)
        return Search(like * 0, SETTINGS.patience * (rank == 0), torch.full_like(rank, -1), never)

    def is_over(self, level: Tensor) -> Tensor:
        return level > SETTINGS.resume * self.gave_up_at

    def after(
        self,
        factors: Factors,
        gradient: Tensor,
        level: Tensor,
        exact: Tensor,
        data: Data,
        limit: int,
    ) -> tuple["Search", Factors]:
        """`gradient` is the weighted residual, and a `level` under `exact` leaves nothing to find.
        New directions have the value zero.
        """
        m, n = data.y.shape[1:]
        edge = level * (m**0.5 + n**0.5) * (m * n / data.size()).sqrt()
        faded = torch.maximum(SETTINGS.faded * edge, exact / 10 * (m * n) ** 0.5)
        factors = factors.keeping(factors.values > faded[:, None])
        rank, stalls = factors.rank, (self.stalls + 1) * (level > SETTINGS.stall * self.level)
        stalled = (stalls >= SETTINGS.patience) & ~self.is_over(level)
        if (growing := stalled & (rank > self.grown_from) & (level > exact)).any():
            factors = _grown(factors, gradient, growing, data, limit)
        grew = factors.rank > rank
        grown_from = torch.where(stalled, torch.where(grew, rank, -1), self.grown_from)
        gave_up_at = torch.where(stalled & ~grew, level, self.gave_up_at)
        return Search(level, stalls * ~stalled, grown_from, gave_up_at), factors


def _grown(factors: Factors, gradient: Tensor, growing: Tensor, data: Data, limit: int) -> Factors:
    """The strongest direction is tried even in the noise, whose edge a small matrix blurs."""
    new = strongest(standardised(gradient), factors)
    clear = new.values > (SETTINGS.tier * new.values[:, :1]).clamp(min=SETTINGS.edge)
    clear[:, 0] = new.values[:, 0] > SETTINGS.edge / 10
    joined = factors.joined(new._replace(values=torch.zeros_like(new.values)))
    return affordable(joined, torch.cat([factors.used, clear & growing[:, None]], 1), data, limit)


def affordable(factors: Factors, wanted: Tensor, data: Data, limit: int) -> Factors:
    """The first of the `wanted` directions, as far as the entries can fix them."""
    (m, n), ranks = data.y.shape[1:], wanted.cumsum(1)
    fixed = (ranks * (m + n - ranks) <= SETTINGS.capacity * data.size()[:, None]) | (ranks == 1)
    return factors.keeping(wanted & fixed & (ranks <= limit))
