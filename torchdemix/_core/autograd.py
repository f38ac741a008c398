"""Derivatives of user functions, in any grad mode and under any transform."""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.quiet import ignoring
from torchdemix._core.torch_internals import is_forward_mode_active, is_transform_active

Map = Callable[[Tensor], Tensor]

_FORWARD_MODE = threading.RLock()  # torch has one level of it for all threads


def beyond_plain_autograd() -> bool:
    if torch.compiler.is_compiling() or is_transform_active():
        return True
    if not is_forward_mode_active():
        return False
    with _FORWARD_MODE:  # it may have been another thread's `push_forward`
        return is_forward_mode_active()


def being_fused() -> bool:
    """Whether `torch.compile` is tracing, for neither an export nor a `torch.func` transform."""
    compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return compiling and not is_transform_active()


def differentiated(x: Tensor) -> bool:
    """Whether a derivative may pass through `x`. Under `torch.func`, `requires_grad` hides it."""
    if torch.compiler.is_compiling():
        return x.requires_grad
    return x.requires_grad or beyond_plain_autograd()


def push_forward(fn: Map, x: Tensor, tangent: Tensor) -> tuple[Tensor, Tensor]:
    """`fn(x)`, and J tangent for its Jacobian J."""
    if torch.compiler.is_compiling():
        return torch.func.jvp(fn, (x,), (tangent,))[:2]
    wanted = torch.is_grad_enabled()
    # In inference mode, torch 2.9 gives tangents of zero.
    with _FORWARD_MODE, torch.inference_mode(False), torch.set_grad_enabled(wanted):
        _load_forward_mode()
        x, tangent = (each.clone() if each.is_inference() else each for each in (x, tangent))
        return torch.func.jvp(fn, (x,), (tangent,))[:2]


@functools.cache
def _load_forward_mode() -> None:
    """On first use, torch warns about its own call of torch.jit.script."""
    with ignoring(".*torch.jit.script"):
        torch.func.jvp(torch.neg, (torch.zeros(1, device="cpu"),), (torch.zeros(1, device="cpu"),))


def pull_back(
    fn: Callable[..., Tensor], x: Tensor, cotangent: Tensor | None = None, *others: Any
) -> Tensor:
    """J^H cotangent for the Jacobian J of `fn(x, *others)` in x; the gradient of its sum by
    default. It is differentiable in everything that `fn` uses.
    """
    if beyond_plain_autograd():
        value, product = torch.func.vjp(lambda point: fn(point, *others), x)[:2]
        return product(_matching(cotangent, value))[0]
    # Otherwise not torch.func: it fails under checkpointing and on older autograd Functions.
    wanted = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        followed = wanted and x.requires_grad
        point = x.clone() if followed else x.detach().clone().requires_grad_()
        value = fn(point, *(o.clone() if o is not None and o.is_inference() else o for o in others))
        if not value.requires_grad:
            raise ValueError("autograd cannot follow this function: write it in torch operations")
        weights = _matching(cotangent, value).clone()
        tracked = followed or (
            wanted and (weights.requires_grad or has_other_leaves([value], [point]))
        )
        return torch.autograd.grad(value, point, weights, create_graph=tracked)[0]


def has_other_leaves(values: Sequence[Tensor], leaves: Sequence[Tensor]) -> bool:
    """Whether they depend on a further parameter, which a function does not declare."""
    waiting, seen, known = [value.grad_fn for value in values], set(), set(map(id, leaves))
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            if hasattr(node, "variable") and id(node.variable) not in known:
                return True
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return False


def _matching(cotangent: Tensor | None, value: Tensor) -> Tensor:
    if cotangent is None:
        return torch.ones_like(value)
    return (cotangent if value.is_complex() else cotangent.real).to(value.dtype)


def with_adjoint_as_gradient(x: Tensor, forward: Map, adjoint: Map) -> Tensor:
    """`forward(x)` for a real linear map, with `adjoint` for its backward pass where it can be, as
    the one that autograd derives is full of transposed copies.
    """
    possible = being_fused() or not beyond_plain_autograd()
    return _ByAdjoint.apply(x, forward, adjoint) if possible else forward(x)


class _ByAdjoint(torch.autograd.Function):
    """Unlike `OpaqueLinear` it has no `jvp`, which the compiler refuses."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: Map, adjoint: Map) -> Tensor:
        ctx.adjoint = adjoint
        return forward(x).detach()  # a view could not be changed in place later

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.adjoint(gradient), None, None


class OpaqueLinear(torch.autograd.Function):
    """`apply(x, forward, adjoint)`: a linear map of a batch that autograd cannot see into."""

    @staticmethod
    def forward(x: Tensor, forward: Map, adjoint: Map) -> Tensor:
        return forward(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.is_complex, ctx.maps = inputs[0].is_complex(), inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pulled = OpaqueLinear.apply(gradient, *reversed(ctx.maps))
        return pulled if ctx.is_complex else pulled.real, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return OpaqueLinear.apply(tangent, *ctx.maps)

    @staticmethod
    def vmap(info: Any, dims: tuple, x: Tensor, *maps: Map) -> tuple[Tensor, int]:
        x = x.movedim(dims[0], 0)
        return OpaqueLinear.apply(x.flatten(0, 1), *maps).unflatten(0, x.shape[:2]), 0


def first_order_only(x: Tensor, what: str) -> Tensor:
    """`x`, whose second derivative would be wrong, and so raises an error that names `what`."""
    return (
        _FirstOrder.apply(x, what) if differentiated(x) and not torch.compiler.is_compiling() else x
    )


class _FirstOrder(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, what: str) -> Tensor:
        return x.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.save_for_backward(inputs[0])
        ctx.what = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        if not torch.is_grad_enabled():
            return gradient, None
        return _Refusal.apply(gradient, *ctx.saved_tensors, ctx.what), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return tangent


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(gradient: Tensor, x: Tensor, what: str) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.what = inputs[2]

    @staticmethod
    def backward(ctx: Any, *_: Any) -> Any:
        raise RuntimeError(f"there is no second derivative through {ctx.what}")

    jvp = backward
