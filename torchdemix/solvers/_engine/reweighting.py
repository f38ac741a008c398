"""Any noise, and a link of limited domain, as a sequence of weighted least squares."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch

from torchdemix._likelihood import scoring
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine.inputs import Inputs
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.reporting import named
from torchdemix.solvers._engine.retry import retry_samples
from torchdemix.solvers._engine.state import Data


def reweighted(
    model: Model,
    inputs: Inputs,
    solve: Callable[[Problem, Inputs], Result],
    tol: float | None,
    turns: int = 12,
    settled: float = 0.01,
) -> Result:
    """Solve the weighted least squares of `scoring` in turn, until the predictions move by `tol` or
    by a `settled` share of the residual. Without `tol` it takes half the turns, and reads nothing.
    """
    likelihood, operator = model.likelihood, model.operator
    working = scoring.working_problem(model.problem, likelihood)
    link = working.link if likelihood.known else torch.positive

    def turn(index: int, inputs: Inputs, old: Result | None = None) -> Result:
        u = None if old is None else operator(old.signal)
        data, held = scoring.working_data(likelihood, inputs.data, u, index)
        # At first message passing may weigh the true noise itself.
        problem = working if index or scoring.undoes_link(likelihood) else model.problem
        new, go_on = solve(problem, inputs._replace(data=data)), partial(turn, index + 1)
        if index + 1 == (turns // 2 if tol is None else turns):
            return new
        if u is None or tol is None:
            return go_on(inputs, new)
        moved = Data(link(u).detach()).misfit(link(operator(new.signal)).detach())
        going = held | (moved > (settled * new.residual).clamp(min=tol))
        return retry_samples(model, inputs, going, go_on, new)

    result = turn(0, inputs)
    residual = likelihood.misfit(operator(result.signal), inputs.data)
    method = named(result.method, "reweighted least squares")
    return replace(result, residual=residual.masked_fill(~inputs.valid, torch.nan), method=method)
