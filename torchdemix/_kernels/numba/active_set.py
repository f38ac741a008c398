import numpy as np
import torch
from torch import Tensor

from torchdemix._kernels.numba.jit import Array, jit
from torchdemix._kernels.numba.threads import run
from torchdemix._kernels.reference.active_set import PIVOTS, ROUNDING


def active_set(target: Tensor, free: Tensor, system: Tensor, unknowns: int) -> Tensor:
    found, size = target.new_zeros(target.shape), target.shape[1]
    free = free.clone(memory_format=torch.contiguous_format)
    settings = unknowns, PIVOTS * size, ROUNDING * torch.finfo(target.dtype).eps
    arrays = found, system.contiguous(), target.contiguous(), free
    run(_minimum, len(target), size**3, *arrays, *settings)
    return found


@jit
def _minimum(
    first: int,
    last: int,
    found: Array,
    systems: Array,
    targets: Array,
    frees: Array,
    unknowns: int,
    pivots: int,
    rounding: float,
) -> None:
    """`found` starts at zero, and `frees` is overwritten."""
    size = targets.shape[1]
    block, order, slopes = np.empty((size, size + 1)), np.empty(size + 1, np.uint64), np.empty(size)
    for sample in range(first, last):
        system, target = systems[min(sample, len(systems) - 1)], targets[sample]
        x, free, entered = found[sample], frees[sample], -1
        for _ in range(pivots):
            width = 0
            for atom in range(size):
                order[width], width = atom, width + int(free[atom])
            for i in range(width):
                for j in range(np.uint64(i), np.uint64(width)):
                    block[i, j] = system[order[i], order[j]]
                block[i, width] = target[order[i]]
            _solve(block, width)

            share = 1.0
            for i in range(width):
                goal, now = block[i, width], x[order[i]]
                slopes[i] = now / (now - goal) if goal < 0 and order[i] < unknowns else 2.0
                share = min(share, slopes[i])
            moving = False
            for i in range(width):
                x[order[i]] += share * (block[i, width] - x[order[i]])
                if slopes[i] <= share:
                    x[order[i]], free[order[i]], moving = 0, False, True
            if entered >= 0 and not free[entered]:
                break
            entered = -1
            if moving:
                continue

            steepest = 0.0
            for atom in range(size):
                slopes[atom] = target[atom]
            for i in range(width):
                value, row = x[order[i]], system[order[i]]
                steepest += rounding * abs(value)
                for atom in range(size):
                    slopes[atom] -= value * row[atom]
            for atom in range(unknowns):
                if slopes[atom] > steepest and not free[atom]:
                    entered, steepest = atom, slopes[atom]
            if entered < 0:
                break
            free[entered] = True


@jit
def _solve(block: Array, width: int) -> None:
    """Gaussian elimination on the upper triangle. Column `width` is the right side, then the
    answer. The multipliers come last, so no pivot is zero.
    """
    one, end = np.uint64(1), np.uint64(width)  # unsigned indices need no check for wrapping
    for j in range(end):
        block[j, j] = 1 / block[j, j]
        for i in range(j + one, end):
            factor, column = block[j, i] * block[j, j], np.uint64(i)
            while column <= end:
                block[i, column] -= factor * block[j, column]
                column += one
    for j in range(width - 1, -1, -1):
        block[j, end] *= block[j, j]
        for i in range(np.uint64(j)):
            block[i, end] -= block[i, j] * block[j, end]
