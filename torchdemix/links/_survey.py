"""Learn the shape of a link that a user gave only as a function, from its values."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.autograd import Map, pull_back

NEAR = 10.0  # the inputs from which the direction and the domain are read
ROUNDING = 1e-6  # relative changes that are not taken for a rise or a fall
SHARPENINGS = 4  # of the end of a domain, each a thousandfold


class Shape(NamedTuple):
    direction: int  # 1 if it rises, -1 if it falls, 0 if it does both
    staircase: bool  # it does so only in jumps
    even: bool
    domain: tuple[float, float] | None


@torch.no_grad()
def survey(link: Map, device: torch.device) -> Shape:
    u = torch.linspace(-NEAR, NEAR, 2001, dtype=torch.float32, device=device)
    values = link(u)
    defined = ~values.isnan()
    try:
        flat = not pull_back(link, u)[defined].any()
    except ValueError:  # comparisons leave no graph; but neither does NumPy
        flat = bool((values.diff() == 0).any())
    even = torch.allclose(values, link(-u), equal_nan=True)
    return Shape(_direction(values), flat, even, _domain(link, u, defined))


def _direction(values: Tensor) -> int:
    finite = values[values.isfinite()]
    rises, least = finite.diff(), ROUNDING * finite[1:].abs()
    return int((rises > least).any()) - int((rises < -least).any())


def _domain(link: Map, u: Tensor, defined: Tensor) -> tuple[float, float] | None:
    """Holes, as at 0 / 0, do not limit it."""
    places = defined.nonzero()[:, 0].tolist()
    if not places or (places[0] == 0 and places[-1] == len(u) - 1):
        return None

    def end(inside: int, outside: int, otherwise: float) -> float:
        if not 0 <= outside < len(u):
            return otherwise
        ends = u[inside], u[outside]
        for _ in range(SHARPENINGS):
            between = torch.lerp(*ends, torch.linspace(0, 1, 1001, dtype=u.dtype, device=u.device))
            first = int(link(between).isnan().byte().argmax().clamp(min=1))
            ends = between[first - 1], between[first]
        return 0.0 if abs(float(ends[0])) < 1e-9 else float(ends[0])

    return end(places[0], places[0] - 1, -math.inf), end(places[-1], places[-1] + 1, math.inf)
