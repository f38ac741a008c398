from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchdemix._kernels.numba.jit import Array, jit
from torchdemix._kernels.numba.threads import run


def walsh(x: Tensor, block: Tensor, flips: Tensor | None) -> Tensor:
    return _rows(_walsh, x, x.shape[1], x.new_empty(0) if flips is None else flips)


def haar(x: Tensor, block: Tensor, top: Tensor, synthesis: bool) -> Tensor:
    return _rows(_haar, x, x.shape[1], synthesis)


def read_bins(spectra: Tensor, bins: Tensor, weights: Tensor) -> Tensor:
    return _rows(_read_bins, spectra, weights.shape[1], bins, weights)


def write_bins(y: Tensor, bins: Tensor, weights: Tensor, length: int) -> Tensor:
    return _rows(_write_bins, y, length, bins, weights)


def _rows(kernel: Callable, x: Tensor, length: int, *settings: Tensor | bool) -> Tensor:
    out = x.new_empty(x.shape[0], length)
    run(kernel, x.shape[0], 8 * length, out, x.contiguous(), *settings)
    return out


@jit
def _haar(first: int, last: int, out: Array, x: Array, synthesis: bool) -> None:
    """In the in-place order each level is its own inverse, so only their sequence differs."""
    size, half = x.shape[1], x.dtype.type(0.5**0.5)
    for sample in range(first, last):
        row, source = out[sample], x[sample]
        for i in range(size):
            row[i] = source[i]
        gap = size // 2 if synthesis else 1
        while 0 < gap < size:
            if gap == 1:  # a stride that is known here vectorises
                _pairs(row, 1, half)
            elif gap == 2:
                _pairs(row, 2, half)
            else:
                _pairs(row, gap, half)
            gap = gap // 2 if synthesis else gap * 2


@jit
def _pairs(row: Array, gap: int, half: float) -> None:
    for pair in range(len(row) // (2 * gap)):
        i, j = np.uint64(2 * gap * pair), np.uint64(2 * gap * pair + gap)
        row[i], row[j] = (row[i] + row[j]) * half, (row[i] - row[j]) * half


@jit
def _read_bins(
    first: int, last: int, out: Array, spectra: Array, bins: Array, weights: Array
) -> None:
    places = _places(bins, weights, out.shape[1], spectra.shape[1])
    for sample in range(first, last):
        row, spectrum = out[sample], spectra[sample]
        row[:] = 0
        for tap in range(len(weights)):
            for i in range(len(row)):
                row[i] += weights[tap, i] * spectrum[places[tap, i]]


@jit
def _write_bins(
    first: int, last: int, spectra: Array, y: Array, bins: Array, weights: Array
) -> None:
    places = _places(bins, weights, y.shape[1], spectra.shape[1])
    for sample in range(first, last):
        row, spectrum = y[sample], spectra[sample]
        spectrum[:] = 0
        for tap in range(len(weights)):
            for i in range(len(row)):
                spectrum[places[tap, i]] += weights[tap, i] * row[i]


@jit
def _places(bins: Array, weights: Array, m: int, length: int) -> Array:
    """The tables may have come from a file, and no access here is checked."""
    places = bins.astype(np.int32).view(np.uint32)
    if weights.shape[1] != m or len(bins) != weights.size or places.max() >= length:
        raise IndexError("SubsampledFourier's tables do not fit its shape")
    return places.reshape(weights.shape)


@jit
def _walsh(first: int, last: int, out: Array, x: Array, flips: Array) -> None:
    """Between two multiplications by `flips`, unless that is empty.

    Each pass transforms the index's last digit in base four and moves it to the front, so that
    all passes have the same strides.
    """
    size = x.shape[1]
    spare, scale = np.empty(size, x.dtype), x.dtype.type(size**-0.5)
    for sample in range(first, last):
        source, old, new = x[sample], spare, out[sample]
        for i in range(size):
            old[i] = source[i] * flips[i] if len(flips) else source[i]
        remaining = size
        while remaining > 1:
            if remaining == 2:
                _digit_of_two(new, old)
            else:
                _digit_of_four(new, old)
            old, new, remaining = new, old, remaining // 4
        row = out[sample]
        for i in range(size):
            row[i] = old[i] * scale * flips[i] if len(flips) else old[i] * scale


@jit
def _digit_of_two(new: Array, old: Array) -> None:
    half = len(old) // 2
    sums, differences = new[:half], new[half:]
    for i in range(half):
        sums[i], differences[i] = old[2 * i] + old[2 * i + 1], old[2 * i] - old[2 * i + 1]


@jit
def _digit_of_four(new: Array, old: Array) -> None:
    quarter = len(old) // 4
    one, two = new[:quarter], new[quarter : 2 * quarter]
    three, four = new[2 * quarter : 3 * quarter], new[3 * quarter :]
    for i in range(quarter):
        a, b, c, d = old[4 * i], old[4 * i + 1], old[4 * i + 2], old[4 * i + 3]
        one[i], two[i] = (a + b) + (c + d), (a - b) + (c - d)
        three[i], four[i] = (a + b) - (c + d), (a - b) - (c - d)
