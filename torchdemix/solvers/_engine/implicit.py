"""Differentiate a fixed point x = update(x) without storing the iterations that found it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.autograd import Map, beyond_plain_autograd, first_order_only
from torchdemix._core.tensors import flat, unflat
from torchdemix.solvers._linalg import Parts, bicgstab


def fixed_point_gradient(update: Callable[[Parts], Parts], solution: Parts) -> Parts:
    """`solution`, with the gradient (I - J)^-1 d update of the implicit function theorem."""

    def unpack(vector: Tensor) -> Parts:
        pieces = vector.split([flat(part).shape[1] for part in solution], 1)
        return list(map(unflat, pieces, solution))

    def pack(parts: Parts) -> Tensor:
        return torch.cat([flat(part) for part in parts], 1)

    def packed_update(vector: Tensor) -> Tensor:
        return pack(update(unpack(vector)))

    image = packed_update(point := pack(solution).detach())
    if not (image.requires_grad or beyond_plain_autograd()):
        return solution
    move = first_order_only(image - image.detach(), "a fixed point; unroll it, with tol=0")
    return unpack(point + _Amplified.apply(move, _transposed_jacobian(packed_update, point)))


def _transposed_jacobian(update: Map, point: Tensor) -> Callable[[], Map]:
    """Under `torch.func` it is taken now, while the transform's tensors live; otherwise later."""
    if beyond_plain_autograd():
        product = torch.func.vjp(update, point)[1]
        return lambda: lambda v: product(v)[0]

    def linearised() -> Map:
        with torch.enable_grad():
            response = update(probe := point.clone().requires_grad_())
        return lambda v: torch.autograd.grad(response, probe, v, retain_graph=True)[0]

    return linearised


class _Amplified(torch.autograd.Function):
    """(I - J)^-1 times a move whose value is zero."""

    generate_vmap_rule = True

    @staticmethod
    def forward(move: Tensor, linearised: Callable[[], Map]) -> Tensor:
        return move.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.linearised = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        transposed = ctx.linearised()
        with torch.no_grad():
            return bicgstab(lambda v: v - transposed(v), gradient), None

    @staticmethod
    def jvp(ctx: Any, *_: Any) -> Tensor:
        raise RuntimeError("a fixed point has no forward-mode derivative; unroll it, with tol=0")
