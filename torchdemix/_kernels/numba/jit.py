import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

Array = Any  # of NumPy, in whichever precision the caller has

# Sums may be reordered, so that they vectorise. Infinity and NaN keep their meaning.
OPTIONS: dict[str, Any] = {
    "nogil": True,
    "forceinline": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}


class _ForgivingCache(FunctionCache):
    """One that is damaged or cannot be written costs a compilation, and nothing else."""

    def load_overload(self, *args: Any) -> Any:
        try:
            return super().load_overload(*args)
        except Exception:  # unpickling may raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *args: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*args)


def jit(function: Callable) -> Callable:
    """Its helpers are inlined, which spares the arrays' reference counts."""
    kernel = numba.njit(**OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no folder for the cache can be written
        kernel._cache = _ForgivingCache(function)
    return kernel
