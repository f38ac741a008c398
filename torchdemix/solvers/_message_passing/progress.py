"""When message passing needs damping, and when it has no more to gain."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, inner, norm, traceable


@traceable
class Damping(NamedTuple):
    """The settings of message passing.

    Attributes:
        ceiling: On the share of each new message that is taken. 1 is no damping.
        least: Likewise.
        tighten: The factor on that share after a rise or a swing.
        relax: The factor on it otherwise: quick to damp, and slow to undo.
        rise: Of the residual's power in one iteration, which calls for damping.
        swing: So does this cosine between successive moves.
        gaining: A learnt layer may swing, if it lowers the power by this factor.
        fall: Of the power; less is within its jitter.
        patience: Iterations without such a fall, after which a sample has settled.
        settled: It has not, if the power has risen by this factor.
        jitter: Where much is unexplained, iterates wander this far below their own error.
    """

    ceiling: float = 1.0
    least: float = 0.2
    tighten: float = 0.7
    relax: float = 1.05
    rise: float = 1.1
    swing: float = -0.5
    gaining: float = 0.8
    fall: float = 0.97
    patience: int = 10
    settled: float = 1.5
    jitter: float = 1e3

    def share(self, old: Tensor, unstable: Tensor) -> Tensor:
        new = torch.where(unstable, old * self.tighten, old * self.relax)
        return new.clamp(self.least, self.ceiling)


class Progress(NamedTuple):
    power: Tensor  # of the residual
    least: Tensor  # the power at its last clear fall
    idle: Tensor  # iterations since then
    change: Tensor  # of the operator's output in the last iteration
    share: Tensor  # of each new message that is taken: 1 is no damping

    @staticmethod
    def start(output: Tensor, like: Tensor, share: float) -> "Progress":
        unknown = torch.full_like(like, torch.finfo(like.dtype).max / 4)
        zeros = torch.zeros_like(like)
        return Progress(unknown, unknown, zeros, torch.zeros_like(output), zeros + share)

    def after(
        self, power: Tensor, change: Tensor, rule: Damping, adapts: bool, learnt: bool = False
    ) -> "Progress":
        """One iteration later. If the share `adapts`, it falls where the residual grew, or where
        the output swings, as when two components claim the same structure.
        """
        improved, share = power < rule.fall * self.least, self.share
        if adapts:
            swings = inner(change, self.change) < rule.swing * norm(change) * norm(self.change)
            if learnt:
                swings = swings & (power > rule.gaining * self.power)
            share = rule.share(share, swings | (power > rule.rise * self.power))
        least, idle = torch.where(improved, power, self.least), (self.idle + 1) * ~improved
        return Progress(power, least, idle, change, share)

    def gap(
        self, output: Tensor, score: Tensor, residual: Tensor | None, tol: float, rule: Damping
    ) -> Tensor:
        """The relative change of the output, or the `residual` if that is smaller."""
        gap = divide(norm(self.change), norm(output) + rule.jitter * norm(score))
        gap = gap if residual is None else torch.minimum(gap, residual)
        if not tol:
            return gap
        settled = (self.idle >= rule.patience) & (self.power < rule.settled * self.least)
        return torch.where(settled, gap.clamp(max=tol), gap)
