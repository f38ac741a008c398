"""AMP for many short signals, which share one noise level and one prior. A few dozen measurements
each would be too few to estimate those from.
"""

from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import divide, flat, norm, unflat
from torchdemix._likelihood.channel import Channel, Rows
from torchdemix._likelihood.pooled import Pool, Pooled
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine import Data, Options, State
from torchdemix.solvers._engine.reporting import warn_of_failures
from torchdemix.solvers._message_passing.amp import AMP, Messages
from torchdemix.solvers._message_passing.progress import Damping


class Pooling(NamedTuple):
    """Of `PooledAMP`."""

    damping: Damping = Damping(
        ceiling=0.5, least=0.1, rise=torch.inf, swing=0, patience=80, jitter=0
    )
    chance: float = 2.0  # the factor by which a signal's squared residual may exceed the expected
    first_atoms: float = 0.03  # for each measurement, and at least two
    probed: int = 2**15  # measurements from which the operator's gain is estimated


class PooledAMP(AMP):
    """Given the messages of another batch that has `settled`, it keeps their noise and prior."""

    _requires: Any = ()  # `learn` has checked what it can take
    _title, _default_iterations, _pooling = "AMP with a pooled prior", 80, Pooling()
    _waits = True  # it runs once, and a graph of one iteration is captured sooner than one of four

    def __init__(
        self, problem: Problem, settled: Messages | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(problem, **options)
        self.settled = settled

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, None)
        if (known := self.settled) is None:
            return state
        own = state.memory.messages
        pool = own.channel._replace(noise=known.channel.noise[:1].expand_as(own.channel.noise))
        priors = [p[:1].expand(len(data.y), *p.shape[1:]) for p in known.hyperparameters]
        return self.with_messages(state, channel=pool, hyperparameters=priors)

    @staticmethod
    def with_messages(state: State, **changes: Any) -> State:
        messages = state.memory.messages._replace(**changes)
        return state._replace(memory=state.memory._replace(messages=messages))

    def regauged(self, state: State, data: Data) -> State:
        """For atoms that have moved."""
        steps = [1 / (state.memory.rows.size[:, 0] * gain) for gain in self._gains(data, [])]
        return state._replace(memory=state.memory._replace(steps=steps))

    def _channel(self, data: Data) -> Channel:
        return Pooled(self._model.likelihood)

    def _damping(self, data: Data) -> Damping:
        return self._pooling.damping

    def _first_hyperparameters(
        self, powers: list[Tensor], sizes: list[int], count: Tensor
    ) -> list[Tensor]:
        """Half of y is taken for noise."""
        atoms = max(2, self._pooling.first_atoms * self._model.measurements)
        halves = [power.mean().expand_as(power) / 2 for power in powers]
        densities = [torch.full_like(count, min(0.5, atoms / size)) for size in sizes]
        rows = zip(self.problem.priors, halves, densities, strict=True)
        return [prior._first_hyperparameters(*own) for prior, *own in rows]

    def _gains(self, data: Data, sizes: list[int]) -> list[Tensor]:
        y = data.y
        count = len(y) if self._model.samples else 1 + self._pooling.probed // y[0].numel()
        probe = unflat(hashed_uniform((count, flat(y).shape[1]), y), y)
        size, responses = norm(probe).square().mean(), self.problem.back_project(probe)
        return [(flat(x).square().mean() / size).expand(len(y)) for x in responses]

    def _power(self, score: Tensor, rows: Rows, channel: Pool) -> Tensor:
        """A signal whose residual is far larger than expected would swing ever wider."""
        expected = divide(torch.ones_like(channel.curvature), channel.curvature)[:, 0]
        return expected.maximum(super()._power(score, rows, channel) / self._pooling.chance)

    def step(self, state: State, data: Data, layer: int) -> State:
        new = super().step(state, data, layer)
        pairs = zip(self._model.parts, new.memory.messages.hyperparameters, strict=True)
        learnt = [_pooled(own) if part.separable else own for part, own in pairs]
        kept = state.memory.messages.hyperparameters
        return self.with_messages(new, hyperparameters=learnt if self.settled is None else kept)

    def _warn(self, result: Result) -> None:
        warn_of_failures(result, "learn", None)

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        return self._model.confined(state.coefficients)


def _pooled(own: Tensor) -> Tensor:
    """The density of all signals, and the variance of all their non-zeros."""
    density, slab = own.unbind(1)
    return torch.stack([density.mean(), divide(density @ slab, density.sum())]).expand_as(own)
