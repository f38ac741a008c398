"""Components that are a regression on known or harmonic atoms."""

import math

import torch
from torch import Tensor

from torchdemix._core.constants import built_on_cpu
from torchdemix._core.shapes import ShapeLike, leading_shape
from torchdemix.bases._harmonics import Harmonics
from torchdemix.priors._base import Denoised, Prior
from torchdemix.priors._group_sparse import GroupSparse
from torchdemix.priors._groups import Groups


class Free(Prior):
    """Known regressors with no penalty, such as a polynomial trend or a blank spectrum.

    Args:
        basis: Any linear operator from coefficients to the signal, with few atoms.

    Examples:
        >>> line = bases.Dictionary(torch.stack([torch.ones(50), torch.arange(50.0)], 1))
        >>> parts = {"line": priors.Free(line), "spikes": priors.Sparse(bases.Identity(50))}
        >>> y = 2 + 0.5 * torch.arange(50.0) + 9 * torch.eye(50)[7]
        >>> tdx.demix(tdx.Problem(parts), y).coefficients["line"].round(decimals=3)
        tensor([2.0000, 0.5000])
    """

    _free = True

    def project(self, c: Tensor) -> Tensor:
        leading_shape(c, self.basis.in_shape, "the coefficients")
        return c

    def _estimate(
        self, noisy: Tensor, variance: Tensor, hyperparameters: Tensor, layer: int
    ) -> Denoised:
        return Denoised(noisy, torch.ones_like(variance), hyperparameters)

    def _freedom(self, c: Tensor) -> Tensor:
        return c.real.new_full(c.shape[:1], math.prod(self.basis.in_shape))

    def _groups(self, guess: Tensor) -> Groups:
        return Groups(free=math.prod(self.basis.in_shape))


class Periodic(GroupSparse):
    """A season or a hum: it repeats along the last axis, with zero mean and any profile.

    Its coefficients are `(..., harmonics, 2)`: the weights of each harmonic's cosine and sine, up
    to the Nyquist frequency. A harmonic is kept as far as it stands out of the noise.

    Args:
        shape: Shape of the component. Along earlier axes, each series has a profile of its own.
        period: In samples, at least 2. It may be fractional, as a year is in weeks.

    Examples:
        >>> t = torch.arange(200.0)
        >>> season = (2 * torch.pi * t / 12.5).sin()
        >>> parts = {"trend": priors.Smooth(200), "season": priors.Periodic(200, 12.5)}
        >>> found = tdx.demix(tdx.Problem(parts), 300 + t / 50 + season).components["season"]
        >>> metrics.cosine_similarity(found, season)
        tensor(1.0000)
    """

    @built_on_cpu
    def __init__(self, shape: ShapeLike, period: float) -> None:
        super().__init__(Harmonics(shape, period), 2, shrinkage="garrote")
        self.period = period

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        """With the spectrum of a sawtooth."""
        return noise / torch.arange(1, noise.shape[-2] + 1, device=noise.device)[:, None]

    def extra_repr(self) -> str:
        return f"period={self.period:g}"
