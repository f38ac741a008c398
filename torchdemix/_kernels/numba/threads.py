"""Share a kernel's samples among threads.

Numba's own pools are unsafe either among threads or after a fork, so they are not used.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import torch
from torch import Tensor

THREAD_WORK = 2**18  # operations that repay waking a thread
PIECES = 4  # of the work for each thread, as samples take unequal times


def run(kernel: Callable[..., None], count: int, work: int, *arguments: Tensor | float) -> None:
    """`kernel(first, last, *arrays)` on `count` samples, of about `work` operations each."""
    arrays = [x.detach().numpy() if isinstance(x, Tensor) else x for x in arguments]
    threads = min(torch.get_num_threads(), count, count * work // THREAD_WORK)
    if threads <= 1:
        kernel(0, count, *arrays)
        return
    pieces = min(count, PIECES * threads)
    spans = pairwise(count * piece // pieces for piece in range(pieces + 1))
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda span: kernel(*span, *arrays), spans))
