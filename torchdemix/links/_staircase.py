"""Solve for the input of a link that a user gave only as a function."""

import math

import torch
from torch import Tensor

from torchdemix._core.autograd import Map

REACH = 20.0  # bisection runs on asinh(u), which covers |u| < 2e8 evenly in magnitude
HALVINGS = 30


def within(domain: tuple[float, float] | None, position: Tensor) -> Tensor:
    """Positions up to `REACH` as inputs, which crowd towards the ends of the domain."""
    if domain is None:
        return position.sinh()
    (low, high), eps = domain, torch.finfo(position.dtype).eps
    if math.isinf(high):
        return low + eps * abs(low) + (2 * position).exp()
    if math.isinf(low):
        return high - eps * abs(high) - (-2 * position).exp()
    inputs = low + (high - low) * (2 * position).sigmoid()
    return inputs.clamp(low + eps * abs(low), high - eps * abs(high))


def crossing(passed: Map, like: Tensor, place: Map = torch.sinh) -> Tensor:
    """For each entry, the u at which `passed(u)` turns from negative to positive."""
    position = torch.zeros_like(like)
    for halving in range(1, HALVINGS + 1):
        position = position - passed(place(position)).detach().sign() * (REACH / 2**halving)
    return place(position)


def steps_around(link: Map, direction: int, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ends and the levels of the nearest steps below and above each y, on a new last axis."""

    def edge(level: Tensor, side: int) -> Tensor:
        """Where the link first reaches (-1) or first leaves (1) this level."""

        def passed(u: Tensor) -> Tensor:
            excess = direction * (link(u) - level)
            return torch.where(excess == 0, -side, excess)

        return crossing(passed, level)

    def beyond(u: Tensor, side: int) -> Tensor:
        return link(u + side * 1e-5 * (u.abs() + 1e-2))

    levels = torch.stack([beyond(edge(y, 1), -1), beyond(edge(y, 1), 1)], -1).detach()
    return edge(levels, -1), edge(levels, 1), levels
