"""Sparse events on a drift, which is treated as coloured noise."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchdemix import bases
from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, energy, joint_norm, norm, or_one, rms, spread, total
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Model, Options, Part, Solver, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.completion import SAFETY, completed, safe_step
from torchdemix.solvers._linalg import power_iteration

LEVEL = 3.0  # noise deviations from which an atom enters


class Settings(NamedTuple):
    """Of `Whitened`."""

    steps: int = 15  # of FISTA, for each estimate of the noise
    powers: int = 5  # of the power method, which goes on from the last iteration
    at_rest: float = 0.02  # a move, relative to the noise in the atoms that are in use


class Noise(NamedTuple):
    """What the other components leave: a `Smooth` one and white noise, or that alone."""

    model: Model
    variances: Tensor  # in the smooth component's basis, or one for each sample

    @staticmethod
    def of(model: Model, rest: Tensor, floor: Tensor, cutoff: Tensor | None = None) -> "Noise":
        """Beyond the frequency `cutoff`, or the drift's width, all counts as white."""
        if (drift := _drift(model)) is None:
            return Noise(model, spread(rms(rest) ** 2 + floor, rest))
        c, prior = drift.analyse(rest), drift.prior
        if cutoff is None and prior._cutoff is not None:
            cutoff = torch.full_like(floor, prior._cutoff)
        if cutoff is None:
            return Noise(model, prior._spectrum(c) + spread(floor, c))
        beyond = prior._frequencies(c) > spread(cutoff, c)
        white = spread(divide(norm(c * beyond) ** 2, beyond.flatten(1).sum(1).to(floor)), c)
        spectrum = prior._spectrum(torch.where(beyond, white.sqrt(), c)).maximum(white)
        return Noise(model, torch.where(beyond, white, spectrum) + spread(floor, c))

    @property
    def white(self) -> Tensor:
        return self.variances.flatten(1).amin(1)

    def whitened(self, x: Tensor, power: float = 1.0) -> Tensor:
        """Times the inverse covariance, or this `power` of it."""
        drift, scales = _drift(self.model), self.variances**-power
        return x * scales if drift is None else drift.basis(drift.analyse(x) * scales)

    def drift_in(self, rest: Tensor) -> Tensor:
        drift = _drift(self.model)
        assert drift is not None
        return drift.analyse(rest) * (1 - spread(self.white, rest) / self.variances) ** 2


class Memory(NamedTuple):
    reach: Tensor  # a safe step from the measurements back to the signal
    floor: Tensor  # the power of rounding errors
    direction: list[Tensor]  # of the power method
    cutoff: Tensor | None = None  # the drift's highest frequency
    variances: Tensor | None = None
    norms: list[Tensor] | None = None  # of each component's whitened atoms


class Whitened(Solver):
    """Each iteration estimates the spectrum of what the sparse components leave, and takes steps
    of FISTA on the misfit that is whitened by it. Thresholds fall with an atom's size, as in
    Candès, Wakin and Boyd, "Enhancing sparsity by reweighted l1 minimization".
    """

    _settings = Settings()
    _requires = (needs.linear_operator, needs.known_link, needs.monotone_link)
    _title, _default_iterations = "reweighted FISTA in coloured noise", 40

    def __init__(self, problem: Problem, level: float = LEVEL, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        self.level = level

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state, reach = super().start(data, init), safe_step(self._model, data)
        rounding = 10 * torch.finfo(reach.dtype).eps * rms(data.y.detach()) * reach
        direction = [hashed_signs(c).expand_as(c) for c in state.coefficients]
        return state._replace(memory=Memory(reach, rounding**2 + (rounding == 0), direction))

    def rest(self, c: list[Tensor], data: Data, reach: Tensor) -> Tensor:
        """What the components other than a smooth one leave of the completed signal."""
        parts = self._model.parts
        signals = [part.basis(x) for part, x in zip(parts, c, strict=True)]
        others = [x for part, x in zip(parts, signals, strict=True) if not part.gaussian]
        return completed(self._model, total(signals), data, reach) - sum(others)

    def step(self, state: State, data: Data, layer: int) -> State:
        settings = self._settings
        parts, old, found = self._model.parts, state.memory, state.coefficients
        rest = self.rest(found, data, old.reach).detach()
        noise = Noise.of(self._model, rest, old.floor.detach(), old.cutoff)
        with torch.no_grad():
            norms, length, direction = self._scales(noise, old.direction)
        steps = [spread(length, n) / n**2 for n in norms]
        level = self._level(layer)
        levels = [
            level / (1 + part.separable * self._sizes(part, c, old.cutoff) * n / level) * n * step
            for part, c, n, step in zip(parts, found, norms, steps, strict=True)
        ]
        ahead = found
        for index in range(settings.steps):
            rest = self.rest(ahead, data, old.reach)
            gradient = noise.whitened(rest)
            new = [
                noise.drift_in(rest)
                if p.gaussian
                else p.shrink(c + step * p.analyse(gradient), threshold)
                for p, c, step, threshold in zip(parts, ahead, steps, levels, strict=True)
            ]
            # With a momentum, a drift would run away wherever y does not hold it.
            pairs = zip(parts, new, found, strict=True)
            ahead = [x if p.gaussian else x + index / (index + 3) * (x - c) for p, x, c in pairs]
            found = new
        new_state = self.advance(state, found, data)
        moves = [(a - b) * n for a, b, n in zip(found, state.coefficients, norms, strict=True)]
        used = 1 + sum(
            (c != 0).flatten(1).sum(1) for p, c in zip(parts, found, strict=True) if not p.gaussian
        )
        moving = (joint_norm(moves) > settings.at_rest * used**0.5) | (layer < 2)
        memory = Memory(old.reach, old.floor, direction, old.cutoff, noise.variances, norms)
        return new_state._replace(gap=moving.to(new_state.gap), memory=memory)

    def _level(self, layer: int) -> float:
        return self.level

    def _sizes(self, part: Part, c: Tensor, cutoff: Tensor | None) -> Tensor:
        return c.abs()

    def _scales(
        self, noise: Noise, direction: list[Tensor]
    ) -> tuple[list[Tensor], Tensor, list[Tensor]]:
        """The norms of the whitened atoms, and the longest safe step for atoms of norm 1."""
        parts, signal = self._model.parts, self.problem.synthesise(direction)
        probe = noise.whitened(hashed_signs(signal, salt=1).expand_as(signal), 0.5)
        norms = [_typical(part, part.analyse(probe)) for part in parts]

        def scaled(x: Iterable[Tensor]) -> list[Tensor]:
            return [c / n * (not p.gaussian) for p, c, n in zip(parts, x, norms, strict=True)]

        def normal(x: list[Tensor]) -> list[Tensor]:
            return scaled(self.problem.analyse(noise.whitened(self.problem.synthesise(scaled(x)))))

        direction, gain = power_iteration(normal, direction, self._settings.powers)
        return norms, divide(joint_norm(direction), SAFETY * gain), direction

    def _repeats(self, state: State, layer: int) -> bool:
        return False

    def _get_phase(self, state: State, layer: int) -> Hashable:
        return layer < 2, layer + 1 == self.iterations, self._level(layer)

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        return self._model.confined(state.coefficients)

    def _squared_errors(self, state: State, data: Data) -> list[Tensor] | None:
        """The noise in each atom that is in use, and what Wiener's filter lets through."""
        model, memory = self._model, state.memory
        if memory.norms is None:
            return None
        noise, squared = Noise(model, memory.variances), []
        for part, c, n in zip(model.parts, state.coefficients, memory.norms, strict=True):
            if part.gaussian:
                passed = 1 - spread(noise.white, c) / noise.variances
                squared.append(noise.white * passed.flatten(1).sum(1))
            else:
                squared.append(norm(part.basis(hashed_signs(c) * (c != 0) / n)) ** 2)
        seen = (data.size() / torch.Size(self.problem.shape).numel()).clamp(max=1)
        return [x / seen**2 for x in squared]


def _drift(model: Model) -> Part | None:
    return next((part for part in model.parts if part.gaussian), None)


def _typical(part: Part, responses: Tensor) -> Tensor:
    """Their root mean square, for each filter if there are several."""
    squares = energy(responses).flatten(1 + isinstance(part.basis, bases.Filters)).mean(-1)
    return spread(or_one(squares).sqrt(), responses)
