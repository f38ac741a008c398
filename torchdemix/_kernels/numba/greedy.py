import numpy as np
import torch
from torch import Tensor

from torchdemix._core.memory import large_empty
from torchdemix._core.precision import unrounded
from torchdemix._kernels.numba.jit import Array, jit
from torchdemix._kernels.numba.threads import run
from torchdemix._kernels.reference.greedy import CLOSED, ROUNDING

TILE = 8
CACHED = 2**16  # entries of a matrix, beyond which BLAS correlates faster than the kernel


def greedy(
    y: Tensor,
    columns: Tensor,
    gram: Tensor,
    scales: Tensor,
    least: Tensor,
    owners: Tensor,
    limits: Tensor,
    depth: int,
    tol: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    y, cached = y.contiguous(), columns.numel() <= CACHED
    rows = large_empty(y, len(y), len(gram))
    if not cached:
        rows.copy_(unrounded(y) @ unrounded(columns))
    counts = y.new_empty(len(y), dtype=torch.long)
    results = rows, large_empty(y, *y.shape), counts, y.new_empty(len(y))
    matrices = columns[: len(columns) * cached].contiguous(), columns.T.contiguous(), gram
    settings = scales, least, owners, limits, depth, tol, ROUNDING * torch.finfo(y.dtype).eps
    run(_least_squares, len(y), depth**2 * len(gram), *results, y, *matrices, *settings)
    return results


@jit
def _least_squares(
    first: int,
    last: int,
    rows: Array,
    outputs: Array,
    counts: Array,
    shortest: Array,
    y: Array,
    matrix: Array,
    columns: Array,
    gram: Array,
    scales: Array,
    least: Array,
    owners: Array,
    limits: Array,
    depth: int,
    tol: float,
    rounding: float,
) -> None:
    """`rows` receives the coefficients. If `matrix` is empty, it must hold y times that matrix."""
    real, size = rows.dtype.type, rows.shape[1]
    cholesky, schur = np.empty((depth, size), real), np.empty(size, real)
    order, explained = np.empty(depth, np.int64), np.empty(depth, real)
    values, residual = np.empty(depth, real), np.empty(y.shape[1], real)
    scores, norms, floor = np.empty(size, np.float32), np.diag(gram).copy(), real(rounding)
    bits, room, zeros = scores.view(np.int32), limits.copy(), np.zeros(size, real)
    for sample in range(first, last):
        correlations, count, shortest[sample] = rows[sample], 0, 1
        if len(matrix) and (sample - first) % TILE == 0:
            end = min(last, sample + TILE)
            _correlate(rows[sample:end], y[sample:end], matrix)
        energy = _dot(y[sample], y[sample])
        remaining, unit = 1.0, real(1 / np.sqrt(energy) if energy > 0 else 0)
        for atom in range(size):
            schur[atom] = norms[atom]
        for owner in range(len(room)):
            room[owner] = limits[owner]
            if not room[owner]:
                _close(schur, owners, owner)
        gain, latest = real(0), zeros
        while count < depth:
            top = np.int32(0)  # of the scores' bits, as the maximum of floats does not vectorise
            for atom in range(size):
                correlation, complement = (
                    correlations[atom] - gain * latest[atom],
                    schur[atom] - latest[atom] ** 2,
                )
                correlations[atom], schur[atom] = correlation, complement
                score = np.float32(
                    (max(correlation, least[atom]) * unit) ** 2 / max(complement, floor)
                )
                bits[atom] = score.view(np.int32)
                top = max(top, bits[atom])
            best = _place_of(top, bits)
            if scores[best] <= rounding**4 or max(scores[best], remaining - rounding) <= tol**2:
                break
            length, latest = np.sqrt(max(schur[best], floor)), cholesky[count]
            spanned = max(schur[best], remaining) <= rounding / shortest[sample] ** 2
            shortest[sample] = min(shortest[sample], length)
            if spanned:
                break
            gain = correlations[best] / length
            remaining -= (gain * unit) ** 2
            if count + 1 < depth:
                _orthogonalise(latest, gram[best], cholesky, count, best, real(1) / length)
                schur[best], room[owners[best]] = CLOSED, room[owners[best]] - 1
                if not room[owners[best]]:
                    _close(schur, owners, owners[best])
            order[count], explained[count], latest[best] = best, gain, length
            count += 1

        # At the chosen atoms, those rows are the Cholesky factor of their Gram matrix. A second
        # solve, on the true residual, regains the digits that squaring lost.
        _substitute_back(cholesky, order, explained, count)
        fitted = outputs[sample]
        _combine(fitted, columns, order, explained, count)
        for i in range(len(residual)):
            residual[i] = y[sample, i] - fitted[i]
        for j in range(count):
            value = _dot(columns[order[j]], residual)
            for i in range(j):
                value -= cholesky[i, order[j]] * values[i]
            values[j] = value / cholesky[j, order[j]]
        _substitute_back(cholesky, order, values, count)
        correlations[:], counts[sample] = 0, count
        for j in range(count):
            values[j] += explained[j]
            correlations[order[j]] = values[j] * scales[order[j]]
        _combine(fitted, columns, order, values, count)


@jit
def _correlate(out: Array, y: Array, matrix: Array) -> None:
    """y @ matrix. Each few rows of the matrix serve all samples while they are in the cache."""
    out[:] = 0
    whole = len(matrix) - len(matrix) % TILE
    for first in range(0, whole, TILE):
        rows = matrix[first : first + TILE]
        for sample in range(len(y)):
            values, sums = y[sample, first : first + TILE], out[sample]
            for atom in range(len(sums)):
                total = sums[atom]
                for i in range(TILE):
                    total += values[i] * rows[i, atom]
                sums[atom] = total
    for i in range(whole, len(matrix)):
        for sample in range(len(y)):
            for atom in range(out.shape[1]):
                out[sample, atom] += y[sample, i] * matrix[i, atom]


@jit
def _combine(out: Array, columns: Array, order: Array, values: Array, count: int) -> None:
    out[:] = 0
    for j in range(count):
        value, column = values[j], columns[order[j]]
        for i in range(len(out)):
            out[i] += value * column[i]


@jit
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i]) * b[i]
    return total


@jit
def _close(schur: Array, owners: Array, owner: int) -> None:
    for atom in range(len(schur)):
        if owners[atom] == owner:
            schur[atom] = CLOSED


@jit
def _place_of(value: int, bits: Array) -> int:
    place = np.int32(len(bits) - 1)
    for i in range(len(bits)):
        place = min(place, np.int32(i) if bits[i] == value else np.int32(len(bits)))
    return int(place)


@jit
def _orthogonalise(
    latest: Array, overlaps: Array, cholesky: Array, count: int, atom: int, scale: float
) -> None:
    for i in range(len(latest)):
        latest[i] = overlaps[i] * scale
    for j in range(count):
        earlier = cholesky[j]
        share = earlier[atom] * scale
        for i in range(len(latest)):
            latest[i] -= share * earlier[i]


@jit
def _substitute_back(cholesky: Array, order: Array, values: Array, count: int) -> None:
    for j in range(count - 1, -1, -1):
        for i in range(j + 1, count):
            values[j] -= cholesky[j, order[i]] * values[i]
        values[j] /= cholesky[j, order[j]]
