"""Two launches an iteration. One correlates the gradients with all atoms on the tensor cores, and
keeps only the maximum of each group of atoms. The other updates each sample's support.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from torchdemix._kernels.reference.pursuit import ALIGNMENT, ROUNDING, STALL_RATIO
from torchdemix._kernels.triton.common import pick, program

ATOM_BLOCK = 128  # atoms that one program correlates
KEY_COUNT = 512  # groups of atoms, unless a group would exceed a block
SMALL_BATCH = 512  # up to which latency matters more than throughput
MIN_PIVOT = 1e-4  # the squared distance of a unit atom from the span, below which it is left out


def pursue(
    target: Tensor,
    row_scales: Tensor | None,
    support: Tensor,
    atoms: Tensor,
    screen: Tensor,
    owners: Tensor,
    limits: Tensor,
    nonnegative: Tensor,
    candidate_count: int,
    iterations: int,
    tol: float,
    significance: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    (batch, m), (atom_count, width), slot_count = target.shape, atoms.shape, support.shape[1]
    group = min(ATOM_BLOCK, triton.next_power_of_2(triton.cdiv(atom_count, KEY_COUNT)))
    # Block b holds the atoms b, b + block_count and so on. An odd count spreads both neighbours and
    # the coarse wavelets, which lie at powers of two, over the groups.
    block_count = triton.cdiv(atom_count, ATOM_BLOCK) | 1
    key_count, is_small = block_count * ATOM_BLOCK // group, batch <= SMALL_BATCH
    slots, row_block = triton.next_power_of_2(slot_count), 16 if batch <= 64 else 128

    start, support = support.contiguous(), support.new_empty(support.shape)
    values, variances = target.new_empty(support.shape), target.new_empty(support.shape)
    output, peak, counts = (
        target.new_empty(batch, m),
        target.new_empty(batch),
        start.new_empty(batch),
    )
    gradient, running = screen.new_empty(batch, width), target.new_empty(batch, dtype=torch.int32)
    keys = running.new_empty(batch, key_count)
    arrays = (
        *(support, values, variances, output, peak, counts, gradient, running, keys),
        target.contiguous(),
        *(None if row_scales is None else row_scales.contiguous(), atoms.contiguous()),
        *(owners, limits, nonnegative),
    )
    sizes = m, width, atom_count, block_count, slot_count, candidate_count
    tol = max(tol, ROUNDING * torch.finfo(target.dtype).eps)
    for iteration in range(iterations + 1):
        if iteration:
            _correlate[(triton.cdiv(batch, row_block) * block_count,)](
                *(gradient, screen.contiguous(), nonnegative, running, keys),
                *(batch, width, atom_count, block_count, row_block, ATOM_BLOCK, group, ALIGNMENT),
                num_warps=8 if row_block > 16 else 4,
                num_stages=3,
            )
        _update[(batch,)](
            *(support if iteration else start, *arrays, *sizes, tol, significance, iteration),
            SLOTS=slots,
            KEYS_PADDED=triton.next_power_of_2(key_count),
            TILE=ALIGNMENT if is_small else ALIGNMENT // 2,
            BLOCK=ATOM_BLOCK,
            GROUP=group,
            STALL_RATIO=STALL_RATIO,
            MIN_PIVOT=MIN_PIVOT,
            num_warps=4 if is_small or slots > 32 or key_count > 2048 else 1,
        )
    return support, values, variances, output, peak, counts


@triton.jit(do_not_specialize=["batch", "atom_count", "block_count"])
def _correlate(
    GRADIENT,
    SCREEN,
    NONNEGATIVE,
    RUNNING,
    KEYS,
    batch,
    width,
    atom_count,
    block_count,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
    TILE: tl.constexpr,
):
    """A key is a correlation's magnitude as integer bits, with the atom's lane in the lowest."""
    block, rows = program() % block_count, program() // block_count * ROWS + tl.arange(0, ROWS)
    inside, lanes = rows < batch, tl.arange(0, BLOCK)
    if tl.max(tl.load(RUNNING + rows, inside, 0), 0) > 0:
        atom = lanes * block_count + block
        exists = atom < atom_count
        left = GRADIENT + tl.minimum(rows, batch - 1)[:, None] * width + tl.arange(0, TILE)[None, :]
        right = SCREEN + tl.where(exists, atom, 0)[None, :] * width + tl.arange(0, TILE)[:, None]
        total = tl.zeros((ROWS, BLOCK), tl.float32)
        for _ in range(0, width, TILE):
            total = tl.dot(tl.load(left), tl.load(right), total)
            left, right = left + TILE, right + TILE
        signed = tl.load(NONNEGATIVE + atom, exists, 0) != 0
        scores = tl.where(signed[None, :], tl.maximum(total, 0.0), tl.abs(total))
        bits = tl.where(exists[None, :], scores, 0.0).to(tl.int32, bitcast=True)
        keys = tl.reshape((bits & -BLOCK) | lanes[None, :], (ROWS, BLOCK // GROUP, GROUP))
        groups = (rows[:, None] * block_count + block) * (BLOCK // GROUP)
        tl.store(KEYS + groups + tl.arange(0, BLOCK // GROUP), tl.max(keys, 2), inside[:, None])


@triton.jit(
    do_not_specialize=["m", "atom_count", "block_count", "slot_count", "candidate_count", "index"]
)
def _update(
    START,
    SUPPORT,
    VALUES,
    VARIANCES,
    OUTPUT,
    PEAK,
    COUNTS,
    GRADIENT,
    RUNNING,
    KEYS,
    TARGET,
    SCALES,
    ATOMS,
    OWNERS,
    LIMITS,
    NONNEGATIVE,
    m,
    width,
    atom_count,
    block_count,
    slot_count,
    candidate_count,
    tol,
    significance,
    index,
    SLOTS: tl.constexpr,
    KEYS_PADDED: tl.constexpr,
    TILE: tl.constexpr,
    BLOCK: tl.constexpr,
    GROUP: tl.constexpr,
    STALL_RATIO: tl.constexpr,
    MIN_PIVOT: tl.constexpr,
):
    """Iteration `index` of one sample. Iteration 0 fits the support `START`, and searches none."""
    sample, slot, searching = program(), tl.arange(0, SLOTS), index > 0
    if (index == 0) | (tl.load(RUNNING + sample) != 0):
        at, in_row, row = sample * slot_count + slot, slot < slot_count, sample * m
        support = tl.load(START + at, in_row, -1).to(tl.int32)
        peak = tl.full((), 1.0, tl.float32)
        if searching:
            key_count = block_count * (BLOCK // GROUP)
            groups = tl.arange(0, KEYS_PADDED)
            keys = tl.load(KEYS + sample * key_count + groups, groups < key_count, 0)
            peak = (tl.max(keys, 0) & -BLOCK).to(tl.float32, bitcast=True)
            free = (support < 0) & in_row
            ranks = tl.where(free, tl.cumsum(free.to(tl.int32), 0) - 1, -1)
            for rank in range(tl.minimum(candidate_count, tl.max(ranks, 0) + 1)):
                key, group = tl.max(keys, 0, return_indices=True)
                atom = (key & (BLOCK - 1)) * block_count + group // (BLOCK // GROUP)
                is_new = (key >= BLOCK) & (tl.max((support == atom).to(tl.int32), 0) == 0)
                support = tl.where((ranks == rank) & is_new, atom, support)
                keys = tl.where(groups == group, 0, keys)
        tl.store(PEAK + sample, peak)
        tl.store(COUNTS + sample, index)

        unit = tl.zeros((), tl.float32)
        for first in range(0, m, 512):
            entries = first + tl.arange(0, 512)
            unit = tl.maximum(unit, tl.max(tl.abs(tl.load(TARGET + row + entries, entries < m, 0))))
        unit = tl.where(unit > 1e-34, unit, 1.0)
        used, offsets = support >= 0, support.to(tl.int64)[:, None] * width
        gram, products = tl.zeros((SLOTS, SLOTS), tl.float32), tl.zeros((SLOTS, TILE), tl.float32)
        squares, target_squares = tl.zeros((TILE,), tl.float32), tl.zeros((TILE,), tl.float32)
        for first in range(0, width, TILE):
            entries = first + tl.arange(0, TILE)
            scales = _load_scales(SCALES, row + entries, entries < m)
            target = tl.load(TARGET + row + entries, entries < m, 0.0) / unit
            fitted = tl.load(OUTPUT + row + entries, (entries < m) & searching, 0.0) / unit
            residual = target - scales * fitted
            rows = tl.load(ATOMS + offsets + entries[None, :], used[:, None], 0.0) * scales[None, :]
            gram = tl.dot(rows, tl.trans(rows), gram, input_precision="tf32x3")
            products += rows * residual[None, :]
            squares, target_squares = (
                squares + residual * residual,
                target_squares + target * target,
            )
        previous, enough = tl.sum(squares, 0), tol * tol * tl.sum(target_squares, 0)
        correlations = tl.sum(products, 1)
        inverse, used = _invert(gram, SLOTS, MIN_PIVOT)
        change = tl.sum(inverse * correlations[None, :], 1)
        misfit = tl.maximum(previous - tl.sum(change * correlations, 0), 0.0)
        old_values = tl.load(VALUES + at, in_row & searching, 0.0) / unit
        # An atom of the last support that now counts as dependent would leave its value behind.
        is_consistent = tl.max((~used & (old_values != 0)).to(tl.int32), 0) == 0
        values = old_values + change
        diagonal = tl.sum(tl.where(slot[:, None] == slot[None, :], inverse, 0.0), 1)

        owner = tl.load(OWNERS + support, used, -1).to(tl.int32)
        signed = tl.load(NONNEGATIVE + support, used, 0) != 0
        counts = tl.sum((owner[:, None] == owner[None, :]).to(tl.int32), 1)
        room = tl.load(LIMITS + owner, used, 0).to(tl.int32) - counts
        pruning = searching
        while pruning:
            costs = values * values / tl.maximum(diagonal, 1e-30)
            negligible = tl.maximum(enough - misfit, significance * misfit)
            scores = tl.where((room < 0) | (costs <= negligible), costs, float("inf"))
            scores = tl.where(used, tl.where(signed & (values < 0), -costs, scores), float("inf"))
            score, weakest = tl.min(scores, 0, return_indices=True)
            pruning = score < float("inf")
            if pruning:
                column = tl.sum(tl.where(slot[None, :] == weakest, inverse, 0.0), 1)
                ratios = column / pick(column, slot == weakest)
                values -= ratios * pick(values, slot == weakest)
                inverse -= ratios[:, None] * column[None, :]
                diagonal, misfit = diagonal - ratios * column, misfit + tl.abs(score)
                room += (owner == pick(owner, slot == weakest)).to(tl.int32)
                used = used & (slot != weakest)

        tl.debug_barrier()  # other threads overwrite what was read above
        accepted = (index == 0) | (is_consistent & (misfit <= tl.maximum(previous, enough)))
        improved = accepted & (misfit < STALL_RATIO * previous) & (previous > enough)
        tl.store(RUNNING + sample, ((index == 0) | improved).to(tl.int32))
        if accepted:
            values = tl.where(used, values * unit, 0.0)
            tl.store(SUPPORT + at, tl.where(used, support, -1), in_row)
            tl.store(VALUES + at, values, in_row)
            tl.store(VARIANCES + at, tl.where(used, diagonal, 0.0), in_row)
            for first in range(0, width, TILE):
                entries = first + tl.arange(0, TILE)
                rows = tl.load(ATOMS + offsets + entries[None, :], used[:, None], 0.0)
                tl.store(OUTPUT + row + entries, tl.sum(rows * values[:, None], 0), entries < m)
            tl.debug_barrier()
            _store_gradient(GRADIENT + sample * width, TARGET, SCALES, OUTPUT, row, m, width, unit)


@triton.jit
def _load_scales(SCALES, at, inside):
    return tl.full(at.shape, 1.0, tl.float32) if SCALES is None else tl.load(SCALES + at, inside, 0)


@triton.jit
def _invert(gram, SLOTS: tl.constexpr, MIN_PIVOT: tl.constexpr):
    """Return the inverse among the independent atoms, by the sweep operator, and their mask."""
    slot = tl.arange(0, SLOTS)
    norms = tl.sum(tl.where(slot[:, None] == slot[None, :], gram, 0.0), 1)
    used = norms > 0
    for pivot in range(tl.max(tl.where(used, slot + 1, 0), 0)):
        column = tl.sum(tl.where(slot[None, :] == pivot, gram, 0.0), 1)
        diagonal = pick(tl.where(column > MIN_PIVOT * norms, column, 0.0), slot == pivot)
        scale = tl.where(diagonal > 0, 1 / tl.maximum(diagonal, 1e-30), 0.0)
        used = used & (tl.where(slot == pivot, scale, 1.0) > 0)
        column = tl.where(slot == pivot, -1.0, column)
        outer = column[:, None] * column[None, :] * scale
        gram = tl.where((slot[:, None] == pivot) | (slot[None, :] == pivot), -outer, gram - outer)
    return -gram, used


@triton.jit
def _store_gradient(GRADIENT, TARGET, SCALES, OUTPUT, row, m, width, unit):
    """At unit norm, which half precision can hold."""
    length = tl.zeros((), tl.float32)
    for first in range(0, m, 512):
        gradient = _load_gradient(TARGET, SCALES, OUTPUT, row, first + tl.arange(0, 512), m) / unit
        length += tl.sum(gradient * gradient, 0)
    scale = tl.where(length > 0, 1 / tl.sqrt(tl.maximum(length, 1e-37)), 0.0)
    for first in range(0, width, 512):
        entries = first + tl.arange(0, 512)
        gradient = _load_gradient(TARGET, SCALES, OUTPUT, row, entries, m) / unit
        tl.store(GRADIENT + entries, gradient * scale, entries < width)


@triton.jit
def _load_gradient(TARGET, SCALES, OUTPUT, row, entries, m):
    at, inside = row + entries, entries < m
    scales = _load_scales(SCALES, at, inside)
    return scales * (tl.load(TARGET + at, inside, 0.0) - scales * tl.load(OUTPUT + at, inside, 0.0))
