"""The search over supports, for one real matrix.

It scores only the moves that a bound without logarithms cannot rule out.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemix._kernels.numba.jit import Array, jit
from torchdemix._kernels.numba.threads import run
from torchdemix._kernels.reference.supports import CLIMBING

NEGLIGIBLE = -18.0  # a gain whose odds count for nothing


class Tables(NamedTuple):
    columns: Array  # (atoms, m)
    gram: Array
    owners: Array
    limits: Array
    positive: Array


class Work(NamedTuple):
    """One support's posterior. The names are those of `Moves`."""

    atoms: Array
    inverse: Array
    mean: Array
    regressions: Array
    left: Array  # each atom's correlation with the residual
    schur: Array
    closed: Array  # 1 for an atom that may only take the place of its component's, 2 for none
    growth: Array  # of the penalised misfit, for the moves that drop one given atom
    gains: Array  # and their gains, for the `takers` alone
    takers: Array
    entering: Array


def climb(
    y: Tensor,
    support: Tensor,
    ridge: Tensor,
    banned: Tensor | None,
    matrix: Tensor,
    gram: Tensor,
    count: Tensor,
    owners: Tensor,
    limits: Sequence[int],
    positive: Tensor,
    floor: float,
    averages: bool,
) -> tuple[Tensor, ...]:
    y, columns, width = y.contiguous(), matrix[0].T.contiguous(), int(support.sum(1).max())
    tables, (moves, largest, *rest) = (
        (columns, gram, owners, torch.tensor(limits), positive),
        CLIMBING,
    )
    settings = max(1.0, largest * y.shape[1]), width + moves, floor, moves, *rest
    mean, variance = y.new_empty(2, len(y), len(columns) * averages)
    figures = y.new_empty(3, len(y))
    support, ridge = (x.clone(memory_format=torch.contiguous_format) for x in (support, ridge))
    banned = torch.zeros_like(support[:1]) if banned is None else banned.contiguous()
    samples = mean, variance, figures, support, ridge, y, y @ columns.T, banned
    run(_improve, len(y), 100 * (width + 1) * len(columns), *samples, *tables, *settings, averages)
    return mean, variance, *figures, support, ridge


@jit
def _improve(
    first: int,
    last: int,
    means: Array,
    variances: Array,
    figures: Array,
    supports: Array,
    ridges: Array,
    y: Array,
    correlations: Array,
    banned: Array,
    columns: Array,
    gram: Array,
    owners: Array,
    limits: Array,
    positive: Array,
    largest: float,
    widest: int,
    floor: float,
    moves: int,
    effort: float,
    drift: float,
    forced: float,
    averaged: bool,
) -> None:
    """`figures` receives the evidence, the misfit and the size. The starts are overwritten."""
    tables, (size, count) = Tables(columns, gram, owners, limits, positive), columns.shape
    rows, residual = np.empty((4, size)), np.empty(count)
    work = Work(
        np.empty(widest, np.int64),
        np.empty((widest, widest)),
        np.empty(widest),
        np.empty((widest, size)),
        rows[0],
        rows[1],
        np.empty(size, np.int8),
        rows[2],
        rows[3],
        np.empty(size, np.int64),
        np.empty(size),
    )
    atoms, mean = work.atoms, work.mean
    for sample in range(first, last):
        support, ridge = supports[sample], ridges[sample]
        for turn in range(moves):
            k = 0
            for atom in range(size):
                if support[atom]:
                    atoms[k], k = atom, k + 1
            volume = _regress(work, k, gram, correlations[sample], ridge) - k * math.log(ridge)
            _close(work, k, tables, banned[min(sample, len(banned) - 1)])
            misfit = _misfit(residual, y[sample], columns, atoms, mean, k) + floor
            power = (mean[:k] ** 2).sum()
            penalised, noise = misfit + ridge * power, misfit / max(count - k, 1)
            state = k, ridge, penalised, floor, largest, forced

            likeliest = noise * k / power if power > 1e-300 else ridge
            settled = abs(math.log(likeliest / ridge)) < drift
            best, dropped, taken = 0.0, k, size
            for out in range(k + 1):
                takers, alone = _score(work, tables, state, out, best)
                for i in range(takers):
                    if work.gains[i] > best:
                        best, dropped, taken = work.gains[i], out, work.takers[i]
                if alone > best:
                    best, dropped, taken = alone, out, size
            if (best <= 0 and settled) or k * turn > effort * count or turn + 1 == moves:
                break
            if dropped < k:
                support[atoms[dropped]] = False
            if taken < size:
                support[taken] = True
            ridge = likeliest
        if averaged:
            _average(means[sample], variances[sample], work, tables, state, noise)
        evidence = _log_prior(k, size) - (count * math.log(penalised) + volume) / 2
        figures[0, sample] = -math.inf if math.isnan(evidence) else evidence
        figures[1, sample], figures[2, sample], ridges[sample] = noise * (count - k), k, ridge


@jit
def _log_prior(k: int, size: int) -> float:
    return math.lgamma(k + 1) + math.lgamma(max(size - k + 1, 1))


@jit
def _regress(work: Work, k: int, gram: Array, correlations: Array, ridge: float) -> float:
    """Regress y and every atom on the support. Returns the log-determinant of its Gram matrix."""
    atoms, inverse, mean, regressions, left, schur = work[:6]
    volume = 0.0
    for i in range(k):
        for j in range(k):
            inverse[i, j] = gram[atoms[i], atoms[j]] + ridge * (i == j)
    for j in range(k):  # Gauss-Jordan elimination in place
        pivot, inverse[j, j] = inverse[j, j], 1.0
        volume += math.log(abs(pivot))
        for column in range(k):
            inverse[j, column] /= pivot
        for i in range(k):
            if i != j:
                factor, inverse[i, j] = inverse[i, j], 0.0
                for column in range(k):
                    inverse[i, column] -= factor * inverse[j, column]
    for atom in range(len(left)):
        left[atom], schur[atom] = correlations[atom], gram[atom, atom]
    for i in range(k):
        regression, value = regressions[i], 0.0
        regression[:] = 0
        for j in range(k):
            weight, overlaps = inverse[i, j], gram[atoms[j]]
            value += weight * correlations[atoms[j]]
            for atom in range(len(regression)):
                regression[atom] += weight * overlaps[atom]
        mean[i], overlaps = value, gram[atoms[i]]
        for atom in range(len(regression)):
            left[atom] -= value * overlaps[atom]
            schur[atom] -= regression[atom] * overlaps[atom]
    for atom in range(len(left)):
        schur[atom] = max(schur[atom], 0.0) + ridge
    return volume


@jit
def _misfit(residual: Array, y: Array, columns: Array, atoms: Array, mean: Array, k: int) -> float:
    for i in range(len(y)):
        residual[i] = y[i]
    for j in range(k):
        value, column = mean[j], columns[atoms[j]]
        for i in range(len(y)):
            residual[i] -= value * column[i]
    total = 0.0
    for value in residual:
        total += value * value
    return total


@jit
def _close(work: Work, k: int, tables: Tables, banned: Array) -> None:
    closed, room = work.closed, tables.limits.copy()
    for j in range(k):
        room[tables.owners[work.atoms[j]]] -= 1
    for atom in range(len(closed)):
        closed[atom] = 2 if banned[atom] else room[tables.owners[atom]] <= 0
    for j in range(k):
        closed[work.atoms[j]] = 2


@jit
def _score(work: Work, tables: Tables, state: tuple, out: int, least: float) -> tuple[int, float]:
    """For dropping the support's atom `out`, or none if that is k: how many atoms could be taken
    with a gain above `least`, which it lists, and the gain of taking none.
    """
    k, ridge, penalised, floor, largest, forced = state
    (size, count), growth = tables.columns.shape, work.growth
    slope = stiffness = alone = 0.0
    if out < k:
        own, value, atom = abs(work.inverse[out, out]), work.mean[out], work.atoms[out]
        slope = value / own
        stiffness = 1 / own
        owner = tables.owners[atom]
        regression = work.regressions[out]
        dropping, offset = 1 + value * slope / penalised, -math.log(own * ridge) / 2
        alone = offset - count * math.log(dropping) / 2 + math.log((size - k + 1) / k)
        alone += forced * (tables.positive[atom] and value < 0)
    elif k + 1 > largest or k >= tables.limits.sum():
        return 0, alone
    else:
        dropping, offset, owner, regression = 1.0, math.log((k + 1) / (size - k)), -1, work.left

    # The schur is at least the ridge, so no move that leaves more than this can gain enough.
    bound, hopeful = math.exp((offset - least) * 2 / count), 0
    for atom in range(size):
        correlation = work.left[atom] + regression[atom] * slope
        growth[atom] = dropping - correlation * correlation / (
            (work.schur[atom] + regression[atom] ** 2 * stiffness) * penalised
        )
        hopeful += growth[atom] < bound
    takers = 0
    for atom in range(size * (hopeful > (out < k))):  # the dropped atom itself is always one
        if growth[atom] < bound and work.closed[atom] < 1 + (tables.owners[atom] == owner):
            schur = work.schur[atom] + regression[atom] ** 2 * stiffness
            entering = (work.left[atom] + regression[atom] * slope) / schur
            if not (tables.positive[atom] and entering < 0):
                fit = count * math.log(max(growth[atom], floor / penalised))
                work.gains[takers] = offset - (fit + math.log(schur / ridge)) / 2
                work.takers[takers], work.entering[takers], takers = atom, entering, takers + 1
    return takers, alone


@jit
def _average(
    means: Array, variances: Array, work: Work, tables: Tables, state: tuple, noise: float
) -> None:
    k, chances, takers, entering = state[0], work.gains, work.takers, work.entering
    moves, spreads = np.zeros(k), np.zeros(k)
    means[:], variances[:] = 0, 0
    for out in range(k + 1):
        count, alone = _score(work, tables, state, out, NEGLIGIBLE)
        if out < k:
            top = max(0.0, alone, chances[:count].max() if count else 0.0)
            for i in range(count):
                chances[i] = math.exp(chances[i] - top)
            total = chances[:count].sum() + math.exp(alone - top) + math.exp(-top)
            leaving, own = 1 - math.exp(-top) / total, abs(work.inverse[out, out])
            moves[out] = -leaving * work.mean[out] / own
            spreads[out] += noise * own + leaving * (1 - leaving) * work.mean[out] ** 2
        for i in range(count):
            atom, value = takers[i], entering[i]
            chance = chances[i] / total if out < k else 1 / (1 + math.exp(-chances[i]))
            doubt = chance * (1 - chance) * value**2
            means[atom] += chance * value
            variances[atom] += doubt
            if out < k:
                moves[out] += chance * value * work.regressions[out, atom] / own
                continue
            variances[atom] += chance * noise / work.schur[atom]
            for j in range(k):
                spreads[j] += work.regressions[j, atom] ** 2 * doubt
    for j in range(k):
        regression, total = work.regressions[j], work.mean[j]
        for atom in range(len(means)):
            total -= regression[atom] * means[atom]
        for i in range(k):
            total += work.inverse[j, i] * moves[i]
        work.growth[j] = total
    for j in range(k):
        means[work.atoms[j]], variances[work.atoms[j]] = work.growth[j], spreads[j]
