"""The measured atoms of a problem as one stored table, and subspace pursuit on it."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from torchdemix._core.autograd import differentiated
from torchdemix._core.devices import screening_dtype
from torchdemix._core.linalg import solve_positive
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide, norm, or_one, select
from torchdemix._kernels import ops
from torchdemix._kernels.reference.pursuit import ALIGNMENT, Fit, count_slots
from torchdemix.operators._dense import Dense
from torchdemix.solvers._engine import Data, Model, matrix
from torchdemix.solvers._linalg import RIDGE

MAX_ENTRIES = 2**25  # of a table that the problem does not hold as a matrix already
COHERENCE_SAMPLE_COUNT = 128  # atoms whose nearest neighbours estimate the coherence


class AtomTable(NamedTuple):
    atoms: Tensor  # (atom_count, padded m), of unit norm
    screen: Tensor  # the same in the dtype in which correlations are ranked
    norms: Tensor  # (atom_count,)


def _get_dense_map(model: Model) -> Dense | None:
    """Return the one matrix that takes a single component's coefficients to y, if there is one."""
    part = model.parts[0]
    dense = part.basis if model.direct else model.operator if part.entrywise else None
    is_dense = isinstance(dense, Dense) and hasattr(dense, "matrix")
    return dense if is_dense and len(model.parts) == 1 else None  # type: ignore[return-value]


def can_store_atoms(model: Model) -> bool:
    """Return True if one real table of the measured atoms serves all samples and fits in memory."""
    maps = model.operator, *(part.basis for part in model.parts)
    if not model.linear or model.samples or any(x.complex_in or x.complex_out for x in maps):
        return False
    is_small = model.measurements * model.entries <= MAX_ENTRIES
    return is_small or _get_dense_map(model) is not None


def is_wide_dictionary(model: Model) -> bool:
    """Return True for a linear problem with a stored matrix that has many columns."""
    is_wide = matrix.is_stored(model) and model.atoms >= matrix.MAX_RANK // 2
    return is_wide and model.likelihood.identity and can_store_atoms(model)


def get_atom_table(model: Model, y: Tensor) -> AtomTable:
    """Return the table in the dtype of `y`. It is built once for each state of the problem."""

    def build() -> AtomTable:
        dense = _get_dense_map(model)
        columns = matrix.rows_of_adjoint(model, y) if dense is None else cast(dense._entries(), y)
        atoms = y.new_zeros(model.atoms, -(-model.measurements // ALIGNMENT) * ALIGNMENT)
        atoms[:, : model.measurements] = columns.T
        atoms /= (norms := or_one(norm(atoms)))[:, None]
        return AtomTable(atoms, atoms.to(screening_dtype(y)), norms)

    return model.cached("atom table", y, build)


def gather_atoms(model: Model, indices: Tensor, y: Tensor) -> Tensor:
    """Return the measured atoms `(batch, k, m)` at `indices` `(batch, k)`."""
    table = get_atom_table(model, y)
    return embedding(indices, table.atoms)[..., : model.measurements].mul_(
        table.norms[indices, None]
    )


def estimate_coherence(model: Model, y: Tensor) -> float:
    """Return the median over the atoms of the largest cosine with any other atom."""

    def compute() -> float:
        atoms = get_atom_table(model, y).screen
        cosines = (atoms[:: max(1, model.atoms // COHERENCE_SAMPLE_COUNT)] @ atoms.T).abs()
        return float(pad(cosines, (0, 1)).topk(2).values[:, 1].median())

    return model.cached("coherence", y, compute)


def get_rules(model: Model, y: Tensor, limits: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """Return each atom's component, each component's limit, and which atoms are non-negative."""

    def build() -> tuple[Tensor, Tensor, Tensor]:
        owners, nonnegative = matrix.owners_and_signs(model, y)
        return owners, torch.stack([owners.new_full((), k) for k in limits]), nonnegative

    return model.cached(f"rules {limits} {[part.nonnegative for part in model.parts]}", y, build)


def run_pursuit(
    model: Model,
    target: Tensor,
    row_scales: Tensor | None,
    limits: list[int],
    *,
    iterations: int | None = None,
    effort: int = 1,
    candidate_count: int | None = None,
    support: Tensor | None = None,
    tol: float = 0.0,
    significance: float = 0.0,
) -> Fit:
    """Return the fit of `target` `(batch, m)` by atoms of unit norm. See `ops.pursue`.

    By default it runs `effort` times the iterations that an easy sample needs.
    """
    table, slot_count = get_atom_table(model, target), count_slots(sum(limits))
    if support is None:
        support = target.new_full((len(target), slot_count), -1, dtype=torch.long)
    if candidate_count is None:  # more would be mostly false, and fit the noise
        resolvable = model.measurements / (4 * math.log(model.atoms + 1))
        candidate_count = max(1, min(slot_count, int(resolvable)))
    if iterations is None:
        iterations = effort * (4 + math.ceil(sum(limits) / candidate_count))
    tables = table.atoms, table.screen, *get_rules(model, target, limits)
    options = candidate_count, iterations, float(tol), float(significance)
    return Fit(*ops.pursue(target, row_scales, support, *tables, *options))


def fit_wide_dictionary(model: Model, data: Data, depth: int, tol: float) -> tuple[Tensor, ...]:
    """Fit `data` by `depth` atoms, or by fewer where the relative residual reaches `tol`.

    Returns:
        The coefficients `(batch, atom_count)`, their output `(batch, m)` and their count.
    """
    y, is_weighted = data.y.flatten(1), data.mask is not None or data.weights is not None
    limits = [min(depth, part.limit) for part in model.parts]
    with torch.no_grad():
        scales = data.weighted(torch.ones_like(data.y)).flatten(1).sqrt() if is_weighted else None
        target = y.detach() if scales is None else y.detach() * scales
        search = partial(run_pursuit, model, target, scales, limits, tol=tol)
        # Many candidates can mask a faint atom, so the weakest one is selected again, by itself.
        fit = search(effort=3)
        weakest = divide(fit.values**2, fit.variances, torch.inf).argmin(1, keepdim=True)
        new = search(support=fit.support.scatter(1, weakest, -1), candidate_count=1, iterations=1)
        old_misfit, new_misfit = (data.misfit(x.output.view_as(data.y)) for x in (fit, new))
        fit = select(new_misfit < old_misfit, new, fit)
        indices, used = fit.support.relu(), fit.support >= 0
        values = fit.values / get_atom_table(model, y).norms[indices]
        rows = y.new_zeros(len(y), model.atoms).scatter_add_(1, indices, values)
    if not (model.tracked or differentiated(y)):
        return rows, fit.output, used.sum(1)

    # A Newton step of length zero has the gradient of the least squares on these atoms, and a
    # second one has its second derivative.
    atoms = widest(gather_atoms(model, indices, y)) * used[..., None]
    atoms = atoms if scales is None else atoms * scales.detach()[:, None]
    gram = atoms @ atoms.mT
    diagonal = gram.diagonal(dim1=1, dim2=2)
    diagonal += RIDGE * torch.finfo(gram.dtype).eps * diagonal + ~used
    for _ in range(1 + model.tracked):
        residual = data.weighted(data.y - model.problem.predict(matrix.by_part(model, rows)))
        correlations = matrix.joined(model.problem.back_project(residual)).gather(1, indices) * used
        change = cast(solve_positive(gram, widest(correlations)[..., None])[..., 0], y)
        rows = rows.scatter_add(1, indices, change - change.detach())
    return rows, model.problem.predict(matrix.by_part(model, rows)).flatten(1), used.sum(1)
