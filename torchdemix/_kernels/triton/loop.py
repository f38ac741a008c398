"""One launch in place of a dozen, each of which would work on one number for each sample."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.reference.loop import CONVERGED, DIVERGED, RUNNING
from torchdemix._kernels.triton.common import program

BLOCK = 2**10


def update_status(
    gap: Tensor, score: Tensor, limit: Tensor, status: Tensor, iterations: Tensor, tol: float
) -> tuple[Tensor, Tensor, Tensor]:
    outputs = tuple(gap.new_empty(len(gap), dtype=x) for x in (torch.long, torch.long, torch.bool))
    arrays = (x.contiguous() for x in (gap, score, limit, status, iterations))
    _update_status[(triton.cdiv(len(gap), BLOCK),)](
        *arrays, *outputs, len(gap), tol, CONVERGED, RUNNING, DIVERGED, BLOCK
    )
    return outputs  # type: ignore[return-value]


@triton.jit(do_not_specialize=["batch"])
def _update_status(
    GAP,
    SCORE,
    LIMIT,
    STATUS,
    ITERATIONS,
    NEW_STATUS,
    NEW_ITERATIONS,
    MOVING,
    batch,
    tol,
    CONVERGED: tl.constexpr,
    RUNNING: tl.constexpr,
    DIVERGED: tl.constexpr,
    BLOCK: tl.constexpr,
):
    at = program() * BLOCK + tl.arange(0, BLOCK)
    inside = at < batch
    gap, status = tl.load(GAP + at, inside, 0.0), tl.load(STATUS + at, inside, 0)
    bounded = tl.load(SCORE + at, inside, 0.0) <= tl.load(LIMIT + at, inside, 0.0)
    running = status == RUNNING
    moving = running & bounded & (gap < float("inf"))
    status = tl.where(running & ~moving, DIVERGED, status)
    tl.store(NEW_STATUS + at, tl.where(moving & (gap <= tol), CONVERGED, status), inside)
    tl.store(
        NEW_ITERATIONS + at, tl.load(ITERATIONS + at, inside, 0) + running.to(tl.int64), inside
    )
    tl.store(MOVING + at, moving, inside)


def select_rows(first: Tensor, condition: Tensor, others: list[Tensor]) -> list[Tensor]:
    arrays = tuple(x.contiguous() for x in (first, *others))
    outputs = tuple(x.new_empty(x.shape) for x in arrays[::2])
    sizes = tuple(x.shape[1:].numel() for x in outputs)
    tile_count = triton.cdiv(max(sizes), BLOCK)
    _select_rows[(len(first) * tile_count,)](
        condition.contiguous(), arrays[::2], arrays[1::2], outputs, sizes, tile_count, BLOCK
    )
    return list(outputs)


@triton.jit(do_not_specialize=["tile_count"])
def _select_rows(CONDITION, CHOSEN, OTHER, OUT, sizes, tile_count, BLOCK: tl.constexpr):
    """It reads only the side that it takes."""
    sample = program() // tile_count
    index = program() % tile_count * BLOCK + tl.arange(0, BLOCK)
    condition = tl.load(CONDITION + sample) != 0
    for i in tl.static_range(len(OUT)):
        at, inside = sample * sizes[i] + index, index < sizes[i]
        chosen = tl.load(CHOSEN[i] + at, inside & condition)
        other = tl.load(OTHER[i] + at, inside & (condition == 0))
        tl.store(OUT[i] + at, tl.where(condition, chosen, other), inside)
