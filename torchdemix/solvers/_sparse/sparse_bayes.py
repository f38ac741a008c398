"""Tipping, "Sparse Bayesian learning and the relevance vector machine", with MacKay's updates.

It learns a variance for every atom, so coherent atoms compete through an exact posterior.
"""

import torch
from torch import Tensor

from torchdemix._core.devices import sync_interval
from torchdemix._core.tensors import divide, energy
from torchdemix.solvers._linalg import inverse_of_lower, noise_variance, posterior_root

ITERATIONS = 40
FIRST_NOISE = 0.01  # of the measurements' power
COOLING = 0.7  # the noise falls no faster, or surplus atoms would be frozen in fitting y exactly
NEGLIGIBLE = 1e-3  # an atom is dropped once y determines less of its coefficient than this


def sparse_bayes(matrix: Tensor, y: Tensor, count: Tensor, floor: float) -> Tensor:
    """Coefficients for `matrix (1 or batch, m, atoms)` and unit `y (batch, m)`, of which `count`
    entries were observed. `floor` is the least squared misfit that rounding allows.
    """
    atoms, first = matrix.shape[2], divide(count.new_ones(()), energy(matrix).sum((1, 2)))
    variances = first[:, None].expand(len(y), atoms)
    active, noise = torch.arange(atoms, device=y.device).expand(len(y), -1), FIRST_NOISE / count
    gram = None
    for iteration in range(ITERATIONS):
        if gram is None and matrix.shape[2] <= matrix.shape[1]:
            gram = matrix.mH @ matrix
        scales = (variances / noise[:, None]).sqrt()
        if gram is None:
            unit, determined = _wide_posterior(matrix * scales[:, None], y)
        else:
            projections = scales * (y[:, None] @ matrix.conj())[:, 0]
            scaled = gram * scales[:, None] * scales[..., None]
            unit, determined = _tall_posterior(scaled, projections)
        mean = scales * unit
        misfit = energy(y - (matrix @ mean[..., None])[..., 0]).sum(1)
        noise = noise_variance(misfit + floor, count, determined.sum(1))
        noise = noise.clamp(min=FIRST_NOISE * COOLING**iteration / count)
        # A fall is squared: most atoms fade slowly, and cost time for as long as they do.
        growth = divide(energy(mean), determined * variances)
        variances = variances * growth * growth.clamp(max=1) * (determined > NEGLIGIBLE)
        if (iteration + 1) % sync_interval(y.numel(), y):
            continue
        alive = max(1, int((variances > 0).sum(1).max()))
        if alive < 0.9 * variances.shape[1]:
            variances, kept = variances.topk(alive)
            active, mean, gram = active.gather(1, kept), mean.gather(1, kept), None
            matrix = matrix.take_along_dim(kept[:, None], 2)
    return mean.new_zeros(len(y), atoms).scatter(1, active, mean)


# For unit priors and noise, both give the mean, and the share of each variance that y removes.


def _tall_posterior(gram: Tensor, projections: Tensor) -> tuple[Tensor, Tensor]:
    white = inverse_of_lower(posterior_root(gram))
    return (white.mH @ (white @ projections[..., None]))[..., 0], 1 - energy(white).sum(1)


def _wide_posterior(matrix: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    root, both = posterior_root(matrix @ matrix.mH), torch.cat([matrix, y[..., None]], 2)
    white = torch.linalg.solve_triangular(root, both, upper=False)
    return (white[..., :-1].mH @ white[..., -1:])[..., 0], energy(white[..., :-1]).sum(1)
