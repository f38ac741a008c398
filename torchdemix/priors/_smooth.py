import math

import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike, leading_shape
from torchdemix._core.tensors import divide, energy
from torchdemix.bases._dct import CHANNELS, DCT, cycles
from torchdemix.priors._base import Prior, as_threshold
from torchdemix.priors._groups import Groups
from torchdemix.priors._shrinkage import garrote

BANDS = 2  # for each doubling of the number of frequencies
CHANCE = 3.0  # times the noise: a wide band would otherwise enter for what other components leave


class Smooth(Prior):
    """A drift, trend or baseline: Gaussian, with a falling spectrum that is read off the data.

    Its coefficients are those of `bases.DCT`, so the two ends need not meet.

    Args:
        shape: Shape of the component. Axes of up to four entries count as channels.
        width: Its narrowest feature, in samples: it holds no shorter wavelength. `None` has `demix`
            keep it several times wider than the peaks of the sparse components beside it.

    Examples:
        >>> y = torch.linspace(0, 3, 256).sin() + torch.eye(256)[40]
        >>> drift, peaks = priors.Smooth(256), priors.Sparse(bases.Identity(256))
        >>> problem = tdx.Problem({"drift": drift, "peaks": peaks})
        >>> tdx.demix(problem, y).components["peaks"].argmax()
        tensor(40)
    """

    _gaussian = True
    _threshold_per_sigma = 1.0

    @built_on_cpu
    def __init__(self, shape: ShapeLike, width: float | None = None) -> None:
        super().__init__(DCT(shape))
        if width is not None and not 0 < width < math.inf:
            raise ValueError(f"width must be a positive number of samples, or None; got {width}")
        self.width = width
        long = [size for size in self.shape if size > CHANNELS] or [1]
        index = 2 * max(long) * cycles(self.shape, torch.zeros((), dtype=torch.float64))
        # The mean has a band of its own, so that an offset changes nothing else.
        places = torch.where(index > 0, 1 + BANDS * len(long) * ((index + 3) / 4).log2(), 0)
        self._bands = int(places.max()) + 2
        self.places = Constant(places.flatten().clamp(max=max(0, self._bands - 2)))

    def _spectrum(self, c: Tensor) -> Tensor:
        """The expected |c|^2: means over overlapping bands, raised until they only fall."""
        places, rows = self.places.like(c), energy(c).flatten(c.ndim - len(self.shape))
        low, share = places.long(), places.frac()

        def by_band(values: Tensor) -> Tensor:
            sums = values.new_zeros(*values.shape[:-1], self._bands).index_add(
                -1, low, values * (1 - share)
            )
            return sums.index_add(-1, low + 1, values * share)

        means = divide(by_band(rows), by_band(torch.ones_like(places)))
        logs = (
            means.flip(-1).cummax(-1).values.flip(-1) + torch.finfo(rows.dtype).tiny ** 0.75
        ).log()
        return torch.lerp(logs[..., low], logs[..., low + 1], share).exp().view(c.shape)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Wiener's filter, twice, so that a band's chance excess over the noise counts little."""
        leading_shape(noisy, self.shape, "the coefficients")
        variance = as_threshold(sigma, noisy) ** 2 * (1 + noisy.is_complex())
        gain = garrote(self._spectrum(noisy), variance) ** 2
        return noisy * (gain if self.width is None else gain * self._allowed(noisy))

    @property
    def _cutoff(self) -> float | None:  # type: ignore[override]
        return None if self.width is None else 1 / self.width

    def _frequencies(self, like: Tensor) -> Tensor:
        return cycles(self.shape, like.real)

    def _allowed(self, like: Tensor) -> Tensor:
        return self._frequencies(like) <= (self._cutoff or math.inf)

    def _groups(self, guess: Tensor) -> Groups:
        """The bands, of which the mean is free."""
        labels = self.places.like(guess).long()
        atoms = (
            None if self.width is None else self._allowed(guess).flatten().diag()[None].to(guess)
        )
        return Groups(atoms, labels, self._bands, free=1, chance=CHANCE)

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        """With the spectrum of a random walk's sum."""
        sizes = 2 ** (-2 * self.places.like(noise) / BANDS)
        return (
            noise
            * self._allowed(noise)
            * (sizes * (len(sizes) / sizes.square().sum()).sqrt()).view(self.shape)
        )
