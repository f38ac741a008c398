"""What belongs to `stars`."""

import math

import torch
from torch import Tensor
from torch.fft import ifftshift, irfft2, rfft2
from torch.nn.functional import avg_pool2d

from torchdemix.training._sky.dice import FWHM_PER_SIGMA, MARGIN, Dice, bell, blur

FAINTEST = 2.5  # peak of a star; fainter ones could not be told from the ground
WELL_SAMPLED = 2.5  # pixels; narrower stars are drawn on a finer grid
KNOT_WIDTHS = (1.0, 1.0), (1.1, 1.6), (1.5, 2.3)  # in star widths; anything wider is diffuse


def star_field(
    size: int, fwhm: float, dice: Dice, sparse: bool = False, glaring: bool = False
) -> Tensor:
    """From empty to crowded, with power-law peaks and a few far brighter stars."""
    fine = 1 if fwhm > WELL_SAMPLED else 2
    side = (size + 2 * MARGIN) * fine
    count = int(
        dice.scale(4e-3, 0.02 if sparse else 0.4) * (size / (fwhm + 1)) ** 2 * dice.chance(0.95)
    )
    peaks = FAINTEST * dice.scale(1, 8) * (1 - dice.many(count)) ** -dice.uniform(0.8, 2)
    bright = 10 ** (1 + dice.uniform(2, 5.5) * dice.many(int(dice.uniform(0, 4 if sparse else 10))))
    peaks = torch.cat([peaks.clamp(max=1e6), bright, 10 ** (4 + 2.5 * dice.many(int(glaring)))])
    points = _points(side, dice.many(2, len(peaks)) * (side - 1), peaks)
    pooling = fine if dice.chance(0.7) else 1
    added = 0.9 + 0.45 * (pooling**2 - 1)  # to the squared width, by the grid and by the pixels
    spread = _point_spread(side, max((fwhm * fine) ** 2 - added, 1.0) ** 0.5, dice, glaring)
    light = irfft2(rfft2(points) * rfft2(ifftshift(spread)), points.shape)
    return avg_pool2d(light[None], pooling, fine)[0, MARGIN:-MARGIN, MARGIN:-MARGIN].relu()


def knots(diffuse: Tensor, fwhm: float, dice: Dice) -> Tensor:
    """Barely resolved clusters where the diffuse light is bright, as stars are born in it."""
    size, ground = len(diffuse), diffuse.flatten()
    count = int(dice.scale(3, 40) * (size / 40 / fwhm) ** 2) + 1
    odds, light = ground ** dice.uniform(0.3, 1.5) + 1e-6, torch.zeros(size + MARGIN, size + MARGIN)
    for widths in KNOT_WIDTHS:
        sigma = max(dice.uniform(*widths) * fwhm / FWHM_PER_SIGMA, 0.5)
        pixels = torch.multinomial(odds, count, True, generator=dice.source)
        places = torch.stack([pixels // size, pixels % size]) + dice.many(2, count)
        peaks = 2 * FAINTEST + ground[pixels] * 0.6 * (1 - dice.many(count)) ** -0.9
        # Companions make them lopsided.
        near = (places + fwhm * 1.6 * (dice.many(2, count) - 0.5)).clamp(0, size)
        both = torch.cat([places, near], 1), torch.cat([peaks, peaks * dice.many(count) ** 3])
        points = 2 * math.pi * sigma**2 * _points(size + MARGIN, *both)
        light += blur(points, sigma) + dice.uniform(0, 0.6) * blur(points, 1.8 * sigma)
    return light[:size, :size].relu()


def _points(side: int, places: Tensor, weights: Tensor) -> Tensor:
    """Each weight shared among the four pixels around its place."""
    points, corner, share = torch.zeros(side * side), places.long(), places.frac()
    for down, right in ((0, 0), (0, 1), (1, 0), (1, 1)):
        area = (share[0] - 1 + down).abs() * (share[1] - 1 + right).abs()
        points.index_add_(0, (corner[0] + down) * side + corner[1] + right, weights * area)
    return points.view(side, side)


def _point_spread(side: int, fwhm: float, dice: Dice, glaring: bool) -> Tensor:
    """A Moffat core of peak 1, and perhaps a halo, a diffraction ring and spikes."""
    along, across = dice.axes(side, centred=True)
    stretch, steepness = 1 + 0.25 * dice.uniform() ** 3, dice.scale(2, 30)
    square = ((along / stretch) ** 2 + (across * stretch) ** 2) * (2 / fwhm) ** 2
    spread = (1 + (2 ** (1 / steepness) - 1) * square).log().mul(-steepness).clamp(min=-40).exp()
    radius = square.sqrt()
    if glaring or dice.chance(0.55):
        halo = (1 + square / dice.uniform(2, 9) ** 2).log().mul(-dice.uniform(1.3, 3)).exp()
        spread += dice.scale(3e-4, 0.02) * halo
    if dice.chance(0.25):
        ring = bell(2 * (radius - dice.uniform(2.7, 3.6)))
        lumps = 1 + dice.uniform() * torch.cos(int(dice.uniform(2, 7)) * torch.atan2(across, along))
        spread += dice.scale(3e-3, 0.04) * ring * lumps
    if glaring or dice.chance(0.35):
        arms = 2 + dice.chance(0.25)
        angles = [math.pi * arm / arms for arm in range(arms)]
        if dice.chance(0.35):  # stacked exposures, each turned another way
            angles += [
                angle + turn for turn in dice.many(2).mul(math.pi).tolist() for angle in angles
            ]
        thickness = fwhm * dice.uniform(0.25, 0.6)
        fading = dice.scale(1e-3, 0.05) * (1 + radius / 3).log().mul(-dice.uniform(1.3, 3)).exp()
        for arm, angle in enumerate(angles):
            offset = (across * math.cos(angle) + along * math.sin(angle)) / thickness
            spread += fading * bell(offset) * (1 if arm < arms else dice.uniform(0.2, 0.8))
    return spread * (3 - 3 * fwhm / side * radius).clamp(0, 1)
