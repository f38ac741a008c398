"""Run a solver on prepared inputs, and choose between two results."""

from torch import Tensor

from torchdemix.result import Result, Status
from torchdemix.solvers._engine import Inputs, Model, Options, Solver
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.retry import select_results

CLEARLY_BETTER, BETTER, AS_GOOD = 0.3, 0.7, 1.5  # factors on a residual, which may hold noise


def run_solver(
    solver_class: type[Solver], model: Model, inputs: Inputs, options: Options
) -> Result:
    return run_instance(solver_class(model.problem, **options), inputs)


def run_instance(solver: Solver, inputs: Inputs) -> Result:
    return solver._solve(inputs, solver.iterations, solver.callback)


def is_supported(model: Model, solver_class: type[Solver]) -> bool:
    return needs.meets(model, solver_class._requires)


def get_coefficients(model: Model, result: Result) -> list[Tensor]:
    pairs = zip(model.parts, result.coefficients.values(), strict=True)
    return [part.prior._restore(c.detach()) for part, c in pairs]


def keep_better_fit(factor: Tensor | float, new: Result, old: Result) -> Result:
    is_better = (old.status == Status.DIVERGED) | (new.residual < factor * old.residual)
    return select_results(is_better, new, old)
