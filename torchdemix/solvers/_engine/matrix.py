"""The whole linear map M = A B, from all coefficients to the measurements, as a matrix."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.precision import widest
from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, energy, is_readable
from torchdemix.operators._dense import Dense
from torchdemix.solvers._engine.model import Model

MAX_ENTRIES = 2**24
MAX_RANK = 2048  # beyond either, a decomposition takes longer than the solve that it would save
NORM_PROBES = 64  # they find the columns' norms within about a tenth
# A column this much weaker than the typical one may be rounding, and is not scaled up. Those of a
# user's own matrix may just be in other units, and get the square of this.
UNSEEN = 1e-6


class Columns(NamedTuple):
    matrix: Tensor  # (1 or batch, m, atoms), in double precision, with its columns scaled
    scales: Tensor  # (1 or batch, atoms): the true coefficients are these times the matrix's


def fits_in_memory(model: Model, copies: int = 1) -> bool:
    entries = model.measurements * max(model.atoms, math.prod(model.problem.shape))
    entries = max(entries, model.measurements**2 // 4)
    small = entries * max(copies, model.samples or 1) <= MAX_ENTRIES
    return small and min(model.measurements, model.atoms) <= MAX_RANK


def is_matrix(model: Model, y: Tensor) -> bool:
    """Whether coefficients and y are of one kind, real or complex, and nothing learns."""
    return of_one_kind(model, y) and not model.learns


def of_one_kind(model: Model, y: Tensor) -> bool:
    return all(c.is_complex() == y.is_complex() for c in model.zeros(y[:1]))


def is_stored(model: Model) -> bool:
    """Whether the operator or a basis stores a matrix."""
    return any(isinstance(m, Dense) for m in (model.operator, *(p.basis for p in model.parts)))


def _is_plain(model: Model) -> bool:
    """Whether its columns are stored as they are, and so free of rounding."""
    if model.direct:
        return all(isinstance(part.basis, Dense) for part in model.parts)
    return isinstance(model.operator, Dense) and all(part.entrywise for part in model.parts)


def has_gram(model: Model) -> bool:
    """Whether one M^H M serves all samples, and is small enough to keep."""
    return model.samples is None and model.atoms <= MAX_RANK and fits_in_memory(model)


def rows_of_adjoint(model: Model, like: Tensor) -> Tensor:
    """M^H times each unit measurement, and where samples have their own M, for each in turn."""
    impulses = torch.eye(model.measurements, dtype=like.dtype, device=like.device)
    impulses = impulses.repeat_interleave(model.samples or 1, 0)
    return joined(model.problem.back_project(impulses.unflatten(1, model.operator.out_shape)))


def columns_of(model: Model, y: Tensor, live: bool = False) -> Columns:
    """With the columns of plain sparse components at unit norm. It is computed once a problem,
    unless it is to be `live`, with the gradient of any tensor in the problem that wants one.
    """

    def make() -> Columns:
        rows = widest(rows_of_adjoint(model, y)).conj()
        if is_readable(rows) and not rows.isfinite().all():
            raise ValueError("the operator or a basis holds NaN or infinity")
        matrix = rows.unflatten(0, (-1, model.samples or 1)).transpose(0, 1)
        scales = _scales(model, energy(matrix).sum(1))
        return Columns((matrix * scales[:, None]).mT.contiguous().mT, scales)  # atom by atom

    return make() if live and model.tracked else model.cached("columns", y, make)


def gram_of(model: Model, y: Tensor) -> Tensor:
    """Of those columns."""

    def make() -> Tensor:
        columns = columns_of(model, y).matrix[0]
        return columns.mH @ columns

    return model.cached("gram", y, make)


def estimated_scales(model: Model, y: Tensor) -> Tensor:
    """The same scales without the matrix, from its answers to random probes."""
    squares = y.real.new_zeros(())
    for salt in range(NORM_PROBES):
        probe = hashed_signs(y, salt).expand(model.samples or 1, *y.shape[1:])
        responses = model.problem.back_project(probe)
        squares = squares + energy(joined(responses))
    return _scales(model, squares / (NORM_PROBES * (1 + y.is_complex())))


def _scales(model: Model, squares: Tensor) -> Tensor:
    """Other priors judge coefficients side by side, or by their size, so then none is scaled."""
    if not model.separable:
        return torch.ones_like(squares)
    typical = squares.mean(1, keepdim=True)
    least = UNSEEN**2 if _is_plain(model) else UNSEEN
    norms = torch.where(squares > least**2 * typical, squares, typical).sqrt()
    return divide(torch.ones_like(norms), norms, 1.0)


def joined(parts: Sequence[Tensor]) -> Tensor:
    """All components' coefficients, as `(batch, atoms)`."""
    return parts[0].flatten(1) if len(parts) == 1 else torch.cat([x.flatten(1) for x in parts], 1)


def by_component(model: Model, values: Iterable[float], like: Tensor) -> Tensor:
    """Each component's value for each of its atoms, with no copy from the host."""
    pairs = zip(model.parts, values, strict=True)
    return torch.cat([torch.full((part.size,), value, device=like.device) for part, value in pairs])


def owners_and_signs(model: Model, like: Tensor) -> tuple[Tensor, Tensor]:
    """Each atom's component, and whether its coefficient must not be negative."""
    owners = by_component(model, range(len(model.parts)), like)
    return owners, by_component(model, (part.nonnegative for part in model.parts), like)


def by_part(model: Model, rows: Tensor) -> list[Tensor]:
    """`(batch, atoms)` as a tensor for each component."""
    pieces = rows.split([part.size for part in model.parts], 1)
    return [x.unflatten(1, p.basis.in_shape) for x, p in zip(pieces, model.parts, strict=True)]
