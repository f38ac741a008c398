import math
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from torchdemix._core.tensors import cast
from torchdemix.priors._base import as_threshold

Kind = Literal["soft", "hard", "garrote", "learnable"]


def garrote(energy: Tensor, cutoff: Tensor) -> Tensor:
    return 1 - cutoff / energy.clamp(min=cutoff + torch.finfo(energy.dtype).tiny)


class Shrinkage(nn.Module):
    """The factor max(0, 1 - (threshold / magnitude)^p) that a coefficient is multiplied by.

    p is 1 for soft shrinkage, 2 for the garrote and infinite for hard. A learnable p starts at 2.
    """

    def __init__(self, kind: Kind) -> None:
        super().__init__()
        if kind not in get_args(Kind):
            raise ValueError(f"shrinkage must be one of {get_args(Kind)}, got {kind!r}")
        self.kind = kind
        if kind == "learnable":
            self.log_power = nn.Parameter(torch.tensor(math.log(2)))

    def forward(self, energy: Tensor, threshold: Tensor | float) -> Tensor:
        threshold = as_threshold(threshold, energy)
        cutoff = threshold * threshold
        if self.kind == "garrote":
            return garrote(energy, cutoff)
        bounded = energy.clamp(min=cutoff + torch.finfo(energy.dtype).tiny)
        if self.kind == "hard":
            # A jump has no slope, so the threshold borrows the garrote's.
            borrowed = cutoff / bounded.detach() * (energy > cutoff)
            return (energy > cutoff).to(energy.dtype) + (borrowed.detach() - borrowed)
        ratio = threshold / bounded.sqrt()
        if self.kind == "soft":
            return 1 - ratio
        return 1 - ratio.clamp(min=1e-12) ** cast(self.log_power, ratio).exp()

    def extra_repr(self) -> str:
        return self.kind
