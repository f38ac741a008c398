"""Links that lose information: they saturate or round."""

import math

import torch
from torch import Tensor

from torchdemix.links._base import Link, Pieces, on_parts

FAR = 1e30  # stands for infinity, which would poison gradients


def _table(like: Tensor, *rows: tuple[float, float, float, float]) -> Pieces:
    columns = zip(*rows, strict=True)
    return Pieces(*(torch.stack([like.new_full((), v) for v in column]) for column in columns))


class Sign(Link):
    r"""One-bit measurements, $g(u) = \mathrm{sign}(u)$. They say nothing about the signal's scale.


    Examples:
        >>> links.Sign()(torch.tensor([-2.0, 0.3, 2.0]))
        tensor([-1.,  1.,  1.])
    """

    _invertible = False
    _staircase = True

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return u.sign()

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        return u.abs()

    def _pieces(self, y: Tensor) -> Pieces:
        return _table(y, (-FAR, 0, 0, -1), (0, FAR, 0, 1))


class Clip(Link):
    r"""A sensor that saturates at `low` and `high`. Either may be infinite.

    $$
    g(u) = \min(\max(u, \text{low}), \text{high})
    $$

    Examples:
        >>> links.Clip(-1, 1)(torch.tensor([-2.0, 0.3, 2.0]))
        tensor([-1.0000,  0.3000,  1.0000])
    """

    _invertible = False

    def __init__(self, low: float = -1.0, high: float = 1.0) -> None:
        super().__init__()
        if not low < high:
            raise ValueError(f"Clip needs low < high, got {low} and {high}")
        self.low, self.high = float(low), float(high)

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return u.clamp(self.low, self.high)

    @on_parts
    def derivative(self, u: Tensor) -> Tensor:
        return ((u >= self.low) & (u <= self.high)).to(u.dtype)

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        clipped = self.forward(u)
        return clipped * (u - clipped / 2)

    def _pieces(self, y: Tensor) -> Pieces:
        rows = [(max(self.low, -FAR), min(self.high, FAR), 1.0, 0.0)]
        if self.low > -math.inf:
            rows.append((-FAR, self.low, 0.0, self.low))
        if self.high < math.inf:
            rows.append((self.high, FAR, 0.0, self.high))
        return _table(y, *rows)

    def extra_repr(self) -> str:
        return f"{self.low:g}, {self.high:g}"


class Quantize(Link):
    r"""Rounding to the nearest multiple of `step`: $g(u) = \Delta \, \mathrm{round}(u / \Delta)$.


    Examples:
        >>> links.Quantize(0.5)(torch.tensor([-2.0, 0.3, 2.0]))
        tensor([-2.0000,  0.5000,  2.0000])
    """

    _invertible = False
    _staircase = True

    def __init__(self, step: float = 1.0) -> None:
        super().__init__()
        if not 0 < step < math.inf:
            raise ValueError(f"Quantize needs a positive step, got {step}")
        self.step = float(step)

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return (u / self.step).round() * self.step

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        level = self.forward(u)
        return level * (u - level / 2)

    def _pieces(self, y: Tensor) -> Pieces:
        neighbours = torch.arange(-2, 3, dtype=y.dtype, device=y.device) * self.step
        levels = self.forward(y)[..., None] + neighbours
        return Pieces(levels - self.step / 2, levels + self.step / 2, 0 * levels, levels)

    def extra_repr(self) -> str:
        return f"step={self.step:g}"
