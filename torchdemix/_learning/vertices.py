"""The corners of a cloud of mixtures, each a row: of a simplex, or of a cone if `cone`."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchdemix._core.linalg import compute_principal_axes, solve_positive
from torchdemix._core.tensors import divide, select
from torchdemix.solvers._graphs import replay


class Settings(NamedTuple):
    """Of the search for corners."""

    purity: int = 15  # the power of its share by which a signal counts towards an atom
    white: float = 1.5  # times the largest eigenvalue that white noise gives
    flat: float = 1e5  # the condition number of atoms that enclose nothing
    steps: int = 60  # of Newton's method
    at_rest: float = 1e-6  # the fall of the cost that it still promises
    exact: float = 1e-9  # of the power: what is left is rounding


SETTINGS = Settings()


class Subspace(NamedTuple):
    mean: Tensor  # zero for a cone
    frame: Tensor
    noise: Tensor  # the deviation of what lies outside it
    white: bool  # whether that looks like white noise

    @staticmethod
    def of(signals: Tensor, atoms: int, cone: bool, colour: float = 1.0) -> "Subspace":
        (count, size), mean = signals.shape, signals.mean(0) * (not cone)
        centred, rank = (signals - mean) / count**0.5, min(size, atoms - (not cone))
        values, vectors = compute_principal_axes(centred, rank + 1)
        power, first = centred.square().sum(), len(values) - rank
        noise = (power - values[first:].sum()).relu() / max(1, size - rank)
        edge = colour * SETTINGS.white * noise * (1 + (size / count) ** 0.5) ** 2
        white = count > 5 * atoms and first > 0 and bool(values[0] < edge + SETTINGS.exact * power)
        return Subspace(mean, vectors[:, first:], noise.sqrt(), white)


def extremes(signals: Tensor, directions: Tensor, share: float) -> Tensor:
    """Nascimento and Bioucas-Dias' vertex component analysis, with each corner the mean of this
    `share` of the signals, as in Nadisic, Gillis and Kervazo, "Smoothed separable nonnegative
    matrix factorization". It returns their weights.
    """
    rest, count, corners = signals, max(1, int(share * len(signals))), []
    for direction in directions:
        heights = rest @ direction
        high, low = heights.topk(count), (-heights).topk(count)
        chosen = torch.where(high.values.mean() > low.values.mean(), high.indices, low.indices)
        corners.append(torch.zeros_like(heights).index_fill(0, chosen, 1 / count))
        along = normalize(corners[-1] @ rest, dim=0)
        rest = rest - (rest @ along)[:, None] * along
    return torch.stack(corners)


def purest(shares: Tensor) -> Tensor:
    """For each atom, weights that sum to one on the signals that are nearly all of it."""
    shares = divide(shares, shares.sum(1, keepdim=True))
    weights = divide(shares, shares.amax(0), 1.0) ** SETTINGS.purity
    return (weights / weights.sum(0)).T


def distinctness(atoms: Tensor) -> Tensor:
    """Their volume at unit norm, for each of them: 1 if they are orthogonal."""
    return torch.linalg.svdvals(normalize(atoms)).log().mean().exp()


def likeliest(
    signals: Tensor, atoms: Tensor, space: Subspace, noise: Tensor, cone: bool
) -> tuple[Tensor, float]:
    """The smallest simplex or cone that holds the signals to within the noise, and its cost. No
    signal need be pure: Wu and others, "Probabilistic simplex component analysis".
    """

    def lifted(x: Tensor) -> Tensor:
        return pad((x - space.mean) @ space.frame, (0, int(not cone)), value=1.0)

    points, dims = lifted(signals), space.frame.shape[1]
    if not torch.linalg.cond(normalize(lifted(atoms), dim=0).nan_to_num(0)) < SETTINGS.flat:
        return atoms, math.inf
    first = torch.linalg.pinv(lifted(atoms)).contiguous()
    first = first / (points @ first).mean(0).abs() if cone else first
    length = noise.new_ones(1)
    best = _Simplex.at(first, points, noise, cone)
    for _ in range(SETTINGS.steps // 5):
        best, length = replay("descent", None, _descended, best, length, points, noise, cone)
        if not best.promise * length > SETTINGS.at_rest:
            break
    atoms = torch.linalg.pinv(best.unmixing[0])[:, :dims] @ space.frame.T + space.mean
    return atoms, float(best.cost)


class _Simplex(NamedTuple):
    """A batch of one."""

    unmixing: Tensor  # from points to shares
    cost: Tensor
    move: Tensor  # Newton's, in the form unmixing (I + move)
    promise: Tensor  # the cost's slope along it

    @staticmethod
    def at(unmixing: Tensor, points: Tensor, noise: Tensor, cone: bool) -> "_Simplex":
        noisy = unmixing if cone else unmixing[:-1]
        covariance, shares = noise**2 * noisy.T @ noisy, unmixing.T @ points.T
        deviations = covariance.diagonal().sqrt()[:, None]
        z = shares / deviations
        inside = torch.special.log_ndtr(z)
        volume = torch.linalg.cholesky_ex(unmixing.T @ unmixing).L.diagonal().log().sum()
        cost = -volume - (inside - cone * shares).sum(0).mean()  # a cone's shares are exponential

        # For each facet: how its z follow the move, and the pull of the points near or beyond it.
        shifts = z[:, None] * (covariance / deviations)[..., None]
        slopes = (shares - shifts) / deviations[..., None]
        hazard = (-z * z / 2 - inside).exp() / math.sqrt(2 * math.pi)
        identity, count = torch.eye(len(z), dtype=z.dtype, device=z.device), z.shape[1]
        gradient = cone * shares.mean(1) - identity - (slopes @ hazard[..., None])[..., 0] / count
        hessians = (slopes * (hazard * (z + hazard)).relu()[:, None]) @ slopes.mT / count + identity
        inverses = solve_positive(hessians, identity.expand_as(hessians))
        move = -inverses @ gradient[..., None]
        if not cone:  # the shares must go on summing to one
            move = move - inverses @ solve_positive(inverses.sum(0), move.sum(0))
        promise = -(move[..., 0] * gradient).sum()
        return _Simplex(unmixing[None], cost[None], move[None, ..., 0].mT, promise[None])


def _descended(
    best: _Simplex, length: Tensor, points: Tensor, noise: Tensor, cone: bool
) -> tuple[_Simplex, Tensor]:
    for _ in range(5):
        unmixing = best.unmixing + length * best.unmixing @ best.move
        trial = _Simplex.at(unmixing[0], points, noise, cone)
        better = trial.cost < best.cost
        best = select(better, trial, best)
        length = torch.where(better, (2 * length).clamp(max=1), length / 4)
    return best, length
