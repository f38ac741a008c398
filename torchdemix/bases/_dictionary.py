import math
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.constants import device_of
from torchdemix._core.shapes import Shape, ShapeLike
from torchdemix._core.tensors import as_float
from torchdemix.operators._base import LinearOperator, columns
from torchdemix.operators._dense import Dense, as_matrix


class Dictionary(Dense):
    r"""Any set of atoms, fixed or learnt.

    $$
    x = \sum_k c_k d_k
    $$

    Args:
        atoms: A matrix `(n, count)` with one atom per column, or a basis to copy them from. With
            shape `(batch, n, count)`, each sample of a batch of that size has its own.
        shape: Shape of the signal, if it is not `(n,)` or that of the basis.
        learnable: Make the atoms parameters. They are then used at unit norm, so that training
            cannot dodge the thresholds by growing them; but not under `Simplex`, whose
            coefficients cannot make up for their size.

    Examples:
        >>> bases.Dictionary(torch.randn(64, 256))(torch.randn(10, 256)).shape
        torch.Size([10, 64])
    """

    _sized = False
    _STREAMED = "moments", "tally"  # what `learn` keeps of a stream, so that it can be resumed

    def __init__(
        self,
        atoms: Tensor | LinearOperator,
        shape: ShapeLike | None = None,
        learnable: bool = False,
    ) -> None:
        if isinstance(atoms, LinearOperator):
            shape = shape or atoms.out_shape
            every = torch.arange(math.prod(atoms.in_shape), device=device_of(atoms))
            atoms = (
                columns(atoms, every, torch.zeros((), device=every.device))
                .flatten(1)
                .T.contiguous()
            )
        matrix = as_float(atoms) if getattr(atoms, "ndim", 2) == 3 else as_matrix(atoms)
        super().__init__(matrix, matrix.shape[-1], shape or matrix.shape[-2], learnable)
        for name in self._STREAMED:
            self.register_buffer(name, None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        for name in self._STREAMED:
            saved = state.get(prefix + name)
            setattr(self, name, None if saved is None else saved.to(self.matrix, copy=True))
        super()._load_from_state_dict(state, prefix, *args)

    @property
    def shape(self) -> Shape:
        """Shape of one signal."""
        return self.out_shape

    @property
    def atoms(self) -> Tensor:
        return self._entries()

    def _entries(self) -> Tensor:
        if self.learnable and not self._sized:
            return torch.nn.functional.normalize(self.matrix, dim=-2)
        return self.matrix
