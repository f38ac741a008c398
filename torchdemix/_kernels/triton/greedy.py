"""One program for a signal's whole search. It holds the inverse of the Cholesky factor."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._core.precision import exact_float32
from torchdemix._kernels.reference.greedy import CLOSED, ROUNDING
from torchdemix._kernels.triton.common import pick, program, warps_for

ATOM_TILE = 2**10  # entries of the chosen atoms that are read at once


def greedy(
    y: Tensor,
    columns: Tensor,
    gram: Tensor,
    scales: Tensor,
    least: Tensor,
    owners: Tensor,
    limits: Tensor,
    depth: int,
    tol: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    with exact_float32():
        rows = (y @ columns).contiguous()
    (m, n), counts = columns.shape, y.new_empty(len(y), dtype=torch.long)
    results = rows, y.new_empty(y.shape), counts, y.new_empty(len(y))
    atoms, slots = triton.next_power_of_2(n), triton.next_power_of_2(max(2, depth))
    tables = columns.T, gram, gram.diagonal(), scales, least, owners, limits
    _greedy[(len(y),)](
        *results,
        *(x.contiguous() for x in (y, *tables)),
        *(m, n, len(limits), depth, tol),
        ROUNDING=ROUNDING * torch.finfo(y.dtype).eps,
        CLOSED=CLOSED,
        ATOMS=atoms,
        SLOTS=slots,
        PARTS=triton.next_power_of_2(len(limits)),
        BLOCK=min(ATOM_TILE // slots, triton.next_power_of_2(m)),
        num_warps=warps_for(max(atoms, slots**2) * y.element_size() // 2),
    )
    return results


@triton.jit(do_not_specialize=["depth"])
def _greedy(
    ROWS,
    FITS,
    COUNTS,
    SHORTEST,
    Y,
    COLUMNS,
    GRAM,
    NORMS,
    SCALES,
    LEAST,
    OWNERS,
    LIMITS,
    m,
    n,
    parts,
    depth,
    tol,
    ROUNDING: tl.constexpr,
    CLOSED: tl.constexpr,
    ATOMS: tl.constexpr,
    SLOTS: tl.constexpr,
    PARTS: tl.constexpr,
    BLOCK: tl.constexpr,
):
    """`ROWS` holds the correlations with y, and receives the coefficients."""
    atom, slot, part = tl.arange(0, ATOMS), tl.arange(0, SLOTS), tl.arange(0, PARTS)
    real: tl.constexpr = Y.dtype.element_ty
    inside = atom < n
    Y, FITS, ROWS = Y + program() * m, FITS + program() * m, ROWS + program() * n

    squares = tl.zeros((BLOCK,), real)
    for first in range(0, m, BLOCK):
        y = tl.load(Y + first + tl.arange(0, BLOCK), first + tl.arange(0, BLOCK) < m, 0.0)
        squares += y * y
    size = tl.sqrt(tl.sum(squares, 0))
    correlations = tl.load(ROWS + atom, inside, 0.0) / tl.where(size > 0, size, 1.0)
    has_room = tl.load(LIMITS + tl.load(OWNERS + atom, inside, 0)) > 0
    schur = tl.where(inside & has_room, tl.load(NORMS + atom, inside, 0.0), CLOSED)
    room = tl.load(LIMITS + part, part < parts, 0)

    inverse, weights = tl.zeros((SLOTS, SLOTS), real), tl.zeros((SLOTS,), real)
    support, count = tl.zeros((SLOTS,), tl.int32), tl.zeros((), tl.int32)
    remaining, smallest, going = tl.full((), 1, real), tl.full((), 1, real), count < depth
    while going:
        allowed = tl.maximum(correlations, tl.load(LEAST + atom, inside, 0.0))
        scores = allowed * allowed / tl.maximum(schur, ROUNDING)
        score, best = tl.max(scores, 0, return_indices=True)
        best = tl.minimum(best.to(tl.int32), n - 1)
        pivot = tl.maximum(pick(schur, atom == best), ROUNDING)
        going = (score > ROUNDING**4) & (tl.maximum(score, remaining - ROUNDING) > tol * tol)
        going &= pivot < CLOSED / 2
        spanned = tl.maximum(pivot, remaining) <= ROUNDING / smallest
        smallest = tl.where(going, tl.minimum(smallest, pivot), smallest)
        going &= ~spanned
        if going:
            scale = 1 / tl.sqrt(pivot)
            gain = pick(correlations, atom == best) * scale
            overlaps = tl.load(GRAM + best * n + support, slot < count, 0.0)
            along = tl.sum(inverse * overlaps[None, :], 1)
            row = tl.where(slot == count, 1.0, -tl.sum(inverse * along[:, None], 0)) * scale
            inverse = tl.where(slot[:, None] == count, row[None, :], inverse)
            support, weights = tl.where(slot == count, best, support), weights + gain * row
            remaining, count = remaining - score, count + 1
            going = count < depth
            if going:
                latest = tl.zeros((ATOMS,), real)  # the new direction's overlap with every atom
                for i in range(count):
                    other = tl.load(GRAM + pick(support, slot == i) * n + atom, inside, 0.0)
                    latest += pick(row, slot == i) * other
                correlations -= gain * latest
                schur = tl.where(atom == best, CLOSED, schur - latest * latest)
                owner = tl.load(OWNERS + best)
                room -= (part == owner).to(room.dtype)
                if pick(room, part == owner) == 0:
                    schur = tl.where(tl.load(OWNERS + atom, inside, 0) == owner, CLOSED, schur)

    # A second solve, on the true residual, regains the digits that squaring lost.
    weights, left = weights * size, tl.zeros((SLOTS,), real)
    for first in range(0, m, BLOCK):
        at = first + tl.arange(0, BLOCK)
        columns = _chosen(COLUMNS, support, slot < count, at, m)
        residual = tl.load(Y + at, at < m, 0.0) - tl.sum(columns * weights[:, None], 0)
        left += tl.sum(columns * residual[None, :], 1)
    weights += tl.sum(inverse * tl.sum(inverse * left[None, :], 1)[:, None], 0)
    for first in range(0, m, BLOCK):
        at = first + tl.arange(0, BLOCK)
        columns = _chosen(COLUMNS, support, slot < count, at, m)
        tl.store(FITS + at, tl.sum(columns * weights[:, None], 0), at < m)

    tl.store(ROWS + atom, tl.zeros((ATOMS,), real), inside)
    tl.debug_barrier()  # other threads write the support's entries
    tl.store(ROWS + support, weights * tl.load(SCALES + support), slot < count)
    tl.store(COUNTS + program(), count)
    tl.store(SHORTEST + program(), tl.sqrt(smallest))


@triton.jit
def _chosen(COLUMNS, support, used, at, m):
    return tl.load(COLUMNS + support[:, None] * m + at[None, :], used[:, None] & (at < m), 0.0)
