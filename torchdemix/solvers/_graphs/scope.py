"""What the option `graph` means within one call of a solver, of `demix` or of a preset."""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import beyond_plain_autograd
from torchdemix._core.constants import get_probed_caches
from torchdemix._core.devices import (
    CaptureError,
    EagerOnlyError,
    has_graphs,
    is_recording,
    launch_bound,
    recording,
)
from torchdemix._core.subclassing import is_built_in
from torchdemix.operators._wrapped import is_opaque
from torchdemix.solvers._graphs.arguments import Flattened, flatten
from torchdemix.solvers._graphs.cache import GraphCache, get_owned_cache
from torchdemix.solvers._graphs.capture import DifferentiableGraph, Graph

Value = TypeVar("Value")

MIN_USE_COUNT = 4  # within one call, from which a capture is likely to repay its cost


class _Scope:
    """The graphs that end with the call, and under `graph=True` those of the `owner`."""

    def __init__(self, device: torch.device, owner: nn.Module | None, cache: Any) -> None:
        self.device, self.owner, self.owned_cache = device, owner, cache
        self.call_cache = GraphCache()
        self.memory_pool: torch.cuda.MemPool | None = None

    def owns(self, module: nn.Module | None) -> bool:
        return module is not None and module in (self.owner, getattr(self.owner, "problem", None))

    def get_pool(self, cache: GraphCache) -> Any:
        """A `MemPool` returns its memory when it is deleted, as a graph's own pool does not."""
        shared = (graph for graph in cache.graphs.values() if type(graph) is Graph)
        if (graph := next(shared, None)) is not None:
            return graph.graph.pool()
        if cache is self.call_cache and self.memory_pool is None and torch.cuda.is_available():
            self.memory_pool = torch.cuda.MemPool()
            return self.memory_pool.id
        return torch.cuda.graph_pool_handle()

    def close(self) -> None:
        for graph in filter(None, self.call_cache.graphs.values()):
            graph.graph.reset()
        self.call_cache.graphs.clear()
        self.memory_pool = None


class _Local(threading.local):
    scope: _Scope | None = None


_local = _Local()


@contextmanager
def graph_scope(
    graph: bool | None, reference_tensor: Tensor, entry_count: int, owner: nn.Module | None = None
) -> Iterator[None]:
    """Inside, `replay` follows the option `graph`.

    Args:
        graph: As in `Solver`.
        reference_tensor: A tensor on the device.
        entry_count: Of the largest array. One that keeps the GPU busy gains nothing from a graph.
        owner: The solver or the problem that keeps its graphs if `graph` is True.
    """
    enabled = not _has_other_threads() if graph is None and reference_tensor.is_cuda else graph
    enabled = enabled and has_graphs(reference_tensor) and not is_recording()
    is_training = bool(graph) and torch.is_grad_enabled() and getattr(owner, "learnable", False)
    outer_scope, scope, device = _local.scope, None, reference_tensor.device
    if enabled and (is_training or launch_bound(entry_count, reference_tensor)):
        problem: Any = getattr(owner, "problem", owner)
        cache = get_owned_cache(owner, problem, device) if graph and owner is not None else None
        scope = _Scope(device, owner if graph else None, cache)
    _local.scope = None if beyond_plain_autograd() else scope
    try:
        yield
    finally:
        _local.scope = outer_scope
        if scope is not None:
            scope.close()


def _has_other_threads() -> bool:
    """Their synchronisations and random draws would collide with a capture. tqdm's makes none."""
    return sum(not type(x).__module__.startswith("tqdm.") for x in threading.enumerate()) > 1


def _get_scope() -> _Scope | None:
    return None if torch.compiler.is_compiling() or is_recording() else _local.scope


def is_active() -> bool:
    """Return True if `replay` may use a graph."""
    return _get_scope() is not None


def is_persistent(module: nn.Module) -> bool:
    """Return True if the graphs of functions that read `module` outlive the call."""
    return (scope := _get_scope()) is not None and scope.owns(module)


def replay(
    key: Hashable,
    module: nn.Module | None,
    function: Callable[..., Value],
    *args: Any,
    differentiable: bool = False,
) -> Value:
    """Return `function(*args)`, from a graph if the scope allows one.

    Args:
        key: Equal for calls that run the same operations on equal `args`. None runs it eagerly.
        module: It holds every tensor that `function` reads, other than those in `args`.
        function: It must not change its arguments, nor read a value from the device.
        args: Tensors and plain data, in any containers.
        differentiable: Whether a persistent graph may include the backward pass.
    """
    if key is None or (scope := _get_scope()) is None:
        return function(*args)
    persistent = scope.owns(module)
    cache = scope.owned_cache if persistent else scope.call_cache
    try:
        arguments = flatten(args)
        key = key, None if persistent else module, torch.is_grad_enabled(), arguments.get_key()
        with cache.lock:
            if key in cache.graphs:
                cache.graphs.move_to_end(key)
                if (graph := cache.graphs[key]) is not None:
                    return graph(arguments.tensors)
            else:
                cache.use_counts[key] += 1
                if persistent or cache.use_counts[key] == MIN_USE_COUNT:
                    del cache.use_counts[key]
                    with torch.cuda.device(scope.device):
                        train = differentiable and persistent
                        return _capture(scope, cache, key, module, function, arguments, train)
    except CaptureError as error:
        if persistent and not isinstance(error, EagerOnlyError) and _has_user_code(module):
            raise ValueError(
                f"{type(module).__name__} cannot be replayed as a CUDA graph: {error}. "
                "Leave out graph=True"
            ) from error
        cache.add(key, None)
    return function(*args)


def _capture(
    scope: _Scope,
    cache: GraphCache,
    key: Hashable,
    module: nn.Module | None,
    function: Callable[..., Value],
    arguments: Flattened,
    differentiable: bool,
) -> Value:
    """Add the graph of `function` to `cache`, and return its value."""
    persistent = cache is scope.owned_cache
    is_plain = all(type(x) in (Tensor, nn.Parameter) and not x.is_cpu for x in arguments.tensors)
    if not is_plain or (not persistent and _has_user_code(module)):
        raise EagerOnlyError("it has a tensor subclass, or code that is not built in")
    named = () if module is None else (*module.named_parameters(), *module.named_buffers())
    parameters = {name: x for name, x in named if x.requires_grad}
    graph: Graph
    if torch.is_grad_enabled() and (parameters or any(x.requires_grad for x in arguments.tensors)):
        if module is None or not differentiable:
            raise EagerOnlyError("only a pass of fixed depth is captured with its gradients")
        graph = DifferentiableGraph(function, arguments, module, parameters)
        value = graph(arguments.tensors)
    else:
        with recording():  # a warm-up, which loads kernels and FFT plans
            value = function(*arguments.rebuild(arguments.tensors))
        if any(x.requires_grad for x in flatten(value).tensors):
            raise CaptureError("it uses a tensor that requires grad and is not part of the solver")
        graph = Graph(function, arguments, scope.get_pool(cache), persistent)
    if any(reference() is None for reference in graph.outputs.references):
        raise CaptureError("its state holds a new module or closure")
    cache.add(key, graph)
    cache.tables.update(get_probed_caches())
    return value


def _has_user_code(module: nn.Module | None) -> bool:
    """Return True if it holds a class, a function or a hook that is not built in."""
    for child in () if module is None else module.modules():
        is_container = isinstance(child, nn.ModuleDict | nn.ModuleList | nn.ParameterList)
        has_hooks = child._forward_hooks or child._forward_pre_hooks
        has_function = any(map(callable, vars(child).values()))
        if has_hooks or has_function or not (is_container or is_built_in(type(child))):
            return True
    return module is not None and is_opaque(module)
