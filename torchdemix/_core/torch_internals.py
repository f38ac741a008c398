"""Every use of a private name of torch. Check this module first when a torch release fails."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake
from torch.utils._pytree import _register_namedtuple as register_namedtuple
from torch.utils._pytree import register_dataclass, tree_any
from torch.utils.checkpoint import _StopRecomputationError as StopRecomputationError

__all__ = [
    "StopRecomputationError",
    "is_fake",
    "register_dataclass",
    "register_namedtuple",
    "tree_any",
]

# Transforms and modes

is_transform_active: Callable[[], bool] = torch._C._are_functorch_transforms_active
is_wrapped_by_transform: Callable[[Tensor], bool] = torch._C._functorch.is_functorch_wrapped_tensor


def reduce_any_unwrapped(mask: Tensor) -> bool:
    """Return `mask.any()`, also across the hidden axes of `vmap`."""
    while is_wrapped_by_transform(mask):
        mask = torch._C._functorch.get_unwrapped(mask)
    with torch._C._DisableFuncTorch():
        return bool(mask.any())


def is_forward_mode_active() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def has_dispatch_mode() -> bool:
    return bool(torch._C._len_torch_dispatch_stack())


def is_proxy_tracing() -> bool:
    return torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None


# Tensors


def get_version(x: Tensor) -> int:
    """Return how many changes in place torch has seen."""
    return 0 if x.is_inference() else x._version


def is_view(x: Tensor) -> bool:
    return x._is_view()


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    torch._foreach_copy_(list(targets), list(sources))


def zero_all(tensors: Sequence[Tensor]) -> None:
    torch._foreach_zero_(list(tensors))


# CUDA graphs


def clear_cublas_workspaces() -> None:
    torch._C._cuda_clearCublasWorkspaces()


def end_allocating_to_pool(device: torch.device, pool: Any) -> None:
    torch._C._cuda_endAllocateToPool(device.index, pool)


# Dynamo


@contextmanager
def share_compiled_graphs(recompile_limit: int) -> Iterator[None]:
    """Raise Dynamo's limit, and give a batch of one no graph of its own."""
    from torch.fx.experimental import _config as shapes

    with (
        shapes.patch(backed_size_oblivious=True),  # type: ignore[attr-defined]
        torch._dynamo.config.patch(recompile_limit=recompile_limit),
    ):
        yield


def mark_batch_dynamic(x: Tensor) -> None:
    torch._dynamo.maybe_mark_dynamic(x, 0)


def make_dynamic_int(value: int) -> int:
    from torch.fx.experimental.sym_node import DynamicInt  # which torch 2.9 lacks

    return DynamicInt(value)
