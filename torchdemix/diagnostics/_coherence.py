"""How alike atoms and components are, and how well an operator keeps their distances."""

import itertools
import math

import torch
from torch import Tensor

from torchdemix._core.constants import device_of
from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import divide, inner, norm, total
from torchdemix.operators._base import LinearOperator, columns
from torchdemix.problem import Problem, draw

_CHUNK_ENTRIES = 2**22


def _chunks(basis: LinearOperator, indices: Tensor) -> tuple[Tensor, ...]:
    size = max(math.prod(basis.in_shape), math.prod(basis.out_shape))
    return indices.split(max(1, _CHUNK_ENTRIES // size))


def _atoms(basis: LinearOperator, indices: Tensor) -> Tensor:
    return columns(basis, indices, torch.zeros((), device=indices.device))


@torch.no_grad()
def _largest_overlap(first: LinearOperator, second: LinearOperator | None) -> float:
    """Between unit atoms of the two, or between different atoms of the first."""
    other, device = first if second is None else second, device_of(first)
    if first.out_shape != other.out_shape:
        raise ValueError(f"the atoms have shapes {first.out_shape} and {other.out_shape}")
    own, others = (torch.arange(math.prod(b.in_shape), device=device) for b in (first, other))
    lengths = torch.cat([norm(_atoms(other, chunk)) for chunk in _chunks(other, others)])
    worst = 0.0
    for chunk in _chunks(first, own):
        atoms = _atoms(first, chunk)
        overlaps = divide(other.adjoint(atoms).flatten(1).abs(), norm(atoms)[:, None] * lengths)
        if second is None:
            overlaps = overlaps * (chunk[:, None] != others)
        worst = max(worst, float(overlaps.max()))
    return worst


def mutual_coherence(first: LinearOperator, second: LinearOperator | None = None) -> float:
    """The largest inner product between different unit atoms of a dictionary, or of a union of two.


    Examples:
        >>> round(float(diagnostics.mutual_coherence(bases.Identity(64), bases.DCT(64))), 2)
        0.18
    """
    if second is None:
        return _largest_overlap(first, None)
    return max(_largest_overlap(*pair) for pair in ((first, second), (first, None), (second, None)))


def cross_coherence(operator: LinearOperator, basis: LinearOperator) -> float:
    """The largest inner product between a unit row of the operator and a unit atom of the basis."""
    return _largest_overlap(_Rows(operator), basis)


class _Rows(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__(operator.out_shape, operator.in_shape)
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)


def _two_draws(problem: Problem, trials: int, seed: int) -> list[Tensor]:
    """Each component, with leading dimensions `(2, trials)`."""
    return list(draw(problem, (2, as_count("trials", trials)), seed)[0].values())


@torch.no_grad()
def incoherence(problem: Problem, trials: int = 100, seed: int = 0) -> float:
    """The largest cosine between secants of two different components, over random draws.

    A lower bound on the epsilon of Hegde and Baraniuk, "Signal recovery on incoherent manifolds".
    """
    if len(problem.components) < 2:
        raise ValueError("incoherence needs at least two components, got 1")
    secants = [first - second for first, second in _two_draws(problem, trials, seed)]
    pairs = itertools.combinations(secants, 2)
    return max(float(divide(inner(a, b).abs(), norm(a) * norm(b)).max()) for a, b in pairs)


@torch.no_grad()
def restricted_isometry(problem: Problem, trials: int = 100, seed: int = 0) -> float:
    """The smallest delta for which the operator, at its best scale, keeps the squared distances
    between random mixtures within a factor 1 +- delta. A lower bound on the true constant.
    """
    first, second = total(_two_draws(problem, trials, seed))
    distance = norm(first - second)
    gains = (norm(problem.operator(first) - problem.operator(second)) / distance)[distance > 0] ** 2
    return float(divide(gains.max() - gains.min(), gains.max() + gains.min(), 1.0))
