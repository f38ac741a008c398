"""A user's thresholds: numbers or tensors, for all components or by name."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix._core.shapes import Shape
from torchdemix._core.tensors import as_float, cast, is_readable, spread
from torchdemix.problem import Problem

PerComponent = float | Tensor | Mapping[str, float | Tensor]


def per_component(name: str, value: PerComponent, problem: Problem) -> list[Any]:
    names = list(problem.components)
    if isinstance(value, Mapping) and set(value) != set(names):
        raise ValueError(f"{name} must have an entry for each of {names}, got {list(value)}")
    return [value[n] if isinstance(value, Mapping) else value for n in names]


def checked_numbers(name: str, value: PerComponent, problem: Problem) -> list[float]:
    values = list(map(float, per_component(name, value, problem)))
    if not all(0 <= v < math.inf for v in values):
        raise ValueError(f"{name} must be finite and at least 0, got {value}")
    return values


class Levels(nn.Module):
    """For a solver with a `threshold`. Tensors follow its device, and parameters are its own."""

    problem: Problem
    threshold: Any

    def _hold_threshold(self, threshold: PerComponent | None) -> None:
        if isinstance(threshold, Mapping):
            self.threshold = threshold
            for q, level in enumerate(per_component("threshold", threshold, self.problem)):
                self._hold(f"threshold_{q}", level)
        else:
            self._hold("threshold", threshold)
        for level, prior in zip(self._levels or (), self.problem.priors, strict=False):
            _check(level, prior.basis.in_shape)

    def _hold(self, name: str, level: Any) -> None:
        if getattr(level, "ndim", 0) or isinstance(level, list | tuple):
            level = as_float(level)
        if isinstance(level, Tensor) and not isinstance(level, nn.Parameter):
            self.register_buffer(name, level, persistent=False)
        else:
            setattr(self, name, level)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """A saved solver's description does not tell a parameter from another tensor."""
        for name in [n for n in self._non_persistent_buffers_set if prefix + n in state]:
            setattr(self, name, nn.Parameter(getattr(self, name).detach().clone()))
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def _levels(self) -> list[Any] | None:
        count = len(self.problem.components)
        if isinstance(self.threshold, Mapping):
            return [getattr(self, f"threshold_{q}") for q in range(count)]
        return None if self.threshold is None else [self.threshold] * count

    @property
    def _own_batches(self) -> list[Shape]:
        pairs = zip(self._levels or (), self.problem.priors, strict=False)
        shapes = (tuple(getattr(x, "shape", ())[: -len(p.basis.in_shape)]) for x, p in pairs)
        return [shape for shape in shapes if math.prod(shape) > 1]

    def _split_levels(self, like: list[Tensor]) -> tuple[list[Tensor], list[Tensor | None]]:
        """Each sample's mean threshold, and each coefficient's factor on that."""
        means: list[Tensor] = []
        factors: list[Tensor | None] = []
        for level, c in zip(self._levels or (), like, strict=True):
            if not isinstance(level, Tensor):
                means.append(c.real.new_full(c.shape[:1], float(level)))
                factors.append(None)
                continue
            rows = cast(level, c).clamp(min=0)  # training may take a parameter below zero
            rows = rows.reshape(-1, *(*[1] * c.ndim, *level.shape)[1 - c.ndim :])
            rows = rows.repeat(c.shape[0] // rows.shape[0], *[1] * (c.ndim - 1))
            means.append(rows.flatten(1).mean(1) + torch.finfo(rows.dtype).tiny ** 0.5)
            factors.append(rows / spread(means[-1], rows))
        return means, factors


def _check(level: Any, shape: Shape) -> None:
    if not isinstance(level, Tensor):
        usable = 0 <= float(level) < math.inf
    elif any(a not in (1, b) for a, b in zip(level.shape[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"threshold has shape {tuple(level.shape)}, which does not broadcast to coefficients "
            f"of shape {shape}. One for each sample has shape (batch{', 1' * len(shape)})"
        )
    else:
        is_trained = level.is_leaf and level.requires_grad  # and is then clamped at zero
        usable = not is_readable(level) or bool(
            (level.isfinite() & ((level >= 0) | is_trained)).all()
        )
    if not usable:
        raise ValueError(f"threshold must be finite and at least 0, got {level}")
