"""What every prior is."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdemix._core.random import hashed_signs
from torchdemix._core.shapes import Shape, leading_shape
from torchdemix._core.subclassing import forget_inherited, overridden
from torchdemix._core.tensors import inner, spread
from torchdemix.operators._base import LinearOperator
from torchdemix.priors._groups import Groups

TRAITS = ("sparse", "spatial", "expensive", "stochastic")
PROBE = 0.1  # noise deviations by which an input is nudged, to find a denoiser's slope
SIGNIFICANT = 1e-5  # of the largest coefficient; posterior means are never exactly zero
LEARNING_ROUNDS = 8  # in which `denoise` fits a prior's parameters to its input


class Denoised(NamedTuple):
    """One call of a prior's denoiser inside message passing."""

    estimate: Tensor
    slope: Tensor  # mean derivative of the estimate with respect to its input, per sample
    hyperparameters: Tensor  # what the prior has learnt about each sample


class Prior(nn.Module):
    """What one component may look like. A subclass writes `project`, `shrink` or `denoise`.

    They act on `(..., *basis.in_shape)`. `shrink` and `denoise` stand in for each other, and
    `project` for both. Calling the prior turns coefficients into a signal.

    Args:
        basis: Any linear operator from coefficients to the signal.

    Attributes:
        real: Whether the coefficients stay real under complex measurements.
        traits: What solvers may rely on, out of:

            - `"sparse"`: it favours few non-zero coefficients, so their number tells how far an
              answer is determined by y.
            - `"spatial"`: it judges a signal by its local look, and so can fill in what was not
              seen. `demix` treats it as an image prior.
            - `"expensive"`: one call outweighs many of the operator. `ADMM` takes fewer and
              bolder steps, and `demix` tries no second solver.
            - `"stochastic"`: its denoiser varies from call to call, so the iterates never come to
              rest. Message passing stops sooner, and no step is compiled.
    """

    real = False
    traits: tuple[str, ...] = ()
    _keeps_largest = False  # `project` keeps the `k` largest, which solvers may do themselves
    _constraint: str | None = None  # "nonnegative" or "simplex", if that is all that it asks
    _free = False  # it asks nothing at all
    _gaussian = False  # its coefficients are independent, with the variances of `_spectrum`
    _cutoff: float | None = None  # the highest of its `_frequencies`, if that is stated
    _low_rank = False  # it asks only for a low rank, of at most `rank`
    _shift_table: Callable[[Tensor], Any] | None = None  # from an operator's rows, for templates
    _groups: Callable[[Tensor], Groups] | None = None  # from a guess at the coefficients
    _scalable = True  # multiples of an allowed point are allowed
    _threshold_per_sigma = 1.5  # about the minimax soft threshold at one non-zero in twenty
    _weight_in_mixtures = 1.0  # on its penalty, so that it takes no more noise than others do
    _warm_up = 1  # how slowly, relative to the usual, sparse supports must grow beside it

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if overridden(cls, "project", "shrink", "denoise"):
            stale = ["_first_hyperparameters", "_estimate", "_denoise_from", "denoise"]
            stale += ["_constraint", "_free", "_gaussian", "_low_rank", "_groups"]
            forget_inherited(cls, Prior, stale + ["shrink"] * overridden(cls, "denoise"))
        if overridden(cls, "project"):
            forget_inherited(cls, Prior, ["_keeps_largest", "_shift_table"])

    def __init__(self, basis: LinearOperator) -> None:
        super().__init__()
        if not isinstance(basis, LinearOperator):
            raise TypeError(f"expected a basis such as bases.DCT(shape), got {basis!r}")
        self.basis = basis

    @property
    def shape(self) -> Shape:
        """Shape of the component."""
        return self.basis.out_shape

    def forward(self, coefficients: Tensor) -> Tensor:
        return self.basis(self._restore(coefficients))

    def project(self, c: Tensor) -> Tensor:
        """The nearest allowed point. `DHT`, `SPIN` and the other hard solvers use it."""
        raise NotImplementedError(f"{type(self).__name__} has no projection, only a shrinkage")

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        """Shrink `c` towards the prior, as `DST` does.

        `threshold` is a number, or a tensor that broadcasts against `c`.
        """
        if type(self).denoise is Prior.denoise:
            return self.project(c)
        return self.denoise(c, as_threshold(threshold, c) / self._threshold_per_sigma)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Estimate coefficients seen in white noise, as `AMP`, `VAMP` and `ADMM` need.

        `sigma` is the noise's standard deviation, in each of the real and imaginary parts: a
        number, or a tensor that broadcasts against `noisy`.
        """
        if type(self).shrink is Prior.shrink:
            return self.project(noisy)
        return self._pull(noisy, self._threshold_per_sigma * as_threshold(sigma, noisy))

    # The rest serves the solvers, which reach it only through their view of the problem.

    @property
    def _projects(self) -> bool:
        return type(self).project is not Prior.project

    @property
    def _shrinks(self) -> bool:
        """Whether the threshold or noise level has any effect."""
        return type(self).shrink is not Prior.shrink or type(self).denoise is not Prior.denoise

    @property
    def _grouped(self) -> bool:
        return self._groups is not None

    def _at_layer(self, layer: int) -> "Prior":
        return self

    def _pull(self, c: Tensor, threshold: Tensor) -> Tensor:
        """`shrink`, and then a user's `project` if a built-in shrinkage knows nothing of it."""
        c = self.shrink(c, threshold)
        unaware = type(self).shrink is not Prior.shrink and not overridden(self, "shrink")
        return self.project(c) if unaware and overridden(self, "project") and self._projects else c

    # Solvers work on the basis' coefficients. Users may see parameters, such as a shift, instead.
    @property
    def _reported_shape(self) -> Shape:
        return self.basis.in_shape

    def _report(self, c: Tensor) -> Tensor:
        return c

    def _restore(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        """A random allowed point, made from a batch of white noise."""
        if not self._projects:
            raise ValueError(
                f"signals cannot be drawn from a {type(self).__name__} prior; "
                "use examples of your own"
            )
        return self.project(noise)

    def _freedom(self, c: Tensor) -> Tensor | None:
        """How many numbers describe each sample's coefficients, if that is known."""
        if "sparse" not in self.traits:
            return None
        sizes = c.detach().abs().flatten(1)
        return sizes.gt_(SIGNIFICANT * sizes.amax(1, keepdim=True)).sum(1)  # bools sum slowly

    def _spectrum(self, c: Tensor) -> Tensor:
        """Of a Gaussian prior, the variances that fit these coefficients."""
        raise NotImplementedError

    def _frequencies(self, like: Tensor) -> Tensor:
        """Of a Gaussian prior's atoms, in cycles a sample."""
        raise NotImplementedError

    def _signed(self, c: Tensor) -> Tensor:
        """The nearest coefficients of the allowed sign."""
        return c

    def _on_support(self, c: Tensor, reference: Tensor) -> Tensor:
        """`c` where `reference` is not zero; just `reference` if there is no such notion."""
        return self._signed(c) * (reference != 0) if "sparse" in self.traits else reference

    def _first_hyperparameters(self, power: Tensor, density: Tensor) -> Tensor:
        """From the mean square per real dimension, and a guess of the fraction of non-zeros."""
        return power

    def _denoise_from(
        self, noisy: Tensor, sigma: Tensor, memory: Any, layer: int
    ) -> tuple[Tensor, Any]:
        """`denoise` inside a loop, with whatever it kept from the last iteration."""
        return self._at_layer(layer).denoise(noisy, sigma), memory

    def _estimate(
        self, noisy: Tensor, variance: Tensor, hyperparameters: Tensor, layer: int
    ) -> Denoised:
        """`denoise` and its slope, given the variance per real dimension of each sample."""

        def in_turn(inputs: list[Tensor], sigma: Tensor) -> Iterable[Tensor]:
            return [self._denoise_from(x, sigma, None, layer)[0] for x in inputs]

        return probed(in_turn, noisy, variance, hyperparameters)

    def _tidy(self, estimate: Tensor) -> Tensor:
        """Turn the denoiser's last estimate into the answer."""
        return estimate


def probed(
    denoise: Callable[[list[Tensor], Tensor], Iterable[Tensor]],
    noisy: Tensor,
    variance: Tensor,
    hyperparameters: Tensor,
) -> Denoised:
    """The slope from one random probe: Metzler, Maleki and Baraniuk, "From denoising to
    compressed sensing".
    """
    sigma, probe = spread(variance.sqrt(), noisy), hashed_signs(noisy)
    estimate, nudged = denoise([noisy, noisy + PROBE * sigma * probe], sigma)
    response = (nudged - estimate) / (PROBE * sigma)
    return Denoised(estimate, inner(response, probe) / inner(probe, probe), hyperparameters)


def in_noise_units(
    denoise: Callable[[Tensor], Tensor], noisy: Tensor, sigma: Tensor | float, shape: Shape
) -> Tensor:
    """Apply a denoiser of batches in unit noise, for any leading dimensions and any `sigma`."""
    leading_shape(noisy, shape, "the coefficients")
    sigma = as_threshold(sigma, noisy)
    unit = torch.where(sigma > 0, sigma, 1.0)
    scaled = noisy / unit
    clean = denoise(scaled.reshape(-1, *shape)).reshape(scaled.shape) if scaled.numel() else scaled
    return torch.where(sigma > 0, clean * unit, noisy)


def as_threshold(threshold: Tensor | float, like: Tensor) -> Tensor:
    if isinstance(threshold, Tensor):
        return threshold
    return like.real.new_full((), threshold)
