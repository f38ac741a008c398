"""Tables that follow a module's device, and that nothing else a user does to it can harm."""

import copy
import functools
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchdemix._core.tensors import is_readable
from torchdemix._core.torch_internals import get_version, is_transform_active

Value = TypeVar("Value")
Module = TypeVar("Module", bound=nn.Module)
Init = TypeVar("Init", bound=Callable[..., None])


class Constant(nn.Module):
    """A table in both precisions, so `.half()` then `.double()` loses nothing.

    On a device without float64, the wide copy waits on the CPU.
    """

    narrow: Tensor
    wide: Tensor

    def __init__(self, values: Tensor, persistent: bool = False) -> None:
        super().__init__()
        values = values.contiguous()
        self.register_buffer("narrow", values.to(torch.float32, copy=True), persistent)
        wide = values.cpu() if values.is_mps else values
        self.register_buffer("wide", wide.to(torch.float64, copy=True), persistent)

    def like(self, x: Tensor) -> Tensor:
        return self.wide if x.dtype in (torch.float64, torch.complex128) else self.narrow

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        device = fn(self.narrow.new_empty(0)).device

        def move(table: Tensor) -> Tensor:
            target = "cpu" if device.type == "mps" and table.dtype == torch.float64 else device
            return torch.empty_like(table, device=target) if table.is_meta else table.to(target)

        return super()._apply(move, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "double_bits" in state:  # format 1 stored raw bits
            state[prefix + "wide"] = state.pop(prefix + "double_bits").view(torch.float64)
            state[prefix + "narrow"] = state.pop(prefix + "single_bits").view(torch.float32)
        super()._load_from_state_dict(state, prefix, *args)


class Indices(Constant):
    """Whole numbers, held as floats because weight averaging rounds integer buffers down."""

    def __init__(self, values: Tensor, persistent: bool = True) -> None:
        super().__init__(_padded(values), persistent)

    @property
    def exact(self) -> Tensor:
        """The widest floats that the device has."""
        return self.narrow if self.narrow.is_mps else self.wide

    def long(self) -> Tensor:
        return self.exact.long()


def _padded(indices: Tensor) -> Tensor:
    """With a quarter added, a last bit lost in an average cannot change the whole part."""
    return indices.to(torch.float32 if indices.is_mps else torch.float64) + 0.25


def read_old_indices(module: nn.Module, names: Mapping[str, str]) -> None:
    """Let `module` load format 1, whose integer buffers are now `Indices` under new names."""
    module.register_load_state_dict_pre_hook(functools.partial(_convert_indices, dict(names)))


def _convert_indices(
    names: dict[str, str], module: nn.Module, state: dict[str, Any], prefix: str, *_: Any
) -> None:
    for old, new in names.items():
        if prefix + old in state:
            wide = _padded(state.pop(prefix + old))
            state |= {f"{prefix}{new}.wide": wide, f"{prefix}{new}.narrow": wide.float()}


def device_of(*modules: object) -> torch.device:
    """Of the first tensor in these modules; the default device if they have none."""
    tensors = (x for m in modules if isinstance(m, nn.Module) for x in tensors_of(m))
    return next((tensor.device for tensor in tensors), torch.get_default_device())


def tensors_of(module: nn.Module) -> itertools.chain[Tensor]:
    return itertools.chain(module.parameters(), module.buffers())


def built_on_cpu(init: Init) -> Init:
    """Run a constructor on the CPU, which has float64 and the seeded generators. Then move the
    module to the device of its tensor arguments, or else to the default device.
    """

    def on_cpu(value: Any) -> Any:
        return value.cpu() if isinstance(value, Tensor) and not value.is_meta else value

    @functools.wraps(init)
    def wrapped(self: nn.Module, *args: Any, **kwargs: Any) -> None:
        given = (x.device for x in (*args, *kwargs.values()) if isinstance(x, Tensor))
        device = next((d for d in given if d.type != "cpu"), torch.get_default_device())
        if device.type == "cpu":
            return init(self, *args, **kwargs)
        with torch.device("cpu"):
            init(self, *map(on_cpu, args), **{key: on_cpu(x) for key, x in kwargs.items()})
        self.to(device)
        return None

    return wrapped  # type: ignore[return-value]


def copied(module: Module, *shared: nn.Module) -> Module:
    """A deep copy, but for the `shared` parts. Unlike torch's, it takes buffers with a history."""
    skipped = {id(x) for part in shared for x in part.buffers()}
    clones = {id(x): x.detach().clone() for x in module.buffers() if id(x) not in skipped}
    return copy.deepcopy(module, clones | {id(part): part for part in shared})


def on_device(module: Module, device: torch.device | str) -> Module:
    """`module` if it is there already, or else a copy that is. `.to` would move the caller's."""
    target = torch.empty(0, device=device).device
    moved = any(tensor.device != target for tensor in tensors_of(module))
    return copied(module).to(target) if moved else module


class Cache:
    """What was computed, without gradients, from one state of a module."""

    def __init__(self, tensors: list[Tensor], probe: Tensor | None) -> None:
        self.sources, self.probe = list(map(weakref.ref, tensors)), probe
        self.versions, self.values = _versions(tensors), dict[Hashable, Any]()

    def is_of(self, tensors: list[Tensor]) -> bool:
        same = [id(source()) for source in self.sources] == list(map(id, tensors))
        return same and self.versions == _versions(tensors)

    def get(self, name: Hashable, make: Callable[[], Value]) -> Value:
        if name not in self.values:
            with torch.inference_mode(False), torch.no_grad():
                self.values[name] = make()
        return self.values[name]


def _versions(tensors: list[Tensor]) -> list[tuple]:
    return [(x.dtype, x.device, get_version(x)) for x in tensors]


_CACHES: weakref.WeakKeyDictionary[nn.Module, dict[Hashable, Cache]] = weakref.WeakKeyDictionary()
_PROBED: ContextVar[dict | None] = ContextVar("the caches found sound in this call", default=None)


def cache_of(
    owner: nn.Module, key: Hashable, probe: Callable[[], Tensor] | None = None, asker: object = None
) -> Cache | None:
    """The same one until `owner` dies or torch sees a tensor of it change. None while tracing.

    Torch does not see a write through `.data`, or a change of a plain attribute. Where those
    matter, `probe()` must also give the same values as before. It may depend on the `asker` too.
    """
    if torch.compiler.is_compiling() or is_transform_active():
        return None
    probed, question = _PROBED.get(), (asker or owner, key)
    if probed is not None and question in probed:
        return probed[question]
    tensors, cache = list(tensors_of(owner)), _CACHES.setdefault(owner, {}).get(key)
    with torch.inference_mode(False), torch.no_grad():
        new = None if probe is None else probe()
    if new is not None and not is_readable(new):
        return None
    if not (cache and cache.is_of(tensors) and (new is None or torch.equal(new, cache.probe))):  # type: ignore[arg-type]
        cache = _CACHES[owner][key] = Cache(tensors, new)
    if probed is not None:
        probed[question] = cache
    return cache


def cached(
    owner: nn.Module,
    key: Hashable,
    make: Callable[[], Value],
    probe: Callable[[], Tensor] | None = None,
) -> Value:
    cache = cache_of(owner, key, probe)
    with torch.no_grad():
        return make() if cache is None else cache.get(key, make)


def get_probed_caches() -> list[Cache]:
    """Return the caches that have been used inside `probing_once`."""
    return list((_PROBED.get() or {}).values())


@contextmanager
def probing_once() -> Iterator[None]:
    """Inside, no module changes, so each cache is checked at its first use alone."""
    token = _PROBED.set({})
    try:
        yield
    finally:
        _PROBED.reset(token)
