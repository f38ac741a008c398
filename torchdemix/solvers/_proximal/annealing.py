"""How ADMM's sigma falls, and where held-out measurements tell it to stop."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import norm, spread
from torchdemix.solvers._engine import Data
from torchdemix.solvers._engine.holdout import hidden_entries

CLEAR_RISE = 1.02  # of the held-out error over its least, which ends the search...
OVERSHOOT = 4  # ...once sigma is this many times below the best, as the iterates lag behind it


class Pace(NamedTuple):
    """Sigmas are in units of the signal's contrast."""

    iterations: int
    search: float  # the share of them in which sigma may fall
    first: float
    lowest: float
    unsearched: float  # the last sigma if nothing is held out
    reheat: float  # the factor by which sigma jumps after the search, to fall back again
    keep: float  # of the dual, from one iteration to the next
    relaxation: float  # of the linear step


PENALTY = Pace(
    320, 0.75, first=1.0, lowest=0.01, unsearched=0.03, reheat=1.0, keep=1.0, relaxation=1.0
)
# A network is no proximal map, and a dual that never forgets would feed its errors back.
NETWORK = Pace(
    48, 0.42, first=0.6, lowest=0.05, unsearched=0.1, reheat=7.0, keep=0.8, relaxation=1.3
)


class Search(NamedTuple):
    hidden: Tensor  # the measurements held out; none once a sample's search has ended
    falling: Tensor
    least: Tensor  # the least held-out error so far
    best: Tensor  # the sigma that gave it
    missed: Tensor  # the mean square of the held-out errors then

    @staticmethod
    def start(data: Data) -> "Search":
        unknown = torch.full_like(data.size(), torch.finfo(data.y.dtype).max / 4)
        hidden = hidden_entries(data)
        return Search(hidden, unknown > 0, unknown, torch.ones_like(unknown), unknown)

    def after(self, misses: Tensor, sigma: Tensor, last: bool) -> "Search":
        """Given how far the answer at `sigma` misses each measurement."""
        # Square roots, as a few held-out entries, such as low frequencies, may dwarf the rest.
        sizes = (misses.detach().abs() * self.hidden).flatten(1)
        count = self.hidden.flatten(1).sum(1).clamp(min=1)
        error = sizes.sqrt().sum(1) / count
        better = self.falling & (error <= self.least)
        least, best = torch.where(better, error, self.least), torch.where(better, sigma, self.best)
        overshot = (error > CLEAR_RISE * least) & (OVERSHOOT * sigma < best)
        falling = self.falling & ~overshot & (not last)
        missed = torch.where(better, norm(sizes) ** 2 / count, self.missed)
        return Search(self.hidden & spread(falling, self.hidden), falling, least, best, missed)
