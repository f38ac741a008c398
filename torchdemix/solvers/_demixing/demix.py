from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Unpack

from torch import Tensor

from torchdemix._core.constants import on_device
from torchdemix._core.precision import has_float64
from torchdemix._core.tensors import as_float, is_readable, map_tensors
from torchdemix._likelihood import scoring
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._demixing import fast_pursuit
from torchdemix.solvers._demixing.dominant import refit_beside_dominant_atoms
from torchdemix.solvers._demixing.errors import estimate_errors
from torchdemix.solvers._demixing.methods import METHODS
from torchdemix.solvers._demixing.selection import select_method
from torchdemix.solvers._demixing.warnings import alarms_of, doubts, on_host
from torchdemix.solvers._engine import TOL, Given, Inputs, Model, Options, checked, matrix, prepare
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.blocks import in_blocks
from torchdemix.solvers._engine.call import one_call
from torchdemix.solvers._engine.inputs import without_blind_measurements
from torchdemix.solvers._engine.options import is_fixed_depth, without_defaults
from torchdemix.solvers._engine.regressors import solve_preconditioned
from torchdemix.solvers._engine.reporting import (
    has_failures,
    named,
    warn,
    warn_of_failures,
    with_leading,
)
from torchdemix.solvers._engine.retry import retry_samples
from torchdemix.solvers._engine.reweighting import reweighted
from torchdemix.solvers._engine.widening import restore_precision, widen_extreme_inputs
from torchdemix.solvers._evidence.deviations import check_deviations, standard_deviations

# The options of a second solve. It would not repay compiling.
FALLBACK_OPTIONS: Options = {
    "step": None,
    "callback": None,
    "backward": "unrolled",
    "compile": False,
}


def demix(
    problem: Problem,
    y: Tensor,
    *,
    init: Mapping[str, Tensor] | None = None,
    mask: Tensor | None = None,
    std: bool = False,
    **options: Unpack[Options],
) -> Result:
    """Recover the components with the best solver for this problem. Nothing needs tuning.

    `select_solver` names the method. Samples whose result is in doubt get one fallback.
    `Result.error` and `Result.component_errors` say how far to trust the result, and a warning
    tells of failures.

    Args:
        problem: The model.
        y: Measurements with any leading dimensions, as a tensor or a NumPy array.
        init: Coefficients to start from, by component name.
        mask: True where `y` was observed.
        std: Fill `Result.std`, from the joint posterior of all components. That needs a real
            problem whose matrix fits in memory; otherwise an error says what is in the way.
        **options: Of `Solver`, such as `tol`, `iterations`, `history` and `progress`. With `tol=0`
            or `learnable=True` only the first solver runs, at fixed depth.

    Examples:
        >>> spikes, waves = priors.Sparse(bases.Identity(64)), priors.Sparse(bases.DCT(64))
        >>> y = 5 * torch.eye(64)[20] + bases.DCT(64)(torch.eye(64)[3])
        >>> result = tdx.demix(tdx.Problem({"spikes": spikes, "waves": waves}), y)
        >>> result.components["spikes"][19:22].abs().round(decimals=2)
        tensor([0., 5., 0.])
    """
    needs.check(problem, "demix", ())
    model, options = Model(problem), without_defaults(options)
    given = checked(model, y, init, mask)
    if _needs_the_host(model, like := given.y, options):
        y, init, mask = map_tensors(Tensor.cpu, (y, None if init is None else dict(init), mask))
        result = demix(on_device(problem, "cpu"), y, init=init, mask=mask, std=std, **options)
        return map_tensors(lambda x: x.to(like.device), result)
    given = widen_extreme_inputs(model, given, is_fixed_depth(options))
    if not is_fixed_depth(options) and is_readable(given.y):
        model.operator._refresh()
        given = without_blind_measurements(model, given)
    if std:
        check_deviations(model, as_float(given.y[:0]))
    graph, alarms, causes = options.get("graph"), [], set[str]()

    def solve(block: Given) -> Result:
        result, alarm, faults = _with_alarms(model, block, options)
        alarms.append(alarm)
        causes.update(faults)
        if std:
            result = replace(result, std=standard_deviations(model, prepare(model, block), result))
        return result

    divisible = not (options.get("learnable") or options.get("callback"))
    title = "demix" if options.get("progress") else None
    with one_call(problem, given.y, graph, options.get("compile", False)):
        result = in_blocks(model, given, solve, divisible=divisible, title=title)
    if any(alarms):
        summary = on_host(result)
        warn_of_failures(summary, "demix", options.get("step"))
        for doubt in () if is_fixed_depth(options) else doubts(summary, causes):
            warn(f"demix: {doubt}", stacklevel=2)
    if given.y.dtype != like.dtype:
        result = restore_precision(result, like)
    return with_leading(result, given.leading)


def _needs_the_host(model: Model, y: Tensor, options: Options) -> bool:
    """Devices without float64 also lack complex kernels, and would round a small exact solve."""
    if has_float64(y.device) or is_fixed_depth(options) or model.tracked:
        return False
    is_complex = y.is_complex() or not matrix.of_one_kind(model, y)
    return is_complex or (model.linear and matrix.fits_in_memory(model))


def _with_alarms(model: Model, given: Given, options: Options) -> tuple[Result, bool, list[str]]:
    """The result, whether it may call for a warning, and what y shows to be wrong in the model."""
    inputs, is_fixed = prepare(model, given), is_fixed_depth(options) or not is_readable(given.y)

    def solve(problem: Problem, inputs: Inputs) -> Result:
        variant = model if problem is model.problem else Model(problem)
        if is_fixed:
            return METHODS[select_method(variant, inputs.data.y, iterative=True)].solve(
                variant, inputs, options
            )
        return _solve_and_estimate(variant, options, inputs)

    if scoring.is_needed(model.likelihood, learnt=False):
        result = reweighted(model, inputs, solve, None if is_fixed else options.get("tol", TOL))
    elif not is_fixed and fast_pursuit.supports_inputs(model, inputs, options):
        result, is_settled = fast_pursuit.solve_batch(model, inputs, options)
        if is_settled is None:
            return result, False, []
        result = retry_samples(
            model, inputs, ~is_settled, lambda x, _: solve(model.problem, x), result, invalid=True
        )
    else:
        result = solve(model.problem, inputs)
    if is_fixed or not is_readable(result.error):
        return result, has_failures(result, is_fixed_depth(options)), []
    return result, *alarms_of(model, inputs.data, result)


def _solve_and_estimate(model: Model, options: Options, inputs: Inputs) -> Result:
    """Select a method, solve, fall back, refit, and estimate the errors."""

    def solve_with_fallback(model: Model, inputs: Inputs, options: Options = options) -> Result:
        name = select_method(model, inputs.data.y)
        solve, fallback = METHODS[name]
        result = first = solve(model, inputs, options)
        if fallback is not None:
            result = fallback(model, inputs, options | FALLBACK_OPTIONS, result)
        later = [x for x in result.method.split(", ") if x not in first.method.split(", ")]
        return replace(result, method=named(name, *later))

    def solve_again(inputs: Inputs) -> Result:
        return solve_preconditioned(
            model, inputs, partial(solve_with_fallback, options=options | FALLBACK_OPTIONS)
        )

    result = solve_preconditioned(model, inputs, solve_with_fallback)
    result = refit_beside_dominant_atoms(model, inputs, result, solve_again)
    return estimate_errors(model, inputs, options, result)
