"""`Result.error` and `Result.component_errors`.

The error is the solver's variance, or else follows from the residual. It is then raised for what
the measurements leave open: a large residual, saturation, gaps, and atoms that components share.
"""

from dataclasses import replace
from itertools import compress

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs, hashed_uniform
from torchdemix._core.tensors import divide, energy, inner, norm, rms, spread, total
from torchdemix.operators._dense import Dense
from torchdemix.result import Result, Status
from torchdemix.solvers._demixing import shared_atoms
from torchdemix.solvers._engine import TOL, Data, Inputs, Model, Options
from torchdemix.solvers._engine.reporting import with_error
from torchdemix.solvers._engine.state import relative_error, relative_to
from torchdemix.solvers._linalg import possibly

FAILED = 0.3  # an error of about -10 dB, of which users are warned
DOUBTFUL = 0.1  # an error, or a residual, that is worth another solve
UNCERTIFIED = 0.105  # the least error of a result that cannot be vouched for: just over -20 dB
UNEXPLAINED = 0.28  # a residual that may as well be missed signal as noise
NEGLIGIBLE = 0.03  # a residual or an error that no bound would raise
DETERMINED = 0.5  # degrees of freedom for each measurement, below which an exact fit is no accident
EXACT = 30  # times `tol`: a residual that leaves nothing to explain
OUTLIER = 6.0  # deviations of a back-projection, which noise reaches in one atom of 500 million
UNMEASURED = 1e-12  # of the mean squared response, below which an atom is not measured at all


def is_exact(result: Result, options: Options) -> Tensor:
    """Return a `(batch,)` mask of the samples that leave nothing of y to explain."""
    return result.residual <= EXACT * options.get("tol", TOL)


def is_exact_and_sparse(model: Model, data: Data, result: Result, options: Options) -> Tensor:
    """Return a `(batch,)` mask of the exact fits by so few coefficients that they are the truth."""
    return is_exact(result, options) & (_get_freedom_ratio(model, data, result) < DETERMINED)


@torch.no_grad()
def misses_an_atom(model: Model, data: Data, result: Result) -> Tensor:
    """Return a `(batch,)` mask of the samples whose residual favours an atom."""
    u = model.operator(result.signal)
    residual = data.weighted(data.y - model.problem.link(u))
    gradient = residual if model.likelihood.monotone else model.likelihood.chain(u, residual)
    return favours_an_atom(model, gradient)


def favours_an_atom(model: Model, residual: Tensor, deviations: Tensor | float = OUTLIER) -> Tensor:
    """Return a `(batch,)` mask where max abs(M^H residual) exceeds `deviations` times its RMS."""
    responses = model.problem.back_project(residual)
    return torch.stack([r.flatten(1).abs().amax(1) > deviations * rms(r) for r in responses]).any(0)


@torch.no_grad()
def estimate_errors(model: Model, inputs: Inputs, options: Options, result: Result) -> Result:
    """Return `result` with the error of the sum, shared out among the components."""
    error, hidden = (
        bound_error(model, inputs, options, result),
        _estimate_hidden(model, inputs.data, result),
    )
    if hidden is not None:
        error = error.maximum(relative_error(hidden.sum(0), result.signal))
    if len(result.components) == 1:
        return with_error(result, error)
    shared = shared_atoms.estimate_ambiguity(model, inputs.data.y, result, error)
    if error is result.error and shared is None:
        return result
    norms = torch.stack([norm(x) for x in result.components.values()])
    own = torch.stack(list(result.component_errors.values())).nan_to_num(0)
    squared = weights = _to_squared_error(own, norms)
    if (is_unknown := squared.sum(0) == 0).any():
        counts = count_degrees_of_freedom(model, result)
        weights = torch.where(is_unknown, 1 if counts is None else 1 + counts, squared)
    squared = squared if hidden is None else squared.maximum(hidden)
    remainder = (_to_squared_error(error, norm(result.signal)) - squared.sum(0)).relu()
    squared = (
        squared + divide(weights, weights.sum(0)) * remainder + (0 if shared is None else shared)
    )
    each = relative_to(squared, norms).maximum(own).masked_fill(error.isnan(), torch.nan)
    return replace(
        result, error=error, component_errors=dict(zip(result.components, each, strict=True))
    )


def _to_squared_error(error: Tensor, magnitude: Tensor) -> Tensor:
    """The inverse of `relative_to`."""
    return (error * magnitude) ** 2 / (1 - error**2).clamp(min=1e-4)


@torch.no_grad()
def bound_error(model: Model, inputs: Inputs, options: Options, result: Result) -> Tensor:
    """Return the `(batch,)` error of the sum, at least as large as the residual implies."""
    data, likelihood, error = inputs.data, model.likelihood, result.error
    is_determined = data.mask is None and model.limit < DETERMINED * model.measurements
    if is_determined and likelihood.invertible and model.preserves_sparse_errors:
        is_known = total([error, *result.component_errors.values()]).isfinite()
        is_close = (result.residual > 0) & (result.residual < NEGLIGIBLE)
        if (result.converged & is_close & is_known).all():
            return error
    is_sparse = model.linear and all(part.has("sparse") for part in model.parts)
    if (is_sparse or model.projection_suffices) and error.isnan().any():
        error = torch.where(
            error.isnan(), _estimate_from_residual(model, data, options, result), error
        )
    if not likelihood.invertible:
        error = error.maximum(_estimate_lost_in_link(model, data, options, result))
    if likelihood.known and not likelihood.counts:
        error = error.maximum(_estimate_unexplained(model, data, result))
    error = error.maximum(estimate_out_of_range(model, data, result))
    error = error.masked_fill(result.status == Status.DIVERGED, 1.0)
    is_zero = (result.residual == 0) & likelihood.invertible
    if possibly(is_zero):
        error = error.masked_fill(is_zero & (norm(data.y) == 0), 0.0)
    return error.masked_fill(~inputs.valid, torch.nan)


def count_degrees_of_freedom(model: Model, result: Result) -> Tensor | None:
    """Return `(components, batch)`, if all priors can count them."""
    pairs = zip(model.problem.priors, result.coefficients.values(), strict=True)
    counts = [count for prior, c in pairs if (count := prior._freedom(c)) is not None]
    return torch.stack(counts) if len(counts) == len(model.parts) else None


def _get_freedom_ratio(model: Model, data: Data, result: Result) -> Tensor:
    """Return the degrees of freedom for each measurement, or 1 if they are not known."""
    if (counts := count_degrees_of_freedom(model, result)) is None:
        return torch.ones_like(result.residual)
    return (counts.sum(0) / data.size()).clamp(max=1)


def _estimate_from_residual(model: Model, data: Data, options: Options, result: Result) -> Tensor:
    """As generalised cross-validation has it for a random operator."""
    ratio, residual = _get_freedom_ratio(model, data, result), result.residual
    if model.likelihood.staircase and model.likelihood.monotone:
        # Many signals give the same steps. They differ by about k / m of what quantising loses.
        u, undone = map(
            data.observed, (model.operator(result.signal), model.likelihood.undo(data.y))
        )
        cosine = divide(inner(u, undone), norm(u) * norm(undone))
        residual = residual.maximum((ratio * (1 - cosine**2)).relu().sqrt())
    # Atoms chosen among many fit twice as much noise as their number would.
    is_chosen = ~is_exact(result, options) & all(part.has("sparse") for part in model.parts)
    error = residual * ratio.sqrt() / (1 - ratio * (1 + is_chosen)).clamp(min=1e-3)
    return error.clamp(max=1) + torch.finfo(error.dtype).eps


@torch.no_grad()
def from_variances(model: Model, variances: Tensor) -> list[Tensor]:
    """Return each component's squared error, given the `(batch, atoms)` variances of the
    coefficients. A component's atoms are taken to be of one norm.
    """
    probes = (hashed_signs(c).expand_as(c) for c in model.zeros(variances[: model.samples or 1]))
    rows = zip(
        model.parts, probes, variances.split([part.size for part in model.parts], 1), strict=True
    )
    return [own.sum(1) * (norm(part.basis(x)) / norm(x)) ** 2 for part, x, own in rows]


@torch.no_grad()
def compare_with_start(result: Result, start: Result) -> Tensor:
    """Return the error of a support search, raised to its distance from a `start` that fits nearly
    as well. A search over many supports can fit the noise.
    """
    distance = divide(norm(result.signal - start.signal), norm(result.signal))
    is_contested = (start.residual < 5 * result.residual) & (result.error > NEGLIGIBLE)
    return result.error.fmax(torch.minimum(distance, start.error) * is_contested)


def count_atoms_beyond_k(model: Model, result: Result, start: Result) -> Result:
    """A fit within `k` takes the rest for noise, which message passing in `start` does not."""
    if not any(part.k for part in model.parts):
        return result
    is_unimproved = result.residual > 0.7 * start.residual
    floor = torch.minimum(start.error, result.residual.detach()).nan_to_num(0) * is_unimproved
    return replace(result, error=result.error.maximum(floor))


def _estimate_lost_in_link(model: Model, data: Data, options: Options, result: Result) -> Tensor:
    """Return the error that a link without an inverse leaves open, however good the fit."""
    likelihood = model.likelihood
    if likelihood.one_bit and model.orthonormal_bases:  # the fraction of the bits that are used up
        rows = torch.cat([c.abs().flatten(1) for c in result.coefficients.values()], 1)
        effective_count = divide(rows.sum(1), norm(rows)) ** 2
        is_sparse = all(part.has("sparse") for part in model.parts)
        return (DETERMINED * effective_count / data.size()).clamp(max=1) * is_sparse
    if likelihood.phaseless_power and model.mixing is False:  # wrong signs would look like noise
        has_signs = model.separable and not all(part.nonnegative for part in model.parts)
        is_certain = is_exact_and_sparse(model, data, result, options)
        return (1.0 if has_signs else UNCERTIFIED) * ~is_certain
    if not likelihood.monotone or likelihood.one_bit:
        return torch.zeros_like(result.residual)
    # Where the link saturates throughout, y is constant, and twice the signal fits it too.
    u = model.operator(result.signal)
    predicted = data.observed(likelihood.link(u))
    mean = spread(predicted.flatten(1).sum(1) / data.size(), predicted)
    is_flat = norm(data.observed(predicted - mean)) <= (result.residual + 1e-5) * norm(data.y)
    is_unscaled = likelihood.misfit(2 * u, data) <= 1.1 * result.residual
    return 0.5 * (is_flat & is_unscaled & (norm(result.signal) > 0))


def _estimate_unexplained(model: Model, data: Data, result: Result) -> Tensor:
    """What a stated noise does not account for may as well be signal that was missed."""
    likelihood, residual = model.likelihood, result.residual.detach()
    if likelihood.noise_is_stated:
        if (level := likelihood.level(data)) is None:
            return torch.zeros_like(residual)
        expected = data.size() * divide(level, norm(data.y)) ** 2
        residual = (residual**2 - 2 * expected).relu().sqrt()
    residual = residual / (1 + likelihood.staircase)  # a small miss may cost a step
    uncertified = UNCERTIFIED * (residual / UNEXPLAINED).clamp(max=1) ** 4
    return uncertified.maximum(residual**2 * (residual > UNEXPLAINED)).clamp(max=1)


def estimate_out_of_range(model: Model, data: Data, result: Result) -> Tensor:
    """Return the fraction of y that neither an input of the link nor a stated noise could give."""
    if not possibly(result.residual > FAILED):
        return torch.zeros_like(result.residual)
    fraction = model.likelihood.beyond_range(data)
    return fraction.clamp(max=1) * (fraction > FAILED) * (result.residual > FAILED)


def _estimate_hidden(model: Model, data: Data, result: Result) -> Tensor | None:
    """Return `(components, batch)`: the squared norm of the atoms that gaps or saturation hide.
    Neither can hide a whole atom from an operator that mixes.
    """
    likelihood = model.likelihood
    if model.mixing or not model.linear or not any(part.has("sparse") for part in model.parts):
        return None
    squared = _estimate_in_gaps(model, data, result)
    is_curved = likelihood.monotone and not (likelihood.identity or likelihood.staircase)
    if is_curved and model.operator.orthonormal_rows and not data.y.is_complex():
        squared = squared + _estimate_saturated(model, data, result)
    return squared


def _estimate_in_gaps(model: Model, data: Data, result: Result) -> Tensor:
    """The hidden atoms are taken to be like the ones found, up to `k`. In a stored matrix, a weak
    column may just be in other units.
    """
    threshold = OUTLIER * result.residual * rms(data.y)
    squared = threshold.new_zeros(len(model.parts), len(threshold))
    counted = [part.has("sparse") and not isinstance(part.basis, Dense) for part in model.parts]
    if isinstance(model.operator, Dense) or not any(counted):
        return squared
    y = data.y[:1] if data.mask is None and not model.samples else data.y
    probe = hashed_uniform(y.shape[1:], y) + model.problem.predict(model.zeros(y))
    responses = model.problem.back_project(data.observed(probe))
    signal = hashed_uniform((model.samples or 1, *model.problem.shape), y)  # without gaps
    rows = zip(model.parts, result.coefficients.values(), responses, squared, strict=True)
    for part, c, response, row in compress(rows, counted):
        fraction = (_is_null(response) & ~_is_null(part.analyse(signal))).to(threshold).mean(1)
        count = part.prior._freedom(c * (c.abs() > spread(threshold, c))).to(threshold)  # type: ignore[union-attr]
        odds = divide(fraction, 1 - fraction)
        odds = odds * (count * odds).clamp(max=1)  # if less than one is expected, likely none is
        if part.k:
            odds = odds.minimum(divide(part.k - count, count, 1.0).relu())
        row += norm(c) ** 2 * odds
    return squared


def _is_null(response: Tensor) -> Tensor:
    power = energy(response).flatten(1)
    return power <= UNMEASURED * power.mean(1, keepdim=True)


def _estimate_saturated(model: Model, data: Data, result: Result) -> Tensor:
    """A spike that is measured by itself is known to within the noise over the slope, unless twice
    its height would give the same measurement.
    """
    link, u = model.likelihood.link, model.operator(result.signal)
    noise = spread(result.residual * rms(data.y), u) + torch.finfo(u.dtype).eps * data.y.abs()
    slope = link.derivative(u).abs() * ((link(2 * u) - link(u)).abs() > 3 * noise)
    squared = []
    for part, component in zip(model.parts, result.components.values(), strict=True):
        heights = model.operator(component).abs() * (part.entrywise and part.has("sparse"))
        squared.append(norm(data.observed(divide(noise, slope, heights).minimum(heights))) ** 2)
    return torch.stack(squared)
