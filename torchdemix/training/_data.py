"""Examples for training a solver: cropped from pictures, or read from a file."""

import math
from functools import partial
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import as_float, as_tensor, finite
from torchdemix.files._arrays import read_named_arrays
from torchdemix.problem import Problem
from torchdemix.training._batches import Batch, Batches, Numbered, Split
from torchdemix.training._pictures import Crops
from torchdemix.training._ranges import Snr


class ImageData(Batches):
    """Random crops of pictures, one source for each component, read through torchvision.

    Crops have the problem's shape, grey unless that is `(3, height, width)`, with values in
    [0, 1] times the component's weight. Training crops are flipped at random.

    Args:
        train: For each component, a folder of pictures or a list of files. `skimage:NAME`
            stands for a picture that scikit-image carries. `#top` or `#bottom` after a name
            takes that half, so that one large picture can serve both splits.
        test: The same, for other pictures. Validation and testing take different crops of them.
        weights: A factor for each component, 1 by default.
        batch_size: Crops per batch.
        batches: Batches per epoch, over all devices.
        validation_batches: Batches for validation, and as many others for testing.
        snr: As in `SyntheticData`.
        seed: Of all crops.
        num_workers: Processes that prepare batches. 0 leaves it to the training process.
    """

    def __init__(
        self,
        train: dict[str, str | list[str]],
        test: dict[str, str | list[str]],
        weights: dict[str, float] | None = None,
        batch_size: int = 16,
        batches: int = 100,
        validation_batches: int = 8,
        snr: Snr = None,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        super().__init__(batch_size, (batches, validation_batches), snr, seed, num_workers)
        if set(train) != set(test) or not set(weights or {}) <= set(train):
            raise ValueError(
                f"train names the components {list(train)}, test {list(test)} "
                f"and weights {list(weights or {})}; they must agree"
            )
        self._crops = [{name: Crops(s) for name, s in sources.items()} for sources in (train, test)]
        self._weights = weights or {}

    def _bind(self, problem: Problem) -> None:
        super()._bind(problem)
        for split in self._crops:
            for crops in split.values():
                crops.check(problem.shape)

    def _make(self, split: Split, epoch: int, index: int) -> Batch:
        assert self._problem is not None
        source, shape = self._source(split, epoch, index), self._problem.shape
        return {
            "components": {
                name: self._weights.get(name, 1.0)
                * crops.draw(self.batch_size, shape, source, split == "train")
                for name, crops in self._crops[split != "train"].items()
            }
        }


class ArrayData(Batches):
    """Examples from an NPZ, MAT, HDF5 or PyTorch file, one per row.

    The file holds any of `y`, `mask`, `signal` and an array named after each component.
    Prediction runs over all rows, in order.

    Args:
        path: The file.
        batch_size: Rows per batch.
        holdout: The fraction of the rows, at the end, kept for validation and testing.
        snr: As in `SyntheticData`, if the file has no `y`.
        seed: Of the order of the training rows.
        num_workers: Processes that prepare batches. 0 leaves it to the training process.
    """

    def __init__(
        self,
        path: str | Path,
        batch_size: int = 64,
        holdout: float = 0.1,
        snr: Snr = None,
        seed: int = 0,
        num_workers: int = 0,
    ) -> None:
        arrays = {
            name: as_tensor(array).bool() if name == "mask" else as_float(array)
            for name, array in read_named_arrays(Path(path)).items()
        }
        lengths = {name: len(array) if array.ndim else 0 for name, array in arrays.items()}
        if len(set(lengths.values())) != 1 or not 0 < holdout < 1:
            raise ValueError(
                f"{path} needs arrays with equally many rows, and holdout between 0 and 1; "
                f"got {lengths} and {holdout}"
            )
        rows = next(iter(lengths.values()))
        held = math.ceil(holdout * rows)
        size = as_count("batch_size", batch_size)
        counts = math.ceil((rows - held) / size), math.ceil(held / size)
        super().__init__(batch_size, counts, snr, seed, num_workers)
        self._path, self._arrays = path, arrays
        self._rows, self._training_rows = rows, rows - held

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "predict":  # which flags such rows in its result
            return
        for name, array in self._arrays.items():
            if name == "y" and "mask" in self._arrays:
                array = torch.where(self._arrays["mask"], array, 0)
            bad = (~finite(array.reshape(self._rows, -1))).nonzero()
            if len(bad):
                raise ValueError(
                    f"{self._path}: {name!r} holds NaN or infinity in {len(bad)} rows, first in "
                    f"row {int(bad[0])}; remove them, or mark missing entries of y in a 'mask'"
                )

    def _make(self, split: Split, epoch: int, index: int) -> Batch:
        if split == "train":
            return self._batch(
                torch.randperm(self._training_rows, generator=self._source(epoch)), index
            )
        return self._batch(torch.arange(self._training_rows, self._rows), index)

    def _batch(self, rows: Tensor, index: int) -> Batch:
        rows = rows[index * self.batch_size :][: self.batch_size]
        batch: Batch = {name: array[rows] for name, array in self._arrays.items()}
        if not self._run.double:
            batch = {name: _single(array) for name, array in batch.items()}
        components = {
            name: batch.pop(name) for name in self._arrays if name not in ("y", "mask", "signal")
        }
        return {**batch, "components": components} if components else batch

    def predict_dataloader(self) -> DataLoader:
        count, rows = math.ceil(self._rows / self.batch_size), torch.arange(self._rows)
        return DataLoader(
            Numbered(count, partial(self._batch, rows)), batch_size=None, num_workers=self._workers
        )


def _single(array: Tensor) -> Tensor:
    """Lightning trains in single precision unless told otherwise."""
    if array.dtype == torch.bool:
        return array
    return array.to(torch.complex64 if array.is_complex() else torch.float32)
