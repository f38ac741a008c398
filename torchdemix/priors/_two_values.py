import math

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, inner, spread
from torchdemix.priors._base import Denoised
from torchdemix.priors._sparse import LEAST_DENSITY, Sparse

SHARPEST = 100  # signal-to-noise ratio assumed at most: it need only find the support


class TwoValues(Sparse):
    """Real coefficients that are each 0, +size or -size."""

    def _estimate(
        self,
        noisy: Tensor,
        variance: Tensor,
        hyperparameters: Tensor,
        layer: int,
        least_snr: float = 1.0,
    ) -> Denoised:
        density, square = hyperparameters.unbind(1)
        variance = torch.maximum(variance, square / SHARPEST)
        evidence = noisy * spread(square.sqrt() / variance, noisy)
        odds = density.logit(LEAST_DENSITY) - square / (2 * variance) - math.log(2)
        active = (spread(odds, noisy) + torch.logaddexp(evidence, -evidence)).sigmoid()
        signs, count = active * evidence.tanh(), active.flatten(1).sum(1)
        slope = square / variance * (count - inner(signs, signs)) / self._size
        estimate = spread(square.sqrt(), signs) * signs
        if self.k is None:
            hyperparameters = torch.stack(
                [count / self._size, divide(inner(signs, noisy), count) ** 2], 1
            )
        return Denoised(estimate, slope, hyperparameters)
