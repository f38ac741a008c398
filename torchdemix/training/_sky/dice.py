"""Random numbers, directions and fields."""

import math

import torch
from torch import Tensor
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq

from torchdemix._core.random import normal, uniform

MARGIN = 16  # pixels drawn beyond the edges, whose light shines in
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


class Dice:
    def __init__(self, source: torch.Generator) -> None:
        self.source = source

    def uniform(self, low: float = 0.0, high: float = 1.0) -> float:
        return low + (high - low) * float(uniform((), self.source))

    def scale(self, low: float, high: float) -> float:
        """Uniform in the logarithm."""
        return low * (high / low) ** self.uniform()

    def chance(self, probability: float) -> bool:
        return self.uniform() < probability

    def many(self, *shape: int) -> Tensor:
        return uniform(shape, self.source).to(torch.get_default_dtype())

    def noise(self, size: int) -> Tensor:
        return normal((size, size), self.source).to(torch.get_default_dtype())

    def cloud(self, side: int, slope: float) -> Tensor:
        """A standard normal field whose power falls as frequency ** -slope."""
        envelope = (_frequency(side) + 0.5 / side).log().mul(-slope / 2).exp()
        field = irfft2(rfft2(self.noise(side)) * envelope, (side, side))
        return (field - field.mean()) / field.std()

    def axes(
        self, side: int, centred: bool = False, upright: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Coordinates along and across a random direction, about a random place."""
        grid = torch.arange(float(side))
        down, right = (grid - (side // 2 if centred else self.uniform(0, side)) for _ in range(2))
        angle = math.pi / 2 * (int(self.uniform(0, 4)) if upright else self.uniform(0, 4))
        cos, sin = math.cos(angle), math.sin(angle)
        return down[:, None] * sin + right * cos, down[:, None] * cos - right * sin


def blur(picture: Tensor, sigma: float) -> Tensor:
    response = bell(2 * math.pi * sigma * _frequency(len(picture)))
    return irfft2(rfft2(picture) * response, picture.shape)


def bell(x: Tensor) -> Tensor:
    """exp(-x^2 / 2), kept from denormal numbers, which are slow."""
    return x.square().clamp(max=80).mul(-0.5).exp()


def _frequency(side: int) -> Tensor:
    return (fftfreq(side)[:, None] ** 2 + rfftfreq(side) ** 2).sqrt()
