"""Tipping and Faul, "Fast marginal likelihood maximisation for sparse Bayesian models"."""

import math
from dataclasses import replace
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchdemix._core.autograd import first_order_only
from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide, energy, in_chunks, norm, or_one, spread
from torchdemix.problem import Problem
from torchdemix.result import Result, Status
from torchdemix.solvers._engine import Data, Inputs, Model, Options, State, matrix
from torchdemix.solvers._engine.exact import ExactSteps
from torchdemix.solvers._engine.loop import Run
from torchdemix.solvers._engine.reporting import with_errors
from torchdemix.solvers._engine.state import relative_error
from torchdemix.solvers._evidence import moves, uncertainty
from torchdemix.solvers._evidence.dictionary import Component, Dictionary, dictionary_of
from torchdemix.solvers._evidence.posterior import (
    Posterior,
    Regression,
    candidates_of,
    posterior_of,
    with_unit_sums,
)
from torchdemix.solvers._linalg import noise_variance


class Settings(NamedTuple):
    """Of `Evidence`."""

    entries: int = 2**21  # of the largest matrix, beyond which a round takes too long
    vague: float = 1e4  # a free atom's variance, over that at which it would explain all of y
    rounding: float = 1e-13  # the least noise, as a share of y's power
    bold_rounds: int = 12  # in which the noise is taken as lower than it looks
    boldness: float = 0.3  # the factor on its variance then
    worthwhile: float = 0.7  # the fall of that variance for which they are repeated
    at_rest: float = 0.1  # a squared move of the output, in noise variances
    crowded: float = 0.5  # numbers for each measurement, at which the search gives up


class Memory(NamedTuple):
    variances: Tensor  # of the groups; zero for those that are not in use
    entries: Tensor  # how often each has been added since the last rest
    noise: Tensor
    anchor: Tensor  # the output about which the link is linearised
    guess: list[Tensor]  # from which some priors make their atoms
    bold: Tensor  # rounds left
    record: Tensor  # the noise when the search last came to rest


class Evidence(ExactSteps):
    """Each prior is groups of Gaussian atoms, and the marginal likelihood picks their variances. A
    round adds or drops a group, so each must outweigh chance, whatever its units.
    """

    _settings = Settings()
    _title, _default_iterations = "marginal likelihood", 250

    def __init__(self, problem: Problem, y: Tensor, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        self.dictionary = dictionary_of(self._model, y, self._model.zeros(y[:1]))

    @staticmethod
    def obstacle(model: Model, y: Tensor, entries: int = _settings.entries) -> str | None:
        """Why it cannot take this problem, if its matrices may have so many entries."""
        if not (model.linear and model.likelihood.known and model.samples is None):
            return "it needs a known link, and one linear operator for all samples"
        if y.is_complex() or model.operator.complex_out or not matrix.of_one_kind(model, y):
            return "the problem is complex"
        if other := next((part for part in model.parts if not part.prior._grouped), None):
            return f"this {type(other.prior).__name__} has no normal posterior"
        side = max(model.measurements, math.prod(model.problem.shape))
        if side * max(model.atoms, model.measurements // 4) > entries:
            return f"a matrix of {side:,} x {model.atoms:,} entries is too large"
        return None

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state, likelihood = super().start(data, init), self._model.likelihood
        rough = likelihood.undo(data.y) if likelihood.monotone else state.output
        anchor = widest(rough.detach()).flatten(1)
        noise = or_one(energy(anchor).mean(1, keepdim=True))
        target, weights, _ = self.regression(anchor, noise, data)
        power = or_one((weights * energy(target)).sum(1, keepdim=True))
        energies = self.dictionary.sums(weights @ energy(self.dictionary.measured[0]).T)
        variances = self._settings.vague * divide(power, energies) * self.dictionary.free
        guess = self._guess_from([0 * c for c in state.coefficients], weights * target, data)
        noise = power / data.size()[:, None] / 2
        memory = Memory(
            variances, 0 * variances, noise, anchor, guess, 0 * noise, noise * torch.inf
        )
        return state._replace(memory=memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        size = chunk_size(2**22, self.dictionary.measured.numel() // 2, data.y)
        with torch.no_grad():
            found, memory, done = in_chunks(self._round, size, data.y, data, state.memory)
            new = self.advance(state, found, data)
        return new._replace(gap=(~done).to(new.gap), memory=memory)

    def _round(self, y: Tensor, data: Data, old: Memory) -> tuple[list[Tensor], Memory, Tensor]:
        settings, (dictionary, regression, found) = self._settings, self.fit(data, old)
        target, weights, noise = regression
        others = candidates_of(dictionary, found, regression)

        used, size = (1 - found.remaining).sum(1, keepdim=True), data.size()[:, None]
        misfit = regression.misfit(found.output)
        floor = self.least_noise(regression, used, data)
        estimate = noise_variance(misfit, size, used).maximum(floor)
        if self._model.likelihood.staircase:  # Newton's steps would overshoot sharper edges
            estimate = estimate.maximum(noise / 2)
        assumed = estimate * (1 + (old.bold > 0) * (settings.boldness - 1))
        variances = moves.revised(dictionary, old.variances, old.entries, found, others, assumed)
        changed, output = (variances > 0) != (old.variances > 0), found.output
        if self._model.likelihood.one_bit:  # the signal's size is open, and would drift
            unit = or_one(energy(output).mean(1, keepdim=True))
            output, estimate, variances = output / unit.sqrt(), estimate / unit, variances / unit
        change = (weights * energy(output - old.anchor)).sum(1, keepdim=True) / noise
        frozen = old.record.isinf() & (not self._model.likelihood.monotone)
        still = (frozen | (change < settings.at_rest)) & ~changed.any(1, keepdim=True)
        rests = still & ((estimate / noise).log().abs() < settings.at_rest)

        # Many groups of one size may hide each other, until a bold phase has let some of them in.
        ended = rests & (old.bold <= 0)
        gained = (estimate < settings.worthwhile * old.record) & (estimate > 2 * floor)
        again = ended & (frozen | gained)
        bold = torch.where(again, settings.bold_rounds, (old.bold - 1).relu() * ~rests)
        coefficients = self._coefficients(dictionary, found, y)
        memory = Memory(
            variances,
            (old.entries + changed * (variances > 0)) * (bold == 0),
            estimate,
            torch.where(frozen, old.anchor, output),
            self._guess_from(coefficients, weights * (target - found.output), data),
            bold,
            torch.where(ended, estimate, old.record),
        )
        return coefficients, memory, ((ended & ~again) | (used > settings.crowded * size))[:, 0]

    def fit(self, data: Data, memory: Memory) -> tuple[Dictionary, Regression, Posterior]:
        dictionary, regression = self.dictionary, self.regression(memory.anchor, memory.noise, data)
        if memory.guess:
            dictionary = dictionary_of(self._model, data.y, memory.guess, dictionary)
        return dictionary, regression, posterior_of(dictionary, memory.variances, regression)

    def regression(self, anchor: Tensor, noise: Tensor, data: Data) -> Regression:
        wide, u = data._replace(y=widest(data.y)), anchor.view_as(data.y)
        target, weights = self._model.likelihood.regression(u, wide, spread(noise[:, 0], u))
        return Regression(target.flatten(1), weights.flatten(1), noise)

    def least_noise(self, regression: Regression, used: Tensor, data: Data) -> Tensor:
        (target, weights, noise), likelihood = regression, self._model.likelihood
        measured = energy(data.y).flatten(1).mean(1) * (not likelihood.staircase)
        power = (weights * energy(target)).mean(1).maximum(measured)
        least = self._settings.rounding * or_one(power)[:, None]
        if likelihood.staircase:  # steps are no sharper than the output is certain
            return least + 3 * noise * divide(used, weights.sum(1, keepdim=True)).clamp(max=0.5)
        stated = torch.ones_like(power) if likelihood.counts else likelihood.level(data)
        return least if stated is None else least + stated[:, None] ** 2

    def _coefficients(self, dictionary: Dictionary, found: Posterior, y: Tensor) -> list[Tensor]:
        return matrix.by_part(self._model, cast(found.coefficients(dictionary), y))

    def _guess_from(self, found: list[Tensor], residual: Tensor, data: Data) -> list[Tensor]:
        """The coefficients, with a trace of the direction in which they would best grow."""
        if not any(part.low_rank for part in self._model.parts):
            return []
        unit = cast(residual / or_one(norm(residual))[:, None], data.y).view_as(data.y)
        return [
            widest(c) + widest(d) * spread(divide(1e-3 * or_one(norm(c)), norm(d)), d)
            for c, d in zip(found, self.problem.back_project(unit), strict=True)
        ]

    def _result(self, run: Run, inputs: Inputs, history: list[Tensor] | None) -> Result:
        data, memory = inputs.data, run.state.memory
        size = chunk_size(2**21, self.dictionary.measured.numel(), data.y)
        found, (whole, *each), crowded = in_chunks(self._final, size, data.y, data, memory)
        status = run.status.masked_fill(crowded, Status.MAX_ITERATIONS)
        run = run._replace(state=run.state._replace(coefficients=found), status=status)
        result = with_errors(super()._result(run, inputs, history), each)
        return replace(result, error=relative_error(whole, result.signal))

    def _final(
        self, y: Tensor, data: Data, memory: Memory
    ) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The coefficients, with a gradient that holds the variances fixed; their squared errors;
        and where they are too many to trust.
        """
        model, size = self._model, data.size()[:, None]
        with torch.no_grad():
            dictionary, regression, found = self.fit(data, memory)
            worth = moves.worth(dictionary, found, memory.noise)
            kept = moves.within_limits(dictionary, memory.variances, worth)
            found = posterior_of(dictionary, kept, regression)
            others = candidates_of(dictionary, found, regression)
            rivals = moves.rivals_of(dictionary, found, others, memory.noise)
            found = with_unit_sums(dictionary, found, model.likelihood.one_bit)
            used = (1 - found.remaining).sum(1, keepdim=True)
            crowded = (used > self._settings.crowded * size)[:, 0]
            for q, (part, own) in enumerate(zip(model.parts, dictionary.components, strict=True)):
                if part.low_rank and own.groups.most is None:  # it may have needed more directions
                    crowded |= ((kept > 0) | (dictionary.owners != q)).all(1)
            misfit, noise = regression.misfit(found.output), memory.noise
            if not model.likelihood.one_bit:
                noise = noise.maximum(noise_variance(misfit, size, used))
            ways = uncertainty.deviations(dictionary, found, rivals, noise)
            squared = uncertainty.squared_errors(model, ways, y)
            coefficients = self._coefficients(dictionary, found, y)
        if torch.is_grad_enabled() and (y.requires_grad or model.tracked):
            zeros = self._gradient(dictionary, found, coefficients, data, memory)
            coefficients = [c + zero for c, zero in zip(coefficients, zeros, strict=True)]
        return coefficients, squared, crowded

    def _gradient(
        self, dictionary: Dictionary, found: Posterior, at: list[Tensor], data: Data, memory: Memory
    ) -> list[Tensor]:
        """Zeros, which move as the posterior mean does."""
        target, weights, _ = self.regression(memory.anchor, memory.noise, data)
        residual = cast(weights.detach() * (target - self.problem.predict(at).flatten(1)), data.y)
        responses = self.problem.back_project(residual.view_as(data.y))
        rows = list(map(Component.correlations, dictionary.components, map(widest, responses)))
        correlations = torch.cat(rows, 2).gather(2, found.places[:, None])
        correlations = first_order_only(correlations, "a mixture's marginal likelihood")
        zeros = ((correlations - correlations.detach()) @ found.root.mT @ found.root)[:, 0]
        return self._coefficients(dictionary, found._replace(mean=zeros), data.y)

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        return self._model.confined(state.coefficients)
