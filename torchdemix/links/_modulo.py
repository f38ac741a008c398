import math

import torch
from torch import Tensor

from torchdemix.links._base import Link, on_parts


class Modulo(Link):
    """A self-resetting sensor, or a wrapped phase: it wraps into `[-period / 2, period / 2)`.

    Examples:
        >>> links.Modulo(2.0)(torch.tensor([-2.5, 0.3, 1.0]))
        tensor([-0.5000,  0.3000, -1.0000])
    """

    direction = 0

    def __init__(self, period: float) -> None:
        super().__init__()
        if not 0 < period < math.inf:
            raise ValueError(f"Modulo needs a positive period, got {period}")
        self.period = float(period)

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        half = self.period / 2
        wrapped = u - self.period * (u / self.period).round()
        return torch.where(wrapped >= half, wrapped - self.period, wrapped).clamp(min=-half)

    @on_parts
    def derivative(self, u: Tensor) -> Tensor:
        return torch.ones_like(u)

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        return self.forward(u) ** 2 / 2

    def _difference(self, y: Tensor, mean: Tensor) -> Tensor:
        """The short way round, as the noise may have come before the wrap."""
        return self.forward(y - mean)

    def extra_repr(self) -> str:
        return f"period={self.period:g}"
