"""Separate the tensors of nested Python objects from their structure, and copy them in bulk."""

import io
import pickle
import weakref
from collections.abc import Hashable, Sequence
from types import FunctionType
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchdemix._core.devices import CaptureError
from torchdemix._core.torch_internals import copy_all


class Flattened(NamedTuple):
    """Nested objects, as a pickle that refers to their tensors and modules by index."""

    structure: bytes
    tensors: list[Tensor]
    references: tuple[weakref.ref, ...]  # to modules, functions and classes

    def get_key(self) -> Hashable:
        """Return a value that is equal for objects that one graph can take."""
        layouts = (
            (x.shape, x.dtype, x.requires_grad, tuple(map(bool, x.stride()))) for x in self.tensors
        )
        return self.structure, self.references, *layouts

    def rebuild(self, tensors: Sequence[Tensor]) -> Any:
        """Return the objects with `tensors` in place of their own."""
        unpickler = _Unpickler(io.BytesIO(self.structure))
        unpickler.tensors, unpickler.references = tensors, self.references
        return unpickler.load()


class _Unpickler(pickle.Unpickler):
    tensors: Sequence[Tensor]
    references: Sequence[weakref.ref]

    def persistent_load(self, index: int) -> Any:
        return self.tensors[index] if index >= 0 else self.references[~index]()


class _Pickler(pickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # no memo, which would tell equal strings apart
        self.tensors: dict[Tensor, int] = {}
        self.references: dict[weakref.ref, int] = {}

    def persistent_id(self, x: Any) -> int | None:
        if isinstance(x, Tensor):
            return self.tensors.setdefault(x, len(self.tensors))
        if isinstance(x, (nn.Module, FunctionType, type)):
            return ~self.references.setdefault(weakref.ref(x), len(self.references))
        return None


def flatten(value: Any) -> Flattened:
    """Split `value`. Unlike a pytree, a pickle also sees into a solver's own state classes."""
    pickler = _Pickler(file := io.BytesIO())
    try:
        pickler.dump(value)
    except (pickle.PicklingError, TypeError, ValueError, RecursionError) as error:
        raise CaptureError(f"its state cannot be copied ({error})") from None
    return Flattened(file.getvalue(), list(pickler.tensors), tuple(pickler.references))


def copy_tensors(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source into its target, in one launch for each dtype."""
    groups: dict[torch.dtype, tuple[list[Tensor], list[Tensor]]] = {}
    for target, source in zip(targets, sources, strict=True):
        if target.numel():
            group = groups.setdefault(target.dtype, ([], []))
            group[0].append(_drop_broadcast(target))
            group[1].append(_drop_broadcast(source))
    for group in groups.values():
        copy_all(*group)


def clone_tensors(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return copies. Broadcast axes stay so, which tells solvers that the samples share them."""
    clones = [
        torch.empty_like(_drop_broadcast(x)).expand(x.shape)
        if 0 in x.stride()
        else torch.empty_like(x)
        for x in tensors
    ]
    copy_tensors(clones, tensors)
    return clones


def _drop_broadcast(x: Tensor) -> Tensor:
    return x[tuple(slice(None if step else 1) for step in x.stride())] if 0 in x.stride() else x
