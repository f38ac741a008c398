import math

import torch
from torch import Tensor
from torch.special import erfcx

from torchdemix._core.autograd import differentiated
from torchdemix._core.random import uniform
from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import divide, energy, flat, norm, spread
from torchdemix._kernels.ops import keep_largest, largest
from torchdemix.operators._base import LinearOperator
from torchdemix.priors._base import (
    LEARNING_ROUNDS,
    Denoised,
    Prior,
    as_threshold,
    in_noise_units,
)
from torchdemix.priors._groups import Groups
from torchdemix.priors._shrinkage import Kind, Shrinkage

TAIL = 9.0  # deviations, beyond which a normal distribution has no mass to speak of
LEAST_DENSITY = 1e-7
MAX_SNR = 1e12  # of an active coefficient; it keeps the odds finite without noise


def pick_support(scores: Tensor, k: int | None, density: float | None) -> Tensor:
    """The k highest scores of each row, or without k those below `density`."""
    if k is not None:
        return torch.zeros_like(scores, dtype=torch.bool).scatter_(-1, largest(scores, k), True)
    if density is None:
        raise ValueError("to draw from a prior without k, give density, the fraction of non-zeros")
    return scores < density


def _snr(signal: Tensor, variance: Tensor, least: float) -> Tensor:
    """Both are first brought near 1, or the backward pass would divide by a tiny square."""
    unit = variance.detach()
    return ((signal / unit) / (variance / unit)).clamp(least, MAX_SNR)


class Sparse(Prior):
    """Few non-zero coefficients in a basis.

    Args:
        basis: Any linear operator from coefficients to the signal.
        k: The most non-zeros allowed. `None` leaves it to `AMP` or `DST` to estimate.
        nonnegative: Allow only real coefficients of at least zero.
        shrinkage: What `DST` applies. `"soft"` is the l1 penalty; `"garrote"` and `"hard"`
            bias large coefficients less; `"learnable"` trains the shape in between. A jump has
            no slope, so under `"hard"` the gradient of the threshold is the garrote's.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(4), k=2)
        >>> c = torch.tensor([3.0, -1.0, 0.5, -2.0])
        >>> prior.project(c)
        tensor([ 3.,  0.,  0., -2.])
        >>> prior.shrink(c, 1.0)
        tensor([ 2.,  0.,  0., -1.])
    """

    traits = ("sparse",)
    _keeps_largest = True

    def __init__(
        self,
        basis: LinearOperator,
        k: int | None = None,
        nonnegative: bool = False,
        shrinkage: Kind = "soft",
    ) -> None:
        super().__init__(basis)
        self._size = math.prod(basis.in_shape)
        self.k = None if k is None else as_count("k", k, low=0, high=self._size)
        self.nonnegative, self.shrinkage = nonnegative, shrinkage
        self.gain = Shrinkage(shrinkage)

    @property
    def _projects(self) -> bool:
        return self.k is not None

    def _signed(self, c: Tensor) -> Tensor:
        return c.real.relu().to(c.dtype) if self.nonnegative else c

    def project(self, c: Tensor) -> Tensor:
        if self.k is None:
            raise ValueError("Sparse needs k to project")
        rows = self._signed(c).flatten(-len(self.basis.in_shape))
        return keep_largest(rows, self.k).reshape(c.shape)

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        c, threshold = self._signed(c), as_threshold(threshold, c)
        if self.shrinkage == "soft" and not c.is_complex():
            if differentiated(c) or differentiated(threshold):  # a clamp's backward pass is slow
                signs = c.detach().sign()
                return torch.addcmul(-threshold, c, signs).relu_() * signs
            return c - c.clamp(-threshold, threshold)
        return c * self.gain(energy(c), threshold)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """The posterior mean under a Bernoulli-Gaussian prior fitted to each sample."""

        def fitted(x: Tensor) -> Tensor:
            power = flat(x).square().mean(1)
            hyperparameters = Sparse._first_hyperparameters(
                self, power, torch.full_like(power, 0.1)
            )
            for _ in range(LEARNING_ROUNDS):
                estimate, _, hyperparameters = Sparse._estimate(
                    self, x, torch.ones_like(power), hyperparameters, 0
                )
            return estimate

        return self._signed(in_noise_units(fitted, noisy, sigma, self.basis.in_shape))

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        scores = uniform((len(noise), self._size), source).to(noise.device)
        values = noise.abs().to(noise.dtype) if self.nonnegative else noise
        return values * pick_support(scores, self.k, density).view(noise.shape)

    def _first_hyperparameters(self, power: Tensor, density: Tensor) -> Tensor:
        if self.k is not None:
            density = torch.full_like(power, self.k / self._size)
        return torch.stack([density, divide(power, density)], 1)

    def _estimate(
        self,
        noisy: Tensor,
        variance: Tensor,
        hyperparameters: Tensor,
        layer: int,
        least_snr: float = 1.0,
    ) -> Denoised:
        """The posterior mean under a Bernoulli-Gaussian prior, whose two parameters take one
        step of Vila and Schniter, "Expectation-maximization Gaussian-mixture approximate
        message passing".
        """
        dims = 2 if noisy.is_complex() else 1
        density, signal = hyperparameters.unbind(1)
        snr = _snr(signal, variance, least_snr)
        wiener = snr / (1 + snr)
        odds = density.logit(LEAST_DENSITY) - dims / 2 * snr.log1p()
        # In units of the noise, as the gradient of a variance's inverse overflows for small data.
        unit = (variance / wiener).sqrt()
        x = noisy / spread(unit, noisy) if differentiated(unit) else noisy * spread(1 / unit, noisy)
        active = torch.add(spread(odds, x), energy(x), alpha=0.5)
        count = flat(active.sigmoid_()).sum(1)
        # On large signals the time goes into fresh memory, so reuse it unless autograd needs it.
        spare = not (differentiated(active) or x.is_complex())
        kept = active.mul_(x) if spare else active * x
        # The gradient of `x - kept` is a difference of huge terms, which would drown the rest.
        dropped = x.sub_(kept) if spare else (1 - active) * x
        doubt = flat(dropped).mul_(flat(kept)).sum(1)
        slope = wiener * torch.add(count, doubt, alpha=1 / dims) / self._size
        signal = wiener * variance * (divide(norm(kept) ** 2 + doubt, dims * count) + 1)
        if self.k is None:
            density = count / self._size
        gain = spread(wiener * unit, kept)
        return Denoised(
            kept.mul_(gain) if spare else kept * gain, slope, torch.stack([density, signal], 1)
        )

    def _estimate_nonnegative(
        self, noisy: Tensor, variance: Tensor, hyperparameters: Tensor, least_snr: float = 1.0
    ) -> Denoised:
        """The same where the Gaussian is folded at zero, so that the posterior's is truncated."""
        x, (density, signal) = noisy.real, hyperparameters.unbind(1)
        snr = _snr(signal, variance, least_snr)
        wiener, sigma = snr / (1 + snr), variance.sqrt()
        t = (x / spread(sigma, x) * spread(wiener.sqrt(), x)).clamp(min=-TAIL)
        scaled_cdf = erfcx(-t.clamp(max=TAIL) / 2**0.5)  # 2 Phi(t) exp(t^2 / 2)
        odds = density.logit(LEAST_DENSITY) - snr.log1p() / 2
        active = (spread(odds, x) + scaled_cdf.log()).sigmoid()
        hazard = (2 / math.pi) ** 0.5 / scaled_cdf
        mean = t + hazard
        spreads = flat(active * (1 - hazard * mean + (1 - active) * mean * mean)).sum(1)
        count, unit = flat(active).sum(1), sigma * wiener.sqrt()
        signal = unit**2 * divide(spreads + norm(active * mean) ** 2, count)
        slope = wiener * spreads / (self._size * (1 + noisy.is_complex()))
        hyperparameters = torch.stack(
            [count / self._size if self.k is None else density, signal], 1
        )
        return Denoised((active * mean * spread(unit, x)).to(noisy.dtype), slope, hyperparameters)

    def _groups(self, guess: Tensor) -> Groups:
        return Groups(most=self.k, nonnegative=self.nonnegative)

    def _tidy(self, estimate: Tensor) -> Tensor:
        return self._signed(estimate) if self.k is None else self.project(estimate)

    def extra_repr(self) -> str:
        return f"k={self.k}"
