"""Smooth, strictly monotone links."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchdemix.links._base import Link, on_parts


class Identity(Link):
    """$g(u) = u$."""

    _power = 1

    def forward(self, u: Tensor) -> Tensor:
        return u

    def derivative(self, u: Tensor) -> Tensor:
        return torch.ones_like(u)

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        return u**2 / 2

    def inverse(self, y: Tensor) -> Tensor:
        return y

    def _chain(self, u: Tensor, cotangent: Tensor) -> Tensor:
        return cotangent


class LinearPlusSine(Link):
    r"""$g(u) = 2 u + \sin u$, whose slope stays between 1 and 3."""

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return torch.add(u.sin(), u, alpha=2)

    @on_parts
    def derivative(self, u: Tensor) -> Tensor:
        return 2 + u.cos()

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        return u**2 - u.cos()

    @on_parts
    def inverse(self, y: Tensor) -> Tensor:
        u = y / 2
        for _ in range(5 if y.dtype == torch.float64 else 3):
            u = u.addcdiv(y - self.forward(u), self.derivative(u))
        return u


class Sigmoid(Link):
    """$g(u) = 1 / (1 + e^{-u})$."""

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return u.sigmoid()

    @on_parts
    def derivative(self, u: Tensor) -> Tensor:
        return u.sigmoid() * (-u).sigmoid()

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        return softplus(u, threshold=40)

    @on_parts
    def inverse(self, y: Tensor) -> Tensor:
        return y.logit(torch.finfo(y.dtype).eps)


class Tanh(Link):
    r"""$g(u) = \tanh u$.

    Examples:
        >>> links.Tanh()(torch.tensor([-2.0, 0.3, 2.0]))
        tensor([-0.9640,  0.2913,  0.9640])
    """

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return u.tanh()

    @on_parts
    def derivative(self, u: Tensor) -> Tensor:
        return 1 - u.tanh() ** 2

    @on_parts
    def antiderivative(self, u: Tensor) -> Tensor:
        return torch.logaddexp(u, -u)

    @on_parts
    def inverse(self, y: Tensor) -> Tensor:
        edge = 1 - torch.finfo(y.dtype).eps
        return y.clamp(-edge, edge).atanh()


class Exp(Link):
    """$g(u) = e^u$."""

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return u.exp()

    def derivative(self, u: Tensor) -> Tensor:
        return self.forward(u)

    def antiderivative(self, u: Tensor) -> Tensor:
        return self.forward(u)

    @on_parts
    def inverse(self, y: Tensor) -> Tensor:
        return y.clamp(min=torch.finfo(y.dtype).eps).log()


class Function(Link):
    """Any torch function, applied entry by entry.

    Whether it rises, falls or does both is read from its values on [-10, 10].

    Examples:
        >>> links.Function(torch.asinh)(torch.tensor([-2.0, 0.3, 2.0]))
        tensor([-1.4436,  0.2957,  1.4436])
    """

    _holds_users_code = True

    def __init__(self, fn: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        if not callable(fn):
            raise TypeError(f"Function needs a function of a tensor, got {fn!r}")
        self.fn = fn
        self._survey()

    @on_parts
    def forward(self, u: Tensor) -> Tensor:
        return self.fn(u)
