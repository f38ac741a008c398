"""The output step for many short signals, which share one noise level."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._likelihood.channel import Channel, Reading, Rows
from torchdemix._likelihood.channels import Intervals, Linearised, Piecewise


class Pool(NamedTuple):
    """The caller sets the noise and the heat."""

    channel: Channel  # of the link
    memory: Any  # that channel's
    floor: Tensor  # the power of rounding errors
    noise: Tensor  # on top of any that the problem states
    heat: Tensor  # the variance of a made-up noise before the link
    excess: Tensor  # the factor that the noise seems to lack
    mean: Tensor  # each output, as the others predict it
    curvature: Tensor  # of the log-likelihood there


class Pooled(Channel):
    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        """Half of y is taken for noise."""
        channel = self._of_link(rows)
        rough, memory = channel.start(rows)
        power, limit = _power(rough, rows)
        after = _power(rows.y - self.link(0 * rough), rows)[0]
        noise = power if self.likelihood.piecewise else after
        floor = 1e-11 * torch.minimum(power, noise) / 2 + torch.finfo(power.dtype).tiny ** 0.5
        zeros = torch.zeros_like(floor)
        pool = Pool(channel, memory, floor, noise / 2 + floor, zeros, zeros + 1, 0 * rough, zeros)
        return rough.clamp(-limit, limit), pool

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        pool, variance = memory, variance + memory.floor + memory.heat
        if self.likelihood.piecewise:  # noise after the link shows beyond its range
            variance = variance + pool.noise
            score, information, kept = pool.channel.read(mean, variance, rows, pool.memory)
            shift = rows.observed(score * information)
            excess = (shift / variance).square().sum() / (rows.size * information / variance).sum()
        else:
            uneven = pool.noise if rows.weights is None else pool.noise / rows.weights
            noise = uneven if rows.noise is None else pool.noise + rows.noise
            stated = rows._replace(noise=noise)
            score, information, kept = pool.channel.read(mean, variance, stated, pool.memory)
            information = variance / (variance + noise) if information is None else information
            mode = mean + rows.observed(score * information)
            slopes = 1.0 if self.likelihood.identity else self.link.derivative(mode) ** 2
            expected = rows.observed((noise**2 / (slopes * variance + noise)).expand_as(mean))
            excess = rows.observed(rows.y - self.link(mode)).square().sum() / expected.sum()
        news = {"excess": excess.expand_as(variance), "curvature": information / variance}
        return Reading(score, information, pool._replace(memory=kept, mean=mean, **news))

    def _of_link(self, rows: Rows) -> Channel:
        likelihood = self.likelihood
        if not likelihood.piecewise:
            plain = likelihood.identity and not likelihood.counts and rows.weights is None
            return (Channel if plain else Linearised)(likelihood)
        exact = rows.noise is None and not rows.observed(likelihood.in_range(rows.y) - rows.y).any()
        return (Intervals if exact else Piecewise)(likelihood)


def _power(x: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
    """The batch's mean square, for each sample, and the size at which entries were cut off. A
    link's inverse may throw a few of them far.
    """
    squares = rows.observed(x).square()
    top = squares.flatten()[: 2**20].quantile(0.95)
    limit = torch.where(top > 0, 10 * top, torch.inf)
    return (squares.minimum(limit).sum() / rows.size.sum()).expand_as(rows.size), limit.sqrt()
