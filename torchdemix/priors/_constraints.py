"""Priors that only bound the coefficients, and assume no sparsity."""

import torch
from torch import Tensor

from torchdemix._core.random import uniform
from torchdemix._core.shapes import leading_shape
from torchdemix._core.tensors import flat
from torchdemix.bases._dictionary import Dictionary
from torchdemix.operators._base import LinearOperator
from torchdemix.priors._base import Denoised, Prior
from torchdemix.priors._groups import Groups


def simplex_level(rows: Tensor, total: Tensor | float) -> Tensor:
    """The level above which each row sums to `total`, as in Held, Wolfe and Crowder, "Validation
    of subgradient optimization".
    """
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    levels = (rows.sort(descending=True).values.cumsum(-1) - total) / counts
    return levels.max(-1, keepdim=True).values


class NonNegative(Prior):
    """Real coefficients of at least zero, any number of which may be positive.

    Args:
        basis: Any linear operator from coefficients to the signal.

    Examples:
        >>> prior = priors.NonNegative(bases.Identity(4))
        >>> prior.project(torch.tensor([3.0, -1.0, 0.5, -2.0]))
        tensor([3.0000, 0.0000, 0.5000, 0.0000])
    """

    real = True
    _constraint = "nonnegative"

    def project(self, c: Tensor) -> Tensor:
        leading_shape(c, self.basis.in_shape, "the coefficients")
        return c.real.relu()

    def _estimate(
        self, noisy: Tensor, variance: Tensor, hyperparameters: Tensor, layer: int
    ) -> Denoised:
        estimate = self.project(noisy)
        return Denoised(
            estimate, self._freedom(estimate) / flat(estimate).shape[1], hyperparameters
        )

    def _freedom(self, c: Tensor) -> Tensor:
        return (flat(c) > 0).sum(1).to(c.real.dtype)

    def _groups(self, guess: Tensor) -> Groups:
        return Groups(nonnegative=True, unit_sum=self._constraint == "simplex")

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        if density is None:
            return noise.abs()
        return noise.abs() * (uniform(noise.shape, source).to(noise.device) < density)


class Simplex(NonNegative):
    """Non-negative coefficients that sum to one, as in fully constrained least squares.

    Args:
        basis: Any linear operator from coefficients to the signal.

    Examples:
        >>> priors.Simplex(bases.Identity(3)).project(torch.tensor([1.0, 0.5, -1.0]))
        tensor([0.7500, 0.2500, 0.0000])
    """

    _constraint = "simplex"
    _scalable = False

    def __init__(self, basis: LinearOperator) -> None:
        super().__init__(basis)
        if isinstance(basis, Dictionary):
            basis._sized = True

    def project(self, c: Tensor) -> Tensor:
        leading = leading_shape(c, self.basis.in_shape, "the coefficients")
        rows = c.real.flatten(len(leading))
        rows = rows - rows.detach().amax(-1, keepdim=True)  # or huge values would swallow the 1
        return (rows - simplex_level(rows, 1.0)).relu().reshape(c.shape)

    def _freedom(self, c: Tensor) -> Tensor:
        return (super()._freedom(c) - 1).relu()

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        """Uniform on the simplex, or on a face with about `density` of the atoms."""
        sizes, scores = uniform((2, *flat(noise).shape), source).to(noise)
        kept = (scores < (1 if density is None else density)) | (scores == scores.amin(1, True))
        sizes = (torch.finfo(noise.dtype).tiny - (-sizes).log1p()) * kept
        return (sizes / sizes.sum(1, keepdim=True)).view(noise.shape)
