"""Solve a large data set on one device or several."""

import torch
from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer

from torchdemix._core.tensors import map_tensors
from torchdemix.result import Result
from torchdemix.solvers._engine.reporting import alike
from torchdemix.solvers._engine.solver import Solver
from torchdemix.training._batches import Batch
from torchdemix.training._module import DemixingModule


class _Collector(Callback):
    def __init__(self) -> None:
        self.results: dict[int, Result] = {}

    def on_predict_batch_end(
        self, trainer: Trainer, module: LightningModule, result: Result, batch: Batch, *_: int
    ) -> None:
        self.results[batch["number"]] = map_tensors(torch.Tensor.cpu, result)

    def on_predict_end(self, trainer: Trainer, module: LightningModule) -> None:
        if trainer.world_size > 1:
            shares: list = [None] * trainer.world_size
            torch.distributed.all_gather_object(shares, self.results)
            self.results = {number: values for share in shares for number, values in share.items()}


def predict(solver: Solver, data: LightningDataModule, trainer: Trainer) -> Result:
    """Run `trainer.predict`, and return every sample's result once and in order, on every rank.

    Args:
        solver: Classical or trained.
        data: One of this package's data modules.
        trainer: For several devices, with `strategy="ddp"`.
    """
    collector = _Collector()
    trainer.callbacks.append(collector)  # type: ignore[attr-defined]
    try:
        trainer.predict(DemixingModule(solver), datamodule=data, return_predictions=False)
    finally:
        trainer.callbacks.remove(collector)  # type: ignore[attr-defined]
    if not collector.results:
        raise ValueError("no predictions came back; use strategy='ddp', not a spawning strategy")
    results = alike([result for _, result in sorted(collector.results.items())])
    return map_tensors(lambda *parts: torch.cat(parts), *results)
