"""Silence another library's warning, in a way that is safe in threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The filters are global. Two threads that each saved and restored them would leave one behind.
_FILTERS = threading.RLock()


@contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield
