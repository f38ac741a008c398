"""Run by test_module.py: trains and predicts on two CPU processes, and records what each saw."""

import torch
from catalogue import mixture
from lightning.pytorch import Callback, Trainer

import torchdemix as tdx
from torchdemix.training import ArrayData, DemixingModule, SyntheticData, predict


class Record(Callback):
    def __init__(self):
        self.signals = []

    def on_train_batch_start(self, trainer, module, batch, index):
        assert not trainer.strategy.model.modules_buffers  # or DDP would send them at every step
        self.signals.append(batch["components"]["waves"])


if __name__ == "__main__":
    record, solver = Record(), tdx.DST(mixture(), iterations=3, learnable=True)
    trainer = Trainer(
        accelerator="cpu",
        devices=2,
        strategy="ddp",
        max_epochs=2,
        callbacks=[record],
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
    )
    trainer.fit(
        DemixingModule(solver, layerwise=2),
        SyntheticData(batch_size=4, batches=4, validation_batches=2),
    )
    result = predict(solver, ArrayData("rows.npz", batch_size=3), trainer)
    seen = {
        "signals": torch.stack(record.signals),
        "state": solver.state_dict(),
        "predicted": result.signal,
    }
    torch.save(seen, f"rank{trainer.global_rank}.pt")
