"""Noisy and clean pictures, for the network behind `priors.Photo`."""

import torch

from torchdemix._core.random import normal, uniform
from torchdemix._core.shapes import as_count
from torchdemix.training._batches import Batch, Batches, Split
from torchdemix.training._leaves import dead_leaves
from torchdemix.training._pictures import Crops

SIGMA_SPREAD = 0.85  # of the logarithm of the noise level


class PhotoData(Batches):
    """Crops at random scales and angles, in white noise, for `NetworkModule("photo")`.

    Args:
        train: Folders of pictures or files, named as for `ImageData`.
        test: The same, for other pictures.
        size: Side of the crops.
        sigma: The median noise level, for pictures that span 0 to 1. Nine in ten lie within a
            factor of 4 of it.
        colour: The share of batches in colour.
        synthetic: The share of training crops overlaid with synthetic shapes and stripes.
        batch_size: Crops per batch.
        batches: Batches per epoch, over all devices.
        validation_batches: Batches for validation, and as many others for testing.
        seed: Of all draws.
        num_workers: Processes that prepare batches. 0 leaves it to the training process.
    """

    def __init__(
        self,
        train: str | list[str],
        test: str | list[str],
        size: int = 48,
        sigma: float = 0.085,
        colour: float = 0.2,
        synthetic: float = 0.25,
        batch_size: int = 20,
        batches: int = 500,
        validation_batches: int = 20,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, (batches, validation_batches), None, seed, num_workers)
        if not (sigma > 0 and 0 <= colour <= 1 and 0 <= synthetic <= 1):
            raise ValueError(
                "expected a positive sigma, and colour and synthetic between 0 and 1; "
                f"got {sigma}, {colour} and {synthetic}"
            )
        self._crops, self._size = (Crops(train), Crops(test)), as_count("size", size)
        self._sigma, self._colour, self._synthetic = sigma, colour, synthetic
        for crops in self._crops:
            crops.check((size, size))

    def _make(self, split: Split, epoch: int, index: int) -> Batch:
        source, crops = self._source(split, epoch, index), []
        pictures = self._crops[split != "train"]
        colour = int((index + 1) * self._colour) > int(index * self._colour)
        for chance in uniform((self.batch_size,), source).tolist():
            # Flat crops are common and teach little, so the busier of two is taken.
            pair = [pictures.draw_varied(self._size, colour, source) for _ in range(2)]
            crop = max(pair, key=lambda crop: float(crop.std((1, 2)).mean()))
            if split == "train" and chance < self._synthetic:
                crop = dead_leaves(crop, source)
            crops.append(crop)
        clean = torch.stack(crops)
        if colour and split == "train":  # a few dozen photographs hold few hues
            clean = clean[:, torch.randperm(3, generator=source)]
        sigma = self._sigma * (SIGMA_SPREAD * normal((len(clean),), source)).exp()
        noise = sigma.view(-1, 1, 1, 1) * normal(clean.shape, source)
        return {"noisy": clean + noise, "sigma": sigma, "clean": clean}
