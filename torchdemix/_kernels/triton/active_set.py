"""One program for each sample's whole search."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.reference.active_set import PIVOTS, ROUNDING
from torchdemix._kernels.triton.common import pick, program, warps_for


def active_set(target: Tensor, free: Tensor, system: Tensor, unknowns: int) -> Tensor:
    found, size = target.new_empty(target.shape), target.shape[1]
    side = triton.next_power_of_2(max(2, size))
    _minimum[(len(target),)](
        found,
        *(x.contiguous() for x in (target, free, system)),
        *(size**2 * (len(system) > 1), size, unknowns, PIVOTS * size),
        ROUNDING=ROUNDING * torch.finfo(target.dtype).eps,
        SIDE=side,
        num_warps=warps_for(2 * side**2),
    )
    return found


@triton.jit
def _minimum(
    FOUND,
    TARGET,
    FREE,
    SYSTEM,
    stride,
    size,
    unknowns,
    pivots,
    ROUNDING: tl.constexpr,
    SIDE: tl.constexpr,
):
    index = tl.arange(0, SIDE)
    inside, bounded, at = index < size, index < unknowns, program() * size + index
    entries = program() * stride + index[:, None] * size + index[None, :]
    system = tl.load(SYSTEM + entries, inside[:, None] & inside[None, :], 0.0)
    target, free = tl.load(TARGET + at, inside, 0.0), tl.load(FREE + at, inside, 0) != 0
    x, entered = tl.zeros((SIDE,), target.dtype), tl.full((), -1, tl.int32)
    left = pivots + tl.zeros((), tl.int32)
    while left > 0:
        goal = _solve(system, target, free, index, size)
        negative = (goal < 0) & bounded
        reach = tl.where(negative, x / tl.where(negative, x - goal, 1.0), 1.0)
        share = tl.min(reach, 0)
        leaving = negative & (reach <= share)
        x = tl.where(leaving, 0.0, x + share * (goal - x))

        slopes = tl.where(free | ~bounded, 0.0, target - tl.sum(system * x[None, :], 1))
        slope, best = tl.max(slopes, 0, return_indices=True)
        moving = tl.max(leaving.to(tl.int32), 0) > 0
        bounced = pick(leaving.to(tl.int32), index == entered) > 0
        enters = ~moving & (slope > ROUNDING * tl.sum(tl.abs(x), 0))
        entered = tl.where(enters, best.to(tl.int32), -1)
        free = (free & ~leaving) | (index == entered)
        left = tl.where((moving | enters) & ~bounced, left - 1, 0)
    tl.store(FOUND + at, x, inside)


@triton.jit
def _solve(system, target, free, index, size):
    """Gauss-Jordan elimination in the free rows. The multipliers come last, so no pivot is zero."""
    block = tl.where(free[:, None] & free[None, :], system, 0.0)
    goal = tl.where(free, target, 0.0)
    for j in range(size):
        if pick(free.to(tl.int32), index == j) > 0:
            row = tl.sum(tl.where(index[:, None] == j, block, 0.0), 0)
            column = tl.sum(tl.where(index[None, :] == j, block, 0.0), 1)
            scale = 1 / pick(row, index == j)
            row, value = row * scale, pick(goal, index == j) * scale
            block = tl.where(
                index[:, None] == j, row[None, :], block - column[:, None] * row[None, :]
            )
            goal = tl.where(index == j, value, goal - column * value)
    return goal
