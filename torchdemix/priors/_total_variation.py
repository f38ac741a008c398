from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_count, leading_shape
from torchdemix._core.tensors import energy, or_one
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import Denoised, Prior, as_threshold, probed
from torchdemix.priors._groups import Groups

WARM_ITERATIONS = 4  # inside a loop, where the last iteration's dual is nearly right already


class TotalVariation(Prior):
    r"""Piecewise flat signals: the sum over samples of the gradient's length is small.

    `shrink(c, t)` minimises $\|x - c\|^2 / 2 + t \sum_i \|(\nabla x)_i\|$, by the fast gradient
    projection of Beck and Teboulle, "Fast gradient-based algorithms for constrained total variation
    image denoising and deblurring problems".

    Args:
        shape: Of 1, 2 or 3 dimensions. `(3, height, width)` is a colour picture, whose channels
            share their edges.
        nonnegative: Allow only real values of at least zero.
        iterations: Of `shrink`. Wide flat regions under a high threshold need more.

    Examples:
        >>> priors.TotalVariation(4).shrink(torch.tensor([0.1, -0.1, 2.1, 1.9]), 0.4)
        tensor([0.2000, 0.2000, 1.8000, 1.8000])
    """

    traits = ("spatial",)
    _threshold_per_sigma = 0.8  # near the best for photographs; flat scenes like a little more

    @built_on_cpu
    def __init__(self, shape: ShapeLike, nonnegative: bool = False, iterations: int = 60) -> None:
        super().__init__(Identity(shape))
        if len(self.shape) > 3:
            raise ValueError(f"TotalVariation takes 1, 2 or 3 dimensions, got shape {self.shape}")
        self.nonnegative = self.real = nonnegative
        self.iterations = as_count("iterations", iterations)
        self._colour = len(self.shape) == 3 and self.shape[0] == 3
        self._axes = range(self._colour - len(self.shape), 0)
        if len(self.shape) == 1:  # a step's norm grows with the signal's length, and a spike's not
            self._weight_in_mixtures = max(1.0, self.shape[0] ** 0.5 / 10)
        has_next = torch.ones(len(self._axes), *self.shape, dtype=torch.float32)
        for direction, axis in enumerate(self._axes):
            has_next[direction].select(axis, -1).zero_()
        self.has_next = Constant(has_next)

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        leading_shape(c, self.shape, "the signal")
        return self._minimise(c, as_threshold(threshold, c), None, self.iterations)[0]

    def _signed(self, c: Tensor) -> Tensor:
        return c.relu() if self.nonnegative else c

    def _denoise_from(
        self, noisy: Tensor, sigma: Tensor, memory: Any, layer: int
    ) -> tuple[Tensor, Any]:
        iterations = self.iterations if memory is None else WARM_ITERATIONS
        return self._minimise(noisy, self._threshold_per_sigma * sigma, memory, iterations)

    def _estimate(
        self, noisy: Tensor, variance: Tensor, hyperparameters: Tensor, layer: int
    ) -> Denoised:
        """Both inputs share one pass, as a GPU's time goes into its many small operations."""

        def together(inputs: list[Tensor], sigma: Tensor) -> Iterable[Tensor]:
            return self._denoise_from(torch.stack(inputs), sigma, None, layer)[0].unbind()

        return probed(together, noisy, variance, hyperparameters)

    @property
    def _grouped(self) -> bool:
        return super()._grouped and len(self.shape) == 1 and not self.nonnegative

    def _groups(self, guess: Tensor) -> Groups:
        """A constant, and a step at each sample."""
        return Groups(guess.new_ones(1, *self.shape, *self.shape).triu(), free=1)

    def _minimise(
        self, c: Tensor, threshold: Tensor, dual: Tensor | None, iterations: int
    ) -> tuple[Tensor, Tensor]:
        """The minimiser, and the dual field, whose length is at most `threshold` everywhere. That
        has an axis for the directions, in front of the signal's own.
        """
        c, front = c.real if self.nonnegative else c, -len(self.shape) - 1
        # At unit size, where the guard against dividing by zero is negligible.
        unit = or_one(c.detach().abs().amax(tuple(range(front + 1, 0)), keepdim=True))
        c, threshold, step = c / unit, threshold / unit, 1 / (4 * len(self._axes))
        threshold = threshold.unsqueeze(front)
        shared = (front, -3) if self._colour else (front,)
        limit = threshold**2 + torch.finfo(c.dtype).tiny ** 0.5
        if dual is None:
            dual = torch.stack([torch.zeros_like(c)] * len(self._axes), front)
        ahead = dual = dual / unit.unsqueeze(front)
        for iteration in range(iterations):
            x = self._primal(c, ahead)
            field = torch.addcmul(ahead, self.has_next.like(c), x.unsqueeze(front), value=-step)
            for direction, axis in enumerate(self._axes):
                _but_last(field.select(front, direction), axis).add_(
                    _but_first(x, axis), alpha=step
                )
            squares = energy(field).sum(shared, keepdim=True)
            previous, dual = dual, field * (threshold * torch.maximum(squares, limit).rsqrt())
            coasts = 0 < iteration < iterations - 1
            ahead = torch.lerp(dual, previous, -iteration / (iteration + 3)) if coasts else dual
        return self._primal(c, dual) * unit, dual * unit.unsqueeze(front)

    def _primal(self, c: Tensor, dual: Tensor) -> Tensor:
        """c plus the field's divergence."""
        fields = dual.unbind(-len(self.shape) - 1)
        x = sum(fields, c)
        for field, axis in zip(fields, self._axes, strict=True):
            _but_first(x, axis).sub_(_but_last(field, axis))
        return x.relu() if self.nonnegative else x


def _but_first(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 1, x.shape[axis] - 1)


def _but_last(x: Tensor, axis: int) -> Tensor:
    return x.narrow(axis, 0, x.shape[axis] - 1)
