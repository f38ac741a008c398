"""What AMP and VAMP share: their start, their stopping and their answer."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, flat, norm, spread, unflat
from torchdemix._likelihood.channel import Channel, Rows
from torchdemix._likelihood.channels import channel_for
from torchdemix._likelihood.quadrature import Quadrature
from torchdemix.priors._base import Denoised
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Options, Part, Solver, State
from torchdemix.solvers._engine.safeguards import Safeguarded
from torchdemix.solvers._message_passing.phase_start import spectral_start
from torchdemix.solvers._message_passing.progress import Damping, Progress

NETWORK_ITERATIONS, NETWORK = 26, Damping(patience=4)  # where each costs two passes of a network
SLOW = Damping(ceiling=0.75, patience=60, jitter=10)  # where y says little until the end is near


class Outset(NamedTuple):
    state: State
    rows: Rows
    rough: Tensor  # the operator's output, as y alone suggests it
    channel: Any  # its memory
    power: Tensor  # of the output
    variance: Tensor  # of the start's error in it


class MessagePassing(Safeguarded, Solver):
    _default_iterations = 200

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        if self._stochastic and options.get("iterations") is None and not self.learnable:
            self.iterations = NETWORK_ITERATIONS
        self.steps = self.schedule()
        self.thresholds = self.schedule([not p.unweighted for p in self._model.parts])
        self.momenta = self.schedule(skip=1)
        self._mark()

    @property
    def _stochastic(self) -> bool:
        return any(part.has("stochastic") for part in self._model.parts)

    @property
    def _adapts(self) -> bool:
        """Whether the damping is automatic."""
        return self.step_size is None and not self.learnable

    def _repeats(self, state: State, layer: int) -> bool:
        return layer > 0  # the first has nothing to damp

    def _channel(self, data: Data) -> Channel:
        return channel_for(self._model.likelihood, data)

    def _denoised(
        self,
        noisy: Iterable[Tensor],
        noises: list[Tensor],
        hyperparameters: list[Tensor],
        data: Data,
        layer: int,
    ) -> Iterable[list[Tensor]]:
        """The estimates, their mean slopes, and the priors' parameters after a step of EM."""
        # Non-zeros are taken to be above the noise, or they would fade into it. Under quadrature
        # they do start below it.
        least = 0.01 if isinstance(self._channel(data), Quadrature) else 1.0

        def estimate(part: Part, *given: Tensor) -> Denoised:
            prior: Any = part.prior
            if not part.separable:
                return prior._estimate(*given, layer)
            if part.nonnegative and self._safeguarded:  # older networks ignore the signs
                return prior._estimate_nonnegative(*given, least)
            return prior._estimate(*given, layer, least)

        found = map(estimate, self._model.parts, noisy, noises, hyperparameters)
        return map(list, zip(*found, strict=True))

    def _outset(self, data: Data, init: list[Tensor] | None) -> Outset:
        model, likelihood = self._model, self._model.likelihood
        state = super().start(data, init)
        if data.y.is_complex() and not state.output.is_complex():
            raise ValueError(f"y is {data.y.dtype}, but each basis here takes real signals")
        rows = Rows.of(data, likelihood, state.output)
        rough, channel = self._channel(data).start(rows)
        if init is None and likelihood.even:  # zero is a fixed point
            guess = spectral_start(model, data, data.observed(unflat(rough, state.output)))
            state = super().start(data, guess)
        power = rows.mean(rough**2)[:, 0]
        if likelihood.link.direction:
            variance = rows.mean((rough - flat(state.output)) ** 2)[:, 0]
        else:  # the rough output has no signs
            idle = self._residual(torch.zeros_like(state.output), data)
            variance = power * (2 * divide(state.residual, idle) ** 2).clamp(max=1)
        return Outset(state, rows, rough, channel, power, variance)

    def _first_hyperparameters(
        self, powers: list[Tensor], sizes: list[int], count: Tensor
    ) -> list[Tensor]:
        """Without k, start from half the non-zeros that `count` measurements could resolve."""
        nonzeros = count / (2 * len(sizes) * (math.e + sum(sizes) / count).log())
        return [
            part.prior._first_hyperparameters(power, (nonzeros / size).clamp(max=0.5))
            for part, power, size in zip(self._model.parts, powers, sizes, strict=True)
        ]

    def _damping(self, data: Data) -> Damping:
        if self._stochastic:
            return NETWORK
        return SLOW if isinstance(self._channel(data), Quadrature) else Damping()

    def _gap(
        self, progress: Progress, output: Tensor, score: Tensor, residual: Tensor, rule: Damping
    ) -> Tensor:
        # Under a staircase many signals fit exactly, and the best of them is still ahead.
        exact = None if self._model.likelihood.staircase else residual
        return progress.gap(output, score, exact, self.tol, rule)

    def _variances(self, state: State) -> list[Tensor]:
        """The expected squared error of each component's posterior mean."""
        raise NotImplementedError

    def _squared_errors(self, state: State, data: Data) -> list[Tensor]:
        """What was cut from the mean is error too, and nearly all of it if `k` is too small."""
        parts = self._model.parts
        with torch.no_grad():
            squared = torch.stack(self._variances(state))
            if any(part.projects or part.nonnegative for part in parts):
                rows = zip(parts, state.coefficients, self._finish(state, data), strict=True)
                cut = torch.stack([norm(part.basis(mean - kept)) for part, mean, kept in rows])
                squared = squared + cut**2
            # A denoiser that lets nothing through has no slope, and so shows no variance.
            squared = squared + norm(data.y) ** 2 * (norm(state.output) == 0)
        return list(squared.unbind())


def real_sizes(coefficients: list[Tensor]) -> list[int]:
    return [flat(c).shape[1] for c in coefficients]


def damped(before: Tensor, now: Tensor, share: Tensor) -> Tensor:
    return torch.lerp(before, now, spread(share, now).to(now.dtype))
