"""An offset or a pedestal may dwarf the rest of a signal. Every tolerance is relative to y, and a
sparse prior expects its non-zeros to be of one order, so the rest would pass for rounding.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.tensors import cast, divide, inner, norm, spread
from torchdemix.result import Result, Status
from torchdemix.solvers._engine import Data, Inputs, Model, matrix
from torchdemix.solvers._engine.reporting import replace_coefficients, with_error
from torchdemix.solvers._engine.retry import retry_samples, select_results

MOST = 8  # dominant atoms
GAP = 100.0  # between them and the rest
LEFT = 10.0  # times the rest: so much of them stays in y, and with it in the support
ROUNDING = 30  # units in the last place, of a residual that can hide nothing


def refit_beside_dominant_atoms(
    model: Model, inputs: Inputs, result: Result, solve: Callable[[Inputs], Result]
) -> Result:
    """Where a few atoms dominate `result`, `solve` again with most of them taken out of y."""
    is_linear = model.linear and model.likelihood.identity and not model.likelihood.counts
    if not (is_linear and all(part.has("sparse") for part in model.parts)):
        return result
    retry_mask = _is_dominated(model, inputs.data, result)
    return retry_samples(model, inputs, retry_mask, partial(_solve_remainder, model, solve), result)


def find_gap(magnitudes: Tensor, limit: int = MOST + 1) -> Tensor:
    """Return `(batch, 1)`: the magnitude above the first gap among the `limit` largest, or 0."""
    top = magnitudes.topk(min(MOST + 1, limit, magnitudes.shape[1])).values
    return pad(top[:, :-1] * (top[:, :-1] > GAP * top[:, 1:]), (0, 1)).amax(1, keepdim=True)


def is_rounding(residual: Tensor) -> Tensor:
    """Return a mask of the relative residuals that are too small to hide anything."""
    return residual <= ROUNDING * torch.finfo(residual.dtype).eps


@torch.no_grad()
def _dominant(model: Model, y: Tensor, result: Result) -> Tensor:
    """The coefficients above the first gap, or zeros."""
    rows = matrix.joined(list(result.coefficients.values()))
    sizes = rows.abs()
    if matrix.is_stored(model) and matrix.fits_in_memory(model) and matrix.of_one_kind(model, y):
        sizes = sizes / cast(matrix.columns_of(model, y).scales, sizes)
    # With all of its k in use, a signal has no rest to lose.
    least = find_gap(sizes, model.limit)
    return rows * ((sizes >= least) & (least > 0))


@torch.no_grad()
def _is_dominated(model: Model, data: Data, result: Result) -> Tensor:
    residual = result.residual
    close = (residual < 1 / GAP / 3) & ~is_rounding(residual)
    if not close.any():
        return close
    rows = _dominant(model, data.y, result)
    if not (close := close & rows.any(1)).any():
        return close
    output = model.problem.predict(matrix.by_part(model, rows))
    return close & (data.misfit(output) < 1 / GAP)


def _solve_remainder(
    model: Model, solve: Callable[[Inputs], Result], inputs: Inputs, result: Result
) -> Result:
    data, rows = inputs.data, _dominant(model, inputs.data.y, result)
    output = data.observed(model.problem.predict(matrix.by_part(model, rows)))
    with torch.no_grad():  # the first answer has their size only to within its tolerance
        best = divide(inner(output, data.y), inner(output, output))
        share = best - LEFT * data.misfit(spread(best, output) * output)
    remainder = data._replace(y=data.y - spread(share, output) * output)
    found = solve(inputs._replace(data=remainder, init=None))
    taken = matrix.by_part(model, share[:, None] * rows)
    new = replace_coefficients(
        model, data, found, list(map(torch.add, taken, found.coefficients.values()))
    )
    error = found.error * divide(norm(found.signal), norm(new.signal)).detach()
    new = with_error(new, error + torch.finfo(error.dtype).eps)
    return select_results(new.status != Status.DIVERGED, new, result)
