"""A solver as a LightningModule."""

import warnings
from typing import Any, Literal, Self, get_args

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torchmetrics import Metric

from torchdemix import plot
from torchdemix._core.random import generator_for
from torchdemix._core.subclassing import is_built_in
from torchdemix._core.tensors import divide, total
from torchdemix._saving.format import FORMAT, load, pack
from torchdemix._saving.spec import build_solver, compact
from torchdemix._weights.unet import UNet
from torchdemix.files._formats import read_tensor
from torchdemix.operators import Operator
from torchdemix.result import Result
from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._proximal.descent import hard_thresholds, with_constant_steps
from torchdemix.training._batches import Batch
from torchdemix.training._examples import (
    KEYS,
    Pairs,
    as_batch,
    compared,
    completed,
    problem_for,
    squares,
    strays,
    without_bad_samples,
)
from torchdemix.training._metrics import Metrics, Score, scalar
from torchdemix.training._optimizers import Muon, cosine, with_schedule

Target = Literal["components", "signal", "both", "measurements"]
OWN_LOSS = "torchdemix own loss"
FLOOR = 1e-13  # an error below this is float32 rounding, and not worth following


class DemixingModule(LightningModule):
    """Trains a solver on the logarithm of its relative squared error, in decibels.

    A batch is `(y,)`, `(y, signal)`, y and then each component, or a dict. That holds `y`, and
    `components` or `signal` as the loss needs them, and may hold a `mask` and its own `operator`
    or matrix. Without `y`, the problem measures the signal, at the batch's `snr` if it has one;
    that is how a measurement matrix is learnt. Samples that hold NaN or infinity are left out,
    with a warning. Checkpoints open with `torchdemix.load` and with `load_from_checkpoint`.

    Args:
        solver: A solver, which may be compiled, or its description as in the YAML files.
        loss: What to compare with the truth. `"both"` is the components and their sum.
            `"measurements"` needs no truth: it hides some measurements from the solver, and scores
            its prediction of them. Or your own `loss(result, batch)`, a scalar; `batch` is the
            dict, with `y` and any known `signal` filled in.
        learning_rate: Of Adam, falling to zero along a cosine.
        network_learning_rate: For everything inside the problem: denoisers, dictionaries,
            matrices and links. These usually want smaller steps than the layers' own numbers.
        holdout: The fraction of measurements hidden.
        layerwise: Start with one layer, and add the next after this many steps. 0 trains all
            layers from the start.
        metrics: Logged as `val_NAME` and `test_NAME`. Each is a function like `loss`, or a
            TorchMetrics metric, which is given the estimated and the true signal.

    Examples:
        >>> from lightning.pytorch import Trainer
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> net = tdx.DST(tdx.Problem({"x": prior}), iterations=3, learnable=True)
        >>> trainer = Trainer(max_steps=3, enable_progress_bar=False, accelerator="cpu")
        >>> trainer.fit(training.DemixingModule(net), training.SyntheticData())
        >>> trainer.global_step
        3
    """

    def __init__(
        self,
        solver: Solver | dict,
        loss: Target | Score = "components",
        learning_rate: float = 0.03,
        network_learning_rate: float = 0.002,
        holdout: float = 0.1,
        layerwise: int = 0,
        metrics: dict[str, Metric | Score] | None = None,
    ) -> None:
        super().__init__()
        if not callable(loss) and loss not in get_args(Target):
            raise ValueError(f"loss must be a function or one of {get_args(Target)}, got {loss!r}")
        if not 0 < holdout < 1:
            raise ValueError(f"holdout must lie between 0 and 1, got {holdout}")
        # What `torch.compile` returns is called, but not registered: it would rename the weights.
        self._compiled = [solver] if hasattr(solver, "_orig_mod") else []
        solver = getattr(solver, "_orig_mod", solver)
        self.solver = solver if isinstance(solver, Solver) else build_solver(solver, read_tensor)
        self.loss, self.holdout, self.layerwise = loss, holdout, layerwise
        self.learning_rate, self.network_learning_rate = learning_rate, network_learning_rate
        self.metrics = Metrics(metrics or {})
        # Checkpoints hold data alone, so that opening one runs no code.
        self.save_hyperparameters(
            ignore=["solver", "metrics", *["loss"] * callable(loss)], logger=False
        )
        self._named_keys: set[str] = set()
        # DDP would broadcast these before every step, though they never change.
        self._ddp_params_and_buffers_to_ignore = list(self._constants())

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Self:
        """The module as it was. Pass your own code again, as `solver`, `loss` or `metrics`."""
        if "solver" not in kwargs:
            kwargs["solver"] = load(checkpoint_path)
        return super().load_from_checkpoint(checkpoint_path, *args, **kwargs)

    def _constants(self) -> dict[str, Tensor]:
        return {
            name: buffer
            for prefix, module in self.named_modules()
            if is_built_in(type(module))
            for name, buffer in module.named_buffers(prefix, recurse=False)
        }

    def on_fit_start(self) -> None:
        if self.trainer.world_size > 1:  # once, in case each rank drew its own matrix
            for buffer in self._constants().values():
                buffer.copy_(self.trainer.strategy.broadcast(buffer.cpu()))

    def forward(
        self, y: Tensor, mask: Tensor | None = None, operator: Operator | Tensor | None = None
    ) -> Result:
        return self._solve(y, mask=mask, operator=operator)

    def _solve(self, y: Tensor, mask: Tensor | None, **given: Any) -> Result:
        solver: Any = next(iter(self._compiled), self.solver)
        return solver(y, mask=mask, **{name: x for name, x in given.items() if x is not None})

    def _read(self, batch: Any) -> Batch:
        batch = as_batch(batch, self.solver)
        unknown = set(strays(batch, callable(self.loss) or self.metrics.any_function))
        if unknown := unknown - self._named_keys:
            self._named_keys |= unknown
            warnings.warn(
                f"the batch's {sorted(unknown)} are ignored; the known keys are {KEYS}",
                stacklevel=1,
            )
        return batch

    def on_train_epoch_start(self) -> None:
        self._left_out: Tensor | int = 0

    on_train_start = on_train_epoch_start  # a run may be resumed inside an epoch

    def training_step(self, batch: Any, batch_index: int) -> Tensor:
        trainer, depth = self.trainer, None
        if self.layerwise:
            depth = min(self.solver.iterations, 1 + self.global_step // self.layerwise)
        batch, bad = without_bad_samples(self._read(batch))
        self._left_out = self._left_out + bad.sum()
        # Negative seeds are training's own, so validation never sees the same noise.
        number = self.global_step * trainer.accumulate_grad_batches
        number += batch_index % trainer.accumulate_grad_batches
        seed = -1 - number * trainer.world_size - self.global_rank
        with with_constant_steps(self.solver):
            result, batch, pairs = self._outcome(batch, depth, seed)
        if callable(self.loss):
            loss = scalar("loss", self.loss(result, batch))
            self.log("train_loss", loss, prog_bar=True)
        else:
            errors, sizes = squares(pairs)
            loss = _decibels(errors.sum(), sizes.sum())
            self.log("train_db", loss, prog_bar=True)
            if hard_thresholds(self.solver):  # or the few samples that fail would decide alone
                loss = _decibels(errors, sizes.mean()).mean()
        # DDP waits for a gradient of every parameter, also of the layers not yet in use.
        return loss + total([0 * p.sum().real for p in self.parameters() if p.requires_grad])

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """One overflow must not reach the weights, so its whole gradient is dropped."""
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        sound = torch.nn.utils.get_total_norm(gradients).isfinite()
        for gradient in gradients:
            gradient.masked_fill_(~sound, 0)

    def on_train_epoch_end(self) -> None:
        if count := int(self._left_out):
            warnings.warn(
                f"{count} training samples hold NaN or infinity, and were left out", stacklevel=1
            )

    def on_validation_epoch_start(self) -> None:
        self._sums: list[Tensor] = []

    def validation_step(self, batch: Any, batch_index: int) -> None:
        batch = without_bad_samples(self._read(batch))[0]
        result, batch, pairs = self._outcome(batch, None, batch_index)
        if pairs:
            self._sums.append(torch.stack(squares(pairs)).sum(1))
        scores = self.metrics(result, batch)
        if callable(self.loss):
            scores["loss"] = scalar("loss", self.loss(result, batch))
        for name, score in scores.items():
            self.log(f"{self._stage}_{name}", score, sync_dist=True, batch_size=len(result.signal))
        if batch_index == 0 and self.trainer.is_global_zero:
            self._log_picture(batch, result)

    def on_validation_epoch_end(self) -> None:
        if self._sums:
            error, size = self.trainer.strategy.reduce(total(self._sums), reduce_op="sum")
            self.log(f"{self._stage}_db", _decibels(error, size), prog_bar=True, sync_dist=True)

    @property
    def _stage(self) -> str:
        return "test" if self.trainer.testing else "val"

    on_test_epoch_start, test_step = on_validation_epoch_start, validation_step
    on_test_epoch_end = on_validation_epoch_end

    def predict_step(self, batch: Any, batch_index: int) -> Result:
        batch = self._read(batch)
        y = completed(problem_for(self.solver, batch), batch, batch_index)["y"]
        return self(y, batch.get("mask"), batch.get("operator"))

    def configure_optimizers(self) -> Any:
        inner = set(self.solver.problem.parameters())
        hidden = {w for m in self.modules() if isinstance(m, UNet) for w in m.hidden_weights()}
        learnt = [p for p in self.parameters() if p.requires_grad]
        if not learnt:
            raise ValueError("the solver has nothing to learn; give it learnable=True")
        slow = self.network_learning_rate
        groups = [
            {"params": [p for p in learnt if p not in inner], "lr": self.learning_rate},
            {"params": [p for p in learnt if p in inner - hidden], "lr": slow},
            {"params": [p for p in learnt if p in hidden], "lr": slow, "orthogonal": True},
        ]
        return with_schedule(Muon([g for g in groups if g["params"]]), self.trainer, cosine)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT] = pack(self.solver)[0]
        checkpoint["state_dict"].update(
            {k: compact(x) for k, x in checkpoint["state_dict"].items()}
        )
        if callable(self.loss):
            checkpoint[OWN_LOSS] = True

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if OWN_LOSS in checkpoint and not callable(self.loss):
            warnings.warn("to train on with your own loss, pass it again as loss=", stacklevel=1)

    def _outcome(self, batch: Batch, depth: int | None, seed: int) -> tuple[Result, Batch, Pairs]:
        """The result, the completed batch, and the estimates and truths that are to be compared."""
        problem = problem_for(self.solver, batch)
        batch = completed(problem, batch, seed)
        y, mask = batch["y"], batch.get("mask")
        if self.loss == "measurements":
            source = generator_for(y, seed, "holdout")
            chances = torch.rand(y.shape, dtype=y.real.dtype, device=y.device, generator=source)
            hidden = chances < self.holdout
            hidden, mask = (hidden, ~hidden) if mask is None else (hidden & mask, ~hidden & mask)
        result = self._solve(y, mask, depth=depth, operator=batch.get("operator"))
        if self.loss == "measurements":
            prediction = (result.link or problem.link)(problem.operator(result.signal))
            return result, batch, [(torch.where(hidden, prediction, 0), torch.where(hidden, y, 0))]
        if callable(self.loss):
            return result, batch, compared(result, batch, "signal") if "signal" in batch else []
        return result, batch, compared(result, batch, self.loss)

    def _log_picture(self, batch: Batch, result: Result) -> None:
        boards = [logger for logger in self.loggers if isinstance(logger, TensorBoardLogger)]
        if not boards or len(self.solver.problem.shape) > 2:
            return
        signals = {}
        for name, estimate in result.components.items():
            if name in batch.get("components", {}):
                signals[f"{name}: truth"] = batch["components"][name][0]
            signals[f"{name}: estimate"] = estimate[0]
        for board in boards:
            board.experiment.add_figure(
                "components", plot.panels(signals), self.global_step, close=False
            )


def _decibels(error: Tensor, size: Tensor) -> Tensor:
    return 10 * (divide(error, size) + FLOOR).log10()
