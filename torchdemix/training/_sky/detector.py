"""Light turned into a picture: noise, saturation, display curves and lost pixels."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix.training._sky.dice import Dice, blur
from torchdemix.training._sky.diffuse import deep_field, diffuse_light
from torchdemix.training._sky.starlight import knots, star_field


class Exposure(NamedTuple):
    picture: Tensor  # NaN where missing
    clean: Tensor  # without noise
    diffuse: Tensor  # without noise or stars
    saturated: Tensor  # where the observer is told so; `clean` is not saturated there


def expose(size: int, fwhm: float, dice: Dice) -> Exposure:
    """One picture `(size, size)` whose stars have this width."""
    kind = dice.uniform()
    detector = _count_photons if kind < 0.08 else _compress if kind < 0.38 else _read_out
    compressed = detector is _compress
    deep = dice.chance(0.4 if compressed else 0.05)
    diffuse = (deep_field if deep else diffuse_light)(size, fwhm, dice)
    stars = star_field(size, fwhm, dice, sparse=deep, glaring=compressed and dice.chance(0.65))
    if dice.chance(0.2 if deep else 0.6):
        stars = stars + knots(diffuse, fwhm, dice)
    return detector(diffuse, stars, dice)


def _read_out(diffuse: Tensor, stars: Tensor, dice: Dice) -> Exposure:
    """A linear detector, which may fill up."""
    clean = diffuse + stars
    picture, saturated = _noisy(clean, dice), torch.zeros_like(clean, dtype=torch.bool)
    if dice.chance(0.25):
        ground = float(diffuse.flatten()[::7].quantile(0.99))
        level = max(ground * dice.scale(1.1, 4), dice.scale(20, 3e3))
        saturated = (picture >= level) & dice.chance(0.5)
        picture, diffuse = picture.clamp(max=level), diffuse.clamp(max=level)
        clean = torch.where(saturated, clean, clean.clamp(max=level))
    return Exposure(_with_defects(picture, dice), clean, diffuse, saturated)


def _compress(diffuse: Tensor, stars: Tensor, dice: Dice) -> Exposure:
    """A photographic plate, or a picture stretched for display."""
    knee, power = dice.scale(3, 60), dice.scale(0.02, 0.7)

    def bent(light: Tensor) -> Tensor:
        return knee / power * ((1 + light.relu() / knee) ** power - 1) + light.clamp(max=0)

    ground = float(bent(diffuse.flatten()[::7].quantile(0.9)))
    level = max(ground * dice.scale(1.1, 3), knee * dice.scale(3, 30))

    def shown(light: Tensor) -> Tensor:
        return level * (bent(light) / level).tanh()

    clean = shown(diffuse + stars)
    plate = dice.chance(0.5)  # whose grain does not fade with the light
    picture = clean + _grain(len(clean), dice) if plate else shown(_noisy(diffuse + stars, dice))
    if dice.chance(0.35):  # denoised, or recovered from few measurements
        picture = clean + blur(picture - clean, dice.uniform(0.7, 2)) * dice.uniform(0, 2)
    return Exposure(picture, clean, shown(diffuse), torch.zeros_like(clean, dtype=torch.bool))


def _count_photons(diffuse: Tensor, stars: Tensor, dice: Dice) -> Exposure:
    sky = dice.scale(0.02, 10)
    unit = 0.3 + sky**0.5
    diffuse = sky + unit * diffuse * dice.scale(0.03, 1)
    clean = diffuse + unit * stars
    counts = torch.poisson(clean, generator=dice.source)
    return Exposure(counts, clean, diffuse, torch.zeros_like(clean, dtype=torch.bool))


def _noisy(clean: Tensor, dice: Dice) -> Tensor:
    shot = dice.scale(1e-3, 0.5) * clean
    return clean + (1 + shot).sqrt() * _grain(len(clean), dice) * dice.scale(0.7, 1.2)


def _grain(size: int, dice: Dice) -> Tensor:
    noise = dice.noise(size)
    if dice.chance(0.5):  # resampling and emulsions make neighbours share their noise
        noise = blur(noise, dice.uniform(0.3, 1.1)) + dice.uniform(0, 0.15) * noise
    return noise / noise.std()


def _with_defects(picture: Tensor, dice: Dice) -> Tensor:
    size = len(picture)
    if dice.chance(0.2):  # cold pixels
        picture = picture - dice.scale(4, 30) * (dice.many(size, size) < dice.scale(1e-4, 3e-3))
    missing = dice.many(size, size) < (dice.scale(1e-4, 0.05) if dice.chance(0.15) else 0)
    if dice.chance(0.16):  # a border or a bad column
        along, across = dice.axes(size, upright=dice.chance(0.5))
        missing |= along.abs() < dice.uniform(0.5, 2) if dice.chance(0.4) else across > size / 4
    if dice.chance(0.05):  # some pipelines blank the cores that saturated
        missing |= picture > max(float(picture.max()) * dice.scale(0.03, 0.7), 100)
    return picture if missing.float().mean() > 0.7 else picture.masked_fill(missing, torch.nan)
