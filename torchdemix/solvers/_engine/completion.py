"""A signal as if it had been seen whole and in white noise: one gradient step from a guess."""

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, norm, or_one, spread
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.state import Data
from torchdemix.solvers._linalg import power_iteration

POWERS, SAFETY = 15, 1.15  # of the power method, and on the norm that it finds


def is_complete(model: Model, data: Data) -> bool:
    return model.direct and model.likelihood.identity and data.mask is None and data.weights is None


@torch.no_grad()
def safe_step(model: Model, data: Data) -> Tensor:
    """For each sample, the longest that overshoots in no direction."""
    gain = torch.ones_like(data.size())
    if not model.operator.orthonormal_rows or data.weights is not None:
        x = model.problem.synthesise(model.zeros(data.y))

        def normal(x: list[Tensor]) -> list[Tensor]:
            return [model.adjoint(data.weighted(model.operator(x[0])))]

        gain = SAFETY * power_iteration(normal, [hashed_signs(x).expand_as(x)], POWERS)[1]
    if model.likelihood.staircase:
        gain = gain * divide(norm(data.y), norm(data.observed(model.likelihood.undo(data.y))), 1.0)
    elif not model.likelihood.identity:
        slopes = model.likelihood.link.derivative(model.likelihood.undo(data.y))
        gain = gain * data.observed(slopes).abs().flatten(1).amax(1)
    return model.likelihood.link.direction / or_one(gain)


def completed(model: Model, signal: Tensor, data: Data, step: Tensor) -> Tensor:
    if is_complete(model, data):
        return data.y
    # Noise beyond the range would push on for good.
    if model.likelihood.piecewise and not model.likelihood.staircase:
        data = data._replace(y=model.likelihood.in_range(data.y))
    residual = data.weighted(data.y - model.problem(signal))
    return signal + spread(step, signal) * model.adjoint(residual)
