"""A drift that is fitted from coarse to fine, so that it leaves peaks alone and bridges gaps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, energy, inner, rms, spread, total
from torchdemix.solvers._engine import Data, Part, State, relative_change
from torchdemix.solvers._engine.matrix import UNSEEN
from torchdemix.solvers._proximal.whitened import Whitened


class Settings(NamedTuple):
    """Of `Baseline`, beside those of `Whitened`."""

    growth: float = 2**0.5  # of the drift's highest frequency, from one iteration to the next
    reach: float = 0.5  # that frequency at most, over the median one of the peaks
    flanks: float = 3.0  # times that frequency: how sharply a peak's flanks are told from the rest
    boldness: float = 0.3  # the first factor on the thresholds of `BoldBaseline`
    bold: int = 20  # iterations in which it rises to 1
    creeping: float = 1e-2  # a last relative change that counts as converged


class Baseline(Whitened):
    """By its likelihood alone a drift would follow any peak that is a few samples wide. So it gains
    detail only after the peaks have been taken out, and stays much wider than they are.
    """

    _settings, _bandwidth = Whitened._settings._replace(steps=8), Settings()
    _title, _default_iterations = "reweighted FISTA beside a widening drift", 60

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, init or self._offset(data))
        lowest = torch.full_like(state.gap, 0.5 / max(self.problem.shape))
        return state._replace(memory=state.memory._replace(cutoff=lowest))

    def step(self, state: State, data: Data, layer: int) -> State:
        new, old = super().step(state, data, layer), state.memory.cutoff
        cutoff = self._widened(old, new.coefficients)
        gap = new.gap + (cutoff > old * self._bandwidth.growth**0.25)
        if layer + 1 == self.iterations:  # without noise it would go on sinking for good
            change = relative_change(state.coefficients, new.coefficients)
            gap = gap * (change > self._bandwidth.creeping)
        return new._replace(gap=gap, memory=new.memory._replace(cutoff=cutoff))

    @property
    def _drift(self) -> Part:
        return next(part for part in self._model.parts if part.gaussian)

    def _offset(self, data: Data) -> list[Tensor]:
        """The constant that fits best, so that gaps do not start from zero."""
        model, zeros = self._model, self._model.zeros(data.y)
        ones = torch.ones_like(self.problem.synthesise(zeros))
        seen = data.observed(model.operator(ones))
        level = divide(inner(seen, model.likelihood.undo(data.y)), inner(seen, seen))
        level = level * (rms(seen) > UNSEEN**0.5 * rms(model.operator(hashed_signs(ones) * ones)))
        constant = self._drift.analyse(spread(level, ones) * ones)
        return [constant if p.gaussian else c for p, c in zip(model.parts, zeros, strict=True)]

    @torch.no_grad()
    def _widened(self, cutoff: Tensor, found: list[Tensor]) -> Tensor:
        drift, pairs = self._drift, zip(self._model.parts, found, strict=True)
        limit = torch.full_like(cutoff, drift.prior._cutoff or 1.0)
        peaks = [c.abs().sqrt() for part, c in pairs if part.entrywise and part.has("sparse")]
        if peaks and drift.prior._cutoff is None:  # the roots keep one tall peak from deciding
            frequencies, order = drift.prior._frequencies(cutoff).flatten().sort()
            power = energy(drift.analyse(total(peaks))).flatten(1)[:, order] * (frequencies > 0)
            lower = (power.cumsum(1) < power.sum(1, keepdim=True) / 2).sum(1)
            limit = torch.where(lower > 0, self._bandwidth.reach * frequencies[lower], limit)
        return (cutoff * self._bandwidth.growth).minimum(limit.maximum(cutoff))

    def _sizes(self, part: Part, c: Tensor, cutoff: Tensor | None) -> Tensor:
        """On a peak's flanks that of the peak, or they would lift the drift."""
        if cutoff is None or not part.entrywise:
            return c.abs()
        drift, sharpness = self._drift, spread(self._bandwidth.flanks * cutoff, c)
        window = (-((drift.prior._frequencies(c) / sharpness) ** 2)).exp()
        return c.abs().maximum(drift.basis(drift.analyse(c.abs().detach()) * window))


class BoldBaseline(Baseline):
    """Its thresholds start low, for peaks that cover so much that they would pass for noise."""

    def _level(self, layer: int) -> float:
        first, share = self._bandwidth.boldness, min(1, layer / self._bandwidth.bold)
        return self.level * (first + (1 - first) * share**2)
