"""Magnitudes order as their bits do, so the k-th largest is found one bit at a time."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.ops import ROW
from torchdemix._kernels.triton.common import program, warps_for


def keep_largest(c: Tensor, k: int) -> Tensor:
    kept, size = c.new_empty(c.shape), triton.next_power_of_2(c.shape[1])
    _keep[(len(c),)](c.contiguous(), kept, c.shape[1], k, size, num_warps=warps_for(size))
    return kept


def largest(c: Tensor, k: int) -> Tensor:
    """Each piece of a long row hands its own k largest on to the next round."""
    values, places = c.contiguous(), None
    while True:
        n = values.shape[1]
        pieces = triton.cdiv(n, ROW)
        size = triton.next_power_of_2(triton.cdiv(n, pieces))
        winners = c.new_empty(len(c), pieces * k)
        found = torch.empty_like(winners, dtype=torch.long)
        warps = warps_for(size)
        lanes = min(size, 128 * warps)  # what the threads load side by side
        arrays = values, places, winners, found
        _select[(len(c) * pieces,)](*arrays, n, pieces, k, size, lanes, num_warps=warps)
        values, places = winners, found
        if pieces == 1:
            return found


@triton.jit(do_not_specialize=["k"])
def _keep(X, OUT, n, k, SIZE: tl.constexpr):
    at, inside = program() * n + tl.arange(0, SIZE), tl.arange(0, SIZE) < n
    x = tl.load(X + at, inside, 0.0)
    tl.store(OUT + at, tl.where(mask_largest(x, inside, k), x, 0.0), inside)


@triton.jit(do_not_specialize=["k"])
def _select(X, PLACES, WINNERS, FOUND, n, pieces, k, SIZE: tl.constexpr, LANES: tl.constexpr):
    """The pieces are of one length to within an entry, so each holds at least k."""
    sample, piece = program() // pieces, program() % pieces
    first, length = (
        piece * n // pieces,
        ((piece + 1) * n // pieces - piece * n // pieces).to(tl.int32),
    )
    index = tl.arange(0, SIZE)
    x = tl.load(X + sample * n + first + index, index < length, 0.0)
    chosen = mask_largest(x, index < length, k)
    # Counting down the columns first stays within each thread.
    ones = tl.reshape(chosen.to(tl.int32), (SIZE // LANES, LANES))
    totals = tl.sum(ones, 0)
    slot = tl.reshape((tl.cumsum(totals, 0) - totals)[None, :] + tl.cumsum(ones, 0) - 1, (SIZE,))
    tl.store(FOUND + program() * k + slot, index, chosen)
    tl.debug_barrier()
    for start in range(0, k, LANES):
        at, inside = program() * k + start + tl.arange(0, LANES), start + tl.arange(0, LANES) < k
        place = first + tl.load(FOUND + at, inside, 0)
        tl.store(WINNERS + at, tl.load(X + sample * n + place, inside), inside)
        if PLACES is not None:
            place = tl.load(PLACES + sample * n + place, inside)
        tl.debug_barrier()  # threads may share an entry
        tl.store(FOUND + at, place, inside)


@triton.jit
def mask_largest(x, inside, k):
    """Exactly k entries. A second bisection finds how many of those that tie are taken."""
    WIDTH: tl.constexpr = x.dtype.primitive_bitwidth
    bits = tl.abs(x).to(tl.int64 if WIDTH == 64 else tl.int32, bitcast=True)
    bits = tl.where(inside, bits, -1)
    level, bit = tl.zeros((), bits.dtype), tl.full((), 1 << (WIDTH - 2), bits.dtype)
    count = tl.full((), -1, tl.int32)
    while (bit > 0) & (count != k):
        count = tl.sum((bits >= (level | bit)).to(tl.int32), 0)
        level, bit = tl.where(count >= k, level | bit, level), bit >> 1
    index, end = tl.arange(0, x.shape[0]), tl.zeros((), tl.int32)
    stride = tl.where(count == k, 0, x.shape[0])
    end += x.shape[0] - stride
    while stride > 0:
        count = tl.sum(
            ((bits > level) | ((bits == level) & (index < end + stride))).to(tl.int32), 0
        )
        end, stride = tl.where(count <= k, end + stride, end), stride >> 1
    return (bits > level) | ((bits == level) & (index < end))
