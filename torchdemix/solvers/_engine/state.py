"""What the loop and the algorithms hand to each other. Every tensor leads with the batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, joint_norm, norm, or_one, traceable
from torchdemix._likelihood.data import Data as Data


@traceable
class State(NamedTuple):
    """Where a solver stands between two iterations.

    Attributes:
        coefficients: One tensor for each component.
        output: The operator's output for them, before the link.
        residual: The misfit of that. A sample has diverged if it blows up.
        gap: A sample has converged once this is at most `tol`.
        memory: Whatever else the algorithm carries along, in nested tuples, lists and dicts.
            Its tensors must lead with the batch too, so that finished samples can leave.
    """

    coefficients: list[Tensor]
    output: Tensor
    residual: Tensor
    gap: Tensor
    memory: Any = None


class Answer(NamedTuple):
    signal: Tensor
    components: dict[str, Tensor]
    coefficients: dict[str, Tensor]
    output: Tensor


def relative_change(old: Sequence[Tensor], new: Sequence[Tensor]) -> Tensor:
    length = joint_norm([after - before for before, after in zip(old, new, strict=True)])
    return divide(length, joint_norm(new), (length > 0).to(length.dtype))


def relative_error(squared_error: Tensor, signal: Tensor) -> Tensor:
    return relative_to(squared_error, norm(signal.detach()))


def relative_to(squared_error: Tensor, size: Tensor) -> Tensor:
    """The truth holds both what was found and what was missed; rounding is always missed."""
    squared_error, rounding = squared_error.detach(), torch.finfo(size.dtype).eps
    return (squared_error / or_one(squared_error.addcmul(size, size))).sqrt() + rounding
