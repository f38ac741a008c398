"""Any noise, and a link of limited domain, by iteratively reweighted least squares: Green,
"Iteratively reweighted least squares for maximum likelihood estimation, and some robust and
resistant alternatives".

Each round hands a solver working measurements in Gaussian noise, whose loss has the true
likelihood's gradient at the last answer. So the weights set the pace, and not the answer.
"""

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, median, or_one, rms, spread
from torchdemix._likelihood.data import Data
from torchdemix._likelihood.likelihood import Likelihood
from torchdemix.problem import Problem, altered

OCTAVES, HALVINGS = 64, 14  # of the search for the noise's scale, to either side
SMOOTHING = 0.1  # of the median residual, below which a weight stops changing
LIGHTEST, HEAVIEST = 0.03, 30.0  # of the median weight, for the noise
OUTLYING = 0.1  # likewise
STEEPEST = 100.0  # of the median slope, for the link


def undoes_link(likelihood: Likelihood) -> bool:
    """Whether iterates could leave the link's domain, so that solvers had better not see it."""
    return likelihood.invertible and likelihood.has_limited_domain


def is_needed(likelihood: Likelihood, learnt: bool) -> bool:
    """A `learnt` solver that can start inside the domain keeps the link that it was trained on."""
    low, high = likelihood.link._domain or (-1, 1)
    return likelihood.general_noise or (undoes_link(likelihood) and not (learnt and low < 0 < high))


def working_problem(problem: Problem, likelihood: Likelihood) -> Problem:
    link = None if undoes_link(likelihood) else likelihood.link
    return altered(problem, link=link, noise=None)


def working_data(
    likelihood: Likelihood, data: Data, u: Tensor | None, turn: int
) -> tuple[Data, Tensor]:
    """About the operator's output `u` from the last turn, if there was one. And where the noise's
    scale is still held up.
    """
    link, y, weights, held = likelihood.link, data.y, data.weights, data.size() < 0
    if u is not None:
        mean = (likelihood.fitted_link(u, data) or link)(link._inside(u))
        if likelihood.general_noise:
            y, weights, held = _by_noise(likelihood, data, mean, turn)
    if undoes_link(likelihood):
        y, slopes = _undone(likelihood, data, y, u)
        weights = slopes if weights is None else slopes * weights
    if weights is not None:
        weights = weights / or_one(spread(weights.flatten(1).mean(1), weights))
    return Data(data.observed(y), data.mask, weights), held


def cleaned(likelihood: Likelihood, data: Data, u: Tensor | None, turn: int) -> Data:
    """For methods that take no weights: the outliers are masked. At first they are judged by each
    measurement's median over the batch.
    """
    y, link, seen = data.y, likelihood.link, data.observed(torch.ones_like(data.y.real)) > 0
    if likelihood.general_noise:
        middle = median(y.real.masked_fill(~seen, torch.nan), 0).nan_to_num(0).to(y).expand_as(y)
        mean = middle if u is None else link(link._inside(u))
        seen = seen & (_by_noise(likelihood, data, mean, turn)[1] > OUTLYING)
    return Data(likelihood.undo(y) if undoes_link(likelihood) else y, None if seen.all() else seen)


def _by_noise(likelihood: Likelihood, data: Data, mean: Tensor, turn: int) -> tuple[Tensor, ...]:
    """The scale falls gradually. Otherwise an outlier that was fitted at first would stay so, and
    its neighbours would pass for the outliers.
    """
    assert likelihood.noise is not None
    mean = mean.to(data.y.dtype)
    with torch.no_grad():
        misses = data.observed(data.y - mean).abs()
        likeliest = likeliest_scale(likelihood, data, mean)
        floor = spread(rms(misses), misses) / 2 ** (1 + turn * (turn - 1) / 2)
        floor = likeliest * divide(floor, _typical(misses, data))  # in the scale's own units
        stated = likelihood.stated_scale(data)
        scale = likeliest if stated is None else stated.maximum(likeliest / 4**turn)
        scale, held = scale.maximum(floor), (floor > scale).flatten(1).any(1)
    score = data.observed(likelihood.noise._score(data.y, mean, scale).nan_to_num(0, 0, 0))
    with torch.no_grad():
        sizes = score.abs(), misses
        top, bottom = (x.hypot(SMOOTHING * _typical(x, data)) for x in sizes)
        typical = _typical(weights := divide(top, bottom), data)
        weights = or_one(weights.clamp(LIGHTEST * typical, HEAVIEST * typical))
    return mean + score / weights, weights / or_one(typical), held


def likeliest_scale(likelihood: Likelihood, data: Data, mean: Tensor) -> Tensor:
    """By bisection on the sign of the likelihood's slope. It is no less than rounding allows."""
    assert likelihood.noise is not None
    log_prob, y, eps = likelihood.noise.log_prob, data.y, torch.finfo(data.y.dtype).eps
    scale = spread(or_one(rms(data.observed(y - mean))), y)
    for halving in range(1, HALVINGS + 1):
        rise = log_prob(y, mean, scale * 1.01) - log_prob(y, mean, scale / 1.01)
        # Where the density underflows, the scale is too small.
        rise = data.observed(rise.nan_to_num(1, 1, -1)).flatten(1).sum(1)
        scale = scale * spread((rise.sign() * OCTAVES / 2**halving).exp2(), y)
    exact = _typical((y - mean).abs(), data, zeros=True) <= (
        rounding := eps * _typical(y.abs(), data)
    )
    return torch.where(exact, scale.maximum(rounding), scale)


def _undone(
    likelihood: Likelihood, data: Data, y: Tensor, u: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The link's input for y, and weights that give the gradient of the misfit in y itself."""
    link, target = likelihood.link, likelihood.undo(y)
    with torch.no_grad():
        at = target if u is None else torch.where(link._inside(u) == u, u, target)
        slopes = link.derivative(at).abs().nan_to_num(torch.inf, torch.inf)
        unit = _typical(slopes, data)
        ratios = (x / unit for x in (slopes, likelihood.secant(at, target)))
        first, second = (x.nan_to_num(1).clamp(1 / STEEPEST, STEEPEST) for x in ratios)
    return target, first * second / likelihood.variance(link(at).detach(), 0.5)


def _typical(sizes: Tensor, data: Data, zeros: bool = False) -> Tensor:
    """Each sample's median of those that were observed, by default without the zeros."""
    counted = data.observed(sizes >= 0 if zeros else sizes > 0).bool()
    return spread(median(sizes.masked_fill(~counted, torch.nan).flatten(1), 1).nan_to_num(0), sizes)
