"""Nonlinear operators given by a function, and the quasi-linear kind."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchdemix._core.shapes import Shape, ShapeLike, leading_shape
from torchdemix._core.tensors import as_float, cast
from torchdemix.operators._base import Operator
from torchdemix.operators._dense import Gaussian, multiply


def per_signal(fn: Callable[[Tensor], Tensor], x: Tensor, shape: Shape) -> Tensor:
    """Apply a function of one signal over the leading dimensions."""
    leading = leading_shape(x, shape, "the input")
    values = torch.vmap(fn)(x.reshape(math.prod(leading), *shape))
    return values.reshape(leading + values.shape[1:])


class Nonlinear(Operator):
    """Any differentiable torch function. Autograd supplies its Jacobian.

    $$
    y = f(x)
    $$

    Args:
        fn: Maps one signal to its measurements. `torch.vmap` batches it.
        in_shape: Shape of the signal.
        complex_in: Whether the signal is complex.

    Examples:
        >>> operators.Nonlinear(lambda x: x[1:] * x[:-1], 3)(torch.tensor([1.0, 2.0, 3.0]))
        tensor([2., 6.])
    """

    def __init__(
        self, fn: Callable[[Tensor], Tensor], in_shape: ShapeLike, complex_in: bool = False
    ) -> None:
        super().__init__(in_shape)
        self.fn, self.complex_in = fn, complex_in

    def forward(self, x: Tensor) -> Tensor:
        return per_signal(self.fn, x, self.in_shape)


class Factored(Operator):
    """An operator of the form F(x) x, as in Ehler, Fornasier and Sigl,
    "Quasi-linear compressed sensing".
    """

    def matrix(self, x: Tensor) -> Tensor:
        """F(x), of shape `(..., m, n)`."""
        raise NotImplementedError

    def _vector(self, x: Tensor) -> Tensor:
        return x.flatten(len(leading_shape(x, self.in_shape, "the input")))

    def forward(self, x: Tensor) -> Tensor:
        return multiply(self._vector(x)[..., None, :], self.matrix(x).mT)[..., 0, :]

    def _frozen_adjoint(self, x: Tensor, y: Tensor) -> Tensor:
        return multiply(y[..., None, :], self.matrix(x).conj()).reshape(x.shape)


class QuasiLinear(Factored):
    """A matrix that depends on the signal: `matrix_fn` maps one signal to $F(x)$, of `(m, n)`.

    $$
    y = F(x) x
    $$

    Examples:
        >>> operators.QuasiLinear(torch.diag, 2)(torch.tensor([2.0, 3.0]))
        tensor([4., 9.])
    """

    def __init__(
        self, matrix_fn: Callable[[Tensor], Tensor], in_shape: ShapeLike, complex_in: bool = False
    ) -> None:
        super().__init__(in_shape)
        self.matrix_fn, self.complex_in = matrix_fn, complex_in

    def matrix(self, x: Tensor) -> Tensor:
        return per_signal(self.matrix_fn, x, self.in_shape)


class LipschitzPerturbation(Factored):
    r"""A perturbed Gaussian matrix: equation (3.5) of Ehler, Fornasier and Sigl.

    $$
    y = F(x) x, \quad F(x) = A_1 + \epsilon f(\|x - x_0\|) A_2
    $$

    $A_1$ is `Gaussian(shape, m, seed)` and $A_2$ the first m rows of the identity, as in their
    Figure 6. They leave $f$ open: here $f(t) = t^2 / (1 + t^2)$, which is bounded and Lipschitz.
    The centre $x_0$ is 0 unless given.
    """

    centre: Tensor

    def __init__(
        self,
        shape: ShapeLike,
        m: int,
        seed: int = 0,
        epsilon: float = 1.0,
        centre: Tensor | None = None,
    ) -> None:
        super().__init__(shape, m)
        self.shape, self.m, self.seed, self.epsilon = self.in_shape, m, seed, epsilon
        self.linear = Gaussian(shape, m, seed)
        centre = torch.zeros(self.shape) if centre is None else as_float(centre)
        self.register_buffer("centre", centre.reshape(self.shape))
        if centre.device.type != "cpu":
            self.to(centre.device)

    def matrix(self, x: Tensor) -> Tensor:
        offset = self._vector(x - cast(self.centre, x))
        distance = offset.abs().square().sum(-1)[..., None, None]
        linear = cast(self.linear.matrix, x)
        identity = torch.eye(*linear.shape, dtype=linear.dtype, device=x.device)
        return linear + self.epsilon * distance / (1 + distance) * identity
