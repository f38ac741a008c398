"""The optimiser of convolutional networks, and the fall of its rate."""

import math
from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import Trainer
from torch import Tensor

MOMENTUM = 0.95
WARM_UP = 0.01  # of the steps
WEAK = 1e-5  # squared singular values below this share of the largest are noise, and stay small


class Muon(torch.optim.Adam):
    """Adam, except that groups marked `orthogonal` take their momentum with all singular values
    set to one: Jordan et al., "Muon: an optimizer for hidden layers in neural networks".

    `torch.optim.Muon` takes no convolutions, and works in bfloat16, which most CPUs emulate.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"] if group.get("orthogonal") else ():
                    if weight.grad is not None:
                        self._turn(weight, group["lr"], group["weight_decay"])
        super().step()
        return loss

    def _turn(self, weight: Tensor, rate: float, decay: float) -> None:
        gradient, weight.grad = weight.grad, None  # so that Adam passes it over
        assert gradient is not None
        state = self.state[weight]
        state.setdefault("step", torch.zeros(()))  # Adam expects one when it resumes
        momentum = state.setdefault("momentum", torch.zeros_like(weight)).lerp_(
            gradient, 1 - MOMENTUM
        )
        direction = _orthogonal(gradient.lerp(momentum, MOMENTUM).flatten(1))
        weight.mul_(1 - rate * decay).sub_(direction.view(weight.shape), alpha=rate)


def _orthogonal(matrix: Tensor) -> Tensor:
    if len(matrix) > matrix.shape[1]:
        return _orthogonal(matrix.T).T.contiguous() * (len(matrix) / matrix.shape[1]) ** 0.5
    matrix = matrix / (matrix.norm() + torch.finfo(matrix.dtype).tiny)
    squares, vectors = torch.linalg.eigh(matrix @ matrix.T)
    scales = (squares.relu() + WEAK * squares[-1] + 1e-20).rsqrt()
    return (vectors * scales) @ vectors.T @ matrix


def with_schedule(
    optimizer: torch.optim.Optimizer, trainer: Trainer, shape: Callable[[float], float]
) -> Any:
    """What `configure_optimizers` returns, for a rate that is `shape(progress from 0 to 1)`."""
    steps = trainer.estimated_stepping_batches
    steps = steps if steps > 0 else math.inf
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda n: shape(min(1, n / steps)))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


def ramp(progress: float) -> float:
    """A short rise, then a straight fall to zero."""
    return min(0.1 + progress / WARM_UP, 1 - progress)
