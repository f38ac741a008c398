"""Batched linear solves that a CUDA graph can hold, and principal axes in linear time."""

import torch
from torch import Tensor

from torchdemix._core.devices import reads_freely
from torchdemix._core.precision import widest
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import cast

OVERSAMPLING, POWER_ITERATIONS = 20, 4  # of the subspace iteration


def compute_principal_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` largest eigenvalues of `rows.T @ rows` in rising order, and their vectors
    as columns. Subspace iteration costs time linear in the width of `rows`, and `eigh` cubic time.
    """
    width, block = rows.shape[1], 2 * count + OVERSAMPLING
    if width <= 2 * POWER_ITERATIONS * block:
        values, vectors = torch.linalg.eigh(rows.T @ rows)
    else:
        frame = hashed_uniform((width, block), rows)
        for _ in range(POWER_ITERATIONS):
            frame = torch.linalg.qr(rows.T @ (rows @ frame)).Q
        values, vectors = torch.linalg.eigh((projected := rows @ frame).T @ projected)
        vectors = frame @ vectors
    first = max(0, len(values) - count)
    return values[first:], vectors[:, first:]


def solve_positive(matrix: Tensor, target: Tensor) -> Tensor:
    """matrix^-1 target, for positive definite matrices. Both have two trailing axes."""
    if reads_freely(matrix):
        return torch.linalg.solve_ex(matrix, target)[0]
    root = torch.linalg.cholesky_ex(widest(matrix)).L
    half = torch.linalg.solve_triangular(root, widest(target), upper=False)
    return cast(torch.linalg.solve_triangular(root.mH, half, upper=True), target)
