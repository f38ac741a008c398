"""The graphs of one call, or of one solver or problem, and when they become invalid."""

import threading
import weakref
from collections import Counter, OrderedDict
from collections.abc import Hashable
from typing import Any

import torch
from torch import nn

from torchdemix._core.constants import Cache, tensors_of
from torchdemix._core.torch_internals import get_version
from torchdemix.problem import Problem
from torchdemix.solvers._graphs.capture import Graph

MAX_GRAPH_COUNT = 64


class GraphCache:
    """Graphs by key, for one stream. They never run concurrently, so they share a memory pool.

    Attributes:
        graphs: The most recently used is last. None marks a function that cannot be captured.
        use_counts: The number of calls for each key that has no graph yet.
        tables: The values cached for the problem, such as decompositions, that the graphs read.
    """

    def __init__(self) -> None:
        self.graphs = OrderedDict[Hashable, Graph | None]()
        self.use_counts, self.tables = Counter[Hashable](), set[Cache]()
        self.lock, self.signature, self.versions = threading.Lock(), list[Any](), list[int]()
        self.pool: Any = None

    def add(self, key: Hashable, graph: Graph | None) -> None:
        self.graphs[key] = graph
        if len(self.graphs) > MAX_GRAPH_COUNT:
            self.graphs.popitem(last=False)


_caches = weakref.WeakKeyDictionary[nn.Module, dict[Hashable, GraphCache]]()


def get_owned_cache(owner: nn.Module, problem: Problem, device: torch.device) -> GraphCache:
    """Return the graphs of `owner`, or an empty cache if something that they read has moved."""
    signature: list[Any] = [_count_fft_cache_resets(device)]
    modules = list(owner.modules())
    for module in modules:
        signature.append(weakref.ref(module))
        tensors = (*module._parameters.values(), *module._buffers.values())
        signature += [
            x is not None and (id(x), x.is_sparse or x.data_ptr(), x.shape, x.requires_grad)
            for x in tensors
        ]
    maps = problem.operator, *(prior.basis for prior in problem.priors)
    versions = [get_version(x) for linear_map in maps for x in tensors_of(linear_map)]
    caches = _caches.setdefault(owner, {})
    key = device, torch.cuda.current_stream(device).cuda_stream, *(x.training for x in modules)
    cache = caches.get(key)
    if (
        cache is None
        or cache.signature != signature
        or (cache.tables and cache.versions != versions)
    ):
        cache = caches[key] = GraphCache()
    cache.signature, cache.versions = signature, versions
    return cache


_fft_reset_counts = Counter[torch.device]()


def _count_fft_cache_resets(device: torch.device) -> int:
    """A graph reads the tables of cuFFT's plans, which `cufft_plan_cache.clear()` frees. That shows
    when a transform of an unusual shape has to be planned again.
    """
    if torch.cuda.is_available():
        plans = torch.backends.cuda.cufft_plan_cache[device]
        size = plans.size
        torch.fft.fft(torch.empty(1, 1, 11, 3, dtype=torch.complex64, device=device))
        _fft_reset_counts[device] += plans.size > size or size >= plans.max_size
    return _fft_reset_counts[device]
