"""Sparse recovery under a matrix that fits in memory, however coherent its columns are."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide, energy, in_chunks, norm, or_one
from torchdemix._kernels import ops
from torchdemix._kernels.ops import largest
from torchdemix._kernels.reference.supports import Fit
from torchdemix.operators._dense import Dense, multiply
from torchdemix.solvers._engine import Data, Model, matrix
from torchdemix.solvers._linalg import least_squares, noise_variance
from torchdemix.solvers._sparse.starts import Strategy, beside_all_atoms, stable
from torchdemix.solvers._sparse.supports import Supports

CHUNK_ENTRIES = 2**22  # of the matrices of the samples searched together; a kernel needs none
ROUNDING = 50  # units in the last place of the normal equations, which square the misfit
TWINS = 0.003  # a ridge that keeps them from taking huge opposing weights
MAX_CONDITION = 1e4  # beyond which least squares would amplify any noise too much
DETECTABLE = 3.5  # noise deviations from which a coefficient enters the support


class Found(NamedTuple):
    coefficients: list[Tensor]
    variances: Tensor  # of all atoms
    share: Tensor  # the support's size over the number of measurements


def searchable(model: Model) -> bool:
    plain = model.separable and model.linear and not model.learns
    return plain and model.likelihood.invertible and matrix.fits_in_memory(model)


def applies(model: Model, y: Tensor) -> bool:
    linearisable = model.likelihood.identity or not y.is_complex()
    return searchable(model) and matrix.is_matrix(model, y) and linearisable


def pursue(
    model: Model, data: Data, guess: list[Tensor], output: Tensor, strategy: Strategy
) -> Found:
    """Search the supports, from a guess for which the operator gives `output`."""
    columns = matrix.columns_of(model, data.y, live=True)
    target, weights = _linearised(model, data, output.detach())
    scaled = widest(matrix.joined(guess).detach()) / columns.scales.detach()
    shared = weights is None and matrix.has_gram(model)
    shared = shared and ops.climbs_by_kernel(target.detach())
    gram = matrix.gram_of(model, data.y) if shared else None
    svd = _full_rank(model, data.y) if weights is None else None

    def among(target: Tensor, weights: Any, start: Tensor, data: Data, own: Any) -> tuple:
        whole, scales = own or columns
        whole = whole if weights is None else whole * weights[..., None]
        unit, count = norm(target.detach())[:, None], widest(data.size())
        y = divide(target, unit)
        search = _supports(model, whole.detach(), gram, y.detach(), count)
        with torch.no_grad():
            fit = strategy(search, start / or_one(unit))
            if svd is not None:
                fit = beside_all_atoms(search, fit, svd, _stated_misfit(model, data, unit))
            variance = fit.variance
            if (unstable := ~stable(fit, count)[:, None]).any():
                variance = variance + energy(fit.mean) * unstable
            noise = noise_variance(fit.misfit, count, fit.size)[:, None] * unit**2
            gains = divide(scales.detach() ** 2, search.norms)
        mean, variance = cast(_following(fit, whole, y), data.y), cast(variance, data.y)
        factors = cast(unit, data.y) * cast(scales, data.y)
        noise, used = cast(noise, data.y) * cast(gains, data.y), cast(fit.size, data.y)
        return mean * factors, variance * factors.detach() ** 2, noise, used, fit.support

    size = chunk_size(CHUNK_ENTRIES, model.atoms * (8 if shared else model.measurements), target)
    given = target, weights, scaled, data, columns if model.samples else None
    mean, variance, noise, used, support = in_chunks(among, size, *given)
    variance = torch.maximum(variance, _too_faint(mean.detach(), noise, used))
    means = matrix.by_part(model, _within_k(model, mean, support, data.y))
    coefficients = [part.signed(c) for part, c in zip(model.parts, means, strict=True)]
    return Found(coefficients, variance, used / data.size())


def needs_no_weights(model: Model, data: Data) -> bool:
    """Whether y is linear and whole, and its noise white."""
    return model.likelihood.identity and model.likelihood.white(data) and data.mask is None


def is_determined(model: Model) -> bool:
    """Whether it is a regression, with at least as many measurements as unknowns."""
    return isinstance(model.operator, Dense) and model.atoms <= model.measurements


def _full_rank(model: Model, y: Tensor) -> tuple[Tensor, ...] | None:
    """The SVD of such a matrix, if all its columns may be used and can be told apart."""

    def make() -> tuple[Tensor, ...] | None:
        svd = torch.linalg.svd(matrix.columns_of(model, y).matrix[0], full_matrices=False)
        return tuple(svd) if svd.S[-1] * MAX_CONDITION > svd.S[0] else None

    unlimited = all(part.limit == part.size for part in model.parts) and model.samples is None
    return model.cached("full rank", y, make) if unlimited and is_determined(model) else None


def _stated_misfit(model: Model, data: Data, unit: Tensor) -> Tensor | None:
    """The squared misfit that the problem's noise accounts for, if y is of this size."""
    deviation = model.likelihood.deviation(data)
    if deviation is None or not (model.likelihood.white(data) and model.likelihood.identity):
        return None
    return data.size() * (deviation.flatten() / or_one(unit[:, 0])) ** 2


def _supports(
    model: Model, whole: Tensor, gram: Tensor | None, y: Tensor, count: Tensor
) -> Supports:
    owners, positive = matrix.owners_and_signs(model, y)
    limits, floor = [part.limit for part in model.parts], ROUNDING * torch.finfo(count.dtype).eps
    return Supports(whole, y, count, owners, limits, positive, floor, gram)


def _within_k(model: Model, mean: Tensor, support: Tensor, y: Tensor) -> Tensor:
    """The support, and the largest others up to each `k`. Those kept take over what they can of
    the rest: between atoms that are alike the mean hedges, and a mere cut would lose half of each.
    """
    limited = [part.limit < part.size for part in model.parts]
    if not any(limited):
        return mean
    whole, scales = (cast(x, mean) for x in matrix.columns_of(model, y))
    unit = mean / scales
    ranks = unit.detach().abs().masked_fill(support, torch.inf)
    places, first = [], 0
    for part, own in zip(model.parts, matrix.by_part(model, ranks), strict=True):
        if part.limit < part.size:
            places.append(first + largest(own.flatten(1), part.limit))
        first += part.size
    kept = torch.cat(places, 1)
    cut = (unit * matrix.by_component(model, limited, y)).scatter(1, kept, 0)
    atoms = whole[0].T[kept] if len(whole) == 1 else whole.mT.take_along_dim(kept[..., None], 1)
    lost = multiply(cut, whole[0].T) if len(whole) == 1 else (whole @ cut[..., None])[..., 0]
    return (unit - cut).scatter_add(1, kept, least_squares(atoms, lost, TWINS)) * scales


def _too_faint(mean: Tensor, noise: Tensor, used: Tensor) -> Tensor:
    """What each atom hides under its `noise`, if its coefficient is drawn like the `used` ones
    found. The search draws it for unit columns, and so expects too little behind weak ones.
    """
    power = energy(mean).sum(1, keepdim=True)
    reach = DETECTABLE * divide(noise * used[:, None], power).clamp(max=1e4).sqrt()
    below = torch.erf(reach / 2**0.5) - reach * (2 / math.pi) ** 0.5 * (-(reach**2) / 2).exp()
    return power / mean.shape[1] * below


def _linearised(model: Model, data: Data, output: Tensor) -> tuple[Tensor, Tensor | None]:
    """What the operator's output should be, times the weights that make its noise white."""
    if needs_no_weights(model, data):
        return widest(data.y).flatten(1), None
    target, weights = model.likelihood.regression(output, data)
    weights = widest(weights).detach().flatten(1).sqrt()
    weights = divide(weights, weights.amax(1, keepdim=True))
    return widest(target).flatten(1) * weights, weights


def _following(fit: Fit, whole: Tensor, y: Tensor) -> Tensor:
    """The mean, made to follow y and the matrix as the least squares on its support would."""
    if not (y.requires_grad or whole.requires_grad):
        return fit.mean
    used, atoms = fit.support.to(fit.ridge.dtype).topk(max(1, int(fit.size.max())))
    weights = least_squares(
        whole.mT.take_along_dim(atoms[..., None], 1), y, fit.ridge[:, None], used > 0
    )
    return fit.mean.scatter_add(1, atoms, weights - weights.detach())
