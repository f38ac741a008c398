"""The outer loop of `learn`: a few rounds from each start, and then more from the best."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._learning.unknowns import Unknowns
from torchdemix.solvers._engine import Data, Model, Solver
from torchdemix.solvers._engine.reporting import progress_bar
from torchdemix.solvers._graphs import graph_scope


class Round(NamedTuple):
    memory: Any
    cost: float  # by which starts are compared
    settled: bool


class Learner:
    """It keeps what it has learnt in the model's own parameters.

    Attributes:
        start_count: The most that `starts` yields.
        trial_rounds: For each of them.
        rounds: The most in all, for the best.
    """

    start_count, trial_rounds, rounds = 1, 0, 0

    def __init__(self, model: Model, data: Data, source: torch.Generator) -> None:
        self.model, self.data, self.source, self.unknowns = model, data, source, Unknowns.of(model)

    @property
    def atoms(self) -> Tensor:
        """The learnt ones, as they are used."""
        return self.model.parts[self.unknowns.component or 0].basis.atoms  # type: ignore[return-value]

    @staticmethod
    def enough(model: Model) -> int:
        """Signals, beyond which more would take time and teach little."""
        return max(2000, 250 * model.atoms)

    def starts(self) -> Iterator[Any]:
        """Sets the parameters for each, beginning with the user's, and yields its memory."""
        raise NotImplementedError

    def round(self, memory: Any, index: int) -> Round:
        """Infer the coefficients, update the parameters, and estimate the noise."""
        raise NotImplementedError

    def solver_for(self, memory: Any, progress: bool) -> Solver | None:
        """One for the learnt problem, if it knows better than `demix` would."""
        return None

    def normal(self, like: Tensor) -> Tensor:
        """Drawn on the CPU, so that a seed means the same on every device."""
        drawn = torch.randn(like.shape, dtype=like.dtype, generator=self.source, device="cpu")
        return drawn.to(like.device)

    def some(self, count: int, among: int) -> Tensor:
        order = torch.randperm(max(count, among), generator=self.source, device="cpu")
        return (order[:count] % among).to(self.data.y.device)


def fit(learner: Learner, progress: bool) -> Round:
    """Returns the last round."""
    trial = learner.trial_rounds
    last = Round(None, math.nan, False)
    values = learner.unknowns.values()
    total = (learner.start_count - 1) * trial + learner.rounds
    # Fitting a link changes its Python attributes, which a graph would freeze.
    graph, y = None if learner.unknowns.link is None else False, learner.data.y
    with (
        progress_bar("learn" if progress else None, total) as advance,
        graph_scope(graph, y, len(y) * learner.model.atoms),
    ):
        for memory in learner.starts():
            tried = Round(memory, math.inf, False)
            for index in range(trial):
                tried = learner.round(tried.memory, index)
                advance(1)
            if tried.cost < last.cost or math.isnan(last.cost):
                last, values = tried, learner.unknowns.values()
        learner.unknowns.restore(values)
        for index in range(trial, learner.rounds):
            if (last := learner.round(last.memory, index)).settled:
                break
            advance(1)
    return last
