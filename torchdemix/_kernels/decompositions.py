"""Decompositions of batches of small matrices, without gradients.

On CUDA, `svd` and `qr` take one matrix at a time and cannot be captured, so all go through `eigh`.
"""

import torch
from torch import Tensor

from torchdemix._core.devices import forbid_capture, load_linear_algebra, reads_freely
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide
from torchdemix._kernels import ops
from torchdemix._kernels.reference.eigh import LOOPED


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues of Hermitian matrices, largest first, and their vectors."""
    batch = matrix.detach().reshape(matrix.shape[:-2].numel(), *matrix.shape[-2:])
    if ops.eigh.backend_for(batch) is None:
        forbid_capture("torch.linalg.eigh")
    values, vectors = ops.eigh(batch)
    return values.flip(-1).reshape(matrix.shape[:-1]), vectors.flip(-1).reshape(matrix.shape)


def thin_svd(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`torch.linalg.svd` without full matrices.

    On CUDA a batch goes by its Gram matrices in double precision, which resolves singular values
    down to 1e-8 of the largest. Beyond the rank, the longer vectors are then zero.
    """
    if matrix.shape[-2] < matrix.shape[-1]:  # LAPACK too takes half the time for a tall one
        left, values, right = thin_svd(matrix.mH)
        return right.mH, values, left.mH
    precise = widest(matrix.detach())
    few = matrix.shape[:-2].numel() <= (LOOPED if precise.dtype == matrix.dtype else 0)
    if reads_freely(matrix) or few or precise.real.dtype != torch.float64:
        forbid_capture("torch.linalg.svd")
        load_linear_algebra(matrix)
        return tuple(torch.linalg.svd(matrix.detach(), full_matrices=False))
    right = eigh(precise.mH @ precise)[1]
    left = precise @ right
    values = torch.linalg.vector_norm(left, dim=-2)
    resolved = values > (matrix.shape[-1] * torch.finfo(values.dtype).eps) ** 0.5 * values[..., :1]
    left = left * divide(resolved.to(values.dtype), values)[..., None, :]
    return cast(left, matrix), cast(values, matrix), cast(right.mH, matrix)


def singular_values(matrix: Tensor) -> Tensor:
    return torch.linalg.svdvals(matrix.detach()) if reads_freely(matrix) else thin_svd(matrix)[1]


def orthonormalised(columns: Tensor) -> Tensor:
    """Columns that span the same space. Beyond its dimension they may be zero."""
    return torch.linalg.qr(columns).Q if reads_freely(columns) else thin_svd(columns)[0]
