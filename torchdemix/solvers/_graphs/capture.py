"""Capture one function as a CUDA graph, with or without its backward pass."""

import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix._core import torch_internals
from torchdemix._core.autograd import has_other_leaves
from torchdemix._core.devices import CaptureError, recording
from torchdemix.solvers._graphs.arguments import Flattened, clone_tensors, copy_tensors, flatten

_CAPTURE_LOCK = threading.Lock()
_capture_streams: dict[Any, torch.cuda.Stream] = {}  # each costs a cuBLAS workspace


@contextmanager
def capture(pool: Any, persistent: bool) -> Iterator[torch.cuda.CUDAGraph]:
    """Unlike `torch.cuda.graph`, this neither synchronises nor empties the memory cache.

    Args:
        pool: The handle of the memory pool.
        persistent: Whether the graph outlives the call. It then allocates a cuBLAS workspace in its
            own pool, because Lightning's teardown and `reduce-overhead` free the shared ones.
    """
    graph, device = torch.cuda.CUDAGraph(), torch.cuda.current_stream().device
    clear_workspaces = torch_internals.clear_cublas_workspaces if persistent else lambda: None
    if device not in _capture_streams:
        _capture_streams[device] = torch.cuda.Stream()
    with _CAPTURE_LOCK, torch.cuda.stream(_capture_streams[device]):
        gc_enabled = gc.isenabled()
        gc.disable()  # freeing another graph would invalidate the capture
        clear_workspaces()
        try:
            graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            try:
                yield graph
            finally:
                _end_capture(graph, pool, device)
        except RuntimeError as error:
            cause = str(error.__context__ or error).strip().splitlines()[0]
            raise CaptureError(cause) from error
        finally:
            clear_workspaces()
            if gc_enabled:
                gc.enable()


def _end_capture(graph: torch.cuda.CUDAGraph, pool: Any, device: torch.device) -> None:
    """If CUDA has invalidated the capture, torch leaves its allocator and its random generator in
    capture mode, so that every later draw raises. A successful capture resets the generator.
    """
    try:
        graph.capture_end()
    except RuntimeError:
        with suppress(RuntimeError):
            torch_internals.end_allocating_to_pool(device, pool)
        graph = torch.cuda.CUDAGraph()
        graph.capture_begin(capture_error_mode="thread_local")
        torch.zeros(1, device=device)
        graph.capture_end()
        raise


class Graph:
    """A function without side effects, for any arguments with the key of `arguments`."""

    def __init__(
        self, function: Callable, arguments: Flattened, pool: Any, persistent: bool
    ) -> None:
        with torch.inference_mode(False), torch.no_grad(), recording():
            self.inputs = clone_tensors(arguments.tensors)
            with capture(pool, persistent) as self.graph:
                self.outputs = flatten(function(*arguments.rebuild(self.inputs)))

    def __call__(self, tensors: Sequence[Tensor]) -> Any:
        return self.outputs.rebuild(self.replay(tensors))

    def replay(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """Return copies of the outputs for these inputs, which a later replay leaves unchanged."""
        with torch.no_grad():
            copy_tensors(self.inputs, tensors)
            self.graph.replay()
            return clone_tensors(self.outputs.tensors)


class DifferentiableGraph(Graph):
    """Its outputs have gradients in the arguments and in the named `parameters` of `module`.

    `torch.cuda.make_graphed_callables` would return a wrong gradient after two forward passes, and
    drop a second derivative silently.
    """

    last_forward: object = None  # identifies the pass whose activations the graph holds

    def __init__(
        self,
        function: Callable,
        arguments: Flattened,
        module: nn.Module,
        parameters: dict[str, Tensor],
    ) -> None:
        self.parameters, pool = list(parameters.values()), torch.cuda.graph_pool_handle()
        with torch.no_grad():
            self.inputs = clone_tensors(arguments.tensors)

        def run_forward() -> tuple[Flattened, list[Tensor], list[Tensor]]:
            # New leaves on the same memory. The caller's are tied to the caller's stream.
            leaves = [x.detach() for x in (*self.inputs, *self.parameters)]
            for leaf, x in zip(leaves, (*arguments.tensors, *self.parameters), strict=True):
                leaf.requires_grad_(x.requires_grad)
            aliases = dict(zip(parameters, leaves[len(self.inputs) :], strict=True))
            bound = _BoundFunction(function, module)
            outputs = flatten(bound.call_with(aliases, arguments.rebuild(leaves)))
            return outputs, [x for x in outputs.tensors if x.requires_grad], leaves

        # An enclosing checkpoint must not see the tensors that the capture saves.
        own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
        with recording(), own_hooks, torch.autograd.set_multithreading_enabled(False):
            _, roots, leaves = run_forward()  # a warm-up, which loads kernels and FFT plans
            self.cotangents = [x.new_zeros(x.shape) for x in roots]
            _compute_gradients(roots, leaves, self.cotangents)
            with capture(pool, persistent=True) as self.graph:
                outputs, roots, leaves = run_forward()
            self.graph.replay()
            with capture(pool, persistent=True) as self.backward_graph:
                self.gradients = _compute_gradients(roots, leaves, self.cotangents)
        self.is_differentiable = [x.requires_grad for x in outputs.tensors]
        self.outputs = outputs._replace(tensors=[x.detach() for x in outputs.tensors])

    def __call__(self, tensors: Sequence[Tensor]) -> Any:
        return self.outputs.rebuild(_Replay.apply(self, *tensors, *self.parameters))


class _BoundFunction(nn.Module):
    """A function that reads the tensors of `module`, as `functional_call` needs it."""

    def __init__(self, function: Callable, module: nn.Module) -> None:
        super().__init__()
        self.forward, self.module = function, module

    def call_with(self, tensors: dict[str, Tensor], args: tuple) -> Any:
        named = {f"module.{name}": x for name, x in tensors.items()}
        return torch.func.functional_call(self, named, args)


def _compute_gradients(
    roots: list[Tensor], leaves: list[Tensor], cotangents: list[Tensor]
) -> list[Tensor | None]:
    inputs = [x for x in leaves if x.requires_grad]
    if has_other_leaves(roots, inputs):
        raise CaptureError("it uses a tensor that requires grad and is not part of the solver")
    if not roots:
        return [None] * len(leaves)
    gradients = iter(torch.autograd.grad(roots, inputs, cotangents, allow_unused=True))
    return [next(gradients) if x.requires_grad else None for x in leaves]


class _Replay(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, graph: DifferentiableGraph, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.graph, ctx.token = graph, object()
        ctx.rng_state = torch.cuda.get_rng_state() if torch.cuda.is_available() else None
        outputs, graph.last_forward = graph.replay(tensors[: len(graph.inputs)]), ctx.token
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        pairs = zip(outputs, graph.is_differentiable, strict=True)
        ctx.mark_non_differentiable(*(x for x, differentiable in pairs if not differentiable))
        return tuple(outputs)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("graph=True has no second derivative; pass graph=False")
        graph, tensors = ctx.graph, ctx.saved_tensors
        if graph.last_forward is not ctx.token:  # the activations have been overwritten
            has_rng = ctx.rng_state is not None
            with torch.random.fork_rng([tensors[0].device], enabled=has_rng):
                if has_rng:
                    torch.cuda.set_rng_state(ctx.rng_state)
                graph.replay(tensors[: len(graph.inputs)])
        graph.last_forward = None
        torch_internals.zero_all(graph.cotangents)
        pairs = zip(cotangents, graph.is_differentiable, strict=True)
        sources = (x for x, differentiable in pairs if differentiable)
        for target, source in zip(graph.cotangents, sources, strict=True):
            if source is not None:
                target.copy_(source)
        graph.backward_graph.replay()
        clones = iter(clone_tensors([x for x in graph.gradients if x is not None]))
        return None, *(x if x is None else next(clones) for x in graph.gradients)
