"""Keep learnt endmembers non-negative where the spectra are."""

import torch
from torch import Tensor

from torchdemix import Problem, bases, demix, priors
from torchdemix._core.precision import precise
from torchdemix._core.tensors import cast
from torchdemix.solvers._sparse.active_set import Program

NOISE_MARGIN = 6.0  # standard deviations by which a non-negative spectrum may read below zero
MISFIT_MARGIN = 1.02  # times the squared misfit of the unconstrained endmembers
MAX_ITERATIONS = 500
SPECTRUM_COUNT = 2000  # from which the endmembers are corrected


def enforce_nonnegative(endmembers: Tensor, y: Tensor, prior: type[priors.NonNegative]) -> Tensor:
    """Return non-negative `endmembers` `(count, bands)` that fit the spectra `y` as well as these.

    Many simplices or cones enclose mixtures that lie along a curve, as those of a reaction do, and
    the smallest may reach below zero. Alternating least squares, as in multivariate curve
    resolution, moves it to one nearby that does not. Spectra with negative values, such as
    derivatives, keep their endmembers.
    """
    if not len(y) or endmembers.min() >= 0:
        return endmembers
    spectra = precise(y[:: 1 + len(y) // SPECTRUM_COUNT])

    def fit_abundances(rows: Tensor) -> tuple[Tensor, Tensor]:
        result = demix(Problem({"x": prior(bases.Dictionary(rows.T))}), spectra)
        return result.coefficients["x"], (spectra - result.signal).square().mean()

    rows = precise(endmembers)
    variance = fit_abundances(rows)[1] + (torch.finfo(y.dtype).eps * spectra.max()) ** 2
    if y.min() < -NOISE_MARGIN * variance.sqrt():
        return endmembers
    rows = rows.relu()
    for _ in range(MAX_ITERATIONS):
        abundances, misfit = fit_abundances(rows)
        if misfit <= MISFIT_MARGIN * variance:
            break
        program = Program.of((abundances.T @ abundances)[None], rows.new_zeros(0, len(rows)))
        rows = program.minimum(spectra.T @ abundances, None).T
    return cast(rows, endmembers).to(endmembers.device)
