"""Steps on the atoms of a `Dictionary`, whatever inferred their coefficients."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdemix._core.tensors import divide, energy, flat
from torchdemix.solvers._engine import Model
from torchdemix.solvers._linalg import power_iteration


class Settings(NamedTuple):
    """Of the steps on the atoms."""

    ridge: float = 0.05  # of the mean atom's use, so that rare ones move no farther than the rest
    idle: float = 0.5  # of the median atom's use
    stretched: float = 1.5  # times the median stretch: worth a spare atom
    torn: float = 4.0  # worth any
    users: int = 3000  # signals that are enough to tell where an atom fits badly


SETTINGS = Settings()


def optimal_directions(x: Tensor, gradient: Tensor, weights: Tensor, ridge: float) -> Tensor:
    """The atoms' move by the method of optimal directions of Engan, Aase and Husøy, for
    coefficients `x` and the `weights` of y's real numbers.
    """
    gram = x.T @ (x.conj() * weights.mean(1, keepdim=True))
    gram = gram if gradient.is_complex() else gram.real
    least = torch.finfo(weights.dtype).tiny ** 0.5
    gram.diagonal().add_(ridge * gram.diagonal().real.mean() + least)
    return torch.linalg.solve_ex(gram.T, gradient.T)[0].T


def least_squares_move(model: Model, x: Tensor, gradient: Tensor, weights: Tensor) -> Tensor:
    """The same, with a line search for the operator and the gaps."""
    move = optimal_directions(x, gradient, weights, SETTINGS.ridge)
    change = flat(model.operator((x @ move.T.to(x.dtype)).unflatten(1, model.problem.shape)))
    use = energy(x).mean(1) @ weights.mean(1)
    damped = SETTINGS.ridge * use * energy(move).sum() * model.direct
    return move * divide((move.conj() * gradient).real.sum(), (weights * change**2).sum() + damped)


def twins(likeness: Tensor, use: Tensor, least: float = 0.9) -> Tensor:
    """The atoms that are within this cosine of one that is used more."""
    return ((likeness > least) & (use[:, None] < use)).any(1)


def recycled(atoms: Tensor, x: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Each idle atom, and one of each pair of twins, takes over half of one that stands for two.
    That leaves the residuals of its users, `residuals`, stretched along one direction.

    Returns:
        The atoms, and which were given a new use.
    """
    use, gram = energy(x).sum(0), (atoms.mH @ atoms).abs().fill_diagonal_(0)
    spare = twins(gram, use) | (use < SETTINGS.idle * use.median())
    weights, residuals = energy(x[: SETTINGS.users]), residuals[: SETTINGS.users]
    residuals = residuals if atoms.is_complex() else residuals.real

    def covariance(x: list[Tensor]) -> list[Tensor]:  # for all atoms at once
        return [(weights.T * (x[0] @ residuals.mH)) @ residuals]

    start = weights.T.sqrt().to(residuals.dtype) @ residuals
    along = power_iteration(covariance, [start], 15)[0][0].T
    isotropic = energy(residuals).mean(1) @ weights
    stretch = (weights * energy(residuals.conj() @ along)).sum(0) - isotropic
    typical = stretch.median()
    count = min(int(spare.sum()), int(((stretch > SETTINGS.stretched * typical) & ~spare).sum()))
    if not count and stretch.max() > SETTINGS.torn * typical:  # the least useful one must do
        worth = (use * (1 - gram.amax(1) ** 2)).masked_fill(stretch == stretch.max(), torch.inf)
        spare, count = worth == worth.min(), 1
    spares = spare.nonzero()[:count, 0]
    worst = stretch.masked_fill(spare, -torch.inf).topk(count).indices
    new = atoms.index_copy(1, spares, atoms[:, worst] + 0.5 * along[:, worst])
    new = new.index_add(1, worst, along[:, worst], alpha=-0.2)
    return normalize(new, dim=0), torch.zeros_like(spare).index_fill(0, spares, True)
