"""One launch for each level, which filters along both axes of a picture at once."""

import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.triton.common import program

BLOCK = 2**8  # coefficients of each band for one program
RUNTIME_SIZES = [
    *("count", "height", "width"),
    *("coarse_size", "coarse_row", "details_size", "details_row"),
]


def wavelet(x: Tensor, band: Tensor, taps: int, levels: int, synthesis: bool) -> Tensor:
    """The details stay in their places, and the lowpass picture goes from buffer to buffer."""
    x, flat = x.contiguous(), x.ndim == 2
    coefficients = x if synthesis else x.new_empty(x.shape)
    fine = coarse = x
    for level in reversed(range(levels)) if synthesis else range(levels):
        sizes = [size >> level for size in x.shape[1:]]
        halves = [size // 2 for size in sizes]
        if synthesis:
            fine = x.new_empty(len(x), *sizes)
        else:
            coarse = coefficients if level + 1 == levels else x.new_empty(len(x), *halves)
        height, width = (1, *halves)[-2:]
        count = len(x) * height * width
        strides = coarse.shape[1:].numel(), coarse.shape[-1], x.shape[1:].numel(), x.shape[-1]
        _level[(triton.cdiv(count, BLOCK),)](
            *(fine, coarse, coefficients, band, count),
            *(height, width, *strides, band.stride(1), taps, flat, synthesis, BLOCK),
        )
        fine = coarse = fine if synthesis else coarse
    return fine if synthesis else coefficients


@triton.jit(do_not_specialize=RUNTIME_SIZES)
def _level(
    FINE,
    COARSE,
    DETAILS,
    FILTERS,
    count,
    height,
    width,
    coarse_size,
    coarse_row,
    details_size,
    details_row,
    TAP_STRIDE: tl.constexpr,
    TAPS: tl.constexpr,
    FLAT: tl.constexpr,
    SYNTHESIS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """The sizes are a band's. They are not compiled in, so one kernel serves every level and image
    size. A `FLAT` signal is one row, and has two bands.
    """
    area, first = height * width, program() * BLOCK
    index = (first % area).to(tl.uint32) + tl.arange(0, BLOCK).to(tl.uint32)
    sample, index = first // area + index // area.to(tl.uint32), index % area.to(tl.uint32)
    row, column = (
        (index // width.to(tl.uint32)).to(tl.int32),
        (index % width.to(tl.uint32)).to(tl.int32),
    )
    inside, fine = first + tl.arange(0, BLOCK) < count, FINE + sample * area * (2 if FLAT else 4)
    bands = COARSE + sample * coarse_size, coarse_row, DETAILS + sample * details_size, details_row
    if SYNTHESIS:
        _synthesise(
            fine, bands, FILTERS, row, column, inside, height, width, TAP_STRIDE, TAPS, FLAT
        )
    else:
        _analyse(fine, bands, FILTERS, row, column, inside, height, width, TAP_STRIDE, TAPS, FLAT)


@triton.jit
def _wrapped(index, size):
    """No filter is longer than its signal, so an index is at most one period off."""
    return tl.where(index < 0, index + size, tl.where(index < size, index, index - size))


@triton.jit
def _taps(FILTERS, tap, TAP_STRIDE: tl.constexpr):
    """Of the lowpass and the highpass filter."""
    return tl.load(FILTERS + tap * TAP_STRIDE), tl.load(FILTERS + tap * TAP_STRIDE + 1)


@triton.jit
def _places(bands, row, column, height, width):
    """In the lowpass band, and in those that are highpass across, down, and both ways."""
    coarse, coarse_row, details, details_row = bands
    at, below = details + row * details_row + column, height * details_row
    return coarse + row * coarse_row + column, at + width, at + below, at + below + width


@triton.jit
def _analyse(
    fine,
    bands,
    FILTERS,
    row,
    column,
    inside,
    height,
    width,
    TAP_STRIDE: tl.constexpr,
    TAPS: tl.constexpr,
    FLAT: tl.constexpr,
):
    zeros = tl.zeros(row.shape, FILTERS.dtype.element_ty)
    smooth, across, down, both = zeros, zeros, zeros, zeros
    for i in range(1 if FLAT else TAPS):
        line = (
            fine if FLAT else fine + _wrapped(2 * row + i - TAPS // 2 + 1, 2 * height) * 2 * width
        )
        low, high = zeros, zeros
        for j in tl.static_range(TAPS):
            x = tl.load(line + _wrapped(2 * column + j - TAPS // 2 + 1, 2 * width), inside, 0.0)
            to_low, to_high = _taps(FILTERS, j, TAP_STRIDE)
            low, high = low + to_low * x, high + to_high * x
        if FLAT:
            smooth, across = low, high
        else:
            to_low, to_high = _taps(FILTERS, i, TAP_STRIDE)
            smooth, across = smooth + to_low * low, across + to_low * high
            down, both = down + to_high * low, both + to_high * high
    at = _places(bands, row, column, height, width)
    tl.store(at[0], smooth, inside)
    tl.store(at[1], across, inside)
    if not FLAT:
        tl.store(at[2], down, inside)
        tl.store(at[3], both, inside)


@triton.jit
def _synthesise(
    fine,
    bands,
    FILTERS,
    row,
    column,
    inside,
    height,
    width,
    TAP_STRIDE: tl.constexpr,
    TAPS: tl.constexpr,
    FLAT: tl.constexpr,
):
    """The two samples under a window's first taps depend on the same coefficients."""
    zeros = tl.zeros((row.shape[0], 2), FILTERS.dtype.element_ty)
    upper, lower, pair, inside = zeros, zeros, tl.arange(0, 2)[None, :], inside[:, None]
    for i in range(1 if FLAT else TAPS // 2):
        low, high = zeros, zeros
        for j in tl.static_range(TAPS // 2):
            at = _places(
                bands, _wrapped(row - i, height), _wrapped(column - j, width), height, width
            )
            of_low, of_high = _taps(FILTERS, 2 * j + pair, TAP_STRIDE)
            low += of_low * tl.load(at[0][:, None], inside, 0.0)
            low += of_high * tl.load(at[1][:, None], inside, 0.0)
            if not FLAT:
                high += of_low * tl.load(at[2][:, None], inside, 0.0)
                high += of_high * tl.load(at[3][:, None], inside, 0.0)
        if FLAT:
            upper = low
        else:
            even_low, even_high = _taps(FILTERS, 2 * i, TAP_STRIDE)
            odd_low, odd_high = _taps(FILTERS, 2 * i + 1, TAP_STRIDE)
            upper += even_low * low + even_high * high
            lower += odd_low * low + odd_high * high
    out = fine[:, None] + _wrapped(2 * column[:, None] + pair - TAPS // 2 + 1, 2 * width)
    if FLAT:
        tl.store(out, upper, inside)
    else:
        top = 2 * row[:, None] - TAPS // 2 + 1
        tl.store(out + _wrapped(top, 2 * height) * 2 * width, upper, inside)
        tl.store(out + _wrapped(top + 1, 2 * height) * 2 * width, lower, inside)
