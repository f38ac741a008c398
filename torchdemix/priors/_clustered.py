from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from torchdemix._core.linalg import solve_positive
from torchdemix._core.precision import widest
from torchdemix._core.random import uniform
from torchdemix._core.shapes import ShapeLike, as_shape
from torchdemix._core.tensors import energy, inner, spread
from torchdemix.operators._base import LinearOperator
from torchdemix.priors._base import Denoised, Prior, in_noise_units
from torchdemix.priors._shrinkage import Kind, Shrinkage
from torchdemix.priors._sparse import pick_support

CUTOFF = 3.5  # of the single-coefficient gain, in standard deviations of the noise
SCALES = 4  # windows of 3, 7, 15 and 31
MARGIN = 3.0  # a window's energy must stand this many deviations above that of noise
RIDGE = 8.0  # keeps the blend near the single-coefficient gain where few coefficients are large


class Clustered(Prior):
    """Coefficients that are large where their neighbours are, as in pictures and sound.

    `DST` shrinks each coefficient by the mean energy in a window around it (Kowalski, Siedenburg
    and Dörfler, "Social sparsity! Neighborhood systems enrich structured shrinkage operators").
    `AMP` blends windows of several sizes and finds the best blend for each sample.

    Args:
        basis: Any linear operator from coefficients to the signal.
        window: Odd length of the window along each coefficient axis. The default suits the
            basis: along time for `Gabor`, across frames for `LocalDCT`, otherwise 3.
        shrinkage: As for `Sparse`.

    Examples:
        >>> c = torch.tensor([0.0, 1.0, 0.0, 0.0, 1.0, 1.0, 1.0, 0.0])
        >>> priors.Clustered(bases.Identity(8)).shrink(c, 0.8) != 0  # a lone one is lost
        tensor([False, False, False, False,  True,  True,  True, False])
    """

    traits = ("sparse",)

    def __init__(
        self, basis: LinearOperator, window: ShapeLike | None = None, shrinkage: Kind = "garrote"
    ) -> None:
        super().__init__(basis)
        axes, channels = len(basis.in_shape), getattr(basis, "_channel_axes", 0)
        usual = getattr(basis, "_neighbourhood", None) or (3,) * (axes - channels)
        window = window or (1,) * channels + usual
        self.window = as_shape((window,) * axes if isinstance(window, int) else window)
        if len(self.window) != axes or not all(length % 2 for length in self.window):
            raise ValueError(f"window must hold {axes} odd lengths, got {self.window}")
        self.shrinkage, self.gain = shrinkage, Shrinkage(shrinkage)

    def _local_mean(self, values: Tensor) -> Tensor:
        for axis, length in enumerate(self.window, -len(self.window)):
            values = _average(values, axis, range(1, length // 2 + 1), 1.0)
        return values

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        return c * self.gain(self._local_mean(energy(c)), threshold)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        def blended(x: Tensor) -> Tensor:
            ones = x.real.new_ones(x.shape[0])
            return Clustered._estimate(self, x, ones, ones, 0).estimate

        return in_noise_units(blended, noisy, sigma, self.basis.in_shape)

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        field = self._local_mean(uniform(noise.shape, source).to(noise.device))
        ranks = field.flatten(1).argsort(1).argsort(1) / noise.shape[1:].numel()
        return noise * pick_support(ranks, None, density).view(noise.shape)

    def _gains(self, level: Tensor, dims: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Candidate gains from the energy in units of the noise's, each with its derivative."""
        yield _garrote(level, 1 + (CUTOFF**2 - 1) / dims, 1.0)
        axes = [axis for axis, length in enumerate(self.window, -len(self.window)) if length > 1]
        centre = 1.0
        for scale in range(SCALES if axes else 0):
            for axis in axes:
                level = _average(level, axis, [2**scale], 0.5)
                centre /= 2
            # Noise alone scatters the local mean by about sqrt(centre).
            yield _garrote(level, 1 + MARGIN * (centre / dims) ** 0.5, centre)

    def _estimate(
        self, noisy: Tensor, variance: Tensor, hyperparameters: Tensor, layer: int
    ) -> Denoised:
        """The blend of gains with the least estimated risk: Blu and Luisier, "The SURE-LET
        approach to image denoising".
        """
        dims = 2 if noisy.is_complex() else 1
        level = (energy(noisy) / spread(dims * variance, noisy)).clamp(max=1e12)
        gains, slopes = [], []
        for gain, derivative in self._gains(level, dims):
            gains.append(gain.flatten(1))
            slopes.append(gains[-1].sum(1) + inner(level, derivative) * (2 / dims))
        # As differences from the first gain, large coefficients cannot swamp the small ones.
        features = torch.stack([gains[0], *(gain - gains[0] for gain in gains[1:])], 1)
        tilts = torch.stack([slopes[0], *(slope - slopes[0] for slope in slopes[1:])], 1)
        weighted = features * level.flatten(1)[:, None]
        target = (weighted @ (1 - gains[0])[..., None])[..., 0] - tilts
        weights = _solve_ridge(weighted @ features.mT, target)
        blend = gains[0] + (weights[:, None] @ features)[:, 0]
        slope = (slopes[0] + (weights * tilts).sum(1)) / blend.shape[1]
        return Denoised(noisy * blend.view(level.shape), slope, hyperparameters)


def _garrote(level: Tensor, cutoff: float, centre: float) -> tuple[Tensor, Tensor]:
    ratio = cutoff / level.clamp(min=cutoff)
    return 1 - ratio, (ratio * ratio).mul_(level > cutoff).mul_(centre / cutoff)


def _solve_ridge(gram: Tensor, target: Tensor) -> Tensor:
    ridge = (RIDGE + 1e-4 * gram.diagonal(dim1=1, dim2=2)).diag_embed()
    return solve_positive(widest(gram + ridge), widest(target)[..., None])[..., 0].to(target.dtype)


def _average(values: Tensor, axis: int, offsets: Sequence[int], weight: float) -> Tensor:
    """Average each entry with its neighbours at +-offsets, of those that exist."""
    size = values.shape[axis]
    offsets = [offset for offset in offsets if offset < size]
    if not offsets:
        return values
    sums, counts = values.clone(), values.new_ones(size, *[1] * (-axis - 1))
    for offset in offsets:
        for target, source in ((0, offset), (offset, 0)):
            neighbours = values.narrow(axis, source, size - offset)
            sums.narrow(axis, target, size - offset).add_(neighbours, alpha=weight)
            counts.narrow(0, target, size - offset).add_(weight)
    return sums.mul_(1 / counts)
