"""Learn a `Monotone` link from mixtures of known atoms.

The abundances would follow any small change of the link, so taking turns would crawl. This is
variable projection: L-BFGS on the misfit that is left once they have, as in Golub and Pereyra, "The
differentiation of pseudo-inverses and nonlinear least squares problems whose variables separate".
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import energy
from torchdemix._learning.loop import Learner, Round
from torchdemix.solvers._engine import Model
from torchdemix.solvers._sparse.constrained import ActiveSet


class Settings(NamedTuple):
    """Of `ByVariableProjection`."""

    steps: int = 8  # of L-BFGS in a round
    gauss_newton: int = 4  # steps to the best abundances
    stiffness: float = 0.02  # on the third differences of the link's log slopes...
    tension: float = 0.01  # ...and on the first, beside the logarithm of the misfit
    at_rest: float = 2e-4  # a fall of that in a round


class ByVariableProjection(Learner):
    _settings = Settings()
    start_count, trial_rounds, rounds = 1, 0, 15

    @staticmethod
    def enough(model: Model) -> int:
        return max(200, 2**17 // model.measurements)

    def starts(self) -> Iterator[tuple[torch.optim.LBFGS, float]]:
        parameters, steps = self.unknowns.parameters, self._settings.steps
        options: Any = {"line_search_fn": "strong_wolfe", "tolerance_change": 1e-6}
        yield torch.optim.LBFGS(parameters, max_iter=steps, **options), math.inf

    def round(self, memory: tuple[torch.optim.LBFGS, float], index: int) -> Round:
        (optimizer, before), costs = memory, []

        def closure() -> Tensor:
            costs.append(self._cost())
            optimizer.zero_grad()
            costs[-1].backward()
            return costs[-1].detach()

        optimizer.step(closure)
        cost = min(float(cost.detach()) for cost in costs)
        return Round((optimizer, cost), cost, before - cost < self._settings.at_rest)

    def _cost(self) -> Tensor:
        """At the best abundances its gradient is the one for fixed abundances."""
        settings = self._settings
        problem, data, link = self.model.problem, self.data, self.unknowns.link
        assert link is not None
        with torch.no_grad():
            solver = ActiveSet(problem, tol=1e-3)
            shares = solver._run(data, None, settings.gauss_newton).state.coefficients
        misses = data.weighted(energy(link(problem.predict(shares)) - data.y))
        misfit = misses.sum() / energy(data.y).sum() + torch.finfo(misses.dtype).eps
        bends, stretches = (link.log_slopes.diff(order).square().sum() for order in (3, 1))
        return misfit.log() + (settings.stiffness * bends + settings.tension * stretches)
