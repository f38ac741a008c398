"""Eigenvectors of many small matrices, for which CUDA's own routine takes seconds."""

import torch
from torch import Tensor

from torchdemix._core.devices import load_linear_algebra, reads_freely
from torchdemix._core.tensors import divide, energy, in_chunks

BATCHED_SIDE = 32  # up to which cuSOLVER decomposes a whole batch at once
MOST_MATRICES = 2**10  # that it is given, as its workspace is over half a megabyte for each
LOOPED = 4  # matrices for each of their rows, up to which its loop beats Jacobi's many launches
SWEEPS = 12  # at most; each squares the error once it is small


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` of a batch."""
    load_linear_algebra(matrix)
    if reads_freely(matrix):
        return tuple(torch.linalg.eigh(matrix))
    if matrix.shape[1] > BATCHED_SIDE and len(matrix) > LOOPED * matrix.shape[1]:
        return jacobi(matrix)
    return in_chunks(lambda x: tuple(torch.linalg.eigh(x)), MOST_MATRICES, matrix)


def jacobi(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, by rotations of disjoint pairs: Brent and Luk, "The solution of
    singular-value and symmetric eigenvalue problems on multiprocessor arrays".
    """
    side, half = matrix.shape[-1], (matrix.shape[-1] + 1) // 2
    a = torch.nn.functional.pad(matrix, (0, side % 2, 0, side % 2))
    vectors = torch.eye(2 * half, dtype=a.dtype, device=a.device).expand_as(a)
    # Row i meets row half + i. Then all but the first move one seat round the table.
    seats = torch.arange(2 * half, device=a.device)
    moved = torch.cat(
        [
            seats[:1],
            seats[half : half + 1],
            seats[1 : half - 1],
            seats[half + 1 :],
            seats[half - 1 : half],
        ]
    )[: 2 * half]
    enough = (side * torch.finfo(a.dtype).eps) ** 2 * energy(a).sum((1, 2))
    for _ in range(SWEEPS):
        if not (energy(a.triu(1)).sum((1, 2)) > enough).any():
            break
        for _ in range(2 * half - 1):
            first, second = a.diagonal(dim1=1, dim2=2).real.chunk(2, 1)
            off = a[:, :half, half:].diagonal(dim1=1, dim2=2)
            gap = (first - second) / 2
            tangent = off * divide(torch.ones_like(gap), gap.abs() + gap.hypot(off.abs())).copysign(
                gap
            )
            cosine = (1 + energy(tangent)).rsqrt()[:, None]
            turn = cosine, cosine * tangent[:, None], moved
            a, vectors = _rotated(_rotated(a, *turn).mH, *turn), _rotated(vectors, *turn)
    values, order = a.diagonal(dim1=1, dim2=2).real[:, :side].sort()
    return values, vectors[:, :side].take_along_dim(order[:, None], 2)


def _rotated(x: Tensor, cosine: Tensor, sine: Tensor, moved: Tensor) -> Tensor:
    left, right = x.chunk(2, 2)
    turned = (left * cosine).addcmul_(right, sine.conj()), (right * cosine).addcmul_(left, -sine)
    return torch.cat(turned, 2).index_select(2, moved)
