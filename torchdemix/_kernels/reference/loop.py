"""The bookkeeping of the solvers' loop, which a GPU runs as one kernel each."""

import torch
from torch import Tensor

from torchdemix._core.tensors import spread

CONVERGED, RUNNING, DIVERGED = range(3)  # the values of `Status`


def update_status(
    gap: Tensor, score: Tensor, limit: Tensor, status: Tensor, iterations: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each sample's status and iteration count after a step, and whether it takes the step.

    A running sample diverges if its `score` exceeds `limit` or its `gap` is not finite. Otherwise
    it converges if its `gap` is at most `tol`.
    """
    running = status == RUNNING
    moving = running & (score <= limit) & (gap < torch.inf)
    status = status.masked_fill(running ^ moving, DIVERGED)
    if tol >= 0:
        status = status.masked_fill(moving & (gap <= tol), CONVERGED)
    return status, iterations + running, moving


def select_rows(first: Tensor, condition: Tensor, others: list[Tensor]) -> list[Tensor]:
    """For each pair of `[first, *others]`, return the first's samples where `condition` holds and
    the second's elsewhere.
    """
    pairs = zip([first, *others[1::2]], others[::2], strict=True)
    return [torch.where(spread(condition, a), a, b) for a, b in pairs]
