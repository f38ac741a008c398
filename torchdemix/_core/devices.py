"""What suits a CPU, and what suits an accelerator. Solvers ask here, and name no device."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from torchdemix._core.tensors import is_readable, is_real_memory
from torchdemix._core.torch_internals import is_proxy_tracing

DEVICE_ENTRIES = 2**26  # of the samples that an accelerator works on together
BUSY_ENTRIES = 2**24  # from which one pass over an array takes it longer than several launches
SLIGHT_ENTRIES = 2**21  # below which a pass takes it no longer than the shortest kernel

_LOADING, _LOADED = threading.Lock(), threading.Event()


def reads_freely(x: Tensor) -> bool:
    """Whether reading a value costs nothing. On an accelerator it drains the queue."""
    return x.is_cpu


def chunk_size(cached: int, each: int, like: Tensor) -> int:
    """How many samples of `each` entries go together. A CPU does best with `cached` entries, and an
    accelerator with as many as it can hold.
    """
    if not is_readable(like):
        return sys.maxsize
    return max(1, (cached if like.is_cpu else DEVICE_ENTRIES) // max(1, each))


def screening_dtype(like: Tensor) -> torch.dtype:
    """For products of unit vectors that are only ranked. Tensor cores repay half precision."""
    return torch.float16 if like.is_cuda else like.dtype


def launch_bound(entries: int, like: Tensor) -> bool:
    """Whether work on so many entries would take less time than asking for it."""
    return not like.is_cpu and entries < BUSY_ENTRIES


def sync_interval(entries: int, like: Tensor) -> int:
    """Iterations on so many entries between two looks at whether they are done."""
    return 4 if launch_bound(entries, like) else 1


def has_graphs(x: Tensor) -> bool:
    """Whether work on it can be captured now, which it cannot inside the caller's own capture."""
    if not (x.is_cuda and is_real_memory(x)) or is_proxy_tracing():
        return False
    try:
        return not torch.cuda.is_current_stream_capturing()
    except RuntimeError:  # a simulated device has no driver to ask
        return False


class CaptureError(Exception):
    """A function cannot be captured as a CUDA graph. The message says why."""


class EagerOnlyError(CaptureError):
    """The cause is in built-in code, so the function runs eagerly even under `graph=True`."""


class _Recording(threading.local):
    active = False


_recording = _Recording()


@contextmanager
def recording() -> Iterator[None]:
    """Mark a capture or its warm-up, which must run the same operations.

    Autocast's cache is off inside, as a graph would go on reading a cached copy of a weight.
    """
    previous = _recording.active, torch.is_autocast_cache_enabled()
    _recording.active = True
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        _recording.active = previous[0]
        torch.set_autocast_cache_enabled(previous[1])


def is_recording() -> bool:
    return not torch.compiler.is_compiling() and _recording.active


def forbid_capture(operation: str) -> None:
    """Call this before an `operation` that synchronises, which would invalidate a capture."""
    if is_recording():
        raise EagerOnlyError(f"{operation} synchronises with the host")


def load_linear_algebra(like: Tensor) -> None:
    """Torch loads CUDA's on first use, and raises if two threads ask at once."""
    if like.is_cuda and not _LOADED.is_set() and is_real_memory(like):
        with _LOADING:
            torch.linalg.cholesky_ex(torch.ones(1, 1, device=like.device))
            _LOADED.set()
