"""The network behind `presets.stars`, and the form in which it sees a sky picture."""

import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d, pad

from torchdemix._core.devices import chunk_size
from torchdemix._core.tensors import in_chunks, spread
from torchdemix._weights.unet import UNet

SOFTENING = 5.0  # noise deviations; the stretch is linear below and logarithmic above
SKY_BLOCK = 128  # pixels; the sky level is interpolated between blocks of about this size
SKY_QUANTILE = 0.25  # low, so that stars and nebulae do not raise it
VALLEY_QUANTILE = 0.05
LEAST_BLOCK, BLOCK_WIDTHS = 32, 8  # in pixels and in star widths: the closer sky level's blocks
TYPICAL_FWHM = 3.0
DYNAMIC_RANGE = 1e7  # between the brightest pixel and the least noise assumed
SAMPLES = 2**20  # pixels from which the noise is estimated


class StarNetwork(UNet):
    """Finds what a stretched sky picture would be without noise, and then without stars."""

    name = "stars"

    def __init__(self) -> None:
        super().__init__(6, 3, widths=(32, 48, 64, 64, 64), blocks=(1, 1, 1, 1, 2))

    def forward(self, stretched: Tensor, saturated: Tensor, fwhm: Tensor) -> tuple[Tensor, Tensor]:
        """The clean and the starless picture, both stretched.

        Args:
            stretched: `(batch, height, width)`, NaN where missing.
            saturated: Where the true value may be higher.
            fwhm: Of each picture's stars in pixels, or NaN if that is not known.
        """
        known, seen = stretched.isfinite(), stretched.nan_to_num(0, 0, 0)
        width = spread((fwhm / TYPICAL_FWHM).log(), seen).expand_as(seen)
        # Differences from the neighbours show faint stars on bright ground.
        planes = seen, _roughness(seen), known, saturated, width.isfinite(), width.nan_to_num(0)
        features = self.features(torch.stack([plane.to(seen) for plane in planes], 1))
        noise, under, starry = features.unbind(1)
        # The stretch shrinks shot noise by this much; more would touch a bright star's flux.
        clean = seen - noise * (seen.relu() * (saturated == 0)).cosh().rsqrt()
        # Through a gate, neither a bright star nor a bright nebula must pass the network exactly.
        return clean, torch.lerp(clean, _lower_envelope(seen) + under, (2 * starry - 1).sigmoid())


def _roughness(x: Tensor) -> Tensor:
    wide = pad(x[:, None], (1, 1, 1, 1), "replicate")[:, 0]
    around = wide[:, 1:-1, 2:] + wide[:, 1:-1, :-2] + wide[:, 2:, 1:-1] + wide[:, :-2, 1:-1]
    return (8 * x - 2 * around).asinh() / 2


def _lower_envelope(x: Tensor) -> Tensor:
    """A first guess of what lies under the stars: the least of nearby 4 x 4 means."""
    height, width = x.shape[1:]
    whole = pad(x[:, None], (0, -width % 4, 0, -height % 4), "replicate")
    least = -max_pool2d(-torch.nn.functional.avg_pool2d(whole, 4), 3, 1, 1)
    return interpolate(least, scale_factor=4, mode="bilinear")[:, 0, :height, :width]


def noise_level(picture: Tensor) -> Tensor:
    """A robust deviation of the noise in `(height, width)`, from the differences between pixels
    two apart, as neighbours often share their noise. It is never zero.
    """
    rows = picture[:: max(1, picture.numel() // SAMPLES)]
    steps = (rows[:, 4:] - 2 * rows[:, 2:-2] + rows[:, :-4]).abs().flatten() / 6**0.5
    steps = steps[steps.isfinite()] if steps.isfinite().any() else steps.new_zeros(1)
    # Among photon counts near zero most differences vanish; then a higher quantile serves.
    shares, normal = steps.new_tensor([[0.5, 0.9, 0.99], [0.674, 1.645, 2.576]])
    estimates = steps.quantile(shares) / normal
    values = picture.nan_to_num(0, 0, 0)
    floor = torch.maximum(values.max(), -values.min()) / DYNAMIC_RANGE
    level = torch.maximum(estimates[(estimates > 0).int().argmax()], floor)
    return torch.where(level > 0, level, 1.0)


def sky_level(picture: Tensor, block: float = SKY_BLOCK, share: float = SKY_QUANTILE) -> Tensor:
    """A smooth picture of the darker sky between the objects, whatever is missing."""
    rows, columns = (_blocks(side, max(1, round(side / block)), picture) for side in picture.shape)

    def of_bands(rows: Tensor) -> Tensor:
        down, across = rows[:, None, :, None], columns[:, None]
        blocks = picture[down, across].masked_fill_((down < 0) | (across < 0), torch.nan)
        return blocks.flatten(2).nanquantile(share, 2)

    size = chunk_size(SAMPLES, rows.shape[1] * columns.numel(), picture)
    levels = in_chunks(of_bands, size, rows)
    levels = torch.where(levels.isnan(), levels.nanmedian(), levels)
    return interpolate(levels[None, None], picture.shape, mode="bilinear")[0, 0]


def _blocks(length: int, count: int, like: Tensor) -> Tensor:
    """The places in each piece of `tensor_split`. The shorter ones end in -1."""
    size, longer = divmod(length, count)
    piece, place = (torch.arange(n, device=like.device) for n in (count, size + bool(longer)))
    places = (piece * size + piece.clamp(max=longer))[:, None] + place
    return places.masked_fill((piece[:, None] >= longer) & (place == size), -1)


def ground(diffuse: Tensor, noise: Tensor, fwhm: float) -> tuple[Tensor, Tensor]:
    """A closer sky level, from a first guess of the diffuse light, and a unit for the stretch.

    The less ground is left under a star, the less the network's error in it matters. Where the
    ground is rougher than the noise the unit grows, or the stretch would make cliffs of its slopes.
    """
    block = max(LEAST_BLOCK, BLOCK_WIDTHS * fwhm)
    sky = sky_level(diffuse, block)
    depth = sky_level(diffuse - sky, block, VALLEY_QUANTILE)
    return sky, torch.hypot(depth / 2, noise)


def stretch(picture: Tensor, sky: Tensor | float, noise: Tensor | float) -> Tensor:
    return ((picture - sky) / (SOFTENING * noise)).asinh()


def unstretch(stretched: Tensor, noise: Tensor | float) -> Tensor:
    """The light above the sky level."""
    return stretched.clamp(-20, 20).sinh() * (SOFTENING * noise)
