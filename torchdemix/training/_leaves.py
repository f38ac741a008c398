"""Synthetic pictures of overlapping shapes, for the edges and stripes that photographs lack.

After Achddou, Gousseau and Ladjal, "Synthetic images as a regularity prior for image restoration
neural networks".
"""

import math

import torch
from torch import Tensor

from torchdemix._core import random

LEAVES = 16
STRIPED = 0.45  # the share of leaves that carry a grating


def dead_leaves(ground: Tensor, source: torch.Generator) -> Tensor:
    """Discs, bars and boxes laid over `(channels, size, size)`, in colours taken from it."""
    channels, size = ground.shape[:2]

    def uniform(low: float, high: float, count: int = LEAVES) -> Tensor:
        return low + (high - low) * random.uniform((count, 1, 1), source)

    def turned() -> tuple[Tensor, Tensor]:
        """Coordinates about each leaf's centre, along and across a random direction."""
        angle = uniform(0, math.pi)
        return down * angle.sin() + right * angle.cos(), down * angle.cos() - right * angle.sin()

    grid = torch.arange(size).to(ground)
    down, right = grid[:, None] - uniform(0, size), grid - uniform(0, size)
    along, across = turned()
    across = across + uniform(-1, 1) ** 3 * along**2 / size
    length = size * uniform(-3, 0.3).exp()
    breadth = (length * (-3 * uniform(0, 1) ** 2).exp()).clamp(min=0.5)
    box = torch.minimum(length - along.abs(), breadth - across.abs())
    disc = breadth * (1 - torch.hypot(along / length, across / breadth))
    inside = torch.where(uniform(0, 1) < 0.5, box, disc)
    cover = (inside / (uniform(0.2, 0.45, 1) * (1 + 4 * uniform(0, 1) ** 8))).sigmoid()

    along, across = turned()
    wobble = uniform(0, 1) ** 2 * 3 * torch.sin(across / uniform(4, 16) + along / uniform(8, 40))
    distance = along + (uniform(-0.6, 0.6) * across**2 + uniform(-0.2, 0.2) * along**2) / size
    waves = torch.sin((distance + wobble) * 2 * math.pi / uniform(0.9, 2.7).exp())
    stripes = (uniform(0.5, 2) * waves).tanh() * uniform(0.03, 0.3) * (uniform(0, 1) < STRIPED)
    shading = stripes * (1 + uniform(-1, 1) * across / size) + uniform(-0.3, 0.3) * along / size

    palette = ground.flatten(1)[:, torch.randint(size * size, (LEAVES,), generator=source)]
    tints = random.normal((channels, LEAVES), source) * 0.05
    colours = (palette + tints)[..., None, None] + uniform(-1, 1) * uniform(0.1, 0.4, 1)
    grain = (ground - ground.mean((1, 2), keepdim=True)).mT[:, None] * uniform(0, 0.8) ** 2
    clear = (1 - cover).cumprod(0)  # the first leaf lies on top
    visible = cover * torch.cat([torch.ones_like(clear[:1]), clear[:-1]])
    return (visible * (colours + shading + grain)).sum(1) + clear[-1] * ground
