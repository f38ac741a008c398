"""Each kernel reads its arrays once, and returns the sums that the step rules need."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.triton.common import TILE, program, warps_for
from torchdemix._kernels.triton.top_k import mask_largest


def hard_threshold_step(
    step_size: Tensor, points: list[Tensor], gradients: list[Tensor], k: int
) -> list[Tensor]:
    """For one or two components."""
    new, sums = [x.new_empty(x.shape) for x in points], step_size.new_empty(2, len(step_size))
    sizes = [x.shape[1:].numel() for x in points]
    size = triton.next_power_of_2(sum(sizes))
    arrays = (xs[q].contiguous() for q in (0, -1) for xs in (points, gradients, new))
    _hard_threshold_step[(len(step_size),)](
        *(step_size.contiguous(), *arrays, sums, sizes[0], sum(sizes[1:]), k, size),
        num_warps=warps_for(size),
    )
    return [*new, sums]


@triton.jit(do_not_specialize=["k"])
def _hard_threshold_step(
    STEP, POINT, GRADIENT, NEW, POINT_2, GRADIENT_2, NEW_2, SUMS, n, n_2, k, SIZE: tl.constexpr
):
    index = tl.arange(0, SIZE)
    first, second = index < n, (index >= n) & (index < n + n_2)
    at, at_2 = program() * n + index, program() * n_2 + index - n
    point = tl.load(POINT + at, first, 0.0) + tl.load(POINT_2 + at_2, second, 0.0)
    gradient = tl.load(GRADIENT + at, first, 0.0) + tl.load(GRADIENT_2 + at_2, second, 0.0)
    new = point - tl.load(STEP + program()) * gradient
    new = tl.where(mask_largest(new, first | second, k), new, 0.0)
    tl.store(NEW + at, new, first)
    tl.store(NEW_2 + at_2, new, second)
    tl.store(SUMS + program(), tl.sum((new - point) * (new - point), 0))
    tl.store(SUMS + tl.num_programs(0) + program(), tl.sum(new * new, 0))


def soft_threshold_step(
    step_size: Tensor, threshold: Tensor, point: Tensor, gradient: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor]:
    new, n = point.new_empty(point.shape), point.shape[1:].numel()
    size, tile_count = min(TILE, triton.next_power_of_2(n)), triton.cdiv(n, TILE)
    sums = point.new_empty(3, len(point), tile_count)
    arrays = (x.contiguous() for x in (step_size, threshold, point, gradient, previous))
    _soft_threshold_step[(len(point) * tile_count,)](
        *arrays, new, sums, n, size, num_warps=warps_for(2 * size)
    )
    return new, sums.sum(2) if tile_count > 1 else sums[..., 0]


@triton.jit
def _soft_threshold_step(
    STEP, THRESHOLD, POINT, GRADIENT, PREVIOUS, NEW, SUMS, n, SIZE: tl.constexpr
):
    sample = program() // tl.cdiv(n, SIZE)
    index = program() % tl.cdiv(n, SIZE) * SIZE + tl.arange(0, SIZE)
    at, inside, threshold = sample * n + index, index < n, tl.load(THRESHOLD + sample)
    point = tl.load(POINT + at, inside, 0.0)
    moved = point - tl.load(STEP + sample) * tl.load(GRADIENT + at, inside, 0.0)
    new = moved - tl.minimum(tl.maximum(moved, -threshold), threshold)
    tl.store(NEW + at, new, inside)
    move, change, stride = (
        new - point,
        new - tl.load(PREVIOUS + at, inside, 0.0),
        tl.num_programs(0),
    )
    tl.store(SUMS + program(), tl.sum(move * move, 0))
    tl.store(SUMS + stride + program(), tl.sum(new * new, 0))
    tl.store(SUMS + 2 * stride + program(), tl.sum(move * change, 0))


def compare_outputs(
    new: Tensor, old: Tensor, old_error: Tensor, prediction: Tensor, middle: Tensor, y: Tensor
) -> Tensor:
    out, m = y.new_empty(4, len(y)), y.shape[1:].numel()
    size, least = min(TILE, triton.next_power_of_2(m)), torch.finfo(y.dtype).tiny * 1e4
    arrays = (x.contiguous() for x in (new, old, old_error, prediction, middle, y))
    _compare_outputs[(len(y),)](*arrays, out, m, least, size, num_warps=warps_for(8 * size))
    return out


@triton.jit
def _compare_outputs(
    NEW, OLD, OLD_ERROR, PREDICTION, MIDDLE, Y, OUT, m, LEAST: tl.constexpr, SIZE: tl.constexpr
):
    zeros = tl.zeros((SIZE,), Y.dtype.element_ty)
    errors, targets, moves, outputs, curvatures, rises = zeros, zeros, zeros, zeros, zeros, zeros
    for first in range(0, m, SIZE):
        index = first + tl.arange(0, SIZE)
        at, inside = program() * m + index, index < m
        y, new = tl.load(Y + at, inside, 0.0), tl.load(NEW + at, inside, 0.0)
        error, move = (
            tl.load(PREDICTION + at, inside, 0.0) - y,
            new - tl.load(OLD + at, inside, 0.0),
        )
        old_error = tl.load(OLD_ERROR + at, inside, 0.0)
        errors, targets = errors + error * error, targets + y * y
        moves, outputs = moves + move * move, outputs + new * new
        curvatures += (error - old_error) * move
        rises += (old_error + 4 * (tl.load(MIDDLE + at, inside, 0.0) - y) + error) * move
    out, stride = OUT + program(), tl.num_programs(0)
    tl.store(out, _divide_norms(errors, targets, LEAST))
    tl.store(out + stride, _divide_norms(moves, outputs, LEAST))
    tl.store(out + 2 * stride, tl.sum(curvatures, 0))
    tl.store(out + 3 * stride, tl.sum(rises, 0) / 6)


@triton.jit
def _divide_norms(top_squares, bottom_squares, LEAST: tl.constexpr):
    bottom = tl.sqrt(tl.sum(bottom_squares, 0))
    return tl.sqrt(tl.sum(top_squares, 0)) / tl.where(bottom <= LEAST, 1.0, bottom)
