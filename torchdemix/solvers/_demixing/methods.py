"""The methods that `select_solver` names. Each runs on a whole batch, and may have one fallback,
which solves again for the samples whose result is in doubt.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch

from torchdemix import operators
from torchdemix._core.tensors import divide, norm
from torchdemix.result import Result
from torchdemix.solvers._demixing import broad_peaks, errors
from torchdemix.solvers._demixing.errors import DOUBTFUL, FAILED, UNEXPLAINED
from torchdemix.solvers._demixing.running import (
    AS_GOOD,
    BETTER,
    get_coefficients,
    is_supported,
    keep_better_fit,
    run_instance,
    run_solver,
)
from torchdemix.solvers._demixing.selection import (
    fits_marginal_likelihood,
    has_peaks_on_drift,
    select_method,
)
from torchdemix.solvers._demixing.sparse_methods import (
    retry_after_greedy,
    retry_after_pursuit,
    retry_by_thresholding,
    retry_from_equal_sizes,
    run_amp,
    run_greedy,
    run_pursuit,
    run_shift_search,
    run_support_search,
)
from torchdemix.solvers._engine import Inputs, Model, Options
from torchdemix.solvers._engine.reporting import with_error
from torchdemix.solvers._engine.retry import retry_samples, select_results
from torchdemix.solvers._evidence.search import Evidence
from torchdemix.solvers._low_rank.robust_pca import RobustPCA
from torchdemix.solvers._message_passing.amp import AMP
from torchdemix.solvers._message_passing.phase_start import phaseless_start
from torchdemix.solvers._message_passing.vamp import VAMP
from torchdemix.solvers._proximal.admm import ADMM
from torchdemix.solvers._proximal.baseline import Baseline, BoldBaseline
from torchdemix.solvers._proximal.dst import DST
from torchdemix.solvers._proximal.nonlinear_iht import NonlinearIHT
from torchdemix.solvers._proximal.one_shot import OneShot
from torchdemix.solvers._proximal.quasi_linear import QuasiLinearIST
from torchdemix.solvers._proximal.spin import SPIN
from torchdemix.solvers._proximal.whitened import Whitened
from torchdemix.solvers._sparse import phase
from torchdemix.solvers._sparse.constrained import ActiveSet

Solve = Callable[[Model, Inputs, Options], Result]
Fallback = Callable[[Model, Inputs, Options, Result], Result]


class Method(NamedTuple):
    solve: Solve
    fallback: Fallback | None = None


# Mixtures


def _run_marginal_likelihood(model: Model, inputs: Inputs, options: Options) -> Result:
    """An even link leaves the start's sign open, which matters to atoms with positive weights."""
    solver = Evidence(model.problem, inputs.data.y, **options)
    result = run_instance(solver, inputs)
    if not (inputs.init and model.likelihood.even and solver.dictionary.nonnegative.any()):
        return result
    return keep_better_fit(
        1.0, run_instance(solver, inputs._replace(init=[-c for c in inputs.init])), result
    )


def _retry_as_dense(model: Model, inputs: Inputs, options: Options, result: Result) -> Result:
    """The iterative method takes the signals that are too dense for the marginal likelihood."""
    name = select_method(model, inputs.data.y, iterative=True)

    def solve(inputs: Inputs, old: Result) -> Result:
        new = replace(METHODS[name].solve(model, inputs, options), method=name)
        error = errors.bound_error(model, inputs, options, new).fmax(new.residual)
        is_surer = error < old.error.maximum(old.residual)
        # Two results that differ, and of which neither gave up, leave the signal in doubt.
        distance = divide(norm(new.signal - old.signal), norm(new.signal)).detach()
        error = error.maximum(distance.minimum(old.error) * old.converged)
        return select_results(is_surer, replace(new, error=error), old)

    is_unexplained = (result.residual > UNEXPLAINED) & (not model.likelihood.staircase)
    is_doubtful = ~result.converged | is_unexplained | (result.error > FAILED)
    return retry_samples(model, inputs, is_doubtful, solve, result)


def _retry_from_low_thresholds(
    model: Model, inputs: Inputs, options: Options, result: Result
) -> Result:
    def solve(inputs: Inputs, old: Result) -> Result:
        new = replace(run_solver(BoldBaseline, model, inputs, options), method="low thresholds")
        is_clear = broad_peaks.has_clear_peaks(model, inputs.data, new)
        return keep_better_fit(torch.where(is_clear, AS_GOOD, 0.5), new, old)

    if not has_peaks_on_drift(model):
        return result
    is_doubtful = broad_peaks.may_miss_peaks(model, inputs.data, result)
    return retry_samples(
        model, inputs, is_doubtful & ~errors.is_exact(result, options), solve, result
    )


# Links that are not monotone


def _run_phase_retrieval(model: Model, inputs: Inputs, options: Options) -> Result:
    """`NonlinearIHT` from the best of many starts, each grown from one likely atom."""
    solver = NonlinearIHT(phase.with_resolvable_k(model), **options)
    if inputs.init is not None:
        return run_instance(solver, inputs)
    start, is_ambiguous = phase.best_of_many_starts(solver.problem, inputs.data)
    result = run_instance(solver, inputs._replace(init=start))
    return with_error(result, result.error.masked_fill(is_ambiguous & inputs.valid, 1.0))


def _run_descent(model: Model, inputs: Inputs, options: Options) -> Result:
    """Priors that neither descent nor message passing takes need the marginal likelihood."""
    y = inputs.data.y
    if (
        model.likelihood.phaseless_power
        and not is_supported(model, NonlinearIHT)
        and fits_marginal_likelihood(model, y)
    ):
        start = inputs.init or phaseless_start(model, inputs.data)
        return _run_marginal_likelihood(model, inputs._replace(init=start), options)
    return run_solver(NonlinearIHT, model, inputs, options)


def _run_message_passing(model: Model, inputs: Inputs, options: Options) -> Result:
    is_iid = (
        model.mixing and model.orthonormal_bases and model.separable and is_supported(model, AMP)
    )
    return run_solver(AMP if is_iid else VAMP, model, inputs, options)


def _retry_other_branches(model: Model, inputs: Inputs, options: Options, result: Result) -> Result:
    """Descent finds a few large entries, and message passing many. For unlike priors, either one
    only finds the branch of the link on which each measurement lies.
    """
    if not model.linear or model.likelihood.link.direction:
        return result
    is_inexact = ~errors.is_exact(result, options)

    def pass_messages(inputs: Inputs, old: Result) -> Result:
        return keep_better_fit(BETTER, _run_message_passing(model, inputs, options), old)

    def split_again(inputs: Inputs, old: Result) -> Result:
        start = inputs._replace(init=get_coefficients(model, old))
        return keep_better_fit(AS_GOOD, _run_marginal_likelihood(model, start, options), old)

    is_mixture = len(model.parts) > 1 and not (model.separable and model.orthonormal_bases)
    is_iid_sparse = model.separable and model.orthonormal_bases and model.mixing
    can_refine = not is_iid_sparse and fits_marginal_likelihood(model, inputs.data.y)
    if is_mixture and can_refine:
        return retry_samples(model, inputs, inputs.valid, split_again, result)
    is_doubtful = ~(result.residual < DOUBTFUL) | errors.misses_an_atom(model, inputs.data, result)
    is_doubtful &= result.method not in ("AMP", "VAMP") and _is_identifiable(model)
    result = retry_samples(model, inputs, is_inexact & is_doubtful, pass_messages, result)
    if not can_refine or (model.separable and not _is_identifiable(model)):
        return result
    return retry_samples(model, inputs, is_inexact & ~is_doubtful, split_again, result)


def _is_identifiable(model: Model) -> bool:
    """Magnitudes of a fast transform are also those of shifted spikes, which no variance shows."""
    is_fast = isinstance(model.operator, operators.SubsampledFourier | operators.SubsampledHadamard)
    has_shifts = is_fast and any(part.entrywise for part in model.parts)
    is_ambiguous = has_shifts and bool(model.likelihood.phaseless_power)
    return is_supported(model, VAMP) and model.mixing is not False and not is_ambiguous


def _retry_after_splitting(
    model: Model, inputs: Inputs, options: Options, result: Result
) -> Result:
    retry = retry_by_thresholding if model.likelihood.link.direction else _retry_other_branches
    return retry(model, inputs, options, result)


METHODS = {
    "GreedyOLS": Method(run_greedy, retry_after_greedy),
    "QuasiLinearIST": Method(partial(run_solver, QuasiLinearIST)),
    "NonlinearIHT": Method(_run_descent, _retry_other_branches),
    "phase retrieval": Method(_run_phase_retrieval, _retry_other_branches),
    "message passing": Method(_run_message_passing, _retry_other_branches),
    "active set": Method(partial(run_solver, ActiveSet)),
    "robust PCA": Method(partial(run_solver, RobustPCA)),
    "pursuit": Method(run_pursuit, retry_after_pursuit),
    "AMP": Method(run_amp, retry_from_equal_sizes),
    "support search": Method(run_support_search, retry_by_thresholding),
    "baseline": Method(partial(run_solver, Baseline), _retry_from_low_thresholds),
    "marginal likelihood": Method(_run_marginal_likelihood, _retry_as_dense),
    "VAMP": Method(partial(run_solver, VAMP), _retry_after_splitting),
    "ADMM": Method(partial(run_solver, ADMM), _retry_other_branches),
    "shift search": Method(run_shift_search),
    "reweighted FISTA": Method(partial(run_solver, Whitened)),
    "OneShot": Method(partial(run_solver, OneShot)),
    "SPIN": Method(partial(run_solver, SPIN)),
    "DST": Method(partial(run_solver, DST)),
}
