import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.triton.common import TILE, program, warps_for

COLUMN = 2**8  # the longest strided transform, which leaves a tile 16 adjacent entries
BINS = 2**9  # measurements for one program


def walsh(x: Tensor, block: Tensor, flips: Tensor | None) -> Tensor:
    """The transform is a Kronecker product, so a long one takes a pass for each factor."""
    source, out, n = x.contiguous(), x.new_empty(x.shape), x.shape[1]
    stride, length = 1, min(n, TILE)
    while stride < n:
        count, last = x.numel() // length, stride * length == n
        lines = min(TILE // length, triton.next_power_of_2(count))
        _walsh[(triton.cdiv(count, lines),)](
            source,
            out,
            flips.contiguous() if flips is not None and stride == 1 else None,
            flips.contiguous() if flips is not None and last else None,
            count,
            N=n,
            LINES=lines,
            LENGTH=length,
            LEVELS=length.bit_length() - 1,
            STRIDE=stride,
            num_warps=warps_for(lines * length),
        )
        source, stride = out, stride * length
        length = min(COLUMN, n // stride)
    return out


@triton.jit
def _walsh(
    X,
    OUT,
    BEFORE,
    AFTER,
    count,
    N: tl.constexpr,
    LINES: tl.constexpr,
    LENGTH: tl.constexpr,
    LEVELS: tl.constexpr,
    STRIDE: tl.constexpr,
):
    line = program() * LINES + tl.arange(0, LINES)
    first, steps = line // STRIDE * STRIDE * LENGTH + line % STRIDE, tl.arange(0, LENGTH) * STRIDE
    at = first[:, None] + steps[None, :]
    x = tl.load(X + at, line[:, None] < count, 0.0)
    if BEFORE is not None:
        x *= tl.load(BEFORE + at % N)
    for _ in tl.static_range(LEVELS):  # each transforms the index's last bit, and puts it first
        even, odd = tl.split(tl.reshape(x, (LINES * LENGTH // 2, 2)))
        x = tl.trans(tl.join(even + odd, even - odd))
    x = tl.trans(tl.reshape(x, (LENGTH, LINES))) * LENGTH**-0.5
    if AFTER is not None:
        x *= tl.load(AFTER + at % N)
    tl.store(OUT + at, x, line[:, None] < count)


def haar(x: Tensor, block: Tensor, top: Tensor, synthesis: bool) -> Tensor:
    """Each tile is transformed by itself, and the tiles' means as a shorter signal."""
    out, length = x.new_empty(x.shape), min(x.shape[1], TILE)
    tiled, count = x.shape[1] > length, x.numel() // length
    means = haar(x[:, ::length], block, top, True) if tiled and synthesis else None
    lines = min(TILE // length, triton.next_power_of_2(count))
    _haar[(triton.cdiv(count, lines),)](
        x.contiguous(),
        out,
        means,
        count,
        lines,
        length,
        synthesis,
        num_warps=warps_for(lines * length),
    )
    if tiled and not synthesis:
        out[:, ::length] = haar(out[:, ::length], block, top, False)
    return out


@triton.jit
def _haar(X, OUT, MEANS, count, LINES: tl.constexpr, LENGTH: tl.constexpr, SYNTHESIS: tl.constexpr):
    line, place = program() * LINES + tl.arange(0, LINES)[:, None], tl.arange(0, LENGTH)[None, :]
    x = tl.load(X + line * LENGTH + place, line < count, 0.0)
    if MEANS is not None:
        x = tl.where(place == 0, tl.load(MEANS + line, line < count, 0.0), x)
    x = _haar_levels(tl.reshape(x, (LINES * LENGTH,)), LINES, LENGTH, SYNTHESIS)
    tl.store(OUT + line * LENGTH + place, tl.reshape(x, (LINES, LENGTH)), line < count)


@triton.jit
def _haar_levels(x, LINES: tl.constexpr, LENGTH: tl.constexpr, SYNTHESIS: tl.constexpr):
    """In the in-place order the even entries hold the coarser levels."""
    even, odd = tl.split(tl.reshape(x, (LINES * LENGTH // 2, 2)))
    if SYNTHESIS and LENGTH > 2:
        even = _haar_levels(even, LINES, LENGTH // 2, SYNTHESIS)
    even, odd = (even + odd) * 0.5**0.5, (even - odd) * 0.5**0.5
    if not SYNTHESIS and LENGTH > 2:
        even = _haar_levels(even, LINES, LENGTH // 2, SYNTHESIS)
    return tl.reshape(tl.join(even, odd), (LINES * LENGTH,))


def read_bins(spectra: Tensor, bins: Tensor, weights: Tensor) -> Tensor:
    y = spectra.new_empty(len(spectra), weights.shape[1])
    _between_bins(spectra.contiguous(), y, bins, weights, write=False)
    return y


def write_bins(y: Tensor, bins: Tensor, weights: Tensor, length: int) -> Tensor:
    spectra = y.new_zeros(len(y), length)
    _between_bins(spectra, y.contiguous(), bins, weights, write=True)
    return spectra


def _between_bins(spectra: Tensor, y: Tensor, bins: Tensor, weights: Tensor, write: bool) -> None:
    (taps, m), length = weights.shape, spectra.shape[1]
    if m != y.shape[1] or len(bins) != taps * m:
        raise IndexError("SubsampledFourier's tables do not fit its shape")
    grid = (len(y) * triton.cdiv(m, BINS),)
    _bins[grid](spectra, y, bins, weights, m, length, taps, BINS, write)


@triton.jit
def _bins(
    SPECTRA,
    Y,
    PLACES,
    WEIGHTS,
    m,
    length,
    TAPS: tl.constexpr,
    BLOCK: tl.constexpr,
    WRITE: tl.constexpr,
):
    sample, at = program() // tl.cdiv(m, BLOCK), program() % tl.cdiv(m, BLOCK) * BLOCK
    at += tl.arange(0, BLOCK)
    y = (
        tl.load(Y + sample * m + at, at < m, 0.0)
        if WRITE
        else tl.zeros((BLOCK,), Y.dtype.element_ty)
    )
    for tap in tl.static_range(TAPS):
        place = tl.load(PLACES + tap * m + at, at < m, -1.0).to(tl.int64)
        weight = tl.load(WEIGHTS + tap * m + at, at < m, 0.0)
        inside = (place >= 0) & (place < length)  # the tables may have come from a file
        if WRITE:
            tl.atomic_add(SPECTRA + sample * length + place, weight * y, inside, sem="relaxed")
        else:
            y += weight * tl.load(SPECTRA + sample * length + place, inside, 0.0)
    if not WRITE:
        tl.store(Y + sample * m + at, y, at < m)
