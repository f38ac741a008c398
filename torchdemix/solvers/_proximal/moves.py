"""What a gradient step proposes, where that leads, and what is remembered of it."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchdemix._core.tensors import traceable
from torchdemix.solvers._engine import State


@traceable
class Memory(NamedTuple):
    step: Tensor  # for the next iteration
    previous: State | None  # where the last iteration started, if momentum needs it
    streak: Tensor  # iterations since the momentum was last restarted
    rejections: Tensor  # of moves so far
    bound: Tensor | None = None  # the first of a falling threshold, or the unit of a radius
    gains: Tensor | None = None  # of each component's gradient, for a white error
    layer: Tensor | None = None  # on the device, so that one graph serves all layers
    warm_up: int = 0  # iterations during which the support is still growing
    backtracks: bool = True  # whether a move may be rejected


class Proposal(NamedTuple):
    """A plain gradient step from `origin`."""

    origin: State
    error: Tensor
    step: Tensor
    steps: list[Tensor]  # for each component, with its learnt factor
    coefficients: list[Tensor]  # empty if a kernel takes the step


class Trial(NamedTuple):
    """Where a proposal led, once projected or shrunk."""

    coefficients: list[Tensor]
    output: Tensor
    gap: Tensor  # the length of the move, relative to the coefficients
    step: Tensor  # the one that was taken
    secant: Tensor  # the inverse of the loss' curvature along the move
    residual: Tensor
    rise: Callable[[], Tensor]  # of the loss
    alignment: Callable[[], Tensor]  # of the move with the change from the last iterate
