"""A solver that returns one tensor."""

import torch
from torch import Tensor, nn


class Layer(nn.Module):
    coefficients = False

    def __init__(
        self, solver: nn.Module, names: list[str], component: str | None, coefficients: bool
    ) -> None:
        super().__init__()
        if component is None and coefficients:
            if len(names) > 1:
                raise ValueError(f"coefficients=True needs the name of one of {names}")
            component = names[0]
        if component is not None and component not in names:
            raise ValueError(f"no component {component!r} in {names}")
        self.solver, self.component, self.coefficients = solver, component, coefficients

    def forward(self, y: Tensor) -> Tensor:
        result = self.solver(y)
        parts = result.coefficients if self.coefficients else result.components
        x = result.signal if self.component is None else parts[self.component]
        # Solvers compute in at least single precision, but the next layer expects its own.
        halved = y.dtype in (torch.float16, torch.bfloat16) and not x.is_complex()
        return x.to(y.dtype) if halved else x
