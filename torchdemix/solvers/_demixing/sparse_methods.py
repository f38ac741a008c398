"""The methods for `Sparse` priors and templates, with their fallbacks."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix.result import Result, Status
from torchdemix.solvers._demixing import errors, refit
from torchdemix.solvers._demixing.errors import DOUBTFUL, UNEXPLAINED
from torchdemix.solvers._demixing.running import (
    BETTER,
    CLEARLY_BETTER,
    get_coefficients,
    is_supported,
    keep_better_fit,
    run_instance,
    run_solver,
)
from torchdemix.solvers._demixing.selection import (
    MAX_COHERENCE,
    has_few_atoms,
)
from torchdemix.solvers._engine import Inputs, Model, Options, matrix
from torchdemix.solvers._engine.reporting import replace_coefficients, with_errors
from torchdemix.solvers._engine.retry import retry_samples, select_results
from torchdemix.solvers._message_passing.amp import AMP
from torchdemix.solvers._message_passing.equal_sizes import equal_sizes_start
from torchdemix.solvers._message_passing.vamp import VAMP
from torchdemix.solvers._proximal.dht import DHT
from torchdemix.solvers._proximal.dst import DST
from torchdemix.solvers._proximal.spin import SPIN
from torchdemix.solvers._sparse import pursuit, shifts
from torchdemix.solvers._sparse.greedy_ols import BeamSearch, GreedyOLS
from torchdemix.solvers._sparse.hard_amp import HardAMP, is_easy_call, is_plenty
from torchdemix.solvers._sparse.starts import (
    Strategy,
    Whitening,
    from_greedy,
    from_message_passing,
    whitening_of,
)

SPARSE_FRACTION = 0.25  # of the measurements: a support that describes a noisy signal
START_ITERATIONS = 30  # of VAMP before the support search, which gains more than further ones
BEAM_WIDTH, LOW_MODE_COUNT = 32, 20


# Sparse signals under an i.i.d.-like operator


def run_pursuit(model: Model, inputs: Inputs, options: Options) -> Result:
    if not is_easy_call(model, inputs, options):  # it has no mask, start or gradient
        return replace(run_amp(model, inputs, options), method="AMP")
    result = run_solver(HardAMP, model, inputs, options)
    return refit.refit_support(model, inputs, options, result, ~result.converged)


def retry_after_pursuit(model: Model, inputs: Inputs, options: Options, result: Result) -> Result:
    """`AMP` weighs faint atoms, but stays on a wrong support. There `DHT` gives it its start."""
    if result.method == "AMP":
        return retry_from_equal_sizes(model, inputs, options, result)

    def threshold(inputs: Inputs, old: Result) -> Result:
        return keep_better_fit(BETTER, run_solver(DHT, model, inputs, options), old)

    def pass_messages(inputs: Inputs, old: Result) -> Result:
        return run_amp(model, inputs._replace(init=get_coefficients(model, old)), options)

    def solve(inputs: Inputs, old: Result) -> Result:
        is_trapped = errors.misses_an_atom(model, inputs.data, old)
        start = retry_samples(model, inputs, is_trapped, threshold, old)
        return retry_samples(model, inputs, ~errors.is_exact(start, options), pass_messages, start)

    return retry_samples(model, inputs, ~result.converged, solve, result)


def run_amp(model: Model, inputs: Inputs, options: Options) -> Result:
    """Under a curved link, message passing nears the best fit slowly along a few directions."""
    result = run_solver(AMP, model, inputs, options)
    if not refit.has_curved_link(model, inputs, options):
        return result
    return refit.refit_support(model, inputs, options, result, ~errors.is_exact(result, options))


def retry_from_equal_sizes(
    model: Model, inputs: Inputs, options: Options, result: Result
) -> Result:
    """Noise leaves a residual that is larger than the error, and that favours no atom."""
    is_real = not any(c.is_complex() for c in model.zeros(inputs.data.y[:0]))
    likelihood = model.likelihood
    if not (model.separable and likelihood.known and is_real) or likelihood.staircase:
        return result
    if not (inexact := ~errors.is_exact(result, options)).any():
        return result

    def solve(inputs: Inputs, old: Result) -> Result:
        start = inputs._replace(init=equal_sizes_start(model, inputs.data))
        return keep_better_fit(CLEARLY_BETTER, run_solver(AMP, model, start, options), old)

    is_doubtful = ~result.converged | (result.error > result.residual.clamp(min=DOUBTFUL))
    is_doubtful |= errors.misses_an_atom(model, inputs.data, result)
    return retry_samples(model, inputs, inexact & is_doubtful, solve, result)


# Sparse signals under any other operator


def run_greedy(model: Model, inputs: Inputs, options: Options) -> Result:
    if model.linear:
        return run_solver(GreedyOLS, model, inputs, options)
    return run_instance(BeamSearch(model.problem, 1, None, **options), inputs)


def retry_after_greedy(model: Model, inputs: Inputs, options: Options, result: Result) -> Result:
    def search_beam(inputs: Inputs, old: Result) -> Result:
        # A star's high modes all look alike, and would crowd any beam.
        among = None if isinstance(model.operator, operators.Quadratic) else LOW_MODE_COUNT
        new = run_instance(BeamSearch(model.problem, among or BEAM_WIDTH, among, **options), inputs)
        return keep_better_fit(1.0, replace(new, method="beam search"), old)

    def search_supports(inputs: Inputs, old: Result) -> Result:
        new = run_support_search(model, inputs, options)
        return keep_better_fit(BETTER, replace(new, method="support search"), old)

    if not model.linear:
        return retry_samples(model, inputs, ~errors.is_exact(result, options), search_beam, result)
    if is_plenty(model) and not has_few_atoms(model, inputs.data.y):
        return result
    return retry_samples(model, inputs, result.residual > UNEXPLAINED, search_supports, result)


def run_support_search(model: Model, inputs: Inputs, options: Options) -> Result:
    """From a first solver's result, which stays where no small support describes the signal."""
    y, is_orthonormal = inputs.data.y, bool(model.operator.orthonormal_rows and model.tight_bases)
    if has_few_atoms(model, y) and pursuit.needs_no_weights(model, inputs.data):
        start = run_solver(GreedyOLS, model, inputs._replace(init=None), options)
        strategy: Strategy = partial(from_greedy, *_describe_dictionary(model, y))
    else:
        limit: Options = {} if is_orthonormal else {"iterations": START_ITERATIONS}
        start, strategy = run_solver(VAMP, model, inputs, limit | options), from_message_passing
    if not pursuit.applies(model, y):
        return start

    def search(inputs: Inputs, old: Result) -> Result:
        guess, output = list(old.coefficients.values()), model.operator(old.signal)
        fit = pursuit.pursue(model, inputs.data, guess, output, strategy)
        new = replace_coefficients(model, inputs.data, old, fit.coefficients)
        new = with_errors(new, errors.from_variances(model, fit.variances))
        is_exact = (fit.share < errors.DETERMINED) & errors.is_exact(new, options)
        is_sparse = (fit.share <= SPARSE_FRACTION) | is_exact
        if pursuit.is_determined(model):  # y needs no sparsity to fix the solution
            is_sparse |= inputs.data.size() >= model.atoms
        status = torch.full_like(new.status, Status.CONVERGED)
        new = replace(new, status=status, error=errors.compare_with_start(new, old), method="")
        new = errors.count_atoms_beyond_k(model, new, old)
        return select_results(is_sparse & new.error.isfinite(), new, old)

    is_solved = errors.is_exact_and_sparse(model, inputs.data, start, options) & is_orthonormal
    return retry_samples(model, inputs, ~is_solved, search, replace(start, method=""))


def _describe_dictionary(model: Model, y: Tensor) -> tuple[Whitening | None, bool]:
    """Return its whitening, and whether any two of its atoms are coherent."""

    def compute() -> tuple[Whitening | None, bool]:
        cosine = matrix.gram_of(model, y).abs().fill_diagonal_(0).max()
        return whitening_of(matrix.columns_of(model, y).matrix[0]), bool(cosine > MAX_COHERENCE)

    return model.cached("whitening", y, compute)


def retry_by_thresholding(model: Model, inputs: Inputs, options: Options, result: Result) -> Result:
    """Coherent atoms and blurs break `VAMP`'s assumptions, of which thresholding makes none."""
    solver_class = DST if not model.projection_suffices else DHT if model.separable else SPIN
    is_costly = any(part.has("expensive") or part.pictorial for part in model.parts)
    if is_costly or has_few_atoms(model, inputs.data.y) or not is_supported(model, solver_class):
        return result

    def solve(inputs: Inputs, old: Result) -> Result:
        return keep_better_fit(BETTER, run_solver(solver_class, model, inputs, options), old)

    is_doubtful = ~result.converged | (result.residual > DOUBTFUL)
    return retry_samples(
        model, inputs, is_doubtful & ~errors.is_exact(result, options), solve, result
    )


def run_shift_search(model: Model, inputs: Inputs, options: Options) -> Result:
    start = inputs.init or shifts.best_shifts(model, inputs.data)
    return run_solver(SPIN, model, inputs._replace(init=start), options)
