"""Learn a `Dictionary` under `NonNegative` or `Simplex`.

Any atoms that enclose the signals fit them, so the misfit cannot choose. In white noise the
likeliest are the smallest that do. Real materials vary, and there the purest signals say more.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.functional import normalize

from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, norm, total
from torchdemix._learning import vertices
from torchdemix._learning.loop import Learner, Round
from torchdemix._learning.vertices import Subspace
from torchdemix.solvers._demixing.methods import METHODS
from torchdemix.solvers._demixing.selection import select_method
from torchdemix.solvers._engine import Inputs, Model
from torchdemix.solvers._engine.completion import completed, is_complete, safe_step


class Settings(NamedTuple):
    """Of `ByVertices`."""

    filling: int = 60  # rounds in which a subspace fills in what was not measured
    # The factor by which an operator, a link or gaps may make white noise uneven:
    coloured: float = 4.0
    corner: float = 0.005  # the share of the signals whose mean is a first corner
    # Of the signals' spread: the first noise that is assumed, which halves in each round:
    blur: float = 0.02
    halvings: int = 6
    at_rest: float = 1e-3  # the relative change of the atoms in a round


class Memory(NamedTuple):
    signals: Tensor  # the learnt component's, as if they had been seen whole
    atoms: Any = None  # the last ones that were judged
    cost: float = math.inf


class ByVertices(Learner):
    _settings = Settings()
    start_count, trial_rounds, rounds = 41, 3, 60

    @staticmethod
    def enough(model: Model) -> int:
        return max(10_000, 250 * model.atoms)

    def starts(self) -> Iterator[Memory]:
        assert self.unknowns.component is not None
        self.q = self.unknowns.component
        self.part = self.model.parts[self.q]
        self.cone, self.step = self.part.constraint != "simplex", safe_step(self.model, self.data)
        signals = self._filled()
        self.space = self._space_of(signals)
        yield Memory(signals)
        space = Subspace.of(signals, self.part.size, cone=True)
        for start in range(3 if self.space.white else self.start_count - 1):
            # A dark material is a corner only among signals of one size.
            points = (normalize(signals) if start % 2 else signals) @ space.frame
            directions = self.normal(points[:1].expand(self.part.size, -1))
            self._set(vertices.extremes(points, directions, self._settings.corner) @ signals)
            yield Memory(signals)

    def _filled(self) -> Tensor:
        model, data = self.model, self.data
        x = model.problem.synthesise(model.zeros(data.y))
        ahead = x
        for index in range(0 if is_complete(model, data) else self._settings.filling):
            rows = completed(model, ahead, data, self.step).flatten(1)
            mean, frame, *_ = Subspace.of(rows, self.part.size, self.cone)
            new = ((rows - mean) @ frame @ frame.T + mean).view_as(x)
            x, ahead = new, new + index / (index + 3) * (new - x)
        return widest(completed(model, x, data, self.step).flatten(1))

    def _space_of(self, signals: Tensor) -> Subspace:
        colour = 1.0 if is_complete(self.model, self.data) else self._settings.coloured
        return Subspace.of(signals, self.part.size, self.cone, colour)

    def _set(self, atoms: Tensor) -> None:
        self.unknowns.set_atoms(atoms.T)

    def round(self, memory: Memory, index: int) -> Round:
        settings = self._settings
        model, data, signals = self.model, self.data, memory.signals
        before = cast(self.atoms, signals).T.clone()
        if len(model.parts) > 1 or not self.space.white:
            solve = METHODS[select_method(model, data.y)].solve
            found = list(solve(model, Inputs.of(data), {}).coefficients.values())
            parts = [part.basis(c) for part, c in zip(model.parts, found, strict=True)]
            rest = completed(model, total(parts), data, self.step) - total(parts)
        if len(model.parts) > 1:
            signals = widest((rest + parts[self.q]).flatten(1))
            self.space = self._space_of(signals)

        if (space := self.space).white:
            blur = settings.blur * 0.5**index * (signals - space.mean).std()
            noise = space.noise.maximum(blur)
            atoms, cost = vertices.likeliest(signals, before, space, noise, self.cone)
            sharp = bool(blur < space.noise) or index >= settings.halvings
        else:
            weights = vertices.purest(widest(found[self.q]))
            atoms = weights @ (normalize(signals) if self.cone else signals)
            # Two versions of a common material fit about as well as it and a rare one.
            cost, sharp = float(norm(rest).mean() / vertices.distinctness(before).sqrt()), True
            drifting = cost > memory.cost  # inwards, as means do
            if drifting and index >= self.trial_rounds:
                self._set(memory.atoms)
                return Round(memory, memory.cost, True)
        self._set(atoms)
        change = (self.atoms.T - before).norm() / before.norm()
        return Round(Memory(signals, before, cost), cost, bool(sharp and change < settings.at_rest))
