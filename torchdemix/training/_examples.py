"""What a batch holds for a solver: its measurements, and the truth to compare with."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.tensors import energy, finite, map_tensors, spread, total
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._engine.transfer import under
from torchdemix.training._batches import Batch

Pairs = list[tuple[Tensor, Tensor]]  # of an estimate and its truth
KEYS = ("y", "mask", "signal", "components", "operator", "snr", "number")
SUM_WEIGHT = 3.0  # the sum is some 10 dB easier to find than its parts, and would count for little


def as_batch(batch: Any, solver: Solver) -> Batch:
    """A dict as it is; y alone; `(y, truth)`; or y and then each component."""
    if isinstance(batch, Mapping):
        return dict(batch)
    y, *truths = [batch] if isinstance(batch, Tensor) else batch
    names = list(solver.problem.components)
    if len(truths) == 1 and isinstance(truths[0], Mapping):
        return {"y": y, "components": dict(truths[0])}
    if len(truths) == len(names):
        return {"y": y, "components": dict(zip(names, truths, strict=True))}
    if len(truths) > 1:
        raise ValueError(
            f"a batch must be (y,), (y, signal) or (y, {', '.join(names)}); "
            f"got {1 + len(truths)} items"
        )
    return {"y": y, "signal": truths[0]} if truths else {"y": y}


def without_bad_samples(batch: Batch) -> tuple[Batch, Tensor]:
    """The batch with zeros for the samples that hold NaN or infinity, and which those were."""
    batch = dict(batch)
    if "mask" in batch and "y" in batch:
        batch["y"] = torch.where(batch["mask"], batch["y"], 0)
    arrays = {key: batch[key] for key in ("y", "signal", "components") if key in batch}
    if not arrays:
        raise ValueError(f"a batch needs 'y', 'signal' or 'components', got {list(batch)}")
    flags: list[Tensor] = []
    map_tensors(lambda x: flags.append(finite(x)), arrays)  # type: ignore[arg-type,return-value]
    good = torch.stack(flags).all(0)
    return batch | map_tensors(lambda x: torch.where(spread(good, x), x, 0), arrays), ~good


def problem_for(solver: Solver, batch: Batch) -> Problem:
    """Under the batch's operator, if it brings one."""
    operator = batch.get("operator")
    return solver.problem if operator is None else under(solver.problem, operator)


def completed(problem: Problem, batch: Batch, seed: int) -> Batch:
    """With the signal if its components are known, and with y, measured if need be."""
    if "signal" not in batch and "components" in batch:
        batch = {**batch, "signal": _signal(batch)}
    if "y" in batch:
        return batch
    return {**batch, "y": problem.measure(_signal(batch), snr=batch.get("snr"), seed=seed)}


def strays(batch: Batch, read_by_the_user: bool) -> list[str]:
    """Keys that nothing will read. Code of the user's may read any, but hardly a misspelt one."""
    unknown = [str(key) for key in batch if key not in KEYS]
    return [k for k in unknown if not read_by_the_user or get_close_matches(k, KEYS, cutoff=0.8)]


def compared(result: Result, batch: Batch, target: str) -> Pairs:
    if target == "signal":
        return [(result.signal, _signal(batch))]
    if target == "both":
        whole = SUM_WEIGHT * result.signal, SUM_WEIGHT * _signal(batch)
        return [*compared(result, batch, "components"), whole]
    truth = batch.get("components", {})
    if not truth and "signal" in batch and len(result.components) == 1:
        return [(result.signal, batch["signal"])]
    if set(truth) != set(result.components):
        raise ValueError(
            f"the loss needs the components {list(result.components)}, but the data hold "
            f"{list(truth)}; without them use loss='signal' or loss='measurements'"
        )
    return [(estimate, truth[name]) for name, estimate in result.components.items()]


def squares(pairs: Pairs) -> tuple[Tensor, Tensor]:
    """The squared error and the squared truth of each sample."""
    errors = [
        energy(estimate - truth).reshape(len(estimate), -1).sum(1) for estimate, truth in pairs
    ]
    return total(errors), total([energy(x).reshape(len(x), -1).sum(1) for _, x in pairs])


def _signal(batch: Batch) -> Tensor:
    if "signal" in batch:
        return batch["signal"]
    if "components" not in batch:
        raise ValueError("the data hold neither a signal nor components; use loss='measurements'")
    return total(list(batch["components"].values()))
