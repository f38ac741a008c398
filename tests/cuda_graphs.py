"""The stand-in device, with CUDA graphs.

As on a card, a capture changes no tensor, leaves its outputs undefined, and refuses to wait. A
replay sees Python's numbers as they were and tensors by address, and raises where a card would read
freed memory. A `torch.library` operator runs its CPU implementation.
"""

import weakref
from contextlib import nullcontext
from types import SimpleNamespace
from unittest import mock

import torch
from gpu import NO_KERNEL, Gpu, _each

NOT_IN_BATCHES = {"_linalg_solve_ex", "linalg_lu_factor_ex", "linalg_inv_ex", "cholesky_solve"}
REFUSAL = "CUDA error: operation not permitted when stream is capturing"


class GraphGpu(Gpu):
    """It also counts `captures` and `replays`. `stream` is the current one."""

    def __init__(self, **options):
        super().__init__(**options)
        self.capturing, self.captures, self.replays = None, 0, 0
        self.storages, self.stream = weakref.WeakSet(), _stream()  # each view has its own storage

    def __enter__(self):
        super().__enter__()
        for name, value in {
            "CUDAGraph": lambda: Graph(self),
            "is_current_stream_capturing": lambda: self.capturing is not None,
            "graph_pool_handle": set,
            "current_stream": lambda *_: self.stream,
            "Stream": _stream,
            **dict.fromkeys(("stream", "device"), lambda *_: nullcontext()),
        }.items():
            self.undo.enter_context(mock.patch(f"torch.cuda.{name}", value))
        if self.device.type != "cuda":
            name = "torchdemix.solvers._graphs.scope.has_graphs"
            self.undo.enter_context(mock.patch(name, lambda x: not x.is_cpu))
        return self

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        output = super().__torch_dispatch__(op, types, args, kwargs)
        self.storages.update(x.untyped_storage() for x in _leaves((args, output)) if not x.is_cpu)
        return output

    def _count(self, *call):
        before = self.syncs.total()
        super()._count(*call)
        if self.capturing and self.syncs.total() > before:
            raise RuntimeError(REFUSAL)

    def _execute(self, op, args, kwargs, given):
        name, graph = op.overloadpacket.__name__, self.capturing
        if not graph or op.is_view or name == "_unsafe_view":
            return op(*args, **kwargs)
        if name in NOT_IN_BATCHES and args[0].ndim > 2:
            raise RuntimeError(REFUSAL)
        graph.protect(op, args, kwargs)
        output = op(*args, **kwargs)
        if name == "_efficientzerotensor":  # it has no memory
            output = output.clone()
        if name in NO_KERNEL or name == "_efficientzerotensor":
            graph.owned.update(map(_address, _leaves(output)))
        else:
            graph.record(op, args, kwargs, given, output)
        return output


class Graph:
    def __init__(self, gpu):
        self.gpu, self.calls, self.owned, self.borrowed, self.before = gpu, [], set(), set(), {}

    def pool(self):
        return self.shared

    def reset(self):
        self.calls = None

    def capture_begin(self, pool=None, **_):
        self.shared = set() if pool is None else pool  # which outlives its tensors
        assert self.gpu.capturing is None, "a capture is under way"
        self.gpu.capturing = self
        self.gpu.captures += 1

    def protect(self, op, args, kwargs):
        if op._schema.is_mutable:
            for x in _leaves((args, kwargs)):
                if _address(x) not in self.owned and _address(x) not in self.before:
                    self.before[_address(x)] = x.untyped_storage(), x.untyped_storage().clone()

    def record(self, op, args, kwargs, given, output):
        self.borrowed |= {_address(x) for x in given if not x.is_cpu and x.numel()} - self.owned
        inputs, hosted = (
            {_address(x) for x in _leaves((args, kwargs))},
            {id(x) for x in given if x.is_cpu},
        )
        self.owned.update({_address(x) for x in _leaves(output)} - inputs)
        self.calls.append(
            (
                op,
                *_each(lambda x: x.clone() if id(x) in hosted else x, (args, kwargs)),
                _leaves(output),
                inputs,
            )
        )

    def capture_end(self):
        self.gpu.capturing = None
        self.shared |= self.owned
        with torch._C._DisableTorchDispatch(), torch.no_grad():
            for storage, values in self.before.values():
                storage.copy_(values)
            for *_, outputs, inputs in self.calls:
                for x in outputs:
                    if _address(x) not in inputs:
                        x.untyped_storage().fill_(255)  # NaN, or -1

    def replay(self):
        if self.borrowed - self.shared - {storage.data_ptr() for storage in self.gpu.storages}:
            raise RuntimeError("the graph reads a tensor that has been freed")
        with torch._C._DisableTorchDispatch(), torch.inference_mode():
            for op, args, kwargs, outputs, inputs in self.calls:
                for place, value in zip(outputs, _leaves(op(*args, **kwargs)), strict=True):
                    if _address(place) not in inputs:
                        place.copy_(value)
        self.gpu.replays += 1


def _stream():
    return SimpleNamespace(cuda_stream=object(), device=None, wait_stream=lambda other: None)


def _leaves(tree):
    found = []
    _each(lambda x: x.layout == torch.strided and found.append(x), tree)
    return found


def _address(x):
    return x.untyped_storage().data_ptr()
