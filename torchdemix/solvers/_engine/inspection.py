"""Record the numbers that a solver's layers really use."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix._core.constants import copied
from torchdemix._core.tensors import median
from torchdemix.solvers._engine.schedule import Schedule
from torchdemix.solvers._engine.solver import Solver

SHOWN = ("steps", "thresholds", "radii")


class _Recorder(nn.Module):
    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self.schedule, self.table = schedule, schedule.table
        self.layers: dict[int, Tensor] = {}

    def scale(self, values: Sequence[Tensor | float], layer: int) -> list[Any]:
        scaled = self.schedule.scale(values, layer)
        middles = [median(torch.as_tensor(value).flatten(), 0).cpu() for value in scaled]
        self.layers[layer] = torch.stack(middles)
        return scaled


@torch.no_grad()
def used_values(solver: Solver, y: Tensor, trained: bool) -> dict[str, Tensor]:
    """`(layers, components)` for each schedule, as medians over the samples."""
    if not isinstance(solver, Solver):
        raise TypeError(f"expected a solver, got {type(solver).__name__}")
    twin = copied(solver)
    twin.tol, twin.compiled, twin.callback, twin.progress = 0.0, False, None, False
    twin.graph = False
    for name, learnt in twin.named_parameters():
        if not trained and not name.startswith("problem."):
            learnt.zero_()
    schedules = {n: s for n, s in twin.named_children() if n in SHOWN and isinstance(s, Schedule)}
    recorders = {name: _Recorder(schedule) for name, schedule in schedules.items()}
    for name, recorder in recorders.items():
        setattr(twin, name, recorder)
    twin(y)
    return {name: torch.stack(list(r.layers.values())) for name, r in recorders.items() if r.layers}
