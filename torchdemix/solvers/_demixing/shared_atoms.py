"""The sum of the components may be right, and yet another split of it just as good."""

import math
from itertools import combinations
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchdemix._core.random import hashed_uniform
from torchdemix._core.shapes import Shape
from torchdemix._core.tensors import norm, rms, spread
from torchdemix.operators import LinearOperator
from torchdemix.operators._dense import Dense
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine import Model, matrix
from torchdemix.solvers._low_rank.robust_pca import RobustPCA
from torchdemix.solvers._low_rank.uncertainty import could_be_either

TWIN = 0.999  # the cosine of two atoms that no fit can tell apart
CLEAR = 3.0  # times the error of an entry: smaller outliers are what a solver made of the noise

_TWINS: WeakKeyDictionary[Problem, dict] = WeakKeyDictionary()


def estimate_ambiguity(model: Model, y: Tensor, result: Result, error: Tensor) -> Tensor | None:
    """Return `(components, batch)`: the squared norm of what might as well be another component's.
    None if they share nothing. `error` is that of the sum.
    """
    if len(model.parts) > 1 and RobustPCA.splits(model):
        order = 1 if model.parts[0].low_rank else -1
        low, outliers = (x.flatten(2) for x in list(result.components.values())[::order])
        clear = outliers.abs() > spread(CLEAR * error * rms(result.signal), outliers)
        return torch.stack(could_be_either(low, outliers * clear)[::order])
    if len(model.parts) == 1 or not (twins := _twins(model, y)):
        return None
    found = list(result.coefficients.values())
    doubts = [torch.zeros_like(result.residual)] * len(found)
    for (own, other), shared in twins.items():
        either = found[own] * shared
        doubt = norm(either if model.orthonormal_bases else model.parts[own].basis(either)) ** 2
        doubts[own], doubts[other] = doubts[own] + doubt, doubts[other] + doubt
    return torch.stack(doubts)


def _twins(model: Model, y: Tensor) -> dict[tuple[int, int], Tensor] | None:
    """For pairs of components, which atoms of the first the second has too; None if the priors
    do not judge by atoms, or there is no quick way to compare those.
    """
    if not all(part.has("sparse") or part.constraint for part in model.parts):
        return None
    if model.orthonormal_bases and not any(isinstance(part.basis, Dense) for part in model.parts):
        kept = _TWINS.setdefault(model.problem, {})
        key = (y.device, *(p.basis for p in model.parts))
        if key not in kept:  # `cached` would spend a fiftieth of a small solve on its checks
            kept[key] = _by_phases(model, y)
        return kept[key]
    if model.linear and matrix.has_gram(model) and matrix.is_matrix(model, y):
        return model.cached("twins", y, lambda: _by_gram(model, y))
    return None


@torch.no_grad()
def _by_phases(model: Model, like: Tensor) -> dict[tuple[int, int], Tensor]:
    """Give one basis coefficients of size 1 and random phase. In another, its own atoms then have
    a coefficient of size 1, as a few more do by chance. Those few are lost on the way back.
    """
    twins: dict[tuple[int, int], Tensor] = {}
    for own, other in combinations(range(len(model.parts)), 2):
        first, second = model.parts[own].basis, model.parts[other].basis
        likely = _of_size_one(first, second(_phasors(second.in_shape, like)))
        if likely.any() and (shared := _of_size_one(second, first(likely.to(like.real)))).any():
            twins[other, own] = shared[0]
            twins[own, other] = _of_size_one(first, second(shared.to(like.real)))[0]
    return twins


def _phasors(shape: Shape, like: Tensor) -> Tensor:
    """Products of two short random rows, as drawing each would cost more than the transforms."""
    size = math.prod(shape)
    rows, columns = (1j * math.pi * hashed_uniform((2, math.isqrt(size) + 1), like)).exp()
    return torch.outer(rows, columns).flatten()[:size].view(1, *shape)


def _of_size_one(basis: LinearOperator, signal: Tensor) -> Tensor:
    return basis.adjoint(signal).abs().sub_(1).abs_() < 1e-4


def _by_gram(model: Model, y: Tensor) -> dict[tuple[int, int], Tensor]:
    gram = matrix.gram_of(model, y).abs()
    norms = gram.diagonal().sqrt()
    alike, twins = gram > TWIN * norms * norms[:, None], {}
    for other, rows in enumerate(alike.split([part.size for part in model.parts])):
        for own, shared in enumerate(matrix.by_part(model, rows.any(0)[None])):
            if own != other and shared.any():
                twins[own, other] = shared[0]
    return twins
