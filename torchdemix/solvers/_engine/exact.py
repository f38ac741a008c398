"""What the solvers share whose steps are exact least squares."""

import torch
from torch import Tensor

from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._engine.state import Data, State


class ExactSteps(Solver):
    """Each step reads from the device, and none can diverge. The residual is no measure of that:
    constraints may allow no better fit than none, and it may rise as more entries are believed.
    """

    _waits, _capturable = True, False

    def _repeats(self, state: State, layer: int) -> bool:
        return False

    def _score(self, state: State, data: Data) -> Tensor:
        return state.residual * 0

    def _baseline(self, state: State, data: Data) -> Tensor:
        return torch.zeros_like(state.gap)
