"""Register a reference function with `torch.library`, and choose among it and its twins."""

import functools
import importlib
import importlib.util
import os
import warnings
from collections.abc import Callable, Hashable
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor

from torchdemix._core.autograd import beyond_plain_autograd
from torchdemix._core.precision import exact_float32
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import is_plain, is_real_memory, norm

P = ParamSpec("P")
R = TypeVar("R")

SWITCH = "TORCHDEMIX_KERNELS"  # 0 leaves everything to the references
TRIAL_SAMPLES = 5
AGREEMENT = 1e-3  # a faulty kernel is far off, and a sound one differs by rounding

_LIBRARY = torch.library.Library("torchdemix", "FRAGMENT")
_failed: set[str] = set()  # the Triton kernels that have given way


def on_noise(x: Tensor, *rest: Any) -> tuple:
    """The arguments of a trial. The caller's samples may be zeros, which would prove nothing."""
    return hashed_uniform((TRIAL_SAMPLES, *x.shape[1:]), x), *rest


class Operation(Generic[P, R]):
    """Calling it gives what `reference` gives. Its twins have that function's module and name, in
    the packages `numba` and `triton`. The first argument leads with the batch.

    Args:
        reference: In plain torch, with annotations from which torch can infer a schema.
        numba: Whether that twin takes these arguments, if there is one.
        triton: Likewise.
        adjoint: For a linear map, the other arguments of its adjoint, which gives its gradient.
        trial: The arguments on which a Triton kernel is compared with the reference.
        judged: What is compared, from the result and those arguments.
    """

    def __init__(
        self,
        reference: Callable[P, R],
        *,
        numba: Callable[..., bool] | None = None,
        triton: Callable[..., bool] | None = None,
        adjoint: Callable[..., tuple] | None = None,
        trial: Callable[..., tuple] = on_noise,
        judged: Callable[..., Tensor] = lambda result, *args: result,
    ) -> None:
        self.reference, self.name = reference, reference.__name__
        self.takes, self.adjoint = {"numba": numba, "triton": triton}, adjoint
        self.trial, self.judged = trial, judged
        self.tried: set[tuple] = set()
        _LIBRARY.define(self.name + torch.library.infer_schema(reference, mutates_args=()))
        _LIBRARY.impl(self.name, self._run, "CompositeExplicitAutograd")
        self.op = getattr(torch.ops.torchdemix, self.name).default
        if adjoint is not None:
            torch.library.register_autograd(self.op, self._backward, setup_context=_keep_arguments)

    def __call__(self, *args: P.args, **_: P.kwargs) -> R:
        backend = self.backend_for(*args)
        if backend is None:
            return self.reference(*args)  # type: ignore[call-arg]
        if backend == "numba" and not _tracked(args[:1]):  # a small solve would feel the dispatcher
            return self.twin(backend)(*args)
        return self.op(*args)

    def backend_for(self, x: Any, *rest: Any) -> str | None:
        """Compilers and `torch.func` get the reference, which they can see into."""
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return None
        backend = "triton" if x.is_cuda else "numba"
        takes = self.takes[backend]
        if takes is None or not (x.numel() and takes(x, *rest) and has_kernels(x)):
            return None
        if _tracked(rest if self.adjoint else (x, *rest)) or (x.is_cuda and self.name in _failed):
            return None
        return backend

    @functools.cache  # noqa: B019  (operations live as long as the process)
    def twin(self, backend: str) -> Callable[..., R]:
        module = self.reference.__module__.replace(".reference.", f".{backend}.")
        return getattr(importlib.import_module(module), self.name)

    def _run(self, *args: Any) -> R:
        backend = self.backend_for(*args)
        if backend == "triton":
            return self.by_triton(*args)
        return (self.twin(backend) if backend else self.reference)(*args)  # type: ignore[call-arg]

    def by_triton(self, *args: Any) -> R:
        """Each variant of the kernel must first give the reference's answer on this card."""
        x = args[0]
        variant = x.device, x.dtype, *map(_describe, args)
        try:
            with torch.cuda.device(x.get_device()):
                if variant not in self.tried:
                    if x.is_cuda and torch.cuda.is_current_stream_capturing():
                        return self.reference(*args)  # type: ignore[call-arg]
                    self._compare(*self.trial(*args))
                    self.tried.add(variant)
                return self.twin("triton")(*args)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # of Triton's compiler, its launcher, or the comparison
            _failed.add(self.name)
            cause = " ".join(str(error).split())[-300:]
            warnings.warn(
                f"the Triton kernel {self.name!r} failed, so plain torch takes its place: {cause}",
                RuntimeWarning,
                stacklevel=1,
            )
            return self.reference(*args)  # type: ignore[call-arg]

    def _compare(self, *args: Any) -> None:
        """By the median over the samples, as rounding may decide a near tie in one of them."""
        with exact_float32():
            twins: Any = self.twin("triton"), self.reference
            found, expected = (self.judged(f(*args), *args).nan_to_num(0, 0, 0) for f in twins)
        excess = norm(found - expected) - AGREEMENT * norm(expected)
        if not excess.sort().values[len(excess) // 2] <= 0:
            raise ValueError("its answer differs from the reference")

    def _backward(self, context: Any, gradient: Tensor) -> tuple:
        assert self.adjoint is not None
        pulled = self(gradient, *self.adjoint(*context.arguments))  # type: ignore[call-arg,arg-type]
        return pulled, *[None] * len(context.arguments)


def _keep_arguments(ctx: Any, inputs: tuple, output: Tensor) -> None:
    ctx.arguments = inputs[1:]


def _tracked(args: tuple) -> bool:
    return torch.is_grad_enabled() and any(
        _tracked(tuple(x)) if isinstance(x, list) else getattr(x, "requires_grad", False)
        for x in args
    )


def _describe(argument: Any) -> Hashable:
    """Return what a kernel may be specialised on, which excludes the batch size and tolerances."""
    if isinstance(argument, list):
        return tuple(map(_describe, argument))
    if isinstance(argument, Tensor):
        return argument.shape[1:]
    return None if isinstance(argument, float) else argument


def has_kernels(x: Tensor) -> bool:
    """Whether its device has a back end, and it is real numbers in memory."""
    if x.dtype not in (torch.float32, torch.float64) or x.is_neg() or beyond_plain_autograd():
        return False
    if os.environ.get(SWITCH) == "0":
        return False
    return is_real_memory(x) and _has_triton() if x.is_cuda else _runs_numba(x)


def _runs_numba(x: Tensor) -> bool:
    return x.is_cpu and is_plain(x) and _has_numba()


@functools.cache
def _has_numba() -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except ImportError:  # also if it does not suit this NumPy
        return False


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None
