"""Losses as functions of the operator's output u."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdemix._core.autograd import pull_back
from torchdemix._core.tensors import divide, inner, norm
from torchdemix._likelihood.data import Data
from torchdemix._likelihood.likelihood import HALF_COUNT, Likelihood


class Loss:
    def gradient(self, likelihood: Likelihood, u: Tensor, data: Data) -> Tensor:
        raise NotImplementedError

    def rise(self, likelihood: Likelihood, old: Tensor, new: Tensor, data: Data) -> Tensor:
        """loss(new) - loss(old) by Simpson's rule, without the cancellation of two sums."""
        first, middle, last = (
            self.gradient(likelihood, u, data) for u in (old, (old + new) / 2, new)
        )
        return inner(first + 4 * middle + last, new - old) / 6

    def curvature(self, likelihood: Likelihood, data: Data) -> Tensor:
        """A typical second derivative, to size the first step."""
        return torch.ones_like(data.size())


def _typical_slope(likelihood: Likelihood, data: Data) -> Tensor:
    if not likelihood.link.direction:
        return torch.ones_like(data.size())
    rise = data.observed(data.y - likelihood.link(torch.zeros_like(data.y)))
    slope = divide(norm(rise), norm(data.observed(likelihood.undo(data.y))))
    return torch.where(slope > 0, slope, 1.0)


class MatchingLoss(Loss):
    """The sum of G(u) - y u for the antiderivative G of a monotone link: convex in u.

    Soltani and Hegde's (4.6). A falling link flips its sign.
    """

    def gradient(self, likelihood: Likelihood, u: Tensor, data: Data) -> Tensor:
        link = likelihood.link
        return data.weighted(link(u) - data.y if link.direction > 0 else data.y - link(u))

    def curvature(self, likelihood: Likelihood, data: Data) -> Tensor:
        return _typical_slope(likelihood, data)


class SquaredLoss(Loss):
    """|link(u) - y|^2 / 2."""

    def gradient(self, likelihood: Likelihood, u: Tensor, data: Data) -> Tensor:
        return likelihood.chain(u, data.weighted(likelihood.link(u) - data.y))

    def rise(self, likelihood: Likelihood, old: Tensor, new: Tensor, data: Data) -> Tensor:
        before, after = likelihood.link(old), likelihood.link(new)
        return inner(data.weighted(after + before - 2 * data.y), after - before) / 2

    def curvature(self, likelihood: Likelihood, data: Data) -> Tensor:
        return _typical_slope(likelihood, data) ** 2


class CountingLoss(Loss):
    """Minus the log-likelihood of Poisson counts whose mean is link(u)."""

    def gradient(self, likelihood: Likelihood, u: Tensor, data: Data) -> Tensor:
        misfit = likelihood.link(u) - data.y
        return likelihood.chain(u, data.observed(misfit / likelihood.count_variance(u, data)))

    def curvature(self, likelihood: Likelihood, data: Data) -> Tensor:
        variance = likelihood.variance(data.y.flatten(1).sum(1) / data.size(), HALF_COUNT)
        return _typical_slope(likelihood, data) ** 2 / variance


class UserLoss(Loss):
    """Half of objective(link(u), y), as in Blumensath's (49)."""

    def __init__(self, objective: Callable[[Tensor, Tensor], Tensor]) -> None:
        self.objective = objective

    def value(self, likelihood: Likelihood, u: Tensor, data: Data) -> Tensor:
        prediction = likelihood.link(u)
        if data.mask is not None:
            prediction = torch.where(data.mask, prediction, data.y)
        values = self.objective(prediction, data.y)
        if values.shape[:1] != u.shape[:1]:
            raise ValueError(
                f"the objective must keep the batch dimension: it returned shape "
                f"{tuple(values.shape)} for predictions of shape {tuple(u.shape)}"
            )
        return values.reshape(u.shape[0], -1).sum(1) / 2

    def gradient(self, likelihood: Likelihood, u: Tensor, data: Data) -> Tensor:
        return pull_back(
            lambda v, *given: self.value(likelihood, v, type(data)(*given)), u, None, *data
        )

    def rise(self, likelihood: Likelihood, old: Tensor, new: Tensor, data: Data) -> Tensor:
        return self.value(likelihood, new, data) - self.value(likelihood, old, data)
