"""A CUDA device for machines without one. It computes, and it refuses what CUDA refuses.

Its tensors are plain `Tensor`s on `cuda:0` whose storage points into host memory, so the library
needs no patch and takes its GPU branches. Each operation runs on CPU aliases.

It cannot show timings, CUDA's own rounding, or faults inside its kernels. A launch
here is one ATen call, which may be several kernels. Sparse tensors stay on the host, and there are
no generators on the device. It needs a CUDA build of torch, rests on private APIs, and serves one
thread.
"""

import sys
from collections import Counter
from contextlib import ExitStack
from functools import cache
from unittest import mock

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

PACKAGE = "torchdemix/"
CPU = torch.device("cpu")
COPIES = {"_to_copy", "copy_"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
NO_KERNEL = {
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "new_empty_strided",
    "_unsafe_view",
}
WAITS = {  # for a value, a size or a status
    *("_local_scalar_dense", "equal", "nonzero", "masked_select", "_unique2", "unique_consecutive"),
    *("_linalg_check_errors", "_linalg_svd", "_linalg_eigh", "cholesky_inverse"),
}
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "baddbmm"}


class Gpu(TorchDispatchMode):
    """Counts `launches` by operation, and `syncs` by the line of torchdemix that waited.

    Autograd's engine asks the driver about CUDA tensors, so with `backward` this is a PrivateUse1
    device instead. That cannot be unregistered: give it a process of its own.
    With `tf32`, it rounds the inputs of convolutions and products as torch's settings allow.
    """

    def __init__(self, backward=False, tf32=False):
        super().__init__()
        self.device = _private_device() if backward else torch.device("cuda", 0)
        self.tf32, self.launches, self.syncs = tf32, Counter(), Counter()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # guarding against the compiler would import it, and slow every call

    def __enter__(self):
        torch._C._ensureCUDADeviceGuardSet()
        self.undo = ExitStack()
        self.undo.enter_context(mock.patch("torch.cuda._lazy_init", return_value=None))
        self.undo.enter_context(torch.autograd.set_multithreading_enabled(False))
        self.undo.callback(torch._C._set_only_lift_cpu_tensors, torch._C._only_lift_cpu_tensors())
        torch._C._set_only_lift_cpu_tensors(True)  # or torch.tensor(device=) would bypass the mode
        return super().__enter__()

    def __exit__(self, *error):
        self.undo.close()
        return super().__exit__(*error)

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        given, target = [], kwargs.get("device")
        _each(given.append, (args, kwargs))
        reads = any(not x.is_cpu for x in given)
        writes = reads if target is None else target != CPU
        if not (reads or writes):
            return op(*args, **kwargs)
        if _is_composite(op):
            TorchDispatchMode.__enter__(self)  # inference mode hands such operations over whole
            try:
                return op.decompose(*args, **kwargs)
            finally:
                TorchDispatchMode.__exit__(self, None, None, None)
        if torch.Tag.inplace_view in op.tags and name not in ("resize_", "set_"):
            return op(*args, **kwargs)
        if not op.is_view:
            _refuse(op, name, args, kwargs, given)
            self._count(op, name, args, kwargs, given, reads, writes)

        aliases = {id(x): _on_host(x) for x in given}
        args, kwargs = _each(lambda x: aliases[id(x)], (args, kwargs))
        if target is not None:
            kwargs["device"] = CPU
        if self.tf32 and _rounds(name):
            args = _each(_tf32, args)
        output = self._execute(op, args, kwargs, given)
        originals = {id(aliases[id(x)]): x for x in given}

        def back(x):
            if x.layout != torch.strided:
                return x
            if id(x) not in originals:
                return _on(self.device, x.clone() if x._is_zerotensor() else x) if writes else x
            if (old := originals[id(x)]).shape != x.shape:  # an `out=` has grown
                old.data = _on(self.device, x)
            return old

        return _each(back, output)

    def _execute(self, op, args, kwargs, given):
        """`args` hold the host's aliases of the tensors in `given`."""
        return op(*args, **kwargs)

    def _count(self, op, name, args, kwargs, given, reads, writes):
        if name in COPIES:  # a copy from pageable memory waits too
            waits = any(x.is_cpu for x in given) or reads != writes
        elif name in INDEXING:
            waits = any(i is not None and (i.is_cpu or i.dtype == torch.bool) for i in args[1])
        elif name == "repeat_interleave":
            waits = kwargs.get("output_size") is None
        else:
            waits = name in WAITS
        if waits:
            self.syncs[self._line()] += 1
        if name not in NO_KERNEL and name != "_local_scalar_dense":
            self.launches[name] += 1

    def _line(self) -> str:
        frame = sys._getframe()
        while frame and PACKAGE not in frame.f_code.co_filename:
            frame = frame.f_back
        if frame is None:
            return "outside"
        return f"{frame.f_code.co_filename.rpartition(PACKAGE)[2]}:{frame.f_lineno}"


def _each(fn, tree):
    if isinstance(tree, Tensor):
        return fn(tree)
    if isinstance(tree, dict):
        return {key: _each(fn, x) for key, x in tree.items()}
    return type(tree)([_each(fn, x) for x in tree]) if isinstance(tree, tuple | list) else tree


@cache
def _is_composite(op) -> bool:
    return op.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def _refuse(op, name, args, kwargs, given):
    hosted = [x for x in given if x.is_cpu and x.layout == torch.strided]
    if name in INDEXING:  # indices may be on the host, if the tensor is not
        hosted = [
            x for x in hosted if x is args[0] or (x.ndim and not any(x is i for i in args[1]))
        ]
    elif torch.Tag.pointwise in op.tags or name.startswith(("fill", "masked_fill")):  # numbers may
        hosted = [x for x in hosted if x.ndim or (op._schema.is_mutable and x is args[0])]
    if hosted and name not in COPIES and any(not x.is_cpu for x in given):
        raise RuntimeError(f"{op}: expected all tensors on one device, but found two")
    if any(isinstance(x, torch.Generator) and x.device == CPU for x in (*args, *kwargs.values())):
        raise RuntimeError(f"{op}: expected a 'cuda' generator, but found 'cpu'")
    if name in PRODUCTS and not (given[0].is_floating_point() or given[0].is_complex()):
        raise NotImplementedError(f"{op} is not implemented for {given[0].dtype} on CUDA")
    with_indices = name in ("median", "nanmedian") and len(op._schema.returns) == 2
    if with_indices and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError("median CUDA with indices output has no deterministic implementation")


@cache
def _private_device() -> torch.device:
    torch.utils.backend_registration._setup_privateuseone_for_python_backend("standin")
    return torch.device("standin", 0)


def _on(device: torch.device, x: Tensor) -> Tensor:
    host = x.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), device, host.nbytes())
    storage.host = host  # which keeps the memory alive
    layout = {"storage_offset": x.storage_offset(), "size": x.shape, "stride": x.stride()}
    if device.type == "cuda":
        construct = torch._C._construct_CUDA_Tensor_From_Storage_And_Metadata
        return _with_bits(construct({**layout, "dtype": x.dtype}, storage), x)
    made = torch._C._acc.create_empty_tensor((0,), x.dtype)
    keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(keys, made, storage, **layout)
    return _with_bits(made, x)


def _on_host(x: Tensor) -> Tensor:
    if x.is_cpu:
        return x
    alias = torch.empty(0, dtype=x.dtype, device=CPU)
    return _with_bits(
        alias.set_(x.untyped_storage().host, x.storage_offset(), x.shape, x.stride()), x
    )


def _with_bits(x: Tensor, like: Tensor) -> Tensor:
    torch._C._set_conj(x, like.is_conj())
    torch._C._set_neg(x, like.is_neg())
    return x


def _rounds(name: str) -> bool:
    if name == "convolution":
        return torch.backends.cudnn.conv.fp32_precision == "tf32"
    return name in PRODUCTS - {"mv", "dot"} and torch.backends.cuda.matmul.fp32_precision == "tf32"


def _tf32(x: Tensor) -> Tensor:
    if x.dtype != torch.float32 or x.layout != torch.strided:
        return x
    return ((x.resolve_neg().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)
