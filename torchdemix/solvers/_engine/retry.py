"""Solve some samples of a batch again, and put their new answers among the old ones."""

from collections.abc import Callable

from torch import Tensor

from torchdemix._core.tensors import rows_of, select, with_rows
from torchdemix.result import Result
from torchdemix.solvers._engine.inputs import Inputs
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.reporting import alike
from torchdemix.solvers._linalg import padded_rows, subset_size


def select_results(condition: Tensor, new: Result, old: Result) -> Result:
    """Return `new` for the samples where `condition` holds, and `old` for the others."""
    if not condition.any():
        return old
    old, new = alike([old, new])
    return select(condition, new, old)


def retry_samples(
    model: Model,
    inputs: Inputs,
    retry_mask: Tensor,
    solve: Callable[[Inputs, Result], Result],
    result: Result,
    invalid: bool = False,
) -> Result:
    """Return `result` with `solve(inputs, result)` in place of the samples in `retry_mask`, which
    alone are worked on. Those whose y is not finite are skipped, unless `invalid` is True.
    """
    retry_mask = retry_mask if invalid else retry_mask & inputs.valid
    if not (count := subset_size(retry_mask, model.entries)):
        return result
    if count == len(retry_mask):
        return solve(inputs, result)
    if model.samples is not None:
        return select_results(retry_mask, solve(inputs, result), result)
    rows = padded_rows(retry_mask, count)
    new = solve(Inputs(*rows_of(inputs[:3], rows), (len(rows),)), rows_of(result, rows))
    old, new = alike([result, new])
    return with_rows(old, rows, new)
