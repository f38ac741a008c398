"""Keep transforms exact whatever autocast or TF32 say."""

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

SAFE_RANGE = 1e-6, 1e9  # magnitudes whose fourth powers stay within single precision


def autocasts(x: Tensor) -> bool:
    return not x.is_meta and torch.is_autocast_enabled("cpu" if x.is_cpu else x.device.type)


def no_autocast(x: Tensor) -> AbstractContextManager:
    return torch.autocast(x.device.type, enabled=False) if autocasts(x) else nullcontext()


def _rounds_float32(device: str) -> bool:
    if device not in ("cpu", "cuda"):
        return False
    backend = torch.backends.cuda if device == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("none", "ieee")


# What torch.compiler.assume_constant_result does, without importing the compiler.
_rounds_float32._dynamo_marked_constant = True  # type: ignore[attr-defined]


class TemporarySetting:
    """A setting of the whole process, which the last thread to leave restores."""

    def __init__(self, change: Callable[[], Callable[[], None]]) -> None:
        self.change, self.lock, self.users = change, threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.restore = self.change()
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.restore()


def _restore_setting(backend: Any, precision: str) -> None:
    """Torch reports an inherited precision as the backend's own. Setting it would pin it there."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


def _stop_rounding_products() -> Callable[[], None]:
    """Torch has an older and a newer setting, and raises if it finds that they disagree."""
    backends: Any = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul  # type: ignore[attr-defined]
    newer = [backend.fp32_precision for backend in backends]
    if set(newer) <= {"none", "ieee"}:
        return lambda: None
    try:
        older = torch.get_float32_matmul_precision()
    except RuntimeError:  # only the newer was set
        older = "highest"
    torch.set_float32_matmul_precision("highest")

    def restore() -> None:
        torch.set_float32_matmul_precision(older)
        for backend, precision in zip(backends, newer, strict=True):
            _restore_setting(backend, precision)

    return restore


def _stop_rounding_convolutions() -> Callable[[], None]:
    setting: Any = torch.backends.cudnn.conv  # type: ignore[attr-defined]
    before, setting.fp32_precision = setting.fp32_precision, "ieee"
    return partial(_restore_setting, setting, before)


_PRODUCTS = TemporarySetting(_stop_rounding_products)
_CONVOLUTIONS = TemporarySetting(_stop_rounding_convolutions)


def exact_float32() -> AbstractContextManager:
    """Inside, no matrix product is rounded to TF32 or bfloat16."""
    return _PRODUCTS


def exact_convolutions() -> AbstractContextManager:
    """Inside, cuDNN does not round to TF32, as it does by default."""
    return _CONVOLUTIONS


def has_float64(device: torch.device) -> bool:
    return device.type != "mps"


def widest(x: Tensor) -> Tensor:
    """`x` in double precision, if its device has that."""
    return x.to(torch.promote_types(x.dtype, torch.float64)) if has_float64(x.device) else x


def precise(x: Tensor) -> Tensor:
    """`x` in double precision, on the CPU if its own device has none. For small work."""
    return widest(x if has_float64(x.device) else x.cpu())


def extreme_unit(x: Tensor) -> float:
    """A power of two near the size of its values, if that is so far from 1 that their fourth powers
    leave single precision, as with fluxes in physical units; otherwise 1. It reads a sample.
    """
    x = x.detach()
    if not (x.numel() and (x.is_floating_point() or x.is_complex())):
        return 1.0
    x = x[:: 1 + x.numel() // 4096] if x.ndim > 1 else x
    top = float(x.flatten()[:: 1 + x.numel() // 4096].abs().nan_to_num(0, 0).max())
    return 2.0 ** round(math.log2(top)) if 0 < top < SAFE_RANGE[0] or top > SAFE_RANGE[1] else 1.0


def unrounded(x: Tensor) -> Tensor:
    """`x`, in double precision if its matrix products would be rounded to TF32 or bfloat16."""
    return widest(x) if _rounds_float32(x.device.type) else x
