"""What the data modules share. Batch number i of a split is the same whoever asks, so ranks and
workers can share the numbers out, and a resumed run goes on where it stopped.
"""

import copy
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset

from torchdemix._core.random import generator
from torchdemix._core.shapes import as_count
from torchdemix.problem import Problem, altered
from torchdemix.training._ranges import Snr, checked, drawn

Batch = dict[str, Any]
Split = Literal["train", "validation", "test"]


class Run(NamedTuple):
    epoch: int
    double: bool  # whether it trains in double precision


class Numbered(Dataset):
    """Batches made on demand, each with its number."""

    def __init__(
        self, count: int, make: Callable[[int], Batch], done: Callable[[], int] = int
    ) -> None:
        self.count, self.make, self.done = count, make, done

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> Batch:
        return {**self.make(index), "number": index}


class Resuming(DataLoader):
    """Lightning restores its count of an epoch's batches, but would take them from the first."""

    def __iter__(self) -> Any:
        done = self.dataset.done()  # type: ignore[attr-defined]
        yield from itertools.islice(super().__iter__(), done, None)


class Batches(LightningDataModule):
    """A subclass writes `_make`. `counts` are the batches per epoch, and for validation."""

    def __init__(
        self, batch_size: int, counts: tuple[int, int], snr: Snr, seed: int, num_workers: int
    ) -> None:
        super().__init__()
        self.batch_size, self.seed = as_count("batch_size", batch_size), seed
        self._counts, self._workers = counts, as_count("num_workers", num_workers, low=0)
        self._snrs = [
            checked("snr", s, -math.inf) for s in (snr if isinstance(snr, list) else [snr])
        ]
        self._problem: Problem | None = None
        self._last_run = Run(epoch=0, double=False)

    def __getstate__(self) -> dict[str, Any]:
        """A worker that is not forked gets a pickle, and needs little of the trainer."""
        return {**vars(self), "trainer": None, "_last_run": self._run}

    @property
    def _run(self) -> Run:
        if self.trainer is None:
            return self._last_run
        return Run(self.trainer.current_epoch, self.trainer.precision == "64-true")

    def _make(self, split: Split, epoch: int, index: int) -> Batch:
        raise NotImplementedError

    def _bind(self, problem: Problem) -> None:
        """Without the link, which no draw needs, and whose function may not pickle."""
        self._problem = copy.deepcopy(altered(problem, link=None, noise=None)).cpu()

    def setup(self, stage: str) -> None:
        solver = getattr(self.trainer and self.trainer.lightning_module, "solver", None)
        if solver is not None:
            self._bind(solver.problem)

    def _source(self, *place: object) -> torch.Generator:
        return generator(self.seed, " ".join(map(str, place)))

    def _with_snr(self, split: Split, index: int) -> Batch:
        # Workers are started anew each epoch, so their copy of the epoch is up to date.
        epoch = self._run.epoch if split == "train" else 0
        snr = drawn(self._snrs[index % len(self._snrs)], self._source("snr", split, epoch, index))
        return {**self._make(split, epoch, index), **({} if snr is None else {"snr": snr})}

    def _loader(self, split: Split) -> DataLoader:
        count, done = self._counts[split != "train"], self._done if split == "train" else int
        numbered = Numbered(count, partial(self._with_snr, split), done)
        return Resuming(numbered, batch_size=None, num_workers=self._workers)

    def _done(self) -> int:
        """Of this epoch's batches."""
        return self.trainer.fit_loop.epoch_loop.batch_progress.current.ready if self.trainer else 0

    def train_dataloader(self) -> DataLoader:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        return self._loader("validation")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        return self._loader("test")
