import torch
from torch import Tensor, nn

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._kernels import ops
from torchdemix._kernels.reference.transforms import smaller

RADIX = 16


class Walsh(nn.Module):
    """The orthonormal Walsh-Hadamard transform of each flattened sample, in Sylvester's order."""

    @built_on_cpu
    def __init__(self) -> None:
        super().__init__()
        block = torch.ones(1, 1)
        while len(block) < RADIX:
            block = torch.kron(torch.tensor([[1.0, 1.0], [1.0, -1.0]]), block)
        self.block = Constant(block / RADIX**0.5)

    def forward(self, x: Tensor, flips: Tensor | None = None) -> Tensor:
        """With `flips`, it is multiplied by them before and after."""
        signs = None if flips is None else flips.flatten()
        rows = ops.walsh(x.flatten(1), self.block.like(x), signs)
        return rows if x.ndim == 2 else rows.view(x.shape)

    def of_columns(self, x: Tensor) -> Tensor:
        """The transform along the middle axis of `(batch, height, width)`."""
        work, remaining, block = x, x.shape[1], self.block.like(x)
        while remaining > 1:
            digit = min(remaining, RADIX)
            remaining //= digit
            digits = work.reshape(-1, digit, remaining * x.shape[2])
            work = torch.bmm(smaller(block, digit).expand(len(digits), -1, -1), digits)
        return work.view_as(x)
