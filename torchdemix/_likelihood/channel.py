"""The output side of message passing: what y says about the operator's output u.

Given a normal prior on u around `mean`, a channel returns the score of each measurement,
scaled so that it equals y - mean under a linear link. Everything is a row of real numbers.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import flat
from torchdemix._likelihood.data import Data
from torchdemix._likelihood.likelihood import Likelihood

LEAST_INFORMATION = 1e-6


class Rows(NamedTuple):
    y: Tensor
    mask: Tensor | None
    size: Tensor
    noise: Tensor | None  # the variance of each entry, if the problem states it
    weights: Tensor | None  # as in `Data`

    @staticmethod
    def of(data: Data, likelihood: Likelihood, output: Tensor) -> "Rows":
        """With a row entry for each real number in the operator's `output`."""
        dims, deviation, noise = 1 + output.is_complex(), likelihood.deviation(data), None

        def per_entry(values: Tensor) -> Tensor:
            return values.flatten(1).repeat_interleave(dims, 1) if dims > 1 else values.flatten(1)

        if deviation is not None:
            noise = per_entry((deviation**2 / dims).expand(data.y.shape))
        mask, weights = (None if x is None else per_entry(x) for x in (data.mask, data.weights))
        size = data.size()[:, None]
        y = flat(data.y) if data.y.is_complex() else per_entry(data.y)
        return Rows(y, mask, dims * size if dims > 1 else size, noise, weights)

    def observed(self, values: Tensor) -> Tensor:
        return values if self.mask is None else torch.where(self.mask, values, 0)

    def mean(self, values: Tensor) -> Tensor:
        return self.observed(values).sum(1, keepdim=True) / self.size


class Reading(NamedTuple):
    score: Tensor
    information: Tensor | None  # the share of the prior's variance that y removes, if known
    memory: Any


class Channel:
    """The linear link in white noise. Its score needs no noise level."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, self.link = likelihood, likelihood.link

    def start(self, rows: Rows) -> tuple[Tensor, Any]:
        """A rough u, and the channel's memory."""
        return rows.y, None

    def read(self, mean: Tensor, variance: Tensor, rows: Rows, memory: Any) -> Reading:
        return Reading(rows.y - mean, None, memory)

    def with_first_noise(self, new: Any, old: Any) -> Any:
        """The memory after a reading, without what that concluded about the noise."""
        return old
