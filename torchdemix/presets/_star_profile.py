"""The shape that a picture's stars share. Pictures here are in units of their noise."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchdemix._core.devices import chunk_size

FAINTEST = 8.0  # noise deviations at the peak of a star worth measuring
STARS = 100  # the brightest are measured
REACH = 12  # pixels from a peak
QUANTILE = 0.35  # blends, galaxies and saturation only ever widen a star
BRIGHT, FAINT = 80.0, 300.0  # peaks above the first show their wings; below the second, not all
MODELS = 10  # the brightest unsaturated stars, whose median is the profile
FLATTENED = 0.85  # of the usual share of a core's light in its peak, below which it is saturated
CORE, WINGS = 0.8, 3.0  # radii, in star widths
LEAST_CORE, LEAST_APERTURE = 1.5, 2.3  # pixels
FAINT_WINGS = 1.0  # brighter ones would have been seen
OUTLIER = 10.0  # a residual beyond this is a flaw of the detector
ENTRIES = 2**21  # of the stamps held at once


def _peaks(stars: Tensor) -> tuple[Tensor, Tensor]:
    """Their places and heights, the brightest first."""
    found = (stars == max_pool2d(stars[None], 5, 1, 2)[0]) & (stars > FAINTEST)
    heights, order = stars[found].sort(descending=True)
    return found.nonzero()[order], heights


def star_width(stars: Tensor) -> Tensor:
    """The full width at half maximum in a picture of stars alone; NaN if too few stand out."""
    places = _peaks(stars)[0][:STARS] + REACH
    if len(places) < 3:
        return stars.new_full((), torch.nan)
    directions = places.new_tensor([[0, 1], [0, -1], [1, 0], [-1, 0]])
    steps = torch.arange(REACH + 1, device=stars.device)[:, None]
    rows, columns = (places[:, None, None] + directions[:, None] * steps).unbind(3)
    rays = pad(stars, [REACH] * 4)[rows, columns]
    rays = (rays / rays[..., :1]).cummin(2).values
    # Each step counts for as much of it as lies above half the peak.
    above = ((rays[..., :-1] - 0.5) / (-rays.diff()).clamp(min=1e-6)).clamp(0, 1)
    return (2 * above.sum(2).mean(1)).quantile(QUANTILE).clamp(1.2, 10)


class _Stamps:
    """Squares around stars."""

    def __init__(self, fwhm: float, like: Tensor) -> None:
        reach = int(WINGS * fwhm) + 2
        self.shape, self.steps = like.shape, torch.arange(-reach, reach + 1, device=like.device)
        self.radius = torch.hypot(self.steps[:, None].to(like), self.steps.to(like))
        self.core = self.radius <= max(CORE * fwhm, LEAST_CORE)
        self.aperture = self.radius <= max(CORE * fwhm, LEAST_APERTURE)

    def cut(self, picture: Tensor, places: Tensor) -> Tensor:
        pixels, inside = self._around(places)
        return picture[pixels] * inside

    def add_to(self, picture: Tensor, places: Tensor, stamps: Tensor) -> None:
        pixels, inside = self._around(places)
        picture.index_put_(pixels, stamps * inside, accumulate=True)

    def _around(self, places: Tensor) -> tuple[tuple[Tensor, Tensor], Tensor]:
        rows, columns = places[:, :1, None] + self.steps[:, None], places[:, 1:, None] + self.steps
        pixels = rows.clamp(0, self.shape[0] - 1), columns.clamp(0, self.shape[1] - 1)
        return pixels, (pixels[0] == rows) & (pixels[1] == columns)


def missed_light(stars: Tensor, residual: Tensor, fwhm: float) -> Tensor:
    """What the network, which judges each star alone, takes for noise or ground around faint ones.

    Their wings are drawn after those of the bright stars, and their cores take the residual back.
    """
    (places, heights), stamps = _peaks(stars), _Stamps(fwhm, stars)
    faint, missed = places[heights < FAINT], torch.zeros_like(stars)
    if not len(faint):
        return missed
    wings = _wings(
        stamps, *(stamps.cut(stars, x[:STARS]) for x in (places[heights > BRIGHT], faint))
    )
    for some in faint.split(chunk_size(ENTRIES, wings.numel(), wings)):
        found = stamps.cut(stars, some)
        left = stamps.cut(residual, some).nan_to_num(0, 0, 0).clamp(-OUTLIER, OUTLIER)
        flux = _within(stamps.core, found)
        cores = found * stamps.core * _within(stamps.aperture, left) / flux
        stamps.add_to(missed, some, cores + (flux * wings - found).clamp(0, FAINT_WINGS))
    return missed


def _wings(stamps: _Stamps, bright: Tensor, faint: Tensor) -> Tensor:
    """Of a star with unit flux in its core; zero if no bright one is as sharp as the faint."""
    bright, faint = (x / _within(stamps.core, x) for x in (bright, faint))
    tip = stamps.radius == 0
    sharp = bright[:, tip][:, 0] > FLATTENED * faint[:, tip].quantile(1 - QUANTILE)
    if not sharp.any():
        return torch.zeros_like(stamps.radius)
    return bright[sharp][:MODELS].quantile(0.5, 0) * ~stamps.core


def _within(region: Tensor, stamps: Tensor) -> Tensor:
    return (stamps * region).sum((1, 2), keepdim=True)
