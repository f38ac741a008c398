"""What every link is."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import pull_back
from torchdemix._core.constants import device_of
from torchdemix._core.subclassing import forget_inherited, is_built_in, overridden
from torchdemix._core.tensors import divide
from torchdemix.links._staircase import REACH, crossing, steps_around, within
from torchdemix.links._survey import survey

Method = Callable[[Any, Tensor], Tensor]


class Pieces(NamedTuple):
    """The link is `slope * u + offset` between `low` and `high`; pieces lie on the last axis."""

    low: Tensor
    high: Tensor
    slope: Tensor
    offset: Tensor


def on_parts(method: Method) -> Method:
    """Act on the real and imaginary parts separately, as the two channels of a receiver do."""

    @functools.wraps(method)
    def wrapped(self: Any, u: Tensor) -> Tensor:
        if u.is_complex():
            return torch.complex(method(self, u.real), method(self, u.imag))
        return method(self, u)

    return wrapped


class Link(nn.Module):
    """A function applied to each measurement. A subclass writes `forward`.

    The derivative, antiderivative and inverse are found numerically unless overridden. So are
    the steps of a quantiser, which message passing then uses.

    Attributes:
        direction: 1 if the link never falls, -1 if it never rises, 0 if it does both. Unless a
            subclass sets it, a `Problem` reads it from the link's values on [-10, 10].
    """

    direction = 1
    _invertible = True
    _staircase: bool | None = None  # its derivative is zero almost everywhere; None until surveyed
    _holds_users_code = False
    _even = False
    _domain: tuple[float, float] | None = None  # beyond which it is NaN
    _power: int | None = None  # p, if the link is u^p or, without a direction, |u|^p

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if overridden(cls, "forward"):
            exact = "derivative", "antiderivative", "inverse", "_chain", "_pieces", "_difference"
            forget_inherited(cls, Link, (*exact, "_invertible", "_staircase", "_power", "_even"))

    def _survey(self) -> None:
        """Learn the shape of a user's link from its values, where they can be had."""
        if self._staircase is not None:
            return
        self._staircase = False
        if not (self._holds_users_code or overridden(self, "forward")):
            return
        try:
            direction, self._staircase, self._even, self._domain = survey(self, _home(self))
        except (RuntimeError, IndexError, TypeError):  # it wants inputs of its own shape or device
            return
        owner = next(cls for cls in type(self).__mro__ if "direction" in vars(cls))
        if is_built_in(owner) and "direction" not in vars(self):
            self.direction = direction

    @property
    def _has_inverse(self) -> bool:
        return self._invertible and self.direction != 0 and not self._staircase

    @on_parts
    def derivative(self, u: Tensor) -> Tensor:
        """The slope at `u`."""
        return pull_back(self, u)

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        """A function whose slope is the link."""
        panels = 256  # Simpson's rule from 0 to u
        index = torch.arange(panels + 1, device=u.device)
        weights = torch.where(index % panels == 0, 1, 2 + 2 * (index % 2))
        return (self(u[..., None] * index / panels) * weights).sum(-1) * u / (3 * panels)

    @on_parts
    def inverse(self, y: Tensor) -> Tensor:
        """The input that gives `y`. Values beyond the link's range map to a finite edge."""
        if not self._has_inverse:
            raise NotImplementedError(f"{type(self).__name__} has no inverse")
        place = functools.partial(within, self._domain)
        ends = self(place(torch.arange(-1, 2, dtype=y.dtype, device=y.device).mul(REACH)))
        ends = torch.lerp(ends[1], ends.nan_to_num(), 1 - 8 * torch.finfo(y.dtype).eps).detach()
        y = y.clamp(ends.min(), ends.max())
        u = crossing(lambda u: self.direction * (self(u) - y), y, place)
        # Newton's step finishes the job, and carries the gradient of the inverse.
        correction = divide(self.direction * (self(u) - y), self.derivative(u).abs())
        return self._inside(u - correction.clamp(-1 - u.abs() / 4, 1 + u.abs() / 4))

    def _inside(self, u: Tensor) -> Tensor:
        """The nearest input at which the link is defined."""
        if self._domain is None or u.is_complex():
            return u
        return u.clamp(*within(self._domain, torch.arange(-1, 2, 2, device=u.device).to(u) * REACH))

    def _difference(self, y: Tensor, mean: Tensor) -> Tensor:
        return y - mean

    def _undo(self, y: Tensor) -> Tensor:
        """A plausible input for `y`, also where there is no inverse."""
        if self._has_inverse:
            return self.inverse(y)
        own_steps = self._staircase and self.direction and type(self)._pieces is Link._pieces
        return self._nearest_edge(y) if own_steps else y

    @on_parts
    def _nearest_edge(self, y: Tensor) -> Tensor:
        """A user's quantiser may put out codes, which say nothing of u's size; its steps do."""
        low, high, _, levels = self._pieces(y)
        nearest = (levels - y[..., None]).abs().argmin(-1, keepdim=True)
        low, high = (edge.gather(-1, nearest)[..., 0] for edge in (low, high))
        # The outermost steps have no end, and a lone jump at zero has no scale.
        edge = torch.where(
            low.abs() < high.abs(), low + (1 + low.abs()) / 2, high - (1 + high.abs()) / 2
        )
        return torch.where(high - low < math.sinh(REACH - 1), (low + high) / 2, edge)

    def _chain(self, u: Tensor, cotangent: Tensor) -> Tensor:
        """The chain rule: a gradient with respect to link(u), made one with respect to u."""
        if u.is_complex():
            return pull_back(self, u, cotangent)
        return self.derivative(u) * cotangent

    def _pieces(self, y: Tensor) -> Pieces:
        """For a staircase or another piecewise linear link, the pieces that could have given y."""
        low, high, levels = steps_around(self, self.direction, y)
        return Pieces(low, high, torch.zeros_like(levels), levels)


def _home(link: Link) -> torch.device:
    """Where the link has values. A plain function has them on the CPU under a meta default."""
    device = device_of(link)
    return torch.device("cpu") if device.type == "meta" and not link.state_dict() else device
