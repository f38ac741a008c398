"""Orthogonal least squares under a linear map whose matrix fits in memory."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.autograd import differentiated
from torchdemix._core.devices import reads_freely
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, is_readable, map_tensors, rows_of
from torchdemix._kernels import ops
from torchdemix._kernels.ops import largest
from torchdemix.solvers._engine import Data, Model, matrix
from torchdemix.solvers._linalg import RIDGE, least_squares, padded_rows, subset_size
from torchdemix.solvers._sparse import stored_atoms

SHORT = 0.05  # of a unit atom, what sticks out of the span
REFITS = 3  # as each may turn another sign


class Fit(NamedTuple):
    coefficients: list[Tensor]
    output: Tensor
    counts: Tensor  # of the atoms chosen


def applies(model: Model, y: Tensor) -> bool:
    if _is_wide(model, y):
        return True
    plain = model.linear and model.likelihood.identity and matrix.fits_in_memory(model)
    signs = not (y.is_complex() and any(part.nonnegative for part in model.parts))
    return plain and signs and matrix.of_one_kind(model, y)


def _is_wide(model: Model, y: Tensor) -> bool:
    stored = stored_atoms.is_wide_dictionary(model) and model.separable
    return stored and not (y.is_complex() or matrix.has_gram(model))


def greedy_fit(model: Model, data: Data, depth: int, tol: float) -> Fit:
    """With `depth` atoms, or fewer where the relative misfit reaches `tol`."""
    y, even = data.y, data.mask is None and data.weights is None
    by_gram = even and matrix.fits_in_memory(model) and _repays_a_gram(model, y, depth)
    # The pursuit limits each component, and not their total.
    has_limits = len(model.parts) == 1 or depth == model.limit
    if _is_wide(model, y) and has_limits and not by_gram:
        rows, output, counts = stored_atoms.fit_wide_dictionary(model, data, depth, tol)
        return Fit(matrix.by_part(model, rows), output.view(y.shape), counts)
    fit = _grown(model, data, depth, tol)
    if not any(part.nonnegative for part in model.parts):
        return fit
    rows = _signed(model, data, matrix.joined(fit.coefficients), depth)
    coefficients = matrix.by_part(model, rows)
    return Fit(coefficients, model.problem.predict(coefficients), fit.counts)


def _signed(model: Model, data: Data, rows: Tensor, depth: int) -> Tensor:
    """An atom enters with the right sign, but later ones may turn it. Then it is left out."""
    columns, scales = (cast(x[0], rows) for x in matrix.columns_of(model, data.y))
    order, least = largest(rows, depth), rules_of(model, rows).least
    atoms, values = columns.T[order], rows.gather(1, order) / scales[order]
    atoms = atoms * data.weighted(torch.ones_like(data.y)).sqrt().detach().flatten(1)[:, None]
    kept, ridge = values != 0, RIDGE * torch.finfo(rows.dtype).eps
    for _ in range(REFITS):
        kept = kept & (values >= least[order])
        lost = ((values * ~kept)[:, None] @ atoms)[:, 0]
        values = values * kept + least_squares(atoms, lost, ridge, kept)
    return torch.zeros_like(rows).scatter(1, order, values.maximum(least[order]) * scales[order])


def _grown(model: Model, data: Data, depth: int, tol: float) -> Fit:
    y, even = data.y.flatten(1), data.mask is None and data.weights is None
    shared = even and (matrix.has_gram(model) or _repays_a_gram(model, y, depth))
    may_look = reads_freely(y) or tol > 0
    if shared and model.separable and not (model.tracked or y.is_complex() or differentiated(y)):
        solve = partial(_coded, model, data.y, depth, tol)
        rows, output, counts, _ = _carefully(solve, data, may_look)
        return Fit(matrix.by_part(model, rows), output.view(data.y.shape), counts)

    columns, scales = (x[0] for x in matrix.columns_of(model, data.y))
    gram = matrix.gram_of(model, data.y) if shared else None

    def choose(data: Data) -> Any:
        y = data.y.detach().flatten(1)
        weights = None if even else data.weighted(torch.ones_like(data.y.real)).flatten(1)
        return ops.grow_support(y, weights, columns, gram, rules_of(model, y), depth, tol)

    with torch.no_grad():
        order, used, factor, explained, _ = _carefully(choose, data, may_look)
        scales = cast(scales, y)[order] * used

    def dense(explained: Tensor) -> Tensor:
        values = torch.linalg.solve_triangular(factor, explained, upper=True)[..., 0]
        return y.new_zeros(len(y), model.atoms).scatter_add(1, order, cast(values * scales, y))

    # A second solve, on the true residual, regains the digits that squaring lost. It also carries
    # the gradient of the least squares on these atoms, and a third its second derivative.
    def corrected(rows: Tensor) -> Tensor:
        residual = data.weighted(data.y - model.problem.predict(matrix.by_part(model, rows)))
        correlations = matrix.joined(model.problem.back_project(residual)).gather(1, order) * scales
        given = correlations.to(factor)[..., None]
        return rows + dense(torch.linalg.solve_triangular(factor.mH, given, upper=False))

    rows = corrected(dense(explained[..., None].detach()))
    coefficients = matrix.by_part(model, corrected(rows) if model.tracked else rows)
    return Fit(coefficients, model.problem.predict(coefficients), used.sum(1))


def _carefully(solve: Callable[[Data], Any], data: Data, may_look: bool) -> Any:
    """In single precision, rounding swamps the Schur complement once an atom nearly lies in the
    span of the others. The last of `solve`'s values tells, and such samples are solved in double.
    """
    if widest(data.y[:0]).dtype == data.y.dtype:
        return solve(data)
    if not (may_look and is_readable(data.y)):
        return solve(data._replace(y=widest(data.y)))
    found = solve(data)
    doubtful = ~(found[-1] >= SHORT)
    if not (size := subset_size(doubtful, data.y.shape[1:].numel())):
        return found
    rows = padded_rows(doubtful, size)
    some = rows_of(data, rows)
    again = solve(some._replace(y=widest(some.y)))
    return map_tensors(lambda old, new: old.index_copy_(0, rows, new.to(old)), found, again)


def _repays_a_gram(model: Model, y: Tensor, depth: int) -> bool:
    """Without that matrix, each atom that is chosen costs one row of it."""
    storable = is_readable(y) and model.atoms**2 <= matrix.MAX_ENTRIES
    return storable and len(y) * depth >= model.atoms


def rules_of(model: Model, like: Tensor) -> ops.Rules:
    owners, positive = matrix.owners_and_signs(model, like)
    limits = torch.stack([owners.new_full((), part.limit) for part in model.parts])
    least = like.real.new_zeros(len(owners)).masked_fill(~positive, -torch.inf)
    return ops.Rules(least, owners, limits)


def _coded(model: Model, like: Tensor, depth: int, tol: float, data: Data) -> tuple[Tensor, ...]:
    """`like` has the caller's precision, which `data` may exceed."""
    y = data.y.flatten(1)

    def tables() -> list[Tensor]:
        columns, scales = (x[0] for x in matrix.columns_of(model, like))
        return [cast(x, y) for x in (columns, matrix.gram_of(model, like), scales)]

    columns, gram, scales = model.cached(f"greedy in {y.dtype}", like, tables)
    return ops.greedy(y, columns, gram, scales, *rules_of(model, y), depth, float(tol))
