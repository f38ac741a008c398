"""A GPU's first attempt at a sparse problem with many i.i.d.-like measurements.

It finds the support, fits it under the link and checks the fit, in few launches and with no branch
on the data. So it is a few CUDA graphs, or just one where the measured atoms can be stored.
"""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.tensors import map_tensors, norm, or_one, select, total
from torchdemix._kernels import ops
from torchdemix._kernels.operation import has_kernels
from torchdemix._kernels.reference.pursuit import Fit, count_slots
from torchdemix.problem import by_name
from torchdemix.result import Result
from torchdemix.solvers._demixing import dominant, refit, shared_atoms
from torchdemix.solvers._demixing.errors import FAILED, OUTLIER, UNEXPLAINED, is_exact
from torchdemix.solvers._engine import Inputs, Model, Options, Run, matrix
from torchdemix.solvers._engine.reporting import with_errors
from torchdemix.solvers._graphs import is_persistent, replay
from torchdemix.solvers._sparse import stored_atoms
from torchdemix.solvers._sparse.hard_amp import SupportAMP, is_easy_call
from torchdemix.solvers._sparse.kept_atoms import NoisyFit, fit_in_noise

METHOD = "pursuit"
MAX_STEP_COUNT = 4  # of Gauss-Newton steps; a link that does not saturate needs one
LINEARITY = 0.05  # of the residual norm: the most by which the linearised link may be off


def supports_inputs(model: Model, inputs: Inputs, options: Options) -> bool:
    """Return True if `solve_batch` takes these measurements."""
    y = inputs.data.y
    if not (y.is_cuda and model.mixing and model.orthonormal_bases) or options.get("history"):
        return False
    if not (is_easy_call(model, inputs, options) and refit.is_real_and_shared(model, y)):
        return False
    return model.unit_gain or _uses_table(model, y)


def _uses_table(model: Model, y: Tensor) -> bool:
    fits_kernel = ops.fits_pursuit_kernel(y, count_slots(model.limit), model.atoms)
    return fits_kernel and has_kernels(y) and stored_atoms.can_store_atoms(model)


@torch.no_grad()
def solve_batch(model: Model, inputs: Inputs, options: Options) -> tuple[Result, Tensor | None]:
    """Return the result with its errors, and a `(batch,)` mask of the samples that it settles,
    or None if it settles all.
    """
    if _uses_table(model, inputs.data.y):
        return _solve_on_table(model, inputs, options)
    data, solver = inputs.data, SupportAMP(model.problem, **options)
    run = solver._run(data, None, solver.iterations)
    used = data.y.new_ones(len(data.y), model.limit, dtype=torch.bool)
    fit = fit_in_noise(model, run.state.memory.places, used, run.state.output, data)
    key, conclude = (
        ("conclude", *options.items()),
        partial(_conclude_matrix_free, model, options, solver),
    )
    result, settled = replay(key, model.problem, conclude, inputs, run, used, fit)
    return result, None if settled.all() else settled


def _solve_on_table(model: Model, inputs: Inputs, options: Options) -> tuple[Result, Tensor | None]:
    """Gauss-Newton steps, each a subspace pursuit on the linearised link, until all are settled."""
    y, valid, count = inputs.data.y.flatten(1), inputs.valid, len(inputs.valid)
    padding = 2 ** (count - 1).bit_length() - count if is_persistent(model.problem) else 0
    if padding:  # so that a few graphs serve every batch size
        y, valid = pad(y, (0, 0, 0, padding)), pad(valid, (0, padding))
    key, step = ("pursuit", *options.items()), partial(_take_table_step, model, options)
    outcome: Any = None
    start = None
    for _ in range(MAX_STEP_COUNT):
        new, start = replay(key, model.problem, step, y, valid, start)
        new = map_tensors(lambda x: x[:count], new) if padding else new
        outcome = new if outcome is None else select(outcome[1], outcome, new)
        if outcome[1].all():
            return outcome[0], None
    return outcome


def _take_table_step(
    model: Model, options: Options, y: Tensor, valid: Tensor, start: Fit | None
) -> tuple[tuple[Result, Tensor], Fit]:
    """Return the result with the mask of the settled samples, and the next step's `start`.
    The first step starts from a fit of the link's inverse.
    """
    link = model.likelihood.link
    limits, limit, m = [part.limit for part in model.parts], model.limit, model.measurements
    search, iterations = partial(stored_atoms.run_pursuit, model), options.get("iterations")
    if start is None:
        start, iterations = search(model.likelihood.undo(y), None, limits, iterations=iterations), 1
    support, u = start.support, start.output
    significance = 2 * math.log(model.atoms) / (m - limit)  # the universal threshold
    slopes, error = link.derivative(u), y - link(u)
    target = error.addcmul(slopes, u)
    fit = search(
        target, slopes, limits, iterations=iterations, support=support, significance=significance
    )

    fit = fit._replace(iterations=start.iterations + fit.iterations)

    indices, count = fit.support.relu(), fit.variances.sign().sum(1)
    norms = stored_atoms.get_atom_table(model, y).norms[indices]
    rows = y.new_zeros(len(y), model.atoms).scatter_add_(1, indices, fit.values / norms)
    components, coefficients = by_name(model.problem, matrix.by_part(model, rows))
    distance = norm(error := y - link(fit.output))
    residual, signal = distance / or_one(norm(y)), total(list(components.values()))
    ends = torch.zeros_like(fit.iterations), fit.iterations, residual
    result = Result(signal, components, coefficients, *ends, None, None, residual, {}, METHOD)

    # Each atom of the limit that was too faint to keep adds `FAINT` variances to the error.
    factor = distance**2 * ((1 - refit.FAINT) + refit.FAINT * limit / count) / (m - limit)
    owners = stored_atoms.get_rules(model, y, limits)[0][indices]
    variances = y.new_zeros(len(y), len(limits)).scatter_add_(1, owners, fit.variances / norms**2)
    result = with_errors(result, list((variances * factor[:, None]).unbind(1)))
    is_linear = norm(error.addcmul(slopes, fit.output) - target) <= LINEARITY * distance
    is_clear = (count >= refit.CLEAR * limit) & (residual < UNEXPLAINED / 2) & is_linear
    # Under a steep link a few measurements carry nearly all the weight, and fit a wrong support.
    effective_count_root = norm(slopes) / torch.linalg.vector_norm(slopes, 4, dim=1)
    is_clear &= effective_count_root > (limit * math.log(math.e + model.atoms / limit)) ** 0.25
    is_complete = (fit.peak < OUTLIER / m**0.5) & (is_clear | is_exact(result, options))
    settled = _confirm(model, y, result, (is_complete | dominant.is_rounding(residual)) & valid)
    return (result, settled), fit


def _conclude_matrix_free(
    model: Model,
    options: Options,
    solver: SupportAMP,
    inputs: Inputs,
    run: Run,
    used: Tensor,
    fit: NoisyFit,
) -> tuple[Result, Tensor]:
    values = torch.cat(run.state.coefficients, 1)
    result = solver._result(run, inputs, None)
    result = refit.weigh_atoms(
        model, inputs.data, options, result, run.state.memory.places, values, used, fit
    )
    result.method = METHOD
    is_resolved = (
        dominant.is_rounding(result.residual) | ~dominant.find_gap(values.abs()).bool()[:, 0]
    )
    is_close = result.converged & (result.residual < UNEXPLAINED / 2)
    return result, _confirm(model, inputs.data.y, result, is_close & is_resolved & inputs.valid)


def _confirm(model: Model, y: Tensor, result: Result, accepted: Tensor) -> Tensor:
    """Return `accepted` without the samples that need a warning, or whose split is ambiguous."""
    errors = torch.stack([result.error, *result.component_errors.values()])
    accepted = accepted & (errors.amax(0) <= FAILED)
    shared = shared_atoms.estimate_ambiguity(model, y, result, result.error)
    if shared is not None:
        accepted &= shared.sum(0) == 0
    return accepted
