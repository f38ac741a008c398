"""The output step of message passing for any link and noise, on a grid that follows the prior."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.devices import chunk_size
from torchdemix._core.tensors import divide, in_chunks
from torchdemix._likelihood.channel import Channel, Reading, Rows

NODES, REACH = 46, 4.5  # of the grid, in deviations of the prior
FIRST_NOISE = 1e-4  # of y's variance
NOISE_STEP = 3.0  # the factor by which one reading may change the noise's variance
EXCESS = 0.5, 10.0  # bounds on the variance of u, over what the prior claims
CAUTION = 2.0  # added to the information about that, of which y may hold none
LEAST_INFORMATION = 0.01  # below which the score would drive the signal's variance up for good
WILD = 25.0  # a squared miss beyond so many variances says no more about the noise
QUANTILES, OCTAVES, STEPS = 256, 30, 8  # of y, and of the search for the size of u
CHANCE = 1.5  # the factor on a mismatch of distributions that decides nothing
ENTRIES = 2**20  # of the grids that a CPU works on together


class Quadrature(Channel):
    """The noise is widened by what the link changes across one cell, so that the grid always
    resolves the likelihood. As the prior sharpens the cells shrink, and the widening vanishes.
    """

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        """The rough u is the root of its expected square, as its sign may be unknown."""
        spread = rows.mean((rows.y - rows.mean(rows.y)) ** 2)
        noise = FIRST_NOISE * spread + torch.finfo(spread.dtype).tiny ** 0.5
        variance = self._size(rows).detach() ** 2
        squares = self._moments(torch.zeros_like(rows.y), variance, rows, 100 * noise)[1]
        squares = squares / rows.mean(squares)
        return (variance * squares).sqrt(), (noise, torch.ones_like(noise))

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        noise, excess = memory
        shift, square, expected, found = self._moments(mean, excess * variance, rows, noise)
        # The score's variance is the Fisher information.
        information = rows.mean(shift**2).clamp(LEAST_INFORMATION, 1)
        score = (excess * variance).sqrt() * shift / information

        # A damped Newton step towards the likeliest variance of u, and one of EM for the noise.
        slope = rows.mean(square) - 1
        step = 2 * slope / (rows.mean((square - 1) ** 2) + CAUTION)
        excess = (excess * step.exp()).clamp(*EXCESS)
        growth = divide(rows.mean(found), rows.mean(expected), 1.0)
        noise = noise * growth.clamp(1 / NOISE_STEP, NOISE_STEP)
        rounding = (torch.finfo(noise.dtype).eps * 4) ** 2 * rows.mean(rows.y**2)
        return Reading(score, information, (noise.maximum(rounding), excess))

    def _size(self, rows: Rows) -> Tensor:
        """The deviation of a normal u whose image is distributed most like y. Under a periodic link
        all large ones are alike, and the least of them is taken.
        """
        y = rows.y if rows.mask is None else rows.y.masked_fill(~rows.mask, torch.inf)
        shares = (torch.arange(QUANTILES, dtype=y.dtype, device=y.device) + 0.5) / QUANTILES
        found = y.sort(1).values.gather(1, (shares * rows.size).long())
        sizes = (torch.arange(-OCTAVES * STEPS, OCTAVES * STEPS, device=y.device) / STEPS).exp2()
        fine = (torch.arange(8 * QUANTILES, dtype=y.dtype, device=y.device) + 0.5) / QUANTILES / 4
        inputs = self.link._inside(sizes.to(y)[:, None] * math.sqrt(2) * (fine - 1).erfinv())
        expected = self.link(inputs).sort(1).values[:, 4::8]

        def best(found: Tensor) -> Tensor:
            mismatch = (found[:, None] - expected).abs().mean(2).nan_to_num(torch.inf, torch.inf)
            near = mismatch <= CHANCE * mismatch.amin(1, keepdim=True)
            beyond = ((~near) & (near.cumsum(1) > 0)).cumsum(1) > 0
            place = torch.arange(len(sizes), device=y.device) - near.byte().argmax(1, keepdim=True)
            return sizes[mismatch.masked_fill(beyond | (place > STEPS // 2), torch.inf).argmin(1)]

        return in_chunks(best, chunk_size(ENTRIES, expected.numel(), y), found)[:, None].to(y)

    def _moments(self, mean: Tensor, variance: Tensor, rows: Rows, noise: Tensor) -> list[Tensor]:
        """Of each u, its posterior shift and square in deviations of the prior; and the share of
        the noise in its miss, as expected and as found.
        """
        if rows.noise is not None:
            noise = rows.noise + noise.clamp(
                max=rows.noise * FIRST_NOISE + (rows.noise == 0) * noise
            )
        elif rows.weights is not None:
            noise = noise / rows.weights
        columns = [x.reshape(-1, 1) for x in torch.broadcast_tensors(mean, variance, rows.y, noise)]
        found = in_chunks(self._posterior, chunk_size(ENTRIES, NODES, mean), *columns)
        return [x.view(mean.shape) for x in found]

    def _posterior(self, mean: Tensor, variance: Tensor, y: Tensor, noise: Tensor) -> list[Tensor]:
        grid = torch.linspace(-REACH, REACH, NODES, dtype=mean.dtype, device=mean.device)
        values = self.link(self.link._inside(torch.addcmul(mean, variance.sqrt(), grid)))
        # The smaller change to a neighbour, as the other may be a jump.
        changes = pad(values.diff().square()[:, None], (1, 1), "replicate")[:, 0]
        if self.likelihood.counts:
            noise = self.likelihood.variance(values, 0.5)  # type: ignore[assignment]
        width = noise + torch.minimum(changes[:, 1:], changes[:, :-1]) / 3
        misses, scale = self.link._difference(y, values), width.sqrt()
        if self.likelihood.general_noise and (law := self.likelihood.noise) is not None:
            given = (y - misses).expand_as(scale), scale
            chances, squares = law.log_prob(y, *given), law._score(y, *given) * misses
        else:
            chances = -((squares := misses**2 / width) + width.log()) / 2
        weights = (chances - grid**2 / 2).nan_to_num(-torch.inf).softmax(1)
        share = (weights * noise / width).nan_to_num(0)
        found = (share * squares.nan_to_num(0).clamp(max=WILD)).sum(1)
        return [weights @ grid, weights @ grid**2, share.sum(1), found]
