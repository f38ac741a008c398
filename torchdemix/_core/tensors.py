"""Per-sample arithmetic on tensors whose first dimension is the batch."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchdemix._core.torch_internals import has_dispatch_mode, is_fake, is_wrapped_by_transform

Tree = TypeVar("Tree")

LARGE = 2**16


def is_readable(x: Tensor) -> bool:
    """Whether it has values: not while tracing, on meta or fake tensors, or inside `vmap`."""
    if torch.compiler.is_compiling() or x.is_meta or (type(x) is not Tensor and is_fake(x)):
        return False
    return not is_wrapped_by_transform(x)


def is_real_memory(x: Tensor) -> bool:
    """Whether it has values of its own at an address, unlike a traced or wrapped tensor."""
    own = not torch.jit.is_tracing() and is_readable(x)
    return own and type(x).__torch_dispatch__ is Tensor.__torch_dispatch__


def is_plain(x: Tensor) -> bool:
    """Whether nothing is watching or wrapping it, so that code may depend on its values."""
    return is_real_memory(x) and not has_dispatch_mode()


def is_large(x: Tensor) -> bool:
    """Whether it is plain and in a CPU's memory, and a pass over it costs more than a decision."""
    return not torch.compiler.is_compiling() and x.is_cpu and x.numel() > LARGE and is_plain(x)


def as_real(x: Tensor) -> Tensor:
    """View a complex tensor as (real, imaginary) pairs; a real one is returned as it is."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def flat(x: Tensor) -> Tensor:
    """One row of real numbers per sample."""
    return x if x.ndim == 2 and not x.is_complex() else as_real(x).flatten(1)


def unflat(rows: Tensor, like: Tensor) -> Tensor:
    """The inverse of `flat`, for samples shaped like those of `like`."""
    if like.is_complex():
        pairs = rows.reshape(rows.shape[0], *like.shape[1:], 2)
        return torch.complex(pairs[..., 0], pairs[..., 1])
    return rows if like.ndim == 2 else rows.reshape(rows.shape[0], *like.shape[1:])


def norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(flat(x), dim=1)


def joint_norm(parts: Sequence[Tensor]) -> Tensor:
    norms = [norm(part) for part in parts]
    return norms[0] if len(norms) == 1 else norm(torch.stack(norms, dim=1))


def rms(x: Tensor) -> Tensor:
    return norm(x) / x.shape[1:].numel() ** 0.5


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each pair of samples."""
    if a.is_complex() != b.is_complex():
        a, b = a.real, b.real
    return (flat(a) * flat(b)).sum(1)


def energy(x: Tensor) -> Tensor:
    """|x|^2 entry by entry, smooth at zero."""
    return x.real * x.real + x.imag * x.imag if x.is_complex() else x * x


def median(x: Tensor, dim: int) -> Tensor:
    """The values of `x.nanmedian(dim)`, which deterministic mode refuses on CUDA."""
    middle = ((~x.isnan()).sum(dim, keepdim=True) - 1).relu() // 2
    return x.sort(dim).values.gather(dim, middle).squeeze(dim)


def total(parts: Sequence[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])


def spread(values: Tensor, like: Tensor) -> Tensor:
    """Shape per-sample `values` so that they broadcast against `like`."""
    missing = like.ndim - values.ndim
    return values.reshape(values.shape + (1,) * missing) if missing > 0 else values


def or_one(size: Tensor) -> Tensor:
    """`size`, but 1 where it is too small to divide by."""
    return torch.threshold(size, torch.finfo(size.dtype).tiny * 1e4, 1.0)


def divide(top: Tensor, bottom: Tensor, otherwise: Tensor | float = 0.0) -> Tensor:
    """top / bottom where bottom is positive, with finite gradients where it is not."""
    safe = or_one(bottom)
    if isinstance(otherwise, Tensor):
        return torch.where(safe == bottom, top / safe, otherwise)
    return (top / safe).masked_fill(safe != bottom, otherwise)  # a launch less than `where`


def finite(x: Tensor) -> Tensor:
    """Which samples hold no NaN and no infinity."""
    return flat(x).sum(1) * 0 == 0  # one cheap pass: only NaN and inf survive the product


def map_tensors(fn: Callable[..., Tensor], tree: Tree, *others: Any) -> Tree:
    """Apply `fn` to matching tensors of nested tuples, lists, dicts and dataclasses. Where
    another tree holds None, as a solver's memory may at its start, `tree` is kept.
    """
    if others and any(other is None for other in others):
        return tree
    if isinstance(tree, Tensor):
        return fn(tree, *others)  # type: ignore[return-value]
    if isinstance(tree, dict):
        mapped = {key: map_tensors(fn, tree[key], *(o[key] for o in others)) for key in tree}
        return mapped  # type: ignore[return-value]
    if isinstance(tree, tuple | list):
        items = [map_tensors(fn, *group) for group in zip(tree, *others, strict=True)]
        return type(tree)(*items) if hasattr(tree, "_fields") else type(tree)(items)
    if hasattr(tree, "__dataclass_fields__"):
        fields = map_tensors(
            fn, *({k: getattr(t, k) for k in tree.__dataclass_fields__} for t in (tree, *others))
        )
        return type(tree)(**fields)
    return tree


def traceable(cls: type[Tree]) -> type[Tree]:
    """For a NamedTuple, whose own `_replace` the compiler of torch 2.11 cannot follow."""

    def replace(self: Any, /, **changes: Any) -> Any:
        values = [changes.pop(name, x) for name, x in zip(self._fields, self, strict=True)]
        if changes:
            raise ValueError(f"Got unexpected field names: {list(changes)}")
        return type(self)(*values)

    cls._replace = replace  # type: ignore[attr-defined]
    return cls


def select(condition: Tensor, chosen: Tree, other: Tree, *, unless: Sequence[Tensor] = ()) -> Tree:
    """Per sample, `chosen` where the condition holds and `other` elsewhere. The tensors in
    `unless` are chosen whole.
    """

    def pick(a: Tensor, b: Tensor) -> Tensor:
        return a if any(a is x for x in (b, *unless)) else torch.where(spread(condition, a), a, b)

    return map_tensors(pick, chosen, other)


def rows_of(tree: Tree, rows: Tensor) -> Tree:
    """These samples of `tree`."""
    return map_tensors(lambda x: x.index_select(0, rows), tree)


def with_rows(tree: Tree, rows: Tensor, new: Tree) -> Tree:
    """`tree`, with these samples replaced."""
    return map_tensors(lambda old, x: old.index_copy(0, rows, x), tree, new)


def in_chunks(job: Callable[..., Tree], size: int, *samples: Any) -> Tree:
    """`job(*samples)`, for `size` of them at a time. The first is a tensor, and the rest trees."""
    count = samples[0].shape[0]
    if size == sys.maxsize or count <= size:
        return job(*samples)
    starts = range(0, count, size)
    chunks = (map_tensors(lambda x, at=at: x[at : at + size], samples) for at in starts)
    return map_tensors(lambda *parts: torch.cat(parts), *(job(*chunk) for chunk in chunks))


def placed(values: Tensor, places: Tensor, shape: Sequence[int]) -> Tensor:
    """Samples of this shape, which are zero but for `values` at their flat `places`."""
    zeros = values.new_zeros(values.shape[0], *shape)
    return zeros.flatten(1).scatter_(1, places, values).view_as(zeros)


def cast(constant: Tensor, like: Tensor) -> Tensor:
    """Give `constant` the precision of `like`, keeping it real or complex."""
    if constant.dtype == like.dtype:
        return constant
    dtype = (
        torch.promote_types(like.dtype, torch.complex64)
        if constant.is_complex()
        else like.real.dtype
    )
    return constant.to(dtype)


def as_tensor(values: Any, device: torch.device | None = None, copy: bool = True) -> Tensor:
    """Accept tensors, lists, NumPy arrays of any byte order and strides, and anything else with
    `__array__`. What a masked array hides becomes NaN, or False. Without `copy`, the tensor may
    share an array's memory.
    """
    if isinstance(values, Tensor):
        return values
    if hasattr(values, "__array__"):
        values = np.asanyarray(values)
        if values.dtype.kind not in "biufc":
            raise TypeError(f"expected an array of numbers, got dtype {values.dtype}")
    if np.ma.is_masked(values):
        logical = values.dtype == bool
        kind = bool if logical else np.result_type(values.dtype, np.float32)
        values = values.astype(kind).filled(False if logical else np.nan)
    if isinstance(values, np.ndarray):
        copy = copy or not values.flags.writeable
        values = values.astype(values.dtype.newbyteorder("="), order="C", copy=copy)
    return torch.as_tensor(values, device=device)


def as_float(values: Any, device: torch.device | None = None) -> Tensor:
    """`as_tensor`, with half precision and integers raised to float32. Integers of more than 16
    bits' magnitude become float64, so that an offset does not swallow their low digits.
    """
    tensor = as_tensor(values, device)
    if has_wide_integers(tensor):
        return tensor.double()
    return tensor.to(torch.promote_types(tensor.dtype, torch.float32))


def has_wide_integers(x: Tensor) -> bool:
    """Return True if `x` holds integers that `as_float` converts to float64."""
    if x.is_floating_point() or x.is_complex() or x.element_size() <= 2 or x.is_mps:
        return False
    if x.layout != torch.strided or not (is_readable(x) and x.numel()):
        return False
    return bool(x.float().abs().max() > 2**16)
