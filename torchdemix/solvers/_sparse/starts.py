"""Where the support search starts, and starts again, as each start climbs to one peak only."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdemix._core.devices import chunk_size
from torchdemix._core.tensors import energy, or_one, rows_of, select, with_rows
from torchdemix._kernels.reference.supports import Fit
from torchdemix.solvers._linalg import noise_variance
from torchdemix.solvers._sparse.sparse_bayes import sparse_bayes
from torchdemix.solvers._sparse.supports import Supports

Strategy = Callable[[Supports, Tensor], Fit]  # from a guess of the coefficients


class Settings(NamedTuple):
    """Of the restarts."""

    max_bayes_work: int = 2**31  # m * m * atoms, the cost of one of its first iterations
    bayes_entries: int = 2**22  # of the matrices of the samples that it takes together
    exact: int = 100  # times the rounding error, a squared misfit that no rival could beat
    max_amplification: float = 1e6  # of the noise's variance, in a coefficient
    # Atoms banned; each pair of detours is around one cluster:
    detours: tuple[int, ...] = (2, 3, 2, 3)
    # Atoms per measurement; a start with more is slow, and waits until the last:
    crowded: float = 0.15
    sharp: float = 0.01  # the relative variance of a peak
    # A guess this near, in squared posterior deviations, needs no second opinion:
    agreement: float = 3.0
    # Log-evidence per unit of log-odds between two searches, as each sees only its peak:
    temper: float = 2.0
    # The largest squared singular value, over their mean; a random matrix's is below it:
    white: float = 4.0
    whitening_ridge: float = 0.01  # of that mean
    dense: float = 3.0  # log-odds in favour of all atoms
    contradicted: float = 10.0  # times the squared misfit that a stated noise accounts for
    structured: float = 10.0  # log-evidence that is gained if the limit on the atoms is lifted


SETTINGS = Settings()


class Whitening(NamedTuple):
    """Of the measurements. It takes out what most atoms share, which misleads a greedy choice."""

    filters: Tensor
    columns: Tensor  # the atoms after them, at unit norm
    gram: Tensor


def from_message_passing(search: Supports, guess: Tensor) -> Fit:
    """From the guess and, unless that already sits on a peak of the evidence, from nothing and
    from sparse Bayesian learning too.
    """
    start, (m, atoms) = search.leading(guess), search.matrix.shape[1:]
    crowded = start[0].sum(1) > SETTINGS.crowded * search.count
    fit = search.improve(*select(crowded, search.nothing(), start))
    doubt = fit.variance.sum(1)
    agrees = energy(fit.mean - guess).sum(1) < SETTINGS.agreement * doubt
    open_ = ~(agrees & (doubt < SETTINGS.sharp * energy(fit.mean).sum(1))) & search.y.any(1)
    fit = _challenged(search, fit, open_ & ~crowded, _from_nothing)
    if m * atoms * min(m, atoms) <= SETTINGS.max_bayes_work:
        fit = _challenged(search, fit, open_, _from_sparse_bayes)
    fit = _challenged(search, fit, open_ & crowded, partial(_from, start))
    return _with_detours(search, fit, open_)


def from_greedy(
    whitening: Whitening | None, coherent: bool, search: Supports, guess: Tensor
) -> Fit:
    """From the guess's few atoms, and from the best ones after whitening. Sparse Bayesian learning
    costs fifty times as much, and is for the samples in which further atoms find more than noise.
    """
    support, everyone = guess != 0, search.y.any(1)
    misfit = energy(search.y - guess @ search.matrix[0].T).sum(1)
    fit = search.improve(support, (support.sum(1) * misfit / search.count).clamp(search.floor, 1))
    if whitening is not None:
        fit = _challenged(search, fit, everyone, partial(_from_whitened, whitening))
    if coherent:
        fit = _with_detours(search, fit, everyone)
    limits = [2 * k + max(SETTINGS.detours) for k in search.limits]
    unlimited = replace(search, limits=limits, averages=False).improve(fit.support, fit.ridge)
    if (structured := unlimited.evidence > fit.evidence + SETTINGS.structured).any():
        rival = _challenged(search, fit, structured, _from_sparse_bayes)
        fit = _with_detours(search, rival, (rival.support != fit.support).any(1))
    missed = (fit.misfit - unlimited.misfit).relu() * (unlimited.evidence > fit.evidence)
    return fit._replace(variance=fit.variance + missed[:, None] / search.atoms)


def beside_all_atoms(
    search: Supports, fit: Fit, svd: tuple[Tensor, ...], noise: Tensor | None
) -> Fit:
    """Least squares on all atoms is a rival too. A few measurements cannot tell noise from a dense
    signal, so it is favoured. It wins wherever `fit` leaves far more than a stated `noise`.
    """
    left, values, right = svd
    rotated, size = search.y @ left.conj(), torch.full_like(fit.size, search.atoms)
    mean = (rotated / values) @ right.conj()
    misfit = energy(search.y - rotated @ left.T).sum(1) + search.floor
    level = noise_variance(misfit, search.count, size)
    level = level if noise is None else level.maximum(noise / search.count)
    ridge = level * size / or_one(energy(mean).sum(1))
    volume = (1 + values**2 / ridge[:, None]).log().sum(1)
    penalised = misfit + (energy(rotated) / (1 + values**2 / ridge[:, None])).sum(1)
    evidence = search.log_prior(size) - search.half * (search.count * penalised.log() + volume)
    variance = level[:, None] * (values**-2 @ energy(right))
    dense = Fit(mean, variance, evidence + SETTINGS.dense, misfit, size, fit.support | True, ridge)

    allowed = ~(search.positive & (mean.real < 0)).any(1) & search.y.any(1)
    wins = dense.evidence > fit.evidence
    if noise is not None:
        wins |= fit.misfit > SETTINGS.contradicted * (noise + SETTINGS.exact * search.floor)
    return select(wins & allowed, dense, fit)


def whitening_of(matrix: Tensor) -> Whitening | None:
    """None if the rows are about white already."""
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    powers = values**2 / values.square().mean()
    if not powers[0] > SETTINGS.white:
        return None
    filters = (left * (powers + SETTINGS.whitening_ridge).rsqrt()).mH
    columns = normalize(filters @ matrix, dim=0).T.contiguous().T
    return Whitening(filters, columns, columns.mH @ columns)


def _from_whitened(whitening: Whitening, search: Supports, fit: Fit, rows: Tensor) -> Fit:
    filters, columns, gram = whitening
    y, count = normalize(search.y @ filters.T, dim=1), torch.full_like(search.count, len(filters))
    shared = None if search.gram is None else gram
    white = replace(search, matrix=columns[None], y=y, count=count, gram=shared, averages=False)
    return _merge(fit, search.improve(white.improve(*white.nothing()).support, fit.ridge))


def _with_detours(search: Supports, fit: Fit, wanted: Tensor) -> Fit:
    def from_turn(turn: int, tried: Tensor, search: Supports, fit: Fit, rows: Tensor) -> Fit:
        """A sample without a cluster has none in the later turns either."""
        if turn == len(SETTINGS.detours):
            return fit
        cluster = search.cluster(fit, tried := tried[rows], SETTINGS.detours[turn])
        clustered = cluster.any(1) & (2 * fit.size < search.count)
        fit = _challenged(search, fit, clustered, partial(_detour, cluster))
        tried = tried | cluster if turn % 2 else tried
        return _challenged(search, fit, clustered, partial(from_turn, turn + 1, tried))

    return _challenged(search, fit, wanted, partial(from_turn, 0, torch.zeros_like(fit.support)))


def stable(fit: Fit, count: Tensor) -> Tensor:
    """Under a blur, a crowd of atoms with huge opposing values can mimic any one of them."""
    most = SETTINGS.max_amplification * fit.misfit * fit.size.clamp(min=1)
    return (fit.variance.sum(1) * count < most) | fit.support.all(1)


def _challenged(
    search: Supports, fit: Fit, wanted: Tensor, rival: Callable[[Supports, Fit, Tensor], Fit]
) -> Fit:
    """The `wanted` samples meet a rival, unless their fit is exact."""
    exact = (fit.misfit < SETTINGS.exact * search.floor) & (2 * fit.size < search.count)
    rows = (wanted & ~(exact & stable(fit, search.count))).nonzero()[:, 0]
    if not len(rows):
        return fit
    if len(rows) == len(wanted):
        return rival(search, fit, rows)
    return with_rows(fit, rows, rival(search.among(rows), rows_of(fit, rows), rows))


def _detour(cluster: Tensor, search: Supports, fit: Fit, rows: Tensor) -> Fit:
    """The peak that the search climbs if it must first do without these atoms. Should that be
    the old peak, how well it did without them still counts as doubt.
    """
    detour = replace(search, banned=cluster[rows]).improve(fit.support & ~cluster[rows], fit.ridge)
    return _merge(_merge(fit, detour), search.improve(detour.support, detour.ridge))


def _from(start: tuple[Tensor, Tensor], search: Supports, fit: Fit, rows: Tensor) -> Fit:
    return _merge(fit, search.improve(start[0][rows], start[1][rows]))


def _from_nothing(search: Supports, fit: Fit, rows: Tensor) -> Fit:
    return _merge(fit, search.improve(*search.nothing()))


def _from_sparse_bayes(search: Supports, fit: Fit, rows: Tensor) -> Fit:
    size = chunk_size(SETTINGS.bayes_entries, search.matrix[0].numel(), rows)
    chunks = map(search.among, torch.arange(len(rows), device=rows.device).split(size))
    guess = torch.cat([sparse_bayes(c.matrix, c.y, c.count, c.floor) for c in chunks])
    return _merge(fit, search.improve(*search.leading(guess)))


def _merge(first: Fit, second: Fit) -> Fit:
    """The likelier, with the other's distance counted as doubt as far as it is a rival."""
    best, other = select(second.evidence > first.evidence, (second, first), (first, second))
    rival = ((other.evidence - best.evidence) / SETTINGS.temper).sigmoid().nan_to_num(0)[:, None]
    doubt = (rival * energy(other.mean - best.mean)).nan_to_num(0)
    return best._replace(variance=best.variance + doubt)
