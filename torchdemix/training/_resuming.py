"""Check a checkpoint against the settings with which `torchdemix fit` goes on from it."""

import copy
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from torchdemix._core.atomic import load_tensors
from torchdemix._core.torch_internals import tree_any
from torchdemix._saving.format import FORMAT, pack
from torchdemix.training._module import DemixingModule

NEEDED = "state_dict", "optimizer_states", "loops"


class _ConfiguredRates(Callback):
    """Lightning would restore the checkpoint's learning rates along with the optimiser's state."""

    def on_fit_start(self, trainer: Trainer, module: LightningModule) -> None:
        schedule: Any = trainer.lr_scheduler_configs[0].scheduler
        self.rates = list(schedule.base_lrs)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        schedule: Any = trainer.lr_scheduler_configs[0].scheduler
        schedule.base_lrs = self.rates
        for group, rate in zip(schedule.optimizer.param_groups, self.rates, strict=True):
            group["initial_lr"] = rate
            group["lr"] = rate * schedule.lr_lambdas[0](schedule.last_epoch)


def _changes(old: Any, new: Any, where: str) -> Iterator[str]:
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in filter(new.__contains__, old):
            yield from _changes(old[key], new[key], f"{where}.{key}")
    elif not tree_any(torch.is_tensor, [old, new]) and old != new:  # those may have been trained
        yield f"{where} from {old!r:.40} to {new!r:.40}"


def _takes_the_state(module: LightningModule, state: dict[str, Any]) -> bool:
    """Whether the weights fit, and the checkpoint would not put back another forward model."""
    trial: Any = copy.deepcopy(module)
    try:
        trial.load_state_dict(state)
    except RuntimeError:
        return False
    if not isinstance(module, DemixingModule):
        return True
    pairs = zip(module.solver.problem.buffers(), trial.solver.problem.buffers(), strict=True)
    return all(torch.allclose(a.to_dense(), b.to_dense(), atol=1e-4) for a, b in pairs)


def prepare_to_resume(path: Path, module: LightningModule, trainer: Trainer) -> None:
    """Every changed setting is named, and then either takes effect or is refused."""
    checkpoint = load_tensors(path)
    if not isinstance(checkpoint, dict) or not all(map(checkpoint.get, NEEDED)):
        raise ValueError(
            f"{path} holds no training to go on with; --resume takes a .ckpt file from a run's "
            "checkpoints folder"
        )
    changes = list(_changes(checkpoint.get("hyper_parameters", {}), module.hparams, "model"))
    changes = [f"{x} (which has no effect now)" if "model.start " in x else x for x in changes]
    if isinstance(module, DemixingModule) and FORMAT in checkpoint:
        old, new = checkpoint[FORMAT]["spec"], pack(module.solver)[0]["spec"]
        changes += _changes(old, new, "model.solver")
    if not _takes_the_state(module, checkpoint["state_dict"]):
        cause = f"the config changes {', '.join(changes[:3])}" if changes else "its model differs"
        raise ValueError(f"cannot resume from {path}: {cause}; use its own config, or start anew")
    done = checkpoint["loops"]["fit_loop"]["epoch_progress"]["current"]["processed"]
    if 0 <= (trainer.max_epochs or 0) < done:
        raise ValueError(f"{path} has trained for {done} epochs; raise --trainer.max_epochs")
    if changes:
        print(f"resuming with a change of {', '.join(changes)}", file=sys.stderr)
    trainer.callbacks.append(_ConfiguredRates())  # type: ignore[attr-defined]
