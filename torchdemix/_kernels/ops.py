"""One typed function for each operation, and the sizes at which each twin serves it.

The references say what they compute.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.autograd import differentiated
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import Tree, energy, map_tensors, rows_of, select
from torchdemix._kernels.operation import TRIAL_SAMPLES, Operation, has_kernels, on_noise
from torchdemix._kernels.reference import active_set as _active_set
from torchdemix._kernels.reference import (
    descent,
    loop,
    pursuit,
    supports,
    top_k,
    transforms,
    wavelets,
)
from torchdemix._kernels.reference import eigh as _eigh
from torchdemix._kernels.reference import greedy as _greedy

# A shorter transform would not repay importing Numba, and torch shares a longer one among threads.
NUMBA_LENGTHS = range(2**10, 2**17 + 1)
ROW = 2**13  # entries that one Triton program holds
SIDE = 64  # of a matrix that it holds
TAPS = 20  # of a filter; in two dimensions a kernel reads their square


def _midsized(x: Tensor, *_: Any) -> bool:
    return x.shape[1] in NUMBA_LENGTHS


def _flipped(*rest: Any) -> tuple:
    return *rest[:-1], not rest[-1]


walsh = Operation(
    transforms.walsh, numba=_midsized, triton=lambda x, *_: x.shape[1] > 1, adjoint=lambda *a: a
)
haar = Operation(
    transforms.haar, numba=_midsized, triton=lambda x, *_: x.shape[1] > 1, adjoint=_flipped
)


def _halves_evenly(x: Tensor, band: Tensor, taps: int, levels: int, synthesis: bool) -> bool:
    sizes = x.shape[1:]
    even = levels > 0 and not any(size % 2**levels for size in sizes)
    return (
        even and sizes.numel() < 2**31 and (len(sizes) == 1 or (len(sizes) == 2 and taps <= TAPS))
    )


wavelet = Operation(wavelets.wavelet, triton=_halves_evenly, adjoint=_flipped)

read_bins = Operation(transforms.read_bins, numba=_midsized, triton=lambda *_: True)
write_bins = Operation(
    transforms.write_bins,
    numba=lambda y, bins, weights, length: length in NUMBA_LENGTHS,
    triton=lambda *_: not torch.are_deterministic_algorithms_enabled(),  # it adds atomically
)


def _alike(prediction: Tensor, y: Tensor) -> bool:
    return prediction.shape == y.shape and prediction.dtype == y.dtype


def _narrows(x: Tensor, k: int) -> bool:
    """A row that is too long for one program goes in pieces, each of which hands on k entries."""
    return k > 0 and (x.shape[1] <= ROW or 4 * k <= ROW)


_largest = Operation(
    top_k.largest,
    triton=_narrows,
    judged=lambda places, x, k: x.gather(1, places).abs().sort().values,
)
_keep_largest = Operation(
    top_k.keep_largest,
    triton=lambda x, k: 0 < k <= x.shape[1] <= ROW,
    judged=lambda kept, *_: kept.abs().sort().values,
)


def largest(x: Tensor, k: int) -> Tensor:
    """The places of the k entries of largest magnitude along the last axis, in no order."""
    x = energy(x.detach()) if x.is_complex() else x.detach()
    if x.ndim == 2:
        return _largest(x, k)
    return _largest(x.reshape(x.shape[:-1].numel(), x.shape[-1]), k).reshape(*x.shape[:-1], k)


def keep_largest(x: Tensor, k: int) -> Tensor:
    """Hard thresholding along the last axis."""
    if x.ndim == 2 and _keep_largest.backend_for(x, k):
        return _keep_largest(x, k)
    return top_k.keep(x, largest(x, k))


greedy = Operation(
    _greedy.greedy,
    numba=lambda *_: True,
    triton=lambda y, columns, *rest: columns.shape[1] <= ROW and rest[-2] <= SIDE,
    judged=lambda result, *_: result[1],
)
grow_support = _greedy.grow_support
Rules = _greedy.Rules


def _first_programs(target: Tensor, free: Tensor, system: Tensor, unknowns: int) -> tuple:
    """Noise in place of the data. What each group must sum to stays."""
    rows = torch.arange(TRIAL_SAMPLES, device=target.device) % len(target)
    target = torch.cat([on_noise(target[:, :unknowns])[0], target[rows, unknowns:]], 1)
    return target, free[rows], system[rows % len(system)], unknowns


active_set = Operation(
    _active_set.active_set,
    numba=lambda *_: True,
    triton=lambda target, *_: target.shape[1] <= SIDE,
    trial=_first_programs,
    judged=lambda x, target, free, system, unknowns: _active_set.times(x, system),
)
times, solve_free, free_block = _active_set.times, _active_set.solve_free, _active_set.free_block


eigh = Operation(
    _eigh.eigh,
    triton=lambda matrix: matrix.shape[1] <= SIDE,
    judged=lambda result, _: (result[1] * result[0][:, None] ** 2) @ result[1].mT,
)


climb = Operation(
    supports.climb,
    # Beyond so many atoms in a start, BLAS is faster.
    numba=lambda y, support, *rest: rest[3] is not None and int(support.sum(1).max()) <= 48,
)


def climbs_by_kernel(y: Tensor) -> bool:
    """Whether `climb` would gain from a Gram matrix."""
    return y.is_cpu and has_kernels(y) and not differentiated(y)


def _select_trial_rows(*args: Any) -> tuple:
    """Return the first samples of each batched argument, repeated if there are too few."""
    rows = torch.arange(TRIAL_SAMPLES, device=args[0].device) % len(args[0])
    return rows_of(args, rows)


def _make_noise_trial(*args: Any) -> tuple:
    """Return other noise in place of each floating-point tensor."""
    salts = itertools.count()

    def replace(x: Tensor) -> Tensor:
        return hashed_uniform(x.shape, x, next(salts)) if x.is_floating_point() else x

    return map_tensors(replace, _select_trial_rows(*args))


def _join_rows(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.reshape(TRIAL_SAMPLES, -1).float() for x in tensors], 1)


def _make_pursuit_trial(target: Tensor, scales: Any, support: Tensor, *rest: Any) -> tuple:
    """Each target is one atom, as the kernel and the reference may end a hard search apart."""
    target, scales, support = _select_trial_rows(target, scales, support)
    indices = torch.arange(TRIAL_SAMPLES, device=target.device) % len(rest[0])
    return (
        rest[0][indices, : target.shape[1]],
        None if scales is None else torch.ones_like(scales),
        support,
        *rest,
    )


def fits_pursuit_kernel(target: Tensor, slot_count: int, atom_count: int) -> bool:
    return target.dtype == torch.float32 and slot_count <= SIDE and atom_count <= 2**19


pursue = Operation(
    pursuit.pursue,
    triton=lambda y, scales, support, atoms, *_: fits_pursuit_kernel(
        y, support.shape[1], len(atoms)
    ),
    trial=_make_pursuit_trial,
    judged=lambda fit, target, *_: fit[3] + target,
)
hard_threshold_step = Operation(
    descent.hard_threshold_step,
    triton=lambda step, points, _, k: (
        len(points) <= 2 and 0 < k <= sum(x.shape[1:].numel() for x in points) <= ROW
    ),
    trial=_make_noise_trial,
    judged=lambda result, *_: _join_rows([*result[:-1], result[-1].T]),
)
soft_threshold_step = Operation(
    descent.soft_threshold_step,
    triton=lambda *_: True,
    trial=lambda *args: ((trial := _make_noise_trial(*args))[0], trial[1].abs(), *trial[2:]),
    judged=lambda result, *_: _join_rows([result[0], result[1].T]),
)
compare_outputs = Operation(
    descent.compare_outputs,
    triton=lambda new, *rest: _alike(new, rest[-1]) and new.shape[1:].numel() <= 4 * ROW,
    trial=_make_noise_trial,
    judged=lambda result, *_: result.T,
)
update_status = Operation(
    loop.update_status,
    triton=lambda *_: True,
    trial=_make_noise_trial,
    judged=lambda result, *_: _join_rows(result),
)
_select_rows = Operation(
    loop.select_rows,
    triton=lambda *_: True,
    trial=_make_noise_trial,
    judged=lambda result, *_: _join_rows(result),
)


def select_rows(
    condition: Tensor, chosen: Tree, other: Tree, unless: Sequence[Tensor] = ()
) -> Tree:
    """As `tensors.select`. On a GPU, all the real tensors of the trees share one launch."""
    if not condition.is_cuda or torch.compiler.is_compiling():
        return select(condition, chosen, other, unless=unless)
    pairs: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def collect(a: Tensor, b: Tensor) -> Tensor:
        is_fixed = any(a is x for x in (b, *unless))
        if not is_fixed and a.dtype == torch.float32 and _alike(a, b) and a.numel():
            pairs[id(a), id(b)] = a, b
        return a

    map_tensors(collect, chosen, other)
    arrays = list(itertools.chain(*pairs.values()))
    if not (arrays and _select_rows.backend_for(arrays[0], condition, arrays[1:])):
        return select(condition, chosen, other, unless=unless)
    outputs = dict(zip(pairs, _select_rows(arrays[0], condition, arrays[1:]), strict=True))

    def substitute(a: Tensor, b: Tensor) -> Tensor:
        return outputs.get((id(a), id(b)), a)

    chosen = map_tensors(substitute, chosen, other)
    return select(condition, chosen, other, unless=[*unless, *outputs.values()])
