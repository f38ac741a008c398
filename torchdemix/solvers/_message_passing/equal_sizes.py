"""A start for `AMP`, on the guess that a component's non-zeros are all of one size.

That is the hardest case for the Bernoulli-Gaussian denoiser, which waits for large coefficients
to stand out. A denoiser that expects it needs fewer measurements.
"""

import torch
from torch import Tensor

from torchdemix.priors._two_values import TwoValues
from torchdemix.problem import altered
from torchdemix.solvers._engine import Data, Model
from torchdemix.solvers._message_passing.amp import AMP

ITERATIONS = 25


@torch.no_grad()
def equal_sizes_start(model: Model, data: Data) -> list[Tensor]:
    """What `AMP` finds with that denoiser, for real `Sparse` components."""
    problem = altered(model.problem, [TwoValues(part.basis, part.k) for part in model.parts])
    return AMP(problem, tol=1e-4)._run(data, None, ITERATIONS).state.coefficients
