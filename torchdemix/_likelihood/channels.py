"""Channels in closed form, and the choice of one."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.special import i0e, i1e

from torchdemix._core.precision import widest
from torchdemix._core.tensors import divide
from torchdemix._likelihood.channel import LEAST_INFORMATION, Channel, Reading, Rows
from torchdemix._likelihood.data import Data
from torchdemix._likelihood.likelihood import Likelihood
from torchdemix._likelihood.quadrature import Quadrature
from torchdemix._likelihood.truncation import truncated
from torchdemix.links._fitted import fit_curve

# The noise's variance over the prior's, in units of the link's mean squared slope:
FIRST_RATIO = 1e-3  # at the start, when the prior is far vaguer than any usable noise
RATIO_RANGE = 1e-6, 1e2  # beyond these the score no longer changes
LEAST_COUNT = 0.05  # the least variance assumed of a count
LONGEST_STEP = 1.0  # of the mode under a curved link, which a full Newton step would overshoot
VARIANCE_STEP = 10  # the factor by which one call may change the prior's variance
BLIND_KNOTS = 16
TINY = 1e-30


class Linearised(Channel):
    """Linearises the link at the posterior mode, which it tracks by one Gauss-Newton step a call.

    Only the ratio of the noise's variance to the prior's matters. If the problem does not state
    the noise, that ratio takes one step towards its maximum-likelihood value.
    """

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        mode = self.likelihood.undo(rows.y)
        return mode, (mode, FIRST_RATIO * rows.mean(self.link.derivative(mode) ** 2))

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        mode, ratio = memory
        slope, predicted = self.link.derivative(mode), self.link(mode)
        error = torch.addcmul(rows.y - predicted, slope, mode - mean)
        steepness, tiny = slope * slope, torch.finfo(mean.dtype).tiny ** 0.25
        typical = rows.mean(steepness)
        counts = self.likelihood.counts
        noise = self.likelihood.variance(predicted, LEAST_COUNT) if counts else rows.noise
        blur = ratio if noise is None else noise / (variance + tiny**2) + RATIO_RANGE[0] * typical
        uneven = noise is None and rows.weights is not None
        shares: Any = 1 / rows.weights if uneven else 1  # type: ignore[operator]
        weight = (steepness + ((blur * shares if uneven else blur) + tiny)).reciprocal()
        weighted = weight * error
        update, information = slope * weighted, rows.mean(steepness * weight)
        target = mean + update
        if noise is None:
            found, expected = (
                rows.mean(x * shares if uneven else x) for x in (weighted**2, weight)
            )
            ratio = ratio * divide(found, expected * rows.mean(weighted * error), 1.0)
            ratio = ratio.clamp(*(bound * typical for bound in RATIO_RANGE))
        elif not self.likelihood.identity:
            reach = LONGEST_STEP * (1 if self.likelihood.log_linear else 1 + mode.abs())
            target = target.clamp(mode - reach, mode + reach)
        return Reading(divide(update, information), information, (target, ratio))

    def with_first_noise(self, new: Any, old: Any) -> Any:
        return new[0], old[1]


class Piecewise(Channel):
    """The exact posterior, a truncated normal for each linear piece of the link.

    It estimates two noise levels: one added to y, and one added to u, which flips bits.
    """

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        pieces = self.link._pieces(widest(rows.y))
        if pieces.low.ndim == 1:
            pieces = type(pieces)(*(p.expand(rows.y.shape[0], 1, -1) for p in pieces))
        rough = self.likelihood.undo(rows.y)
        noise = 2 * rows.mean((rows.y - self.link(rough)) ** 2)
        return rough, (noise, torch.zeros_like(noise), pieces)

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        dtype, (noise, excess, pieces) = mean.dtype, memory
        # Tail probabilities cancel badly in float32.
        y, centre = widest(rows.y), widest(mean)
        limits = torch.finfo(y.dtype)
        floor = limits.eps**0.77 * rows.mean(y**2) + limits.tiny**0.2
        weighted: Any = 1 if rows.weights is None else rows.weights
        noise = widest(noise / weighted if rows.noise is None else rows.noise) + floor
        prior = widest(variance + excess) + floor
        low, high, slope, offset = pieces
        y, centre, before, blur = (x[..., None] for x in (y, centre, prior, noise))
        error, width = y - offset - slope * centre, slope**2 * before + blur
        located = centre + before * slope * error / width
        deviation = (before * blur / width).sqrt()
        log_mass, shift, shrinkage = truncated(
            (low - located) / deviation, (high - located) / deviation
        )
        weights = (log_mass - error**2 / (2 * width) - width.log() / 2).softmax(-1)
        located, spreads = located + deviation * shift, deviation**2 * shrinkage
        posterior = (weights * located).sum(-1)
        remaining = (weights * (spreads + (located - posterior[..., None]) ** 2)).sum(-1)

        update = posterior - mean
        information = rows.mean(1 - remaining / prior).clamp(min=LEAST_INFORMATION)
        misses = (y - offset - slope * located) ** 2 + slope**2 * spreads
        noise = rows.mean((weights * misses).sum(-1) * weighted)
        likeliest = rows.mean(update**2) / information
        excess = (likeliest.clamp(prior / VARIANCE_STEP, prior * VARIANCE_STEP) - variance).relu()
        # The excess is noise on u, so y says that much less about u itself.
        share = information * (variance + floor) / prior
        return Reading(
            (update / information).to(dtype),
            share.mean(1, keepdim=True).to(dtype),
            (noise.to(dtype), excess.mean(1, keepdim=True).to(dtype), pieces),
        )


class Intervals(Channel):
    """A piecewise linear link with no noise after it: each y gives u, or an interval that holds it.
    That is several times quicker than weighing all pieces.
    """

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        low, high, slope, offset = self.link._pieces(rows.y)
        level, rough = (slope == 0) & (offset == rows.y[..., None]), self.likelihood.undo(rows.y)
        low, high = (torch.where(level, edge, 0).sum(-1) for edge in (low, high))
        return rough, (rough, level.any(-1), widest(low), widest(high))

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        (exact, level, low, high), deviation = memory, variance.sqrt()
        _, shift, shrinkage = truncated((low - mean) / deviation, (high - mean) / deviation)
        update = torch.where(level, deviation * shift.to(mean.dtype), exact - mean)
        information = rows.mean(1 - level * shrinkage.nan_to_num(0).to(mean.dtype))
        information = information.clamp(min=LEAST_INFORMATION)
        return Reading(update / information, information, memory)


class Phaseless(Channel):
    """|u| or |u|^2 in noise. Its rows are those of u, so y stands twice where u is complex.

    The noise is taken as added to u. That raises the mean intensity, which shot noise does not, so
    y is first lifted by as much of that rise as it lacks.
    """

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        size = self._magnitudes(rows)
        return size / self._dims(rows) ** 0.5, torch.zeros_like(rows.size)

    def _dims(self, rows: Rows) -> int:
        return rows.y.shape[1] // math.prod(self.likelihood.problem.operator.out_shape)

    def _magnitudes(self, rows: Rows) -> Tensor:
        y = rows.y.relu()
        return y if self.likelihood.phaseless_power == 1 else (y + TINY).sqrt()

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        dims, size = self._dims(rows), self._magnitudes(rows)
        reach = (mean.unflatten(1, (-1, dims)).square().sum(2) + TINY).sqrt()
        reach = reach.repeat_interleave(dims, 1)
        spread = variance + memory + TINY
        lacking = dims * spread - _intercept(reach**2, size**2, rows)
        size = (size**2 + lacking.relu().minimum(dims * memory) + TINY).sqrt()
        sharpness = size * reach / spread
        # The expected cosine between the true phase and that of the prior.
        aligned = sharpness.tanh() if dims == 1 else i1e(sharpness) / i0e(sharpness)
        share = variance / spread
        update = share * (size * aligned / reach - 1) * mean
        doubt = size**2 * (1 - aligned**2) / dims
        information = (share * (1 - rows.mean(doubt) / spread)).clamp(min=LEAST_INFORMATION)
        # One step towards the likeliest spread of y about the prior; the excess is noise.
        observed = rows.mean((size * aligned - reach) ** 2) / dims
        likeliest = (observed * share / information).clamp(
            spread / VARIANCE_STEP, spread * VARIANCE_STEP
        )
        return Reading(update / information, information, (likeliest - variance).relu())


def _intercept(x: Tensor, y: Tensor, rows: Rows) -> Tensor:
    """Of the straight line that best fits y."""
    centred = x - rows.mean(x)
    return rows.mean(y) - divide(rows.mean(centred * y), rows.mean(centred**2), 1.0) * rows.mean(x)


class Blind(Channel):
    """An unknown rising link, undone by a monotone fit that alternates with the signal's.

    A mixing operator's output is close to normal, so the normal quantiles of y's ranks are
    the first guess of u. The fit takes over as the prior sharpens.
    """

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        y = rows.y.detach()
        y = (y if rows.mask is None else y.masked_fill(~rows.mask, torch.inf)).contiguous()
        ordered = y.sort(1).values
        ranks = torch.searchsorted(ordered, y) + torch.searchsorted(ordered, y, right=True)
        edge = 1 - torch.finfo(y.dtype).eps
        centred = torch.where(y.isfinite(), ranks / rows.size - 1, 0).clamp(-edge, edge)
        guess = _unit(centred.erfinv(), rows)
        return guess, guess

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        fitted = _unit(fit_curve(memory, mean, rows.mask, BLIND_KNOTS)(memory), rows)
        return Reading(torch.lerp(fitted, memory, variance.clamp(0, 1)) - mean, None, memory)


def _unit(u: Tensor, rows: Rows) -> Tensor:
    return divide(
        u, torch.linalg.vector_norm(rows.observed(u), dim=1, keepdim=True) / rows.size.sqrt()
    )


def channel_for(likelihood: Likelihood, data: Data) -> Channel:
    if not likelihood.known:
        return Blind(likelihood)
    if likelihood.phaseless_power:
        return Phaseless(likelihood)
    if not likelihood.monotone:
        return Quadrature(likelihood)
    if likelihood.identity and likelihood.white(data):
        return Channel(likelihood)
    return Piecewise(likelihood) if likelihood.piecewise else Linearised(likelihood)
