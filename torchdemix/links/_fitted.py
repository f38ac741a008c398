"""Links that come from data: trained by gradient descent, or fitted while solving."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import cast, divide
from torchdemix.links._base import Link, on_parts


class Curve(NamedTuple):
    """A rising polyline through `(inputs, outputs)`, continued straight beyond its ends.

    Both tensors have shape `(..., knots)`: one curve per sample. Call it like a link.
    """

    inputs: Tensor
    outputs: Tensor

    def __call__(self, u: Tensor, /) -> Tensor:
        u, leading = u.real, self.inputs.shape[:-1]  # it was fitted to the real parts
        inputs, outputs = cast(self.inputs, u).contiguous(), cast(self.outputs, u)
        points = u.reshape(*leading, u.shape[len(leading) :].numel()).contiguous()
        piece = (torch.searchsorted(inputs, points) - 1).clamp(0, inputs.shape[-1] - 2)
        slope = divide(outputs.diff(), inputs.diff()).gather(-1, piece)
        values = outputs.gather(-1, piece) + slope * (points - inputs.gather(-1, piece))
        return values.reshape(u.shape)


def fit_curve(u: Tensor, y: Tensor, observed: Tensor | None, knots: int = 32) -> Curve:
    """A monotone fit of y against u, both `(batch, m)`: the means of equal-count bins of u."""
    weight = torch.ones_like(u) if observed is None else observed.to(u.dtype)
    order = u.argsort(1)
    weight, u, y = weight.gather(1, order), u.gather(1, order), y.gather(1, order)
    quantile = divide(weight.cumsum(1) - weight / 2, weight.sum(1, keepdim=True))
    # Narrower bins in the tails, where the points lie far apart.
    position = torch.acos((1 - 2 * quantile).clamp(-1, 1)) / torch.pi
    knots = max(2, min(knots, int(u.shape[1] ** 0.5)))
    bins = (position * knots).long().clamp(0, knots - 1)
    count, u, y = (
        u.new_zeros(u.shape[0], knots).scatter_add(1, bins, weight * values) for values in (1, u, y)
    )
    # An empty bin repeats the last filled one.
    index = torch.arange(knots, device=u.device)
    first = (count > 0).long().argmax(1, keepdim=True)
    filled = torch.where(count > 0, index, first).cummax(1).values
    u, y = (divide(sums, count).gather(1, filled) for sums in (u, y))
    rising = (y.cummax(1).values + y.flip(1).cummin(1).values.flip(1)) / 2
    return Curve(u, rising)


class Monotone(Link):
    """A learnable, strictly rising polyline that starts as the identity.

    Args:
        knots: Number of corners, evenly spaced on [-span, span].
        span: The link is straight beyond it.

    Examples:
        >>> links.Monotone()(torch.tensor([-2.0, 0.5])).detach()
        tensor([-2.0000,  0.5000])
    """

    def __init__(self, knots: int = 17, span: float = 4.0) -> None:
        super().__init__()
        if not span > 0:
            raise ValueError(f"span must be positive, got {span}")
        self.knots, self.span = as_count("knots", knots, low=2), span
        self.log_slopes = nn.Parameter(torch.zeros(knots - 1))
        self.offset = nn.Parameter(torch.zeros(()))

    def _curve(self, like: Tensor) -> Curve:
        inputs = torch.linspace(
            -self.span, self.span, self.knots, dtype=like.dtype, device=like.device
        )
        rises = cast(self.log_slopes, like).exp() * inputs.diff()
        outputs = nn.functional.pad(rises.cumsum(0), (1, 0))
        middle = (outputs[self.knots // 2] + outputs[(self.knots - 1) // 2]) / 2
        return Curve(inputs, outputs - middle + cast(self.offset, like))

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return self._curve(u)(u)

    @on_parts
    def inverse(self, y: Tensor) -> Tensor:
        curve = self._curve(y)
        return Curve(curve.outputs, curve.inputs)(y)


class Unknown(Link):
    """A rising link that the solver must work out. The fit is in `Result.link`.

    The signal's scale cannot be known, and a falling link gives the negated signal.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 200), links.Tanh())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> blind = tdx.Problem(problem.components, problem.operator, links.Unknown())
        >>> metrics.cosine_similarity(tdx.demix(blind, truth.y).signal, truth.signal)
        tensor(1.0000)
    """

    _invertible = False

    def forward(self, u: Tensor) -> Tensor:
        raise ValueError(
            "an Unknown link cannot be applied: make the measurements with the true link, "
            "and find the fitted one in Result.link"
        )
