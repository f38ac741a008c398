import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, pad

from torchdemix import Problem, demix, links, priors
from torchdemix._core.atomic import PathLike
from torchdemix._core.constants import on_device
from torchdemix._core.precision import exact_convolutions
from torchdemix._core.tensors import as_float, rms
from torchdemix._weights.stars import (
    SOFTENING,
    TYPICAL_FWHM,
    StarNetwork,
    ground,
    noise_level,
    sky_level,
    stretch,
    unstretch,
)
from torchdemix.presets import _common as common
from torchdemix.presets._pieces import in_pieces
from torchdemix.presets._star_profile import missed_light, star_width

PIECE, OVERLAP = 1152, 128  # pixels
WIDEST = 10.0  # the stars that the network knows; for wider ones the picture is binned
LEAST_NOISE = 2e-3  # of the diffuse light's range: the network never saw a noiseless picture
HAZE = 0.1  # noise deviations; the network sees about this much starlight even in an empty sky
DEAD = 8.0  # noise deviations below the sky and the neighbours
BORDER = 5  # pixels of exact zeros, both ways, that mean no data


@torch.no_grad()
def stars(
    picture: Any,
    *,
    fwhm: float | None = None,
    saturation: float | None = None,
    device: common.Device = None,
    progress: bool = False,
    weights: PathLike | None = None,
    operator: Any = None,
    link: links.Link | None = None,
) -> dict[str, Tensor]:
    """Split a sky picture into `stars`, with their wings and spikes, and `diffuse` light.

    A network trained on simulated sky does it. Noise is in neither part, and `stars` is never
    negative. Dead pixels and borders of zeros count as missing.

    Args:
        picture: `(height, width)` or `(height, width, planes)`, NaN where missing. Each plane is
            separated by itself.
        fwhm: The stars' full width at half maximum in pixels. Measured by default.
        saturation: Pixels at or above this value are known only to be that bright.
        device: Where to compute. The result is on the picture's device.
        progress: Show a progress bar.
        weights: A network or checkpoint from `torchdemix fit`, in place of the shipped one.
        operator: If given, `picture` holds its measurements of one picture, which is first
            recovered under a `Photo` prior.
        link: Of those measurements.

    Examples:
        >>> from skimage import data
        >>> parts = presets.stars(data.hubble_deep_field()[:64, :64, 0])
        >>> {name: tuple(part.shape) for name, part in parts.items()}
        {'stars': (64, 64), 'diffuse': (64, 64)}
    """
    if fwhm is not None and not 0 < fwhm < 100:
        raise ValueError(f"fwhm must lie between 0 and 100 pixels, got {fwhm}")
    noise = None
    if operator is not None:
        picture, noise = _recovered(picture, operator, link, device, progress)
    elif link is not None:
        raise ValueError("a link needs the operator whose measurements it bends")
    x, has_channels = common.channels_first(picture, 2, "a picture")
    network = StarNetwork.load(weights).to(device or x.device)
    parts = {"stars": torch.empty_like(x), "diffuse": torch.empty_like(x)}
    for index, plane in enumerate(x):
        full = (
            torch.zeros_like(plane, dtype=torch.bool) if saturation is None else plane >= saturation
        )
        found = _separate(network, plane, full, fwhm, noise, progress)
        parts["stars"][index], parts["diffuse"][index] = found
    return common.channels_last(parts, has_channels)


def _recovered(
    y: Any, operator: Any, link: links.Link | None, device: common.Device, progress: bool
) -> tuple[Tensor, Tensor]:
    """The picture, and its estimated error, which stands in for the noise that it lacks."""
    if len(getattr(operator, "in_shape", ())) != 2:
        raise ValueError("stars needs an operator that measures one (height, width) picture")
    problem = Problem({"sky": priors.Photo(operator.in_shape)}, operator, link)
    y = as_float(y)
    device = device or y.device
    result = demix(on_device(problem, device), y.to(device), progress=progress)
    if result.signal.ndim != 2:
        raise ValueError(f"expected the measurements of one picture, got shape {tuple(y.shape)}")
    noise = (result.error * rms(result.signal[None])[0]).nan_to_num(0) / 2
    return result.signal.to(y.device), noise


def _separate(
    network: StarNetwork,
    plane: Tensor,
    full: Tensor,
    fwhm: float | None,
    least: Tensor | None,
    progress: bool,
) -> tuple[Tensor, Tensor]:
    plane = _without_borders(plane.masked_fill(plane.isinf(), torch.nan))
    low, high = common.quantile(plane, 0), common.quantile(plane, 1)
    if not plane.isfinite().any():
        return torch.zeros_like(plane), plane
    if low == high and (plane[plane.isfinite()] == low).all():
        return torch.zeros_like(plane), torch.full_like(plane, low)
    if fwhm is not None and fwhm > WIDEST:
        return _binned(network, plane, full, fwhm, progress)

    floor = LEAST_NOISE * (common.quantile(plane, 0.9) - common.quantile(plane, 0.25))
    noise = noise_level(plane).clamp(min=floor if least is None else max(floor, float(least)))

    def look(sky: Tensor, unit: Tensor, width: float) -> tuple[Tensor, Tensor]:
        device = network.head.weight.device
        told = torch.full((1,), width, device=device)

        def recipe(piece: Tensor) -> dict[str, Tensor]:
            with exact_convolutions():  # undoing the stretch magnifies any rounding
                return {"both": torch.cat(network(piece[:1], piece[1:], told))}

        seen = torch.stack([_without_dead_pixels(stretch(plane, sky, unit).float()), full])
        both = in_pieces(recipe, seen, [PIECE] * 2, [OVERLAP] * 2, device, progress)["both"]
        clean, diffuse = (unstretch(x.to(plane.dtype), unit) for x in both)
        return clean.sub_(diffuse).relu_(), diffuse.add_(sky)

    # The first look finds the stars' width, and the ground that the second stands on.
    stars, diffuse = look(sky_level(plane), noise, math.nan)
    fwhm = fwhm or float(star_width(stars.div_(noise)).nan_to_num(TYPICAL_FWHM))
    del stars
    stars, diffuse = look(*ground(diffuse, noise, fwhm), fwhm)
    residual = (plane - diffuse).sub_(stars).div_(noise).masked_fill_(full, 0)
    stars /= noise
    haze = stars.minimum(HAZE**2 / stars).nan_to_num_(0)
    stars, diffuse = stars.sub_(haze), diffuse.addcmul_(haze, noise)
    del haze
    stars += missed_light(stars, residual, fwhm)
    return stars.mul_(noise).relu_(), diffuse


def _binned(
    network: StarNetwork, plane: Tensor, full: Tensor, fwhm: float, progress: bool
) -> tuple[Tensor, Tensor]:
    factor = min(math.ceil(fwhm / WIDEST * 1.5), *plane.shape)
    small, any_full = (
        avg_pool2d(x[None], factor, ceil_mode=True)[0] for x in (plane, full.float())
    )
    parts = _separate(network, small, any_full > 0, min(fwhm / factor, WIDEST), None, progress)
    large = interpolate(torch.stack(parts)[None], scale_factor=factor, mode="bicubic")[0]
    stars, diffuse = large[:, : plane.shape[0], : plane.shape[1]]
    return stars.relu(), diffuse


def _without_borders(plane: Tensor) -> Tensor:
    """Mosaics pad with zeros. Where photons are so few that zeros are common, they are data."""
    zero = plane == 0
    if not zero.any() or min(plane.shape) < BORDER:
        return plane
    cores = -max_pool2d(-zero[None].float(), BORDER, 1, BORDER // 2)
    border = max_pool2d(cores, BORDER, 1, BORDER // 2)[0] > 0
    inside = plane[~border]
    counts = (inside == 0).float().mean() > 0.02 if len(inside) else True
    # Stars alone on a ground of zeros, as in a simulation, fade into it; a mosaic ends at once.
    rim = (max_pool2d(border[None].float(), 3, 1, 1)[0] > 0) & ~border
    fades = rim.any() and plane[rim].abs().nanmedian() < 1e-3 * inside.abs().nanmean()
    return plane if counts or fades else plane.masked_fill(border, torch.nan)


def _without_dead_pixels(seen: Tensor) -> Tensor:
    """A stretched picture, without the pixels and thin lines far below their surroundings."""
    level = math.asinh(DEAD / SOFTENING)
    low = seen < -level
    if not low.any():
        return seen
    wide = pad(seen.nan_to_num(0)[None], (2, 2, 2, 2), "replicate")
    closed = -max_pool2d(-max_pool2d(wide, 3, 1), 3, 1)[0]
    return seen.masked_fill(low & (closed - seen > level), torch.nan)
