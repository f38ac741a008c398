"""Simulated exposures, for the network behind `presets.stars`."""

import math

import torch
from torch import Tensor
from torch.utils.data import default_collate

from torchdemix._core.shapes import as_count
from torchdemix._weights.stars import ground, noise_level, sky_level, stretch
from torchdemix.training._batches import Batch, Batches, Split
from torchdemix.training._sky.detector import expose
from torchdemix.training._sky.dice import Dice

FIRST_LOOK = 0.35  # the share of pictures seen with a coarse sky level and no star width
TOLD_ERROR = 0.8, 1.4  # the factors by which a measured width may be off
LEAST_UNIT = 0.3  # read noises, for a picture whose own noise was removed
DENOISED = 0.12  # the share of pictures with less noise than the network is told


class SkyData(Batches):
    """Simulated sky, for `NetworkModule("stars")`. It needs no files.

    Stars are Moffat profiles with halos, rings and spikes, over six decades of brightness. Behind
    them lie clouds, filaments, dust and galaxies. The detector adds read, shot and correlated
    noise or counts photons, saturates or bends like a plate or a display, and loses pixels.

    Args:
        fwhm: The least and the greatest width of the stars, in pixels.
        size: Side of the pictures.
        batch_size: Pictures per batch.
        batches: Batches per epoch, over all devices.
        validation_batches: Batches for validation, and as many others for testing.
        seed: Of all draws.
        num_workers: Processes that prepare batches. 0 leaves it to the training process.
    """

    def __init__(
        self,
        fwhm: tuple[float, float] = (1.2, 10.0),
        size: int = 128,
        batch_size: int = 4,
        batches: int = 500,
        validation_batches: int = 20,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, (batches, validation_batches), None, seed, num_workers)
        if not 1 <= fwhm[0] <= fwhm[1] < math.inf:
            raise ValueError(f"fwhm must be (least, greatest), both at least 1 pixel; got {fwhm}")
        self._fwhm, self._size = fwhm, as_count("size", size, low=32)

    def _make(self, split: Split, epoch: int, index: int) -> Batch:
        dice = Dice(self._source(split, epoch, index))
        return default_collate([self._example(dice) for _ in range(self.batch_size)])

    def _example(self, dice: Dice) -> dict[str, Tensor]:
        fwhm = dice.scale(*self._fwhm)
        exposure = expose(self._size, fwhm, dice)
        # In a large picture all this is estimated elsewhere too, so it must not be trusted.
        unit = noise_level(exposure.picture).clamp(min=LEAST_UNIT) * dice.scale(0.7, 1.3)
        if dice.chance(DENOISED):
            unit = unit * dice.scale(1, 5)
        if dice.chance(FIRST_LOOK):
            sky, told = sky_level(exposure.picture), math.nan
        else:
            # The share of the stars that the first look missed.
            missed = min(dice.scale(0.003, 10), 1) * dice.chance(0.6)
            told = fwhm * dice.scale(*TOLD_ERROR)
            sky, unit = ground(exposure.diffuse.lerp(exposure.clean, missed), unit, told)
        sky = sky + unit * dice.uniform(-1.5, 1.5) ** 3
        return {
            "picture": stretch(exposure.picture, sky, unit),
            "saturated": exposure.saturated,
            "fwhm": torch.tensor(told),
            "clean": stretch(exposure.clean, sky, unit),
            "diffuse": stretch(exposure.diffuse, sky, unit),
        }
