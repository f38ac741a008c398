"""What belongs to `diffuse`."""

import torch
from torch import Tensor

from torchdemix.training._sky.dice import FWHM_PER_SIGMA, MARGIN, Dice, bell, blur

# In star widths. A sharper core would look like a knot, which belongs to the stars, and the
# network would have to guess from the surroundings.
CORE = 1.2


def diffuse_light(size: int, fwhm: float, dice: Dice) -> Tensor:
    """Clouds, filaments, wisps and galaxies behind dust, under about the stars' blur."""
    side = size + MARGIN
    light = dice.scale(0.03, 5) * dice.cloud(side, dice.uniform(3.5, 5))
    if dice.chance(0.45):
        cloud = (dice.cloud(side, dice.uniform(3, 4.2)) * dice.uniform(0.3, 1.0)).exp()
        light += dice.scale(0.3, 60) * cloud
    if dice.chance(0.25):
        ridges = (dice.cloud(side, dice.uniform(3.5, 5)) / dice.scale(0.04, 0.4)).square()
        light += dice.scale(1, 50) * dice.cloud(side, 4).relu() / (1 + ridges)
    strength = dice.scale(3, 300)
    for _ in range(int(dice.uniform(0, 6)) * dice.chance(0.5)):
        light += strength * dice.scale(0.3, 3) * _wisp(side, fwhm, dice)
    for _ in range(int(dice.scale(1, 7)) * dice.chance(0.5)):
        light += dice.scale(2, 500) * _galaxy(side, fwhm, dice.scale(2.4, 25), dice)
    if dice.chance(0.14):
        light += dice.scale(50, 5e3) * _giant(side, fwhm, dice)
    light -= light.min()
    if dice.chance(0.25):  # dust, with edges as sharp as a dark nebula's
        edge = (dice.cloud(side, dice.uniform(2.8, 4)) - dice.uniform(0, 1.5)) * dice.scale(2, 20)
        light *= 1 - dice.uniform(0.2, 0.9) * edge.sigmoid()
    return _through_the_telescope(light, fwhm, dice)


def deep_field(size: int, fwhm: float, dice: Dice) -> Tensor:
    """Many small galaxies on an empty sky."""
    side = size + MARGIN
    light = dice.scale(0.03, 0.5) * dice.cloud(side, 4)
    for _ in range(min(int(dice.scale(2, 12) * (side / 40 / fwhm) ** 2) + 2, 16)):
        light += dice.scale(2, 400) * _galaxy(side, fwhm, dice.scale(2, 6), dice)
    return _through_the_telescope(light - light.min(), fwhm, dice)


def _through_the_telescope(light: Tensor, fwhm: float, dice: Dice) -> Tensor:
    inner = slice(MARGIN // 2, -MARGIN // 2)
    return blur(light, fwhm / FWHM_PER_SIGMA * dice.uniform(1, 1.3))[inner, inner].relu()


def _wisp(side: int, fwhm: float, dice: Dice) -> Tensor:
    along, across = dice.axes(side)
    breadth = fwhm * dice.scale(0.25, 2.5)
    length = max(breadth, 0.7 * fwhm) * dice.scale(2.5, 12)
    across = across + dice.uniform(-1, 1) ** 3 * along**2 / (2 * length)
    return bell(along / length) * bell(across / breadth)


def _giant(side: int, fwhm: float, dice: Dice) -> Tensor:
    """An elliptical galaxy with a flat core, which looks much like the glare of a star."""
    along, across = dice.axes(side)
    square = (along**2 + (across / dice.uniform(0.5, 1)) ** 2) / (fwhm * dice.scale(1.5, 8)) ** 2
    return (1 + square) ** -dice.uniform(0.6, 1.6)


def _galaxy(side: int, fwhm: float, widths: float, dice: Dice) -> Tensor:
    """A Sersic profile, perhaps with clumpy arms. It is 1 at its half-light radius, which is so
    many star `widths`.
    """
    along, across = dice.axes(side)
    across = across / min(dice.uniform(0.25, 1.2), 1)
    reach, index = fwhm * widths, dice.scale(0.5, 4)
    radius = (along**2 + across**2 + (CORE * fwhm) ** 2).sqrt() / reach
    light = ((1 / 3 - 2 * index) * (radius.log() / index).expm1()).clamp(min=-40).exp()
    if dice.chance(0.5):
        arms = torch.cos(2 * torch.atan2(across, along) + dice.uniform(-7, 7) * radius.log())
        clumps = dice.cloud(side, dice.uniform(2.4, 3.2)) * dice.uniform(0.1, 0.35)
        light = light * ((dice.uniform(0.2, 1) * arms + clumps) * (3 * radius).tanh()).exp()
    return light
