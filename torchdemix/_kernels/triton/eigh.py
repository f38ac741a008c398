"""Jacobi's method, with one program for each matrix. Unlike cuSOLVER it can be captured."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.reference.eigh import SWEEPS
from torchdemix._kernels.triton.common import program, warps_for


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = matrix.new_empty(matrix.shape[:2]), matrix.new_empty(matrix.shape)
    size = matrix.shape[1]
    side = triton.next_power_of_2(max(2, size))
    _jacobi[(len(matrix),)](
        matrix.contiguous(),
        values,
        vectors,
        size,
        ENOUGH=(side * torch.finfo(matrix.dtype).eps) ** 2,
        SWEEPS=2 * SWEEPS,
        SIDE=side,
        num_warps=warps_for(4 * side**2),
    )
    values, order = values.sort()
    return values, vectors.take_along_dim(order[:, None], 2)


@triton.jit
def _jacobi(
    MATRIX, VALUES, VECTORS, size, ENOUGH: tl.constexpr, SWEEPS: tl.constexpr, SIDE: tl.constexpr
):
    index = tl.arange(0, SIDE)
    row, column = index[:, None], index[None, :]
    inside, first = (row < size) & (column < size), program() * size * size
    a = tl.load(
        MATRIX + first + tl.maximum(row, column) * size + tl.minimum(row, column), inside, 0.0
    )
    unit = tl.max(tl.abs(a))
    a = a / tl.where(unit > 0, unit, 1.0)
    vectors, enough = (row == column).to(a.dtype), ENOUGH * tl.sum(a * a)
    left = SWEEPS + tl.zeros((), tl.int32)
    while left > 0:
        for turn in range(1, SIDE):  # each row meets each other once
            partner = index ^ turn
            diagonal = tl.sum(tl.where(row == column, a, 0.0), 1)
            off = tl.sum(tl.where(partner[:, None] == column, a, 0.0), 1)
            off = (off + tl.gather(off, partner, 0)) / 2  # or rounding would skew the rotation
            gap = (diagonal - tl.gather(diagonal, partner, 0)) / 2
            reach = tl.abs(gap) + tl.sqrt(gap * gap + off * off)
            tangent = off / tl.where(reach > ENOUGH, reach, 1.0)
            tangent = tl.where((gap > 0) | ((gap == 0) & (index < partner)), tangent, -tangent)
            cosine = 1 / tl.sqrt(1 + tangent * tangent)
            down = tl.broadcast_to(partner[:, None], (SIDE, SIDE))
            across = tl.broadcast_to(partner[None, :], (SIDE, SIDE))
            a = cosine[:, None] * (a + tangent[:, None] * tl.gather(a, down, 0))
            a = cosine[None, :] * (a + tangent[None, :] * tl.gather(a, across, 1))
            vectors = cosine[None, :] * (vectors + tangent[None, :] * tl.gather(vectors, across, 1))
        left = tl.where(tl.sum(tl.where(row < column, a * a, 0.0)) > enough, left - 1, 0)
    values = unit * tl.sum(tl.where(row == column, a, 0.0), 1)
    tl.store(VALUES + program() * size + index, values, index < size)
    tl.store(VECTORS + first + row * size + column, vectors, inside)
