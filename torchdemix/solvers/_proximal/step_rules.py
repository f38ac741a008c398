"""Whether a move is accepted, and how long the next step is.

With a fixed step a rule is not `automatic`, and accepts every move.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, norm
from torchdemix.solvers._engine import Solver, State
from torchdemix.solvers._proximal.moves import Memory, Trial


class Settings(NamedTuple):
    """Of the step rules."""

    step_range: int = 16  # the factor by which the automatic step may change in one iteration
    step_growth: float = 1.25  # in an iteration, where the curvature allows it
    stable: int = 2  # a step of more inverse curvatures than this raises the loss
    max_rejections: int = 10  # each restarts the momentum, so after these the step stops growing


SETTINGS = Settings()


class Verdict(NamedTuple):
    accept: Tensor | None  # None for all
    gap: Tensor
    memory: Memory


class BarzilaiBorwein:
    """For projections. The step is the inverse curvature along the last move (Barzilai and
    Borwein, "Two-point step size gradient methods"). That move is as sparse as the iterates, so
    the step fits the small curvature on the support, at no extra transform. A move that raises
    the loss is rejected, and the step halved.
    """

    has_momentum = False
    ends_at_a_fit = True  # the iterates are feasible, so one that fits y is a solution

    def __init__(self, automatic: bool) -> None:
        self.automatic = automatic

    def review(self, state: State, trial: Trial, infeasible: Tensor | None) -> Verdict:
        """An `infeasible` start may beat every point in the priors' sets, and must be left."""
        if not self.automatic:
            return Verdict(None, trial.gap, state.memory)
        rise = trial.rise()
        accept = rise <= 0 if infeasible is None else (rise <= 0) | (infeasible & rise.isfinite())
        reach = SETTINGS.step_range
        secant = trial.secant.clamp(trial.step / reach, trial.step * reach)
        step = torch.where(accept, secant, torch.minimum(secant, trial.step / 2))
        return Verdict(accept, trial.gap, state.memory._replace(step=step))


class Nesterov:
    """For convex constraints and shrinkage. The step grows while the curvature along each move
    allows it, and a move that was far too long is rejected. The momentum restarts when it points
    uphill (O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes").

    Args:
        solver: Whose step it is.
        momentum: The weight that it rises to, with no restart. None is adaptive.
    """

    ends_at_a_fit = False

    def __init__(self, solver: Solver, momentum: float | None) -> None:
        self.automatic, self.momentum = solver.step_size is None, momentum
        self.has_momentum = self.automatic if momentum is None else momentum > 0
        # Only under a linear link does the curvature stay what the rejections showed it to be.
        self.learnable = solver.learnable
        self.limited = solver._model.likelihood.identity and not solver.learnable

    def weight(self, memory: Memory) -> Tensor:
        return (memory.streak / (memory.streak + 3)).clamp(max=self.momentum or 1.0)

    def review(self, state: State, trial: Trial, infeasible: Tensor | None) -> Verdict:
        memory, accept, step, gap = state.memory, None, trial.step, trial.gap
        streak, rejections = memory.streak + 1, memory.rejections
        if self.automatic:
            secant = trial.secant.clamp(min=step / SETTINGS.step_range)
            accept = (step <= SETTINGS.stable * secant) & trial.output.flatten(1).sum(1).isfinite()
            rejections = rejections + ~accept if self.limited else rejections
            grows = rejections < SETTINGS.max_rejections
            step = torch.where(grows, SETTINGS.step_growth * step, step).minimum(secant)
        if self.has_momentum:  # it may land on a target that is still moving
            now = trial.output.detach()
            drift = divide(norm(now - state.output.detach()), norm(now)).nan_to_num(1.0)
            gap = torch.maximum(gap, drift)
        if self.has_momentum and self.momentum is None:
            with torch.no_grad():
                downhill = trial.alignment() > 0
            stays = accept is None or not memory.backtracks or self.learnable
            streak = streak * (downhill if stays else downhill & accept)  # type: ignore[operator]
        memory = memory._replace(step=step, streak=streak, rejections=rejections)
        return Verdict(accept, gap, memory)
