"""Orthogonal least squares, where the Gram matrix scores every atom at once.

Each atom keeps its correlation with the residual, and its Schur complement, which is its squared
distance from the span of the support. Adding it removes |correlation|^2 / complement of the misfit.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import unrounded
from torchdemix._core.tensors import cast, energy, in_chunks, norm, or_one

ROUNDING = 30  # units in the last place of a squared length
CLOSED = 1e30  # as an atom's Schur complement, it keeps a kernel from choosing it
CACHE_ENTRIES = 2**20  # of the samples that a CPU works on together


class Rules(NamedTuple):
    least: Tensor  # each atom's least value: zero or minus infinity
    owners: Tensor  # each atom's component
    limits: Tensor  # each component's most atoms


class Support(NamedTuple):
    order: Tensor  # (batch, depth): the atoms, and then any where the sample stopped
    used: Tensor
    factor: Tensor  # R, where R^H R is their Gram matrix
    explained: Tensor  # R times their weights
    shortest: Tensor  # the least root of a Schur complement that was met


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
    """Fit each row of y by `depth` of the real unit `columns`, or by fewer where the relative
    misfit reaches `tol`.

    Returns:
        The coefficients times `scales`, the fit, the number of atoms, and `Support.shortest`.
    """
    rules = Rules(least, owners, limits)
    order, used, factor, explained, shortest = grow_support(
        y, None, columns, gram, rules, depth, tol
    )
    atoms = cast(columns.T[order], factor) * used[..., None]
    weights = torch.linalg.solve_triangular(factor, explained[..., None], upper=True)
    # A second solve, on the true residual, regains the digits that squaring lost.
    correlations = atoms @ (y[..., None] - atoms.mT @ weights)
    moves = torch.linalg.solve_triangular(factor.mT, correlations, upper=False)
    weights = weights + torch.linalg.solve_triangular(factor, moves, upper=True)
    values = cast(weights[..., 0], y) * scales[order] * used
    rows = y.new_zeros(len(y), len(scales)).scatter_add_(1, order, values)
    return rows, cast((atoms.mT @ weights)[..., 0], y), used.sum(1), cast(shortest, y)


def grow_support(
    y: Tensor,
    weights: Tensor | None,
    columns: Tensor,
    gram: Tensor | None,
    rules: Rules,
    depth: int,
    tol: float,
) -> Support:
    """For real or complex y, with `weights` on its entries. Without the `gram` matrix, its rows are
    computed as they are needed.
    """
    like, rounding = unrounded(y[:0]), ROUNDING * torch.finfo(y.dtype).eps
    columns, gram = cast(columns, like), None if gram is None else cast(gram, like)

    def grown(y: Tensor, weights: Tensor | None) -> Support:
        weights = (torch.ones_like(y.real) if weights is None else weights).to(columns.real)
        return _grow(y.to(columns), weights, columns, gram, rules, depth, tol, rounding)

    return in_chunks(grown, chunk_size(CACHE_ENTRIES, depth * columns.shape[1], y), y, weights)


def _grow(
    y: Tensor,
    weights: Tensor,
    columns: Tensor,
    gram: Tensor | None,
    rules: Rules,
    depth: int,
    tol: float,
    rounding: float,
) -> Support:
    size = or_one(norm(y * weights.sqrt()))[:, None]
    correlations = (y * weights / size) @ columns.conj()
    schur = weights @ energy(columns) if gram is None else gram.diagonal().real.expand(len(y), -1)
    unit = schur.amax(1, keepdim=True)
    floor, smallest = rounding * unit, torch.ones_like(size)
    room, remaining = rules.limits.expand(y.shape[0], -1), torch.ones_like(size)
    cholesky, steps = correlations[:, None][:, :0], []  # the factor's rows, across all atoms
    for _ in range(depth):
        allowed = correlations if y.is_complex() else correlations.maximum(rules.least)
        scores = energy(allowed) / schur.clamp(min=floor)
        if len(rules.limits) > 1:
            scores = scores * (room > 0)[:, rules.owners]
        score, best = scores.max(1, keepdim=True)
        used = (score > rounding**4) & (score.maximum(remaining - rounding) > tol**2)
        pivot = schur.gather(1, best).clamp(min=floor)
        # Nothing is left, and the atom lies in the span, as far as the rounding so far can tell.
        spanned = (pivot / unit).maximum(remaining) <= rounding / smallest
        smallest = torch.where(used, smallest.minimum(pivot / unit), smallest)
        used &= ~spanned
        length = torch.where(used, pivot.sqrt(), 1)
        overlaps = (
            (columns.T[best[:, 0]] * weights) @ columns.conj()
            if gram is None
            else gram.index_select(0, best[:, 0]).conj().to(correlations)
        )
        shares = cholesky.take_along_dim(best[:, None], 2).mH
        row = torch.baddbmm(overlaps[:, None], shares, cholesky, alpha=-1)[:, 0] * (used / length)
        gain = correlations.gather(1, best) * (used / length)
        correlations = torch.addcmul(correlations, row, gain, value=-1)
        schur = (schur - energy(row)).scatter(1, best, torch.inf)
        room = room.scatter_add(1, rules.owners[best], -used.long())
        cholesky, remaining = torch.cat([cholesky, row[:, None]], 1), remaining - score * used
        steps.append((best, used, length, gain))
    order, used, lengths, gains = (torch.cat(x, 1) for x in zip(*steps, strict=True))
    above = cholesky.take_along_dim(order[:, None], 2).conj().triu(1) * used[:, None]
    return Support(order, used, above + lengths.diag_embed(), gains * size, smallest[:, 0].sqrt())
