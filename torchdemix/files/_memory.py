"""Whether a file will fit in memory, judged from its header."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import psutil

CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
SMALL = 2**22  # values; below this, asking the system is not worth it
_BYTES_PER_VALUE = ContextVar("bytes per value", default=6)  # the stored numbers and their floats


@contextlib.contextmanager
def planning_for(bytes_per_value: int) -> Iterator[None]:
    """Files read inside are refused unless there is this much room for each of their values."""
    token = _BYTES_PER_VALUE.set(bytes_per_value)
    try:
        yield
    finally:
        _BYTES_PER_VALUE.reset(token)


def available() -> int:
    """The least that the machine, the address space limit and a container leave."""
    process = psutil.Process()
    rooms = [psutil.virtual_memory().available + psutil.swap_memory().free]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(limit - process.memory_info().vms)
    for limit_file in CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):  # no container, or "max"
            rooms.append(int(Path(limit_file).read_text()) - process.memory_info().rss)
    return max(0, min(rooms))


def require_memory(path: Path, values: int) -> None:
    needed = values * _BYTES_PER_VALUE.get()
    if values > SMALL and needed > (room := available()):
        raise ValueError(
            f"{path} holds {values:,} values, which need about {needed / 2**30:.1f} GiB of memory, "
            f"and {room / 2**30:.1f} GiB are free; crop or split it"
        )
