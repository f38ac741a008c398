"""End a solve in white noise, by least squares on the atoms that were found."""

from dataclasses import replace

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, energy, is_readable, norm, select
from torchdemix.result import Result, Status
from torchdemix.solvers._demixing.errors import (
    DOUBTFUL,
    OUTLIER,
    UNEXPLAINED,
    count_atoms_beyond_k,
    favours_an_atom,
    is_exact,
)
from torchdemix.solvers._engine import Data, Inputs, Model, Options, Part
from torchdemix.solvers._engine.options import is_fixed_depth
from torchdemix.solvers._engine.reporting import replace_coefficients, with_errors
from torchdemix.solvers._engine.retry import retry_samples, select_results
from torchdemix.solvers._sparse.kept_atoms import NoisyFit, fit_in_noise, largest_of

CLEAR = 0.9  # the share of the atoms that must stand out of the noise; AMP weighs faint ones better
NEGLIGIBLE = 0.05  # of the squared error, which one atom that was missed may add
FAINT = 6.0  # noise variances, in the square of a coefficient that was too faint to find


def is_real_and_shared(model: Model, y: Tensor) -> bool:
    maps = model.operator, *(part.basis for part in model.parts)
    return not (y.is_complex() or model.samples or any(m.complex_in for m in maps))


def has_curved_link(model: Model, inputs: Inputs, options: Options) -> bool:
    """Return True for plain sparsity in white noise behind a smooth nonlinear link."""
    likelihood = model.likelihood
    is_curved = likelihood.invertible and not (likelihood.identity or likelihood.piecewise)
    may_read = not is_fixed_depth(options) and is_readable(inputs.valid)
    return is_curved and model.separable and likelihood.white(inputs.data) and may_read


def refit_support(
    model: Model, inputs: Inputs, options: Options, result: Result, refit_mask: Tensor
) -> Result:
    """Return `result` with the least squares on its support, for the samples in `refit_mask` that
    are close to a solution, and where that leaves only noise.
    """

    def solve(inputs: Inputs, old: Result) -> Result:
        with torch.no_grad():
            output = model.operator(old.signal)
            places, values, used = _support(model, inputs.data, old, output)
            fit = fit_in_noise(model, places, used, output, inputs.data)
        new = weigh_atoms(model, inputs.data, options, old, places, values, used, fit)
        new = count_atoms_beyond_k(model, new, old)
        return select_results(new.converged, new, old)

    if not is_real_and_shared(model, inputs.data.y):
        return result
    is_close = (result.residual < UNEXPLAINED / 2) & ~(result.error > DOUBTFUL)
    return retry_samples(model, inputs, refit_mask & is_close, solve, result)


def weigh_atoms(
    model: Model,
    data: Data,
    options: Options,
    result: Result,
    places: list[Tensor],
    values: Tensor,
    used: Tensor,
    fit: NoisyFit,
) -> Result:
    """Move the `used` atoms to their `fit`, each as far as it is likely to be more than noise. The
    other atoms stay as they were, and so do the gradients.
    """
    likelihood = model.likelihood
    with torch.no_grad():
        moves, output, settled = fit.moves, fit.output, ~fit.running
        weights, k = (values + moves) * used, used.sum(1, keepdim=True).clamp(min=1).to(values)
        variance = _variance(model, data, weights, output, k[:, 0])
        snrs = divide(energy(weights), variance, torch.finfo(weights.dtype).eps ** -2) * used
        odds = (k / model.atoms).log() - (snrs.sum(1, keepdim=True) / k).log1p() / 2
        active = (snrs / 2 + odds).sigmoid() * used
        squared = variance * (active + (1 - active) * (active * snrs + FAINT))
        gradient = likelihood.chain(output, data.observed(data.y - likelihood.link(output)))
        missed = favours_an_atom(model, gradient, (OUTLIER**2 + NEGLIGIBLE * k[:, 0]).sqrt())

    sizes = [at.shape[1] for at in places]
    moves = ((active * weights - values) * used).split(sizes, 1)
    rows = zip(model.parts, result.coefficients.values(), places, moves, strict=True)
    moved = [p.signed(c.flatten(1).scatter_add(1, at, move)).view_as(c) for p, c, at, move in rows]
    new = replace_coefficients(model, data, result, moved)
    estimated = with_errors(new, [own.sum(1) for own in squared.split(sizes, 1)])
    new = select(result.error.isnan(), estimated, new)  # a posterior's own is the better one
    sound = is_exact(new, options) | (settled & ~missed & (active.sum(1) >= CLEAR * k[:, 0]))
    return replace(new, status=torch.where(sound, Status.CONVERGED, Status.MAX_ITERATIONS))


def _support(
    model: Model, data: Data, result: Result, output: Tensor
) -> tuple[list[Tensor], Tensor, Tensor]:
    """Each component's k largest, or those that stand out: places, values, and which are used."""
    parts, found = model.parts, result.coefficients.values()
    noise = (
        None if all(p.k for p in parts) else _variance(model, data, result.signal, output, 0).sqrt()
    )

    def of(part: Part, c: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        least = -1 if part.k or noise is None else OUTLIER * noise
        count = part.k or max(1, int((c.flatten(1).abs() > least).sum(1).max()))
        places, values = largest_of(part, c, count)
        return places, values, values.abs() > least

    places, values, used = zip(*map(of, parts, found), strict=True)
    return list(places), torch.cat(values, 1), torch.cat(used, 1)


def _variance(
    model: Model, data: Data, signal: Tensor, output: Tensor, count: Tensor | int
) -> Tensor:
    """Of the weight of one among `count` atoms that were fitted, under a random operator."""
    link = model.likelihood.link
    size, gain = data.size(), divide(norm(data.observed(output)), norm(signal))
    left, slope = (norm(data.observed(x)) for x in (data.y - link(output), link.derivative(output)))
    return (divide(left, slope * gain) * size / (size - count).clamp(min=1))[:, None] ** 2
