import math
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, norm, rms, spread, total
from torchdemix._kernels import ops
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Options, State, parts_at
from torchdemix.solvers._proximal.descent import Descent
from torchdemix.solvers._proximal.levels import Levels, PerComponent
from torchdemix.solvers._proximal.moves import Proposal
from torchdemix.solvers._proximal.step_rules import Nesterov


class Settings(NamedTuple):
    """Of `Shrinking`."""

    decay: float = 0.8  # of the threshold in each iteration, from half the largest gradient
    # The minimax threshold is about this times sqrt(log(atoms / m)), in the gradient's rms.
    minimax: float = 1.13
    # Below 1, no solution would have a smaller gradient off its support than on it.
    least_multiple: float = 1.3


class Shrinking(Levels, Descent):
    """Descent with each prior's shrinkage after each step."""

    _settings = Settings()
    momentum: float | None = None
    _starts_with_a_step, _extends = True, False

    def __init__(
        self,
        problem: Problem,
        *,
        threshold: PerComponent | None = None,
        decay: float | None = None,
        momentum: float | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(problem, **options)
        for name, value in (("decay", decay), ("momentum", momentum)):
            if value is not None and not 0 <= value < 1:
                raise ValueError(f"{name} must be at least 0 and below 1, got {value}")
        self.decay, self.momentum = decay, momentum
        self._hold_threshold(threshold)
        self.thresholds = self.schedule([part.shrinks for part in self._model.parts])

    @property
    def _may_be_coherent(self) -> bool:
        model = self._model
        if self.learnable and (not self._safeguarded or (model.mixing and model.orthonormal_bases)):
            return False
        return not model.unit_gain

    @property
    def _multiple(self) -> float:
        settings = self._settings
        undersampling = max(1.0, self._model.atoms / self._model.measurements)
        return max(settings.least_multiple, settings.minimax * math.log(undersampling) ** 0.5)

    @property
    def _rule(self) -> Nesterov:
        return Nesterov(self, self.momentum)

    @property
    def _decay(self) -> float:
        if self.decay is not None:
            return self.decay
        plain = self.step_size is not None or (self._steered and not self._stops_early)
        return 0.0 if plain else self._settings.decay

    @property
    def _steered(self) -> bool:
        """Whether a threshold is a tensor, which has to act within a few layers. Saved networks
        took a single plain number in a tensor for that number.
        """
        tensors = [x for x in self._levels or () if isinstance(x, Tensor)]
        return any(x.numel() > 1 or x.requires_grad or not self.learnable for x in tensors)

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, init)
        if self._levels is None and self._may_be_coherent:
            white = data.observed(hashed_signs(state.output).expand_as(state.output))
            gains = [divide(rms(g), norm(white)) for g in self._gradient(state, white)]
            state = state._replace(memory=state.memory._replace(gains=torch.stack(gains, 1)))
        if self.step_size is not None and not self._decay:
            return state
        error = self._error(state.output, data, 0)
        gradient = self._gradient(state, error)
        step = self._first_step(error, gradient, data)
        peaks = torch.stack([part.flatten(1).abs().amax(1) for part in gradient], 1)
        if self._levels is not None:  # keep their ratios on the way down, unless one is zero
            levels = torch.stack(self._split_levels(gradient)[0], 1)
            used = levels > 2 * torch.finfo(levels.dtype).tiny ** 0.5
            kept = divide(peaks, levels * used).amax(1, keepdim=True) * levels
            peaks = torch.where(used.all(1, keepdim=True), kept, peaks * used)
        layer = torch.zeros_like(step) if self._decay else None
        return state._replace(memory=state.memory._replace(step=step, bound=peaks / 2, layer=layer))

    def step(self, state: State, data: Data, layer: int) -> State:
        ahead = self._extrapolate(state)
        error = self._error(ahead.output, data, layer)
        gradient = self._gradient(ahead, error)
        thresholds, factors, falling = self._thresholds(state, error, gradient)
        if self._can_fuse(error, data) and self._is_plain_shrinkage(gradient, factors):
            step = state.memory.step
            rows = zip(thresholds, ahead.coefficients, gradient, state.coefficients, strict=True)
            results = [ops.soft_threshold_step(step, step * level, *row) for level, *row in rows]
            shrunk, sums = [x for x, _ in results], total([x for _, x in results])
            proposal = Proposal(ahead, error, step, [], [])
        else:
            proposal, sums = self._descend(state, error, gradient, data, layer, ahead), None
            shrunk = self._shrink(proposal, thresholds, factors, layer)
        new = self._settle(state, proposal, shrunk, data, layer, sums)
        if falling is None:
            return new
        # Nothing has moved, perhaps only because the threshold is still too high.
        gap = torch.where(falling & (new.gap == 0), new.residual, new.gap)
        return new._replace(gap=gap, memory=new.memory._replace(layer=state.memory.layer + 1))

    def _is_plain_shrinkage(self, gradient: list[Tensor], factors: list[Tensor | None]) -> bool:
        """Return True if all coefficients are real and soft-thresholded at one level a sample."""
        parts = self._model.parts
        is_soft = all(
            p.separable and p.prior.shrinkage == "soft" and not p.nonnegative for p in parts
        )
        return (
            is_soft and all(x is None for x in factors) and not any(map(torch.is_complex, gradient))
        )

    def _shrink(
        self, proposal: Proposal, thresholds: list[Tensor], factors: list[Tensor | None], layer: int
    ) -> list[Tensor]:
        levels = [step * level for step, level in zip(proposal.steps, thresholds, strict=True)]
        parts, levels = parts_at(self.problem, layer), self.thresholds.scale(levels, layer)
        rows = zip(parts, proposal.coefficients, levels, factors, strict=True)
        return [
            part.shrink(x, spread(level, x) if factor is None else spread(level, x) * factor)
            for part, x, level, factor in rows
        ]

    def _thresholds(
        self, state: State, error: Tensor, gradient: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor | None], Tensor | None]:
        """For each component, with its coefficients' factors; and whether one is still falling."""
        factors: list[Tensor | None] = [None] * len(gradient)
        falling = None
        if self._levels is None:
            sizes = [rms(part) for part in gradient]
            if state.memory.gains is not None:
                # Coherent atoms all answer to the signal, so their rms would keep every one out.
                white = (state.memory.gains * norm(error)[:, None]).unbind(1)
                sizes = list(map(torch.minimum, sizes, white))
            thresholds = [self._multiple * size for size in sizes]
        else:
            thresholds, factors = self._split_levels(gradient)
        if self._decay:
            ceilings = state.memory.bound * self._decay ** state.memory.layer[:, None]
            falling = (ceilings > torch.stack(thresholds, 1)).any(1)
            thresholds = list(map(torch.maximum, thresholds, ceilings.unbind(1)))
        return thresholds, factors, falling
