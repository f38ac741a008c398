from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import OpaqueLinear
from torchdemix._core.constants import Indices, cached
from torchdemix._core.quiet import ignoring
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import as_float, as_tensor, cast


def as_sparse(values: Any) -> Tensor | None:
    """A SciPy or torch sparse matrix in torch's coordinate layout; None for anything else."""
    if isinstance(values, Tensor):
        return None if values.layout == torch.strided else values.to_sparse_coo().coalesce()
    if not hasattr(values, "tocoo"):
        return None
    listed = values.tocoo()
    places = torch.stack([as_tensor(listed.row), as_tensor(listed.col)]).long()
    return _coordinates(places, as_float(listed.data), listed.shape).coalesce()


def _coordinates(places: Tensor, values: Tensor, shape: tuple[int, ...]) -> Tensor:
    return torch.sparse_coo_tensor(places, values, shape, check_invariants=False)


class SparseEntries(nn.Module):
    """A sparse matrix as dense buffers, which copy, move, average and save like any others."""

    values: Tensor

    def __init__(self, matrix: Tensor, learnable: bool) -> None:
        super().__init__()
        self.shape, self.places = tuple(matrix.shape), Indices(matrix.indices())
        values = as_float(matrix.values()).detach().clone()
        if learnable:
            self.values = nn.Parameter(values)
        else:
            self.register_buffer("values", values)

    def matrix(self) -> Tensor:
        return _coordinates(self.places.long(), self.values, self.shape).coalesce()

    def forward(self, x: Tensor, adjoint: bool) -> Tensor:
        """The matrix or its conjugate transpose, times each row of `x`."""
        x = x.to(x.dtype.to_complex()) if self.values.is_complex() else x
        plain = self.values.requires_grad or torch.compiler.is_compiling()
        if plain or x.device.type not in ("cpu", "cuda"):
            target, source = self.places.long().flip(0) if adjoint else self.places.long()
            values = cast(self.values.conj() if adjoint else self.values, x)
            blank = x.new_zeros(x.shape[0], self.shape[adjoint])
            return blank.index_add(1, target, x.index_select(1, source) * values)
        return OpaqueLinear.apply(x, *(partial(self._product, a) for a in (adjoint, not adjoint)))

    def _product(self, adjoint: bool, x: Tensor) -> Tensor:
        """In compressed rows, which is several times faster than adding by index."""
        starts, columns, order, probe = cached(self, adjoint, partial(self._layout, adjoint))

        def compressed() -> Tensor:
            values = self.values.index_select(0, order).to(x.dtype)
            values, shape = (values.conj(), self.shape[::-1]) if adjoint else (values, self.shape)
            return torch.sparse_csr_tensor(
                starts, columns, values.resolve_conj(), shape, check_invariants=False
            )

        # Ordering the values takes a CPU longer than the product, and a GPU less than a wait.
        matrix = (
            cached(self, (adjoint, x.dtype), compressed, lambda: self.values @ probe)
            if x.is_cpu
            else compressed()
        )
        x = x.resolve_conj()
        return (matrix @ x[0])[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T

    def _layout(self, adjoint: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Where each row starts, the columns, the order of the values, and a probe of them."""
        rows, columns = self.places.long().flip(0) if adjoint else self.places.long()
        rows, order = rows.sort(stable=True)
        starts = torch.searchsorted(rows, torch.arange(self.shape[adjoint] + 1, device=rows.device))
        with ignoring("Sparse CSR tensor support is in beta"):  # torch says it once
            torch.ones(1, 1, device="cpu").to_sparse_csr()
        kind = torch.int32 if len(self.values) < 2**31 else torch.int64  # which MKL wants
        probe = hashed_uniform(self.values.shape, self.values).to(self.values.dtype)
        return starts.to(kind), columns[order].to(kind), order.to(kind), probe
