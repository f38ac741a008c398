"""Linear operators of other libraries, known by their methods so that none is imported."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.autograd import OpaqueLinear
from torchdemix._core.constants import device_of
from torchdemix._core.shapes import Shape, ShapeLike, as_shape
from torchdemix._core.subclassing import is_built_in
from torchdemix._core.tensors import as_tensor, cast
from torchdemix.operators._base import LinearOperator, Transform


def is_foreign(op: Any) -> bool:
    return hasattr(op, "rmatvec") or hasattr(op, "A_adjoint")


def is_opaque(op: torch.nn.Module) -> bool:
    """Whether any of its code is not ours."""
    linear = (m for m in op.modules() if isinstance(m, LinearOperator))
    return any(isinstance(m, _FromNumPy | _FromDeepinv) or not is_built_in(type(m)) for m in linear)


def wrap(op: Any, shape: ShapeLike | None = None) -> LinearOperator:
    """A SciPy `LinearOperator`, a PyLops operator or deepinv's linear physics, with gradients.

    The first two compute in NumPy, one signal at a time, so tensors on a GPU make a round trip.

    Args:
        op: The operator. deepinv's noise and sensor models are left out.
        shape: Shape of the signal. By default PyLops' `dims`, deepinv's `img_size`, or a vector.

    Examples:
        >>> import pylops
        >>> derivative = operators.wrap(pylops.FirstDerivative(5, kind="forward"))
        >>> derivative(torch.arange(5.0) ** 2)
        tensor([1., 3., 5., 7., 0.])
    """
    if isinstance(op, LinearOperator):
        return op
    if not is_foreign(op):
        raise TypeError(
            "expected a SciPy LinearOperator, a PyLops operator or deepinv's linear physics, got "
            f"{type(op).__name__}; matrices go in operators.Matrix"
        )
    return _FromNumPy(op, shape) if hasattr(op, "rmatvec") else _FromDeepinv(op, shape)


class _FromNumPy(Transform):
    def __init__(self, op: Any, shape: ShapeLike | None) -> None:
        rows, columns = op.shape
        super().__init__(shape or getattr(op, "dims", columns), getattr(op, "dimsd", rows))
        if math.prod(self.shape) != columns:
            raise ValueError(f"the operator takes {columns} entries, but the shape is {self.shape}")
        self.op = op
        ones = torch.ones(columns, dtype=torch.float64, device="cpu").numpy()
        self.complex_out = self._takes_complex = op.matvec(ones).dtype.kind == "c"
        # PyLops' real FFT gives complex values, but is linear over real signals only.
        self.complex_in = self.complex_out and getattr(op, "clinear", True)

    def _maps(self) -> tuple[Callable, Callable]:
        return partial(self._each, self.op.matvec), partial(self._each, self.op.rmatvec)

    def _each(self, fn: Callable, rows: Tensor) -> Tensor:
        given = rows.to(rows.dtype.to_complex()) if self.complex_in else rows
        results = [as_tensor(fn(row)).flatten() for row in given.numpy(force=True).copy()]
        return cast(torch.stack(results), rows).to(rows.device)

    def _forward(self, x: Tensor) -> Tensor:
        return OpaqueLinear.apply(x.flatten(1), *self._maps())

    def _adjoint(self, y: Tensor) -> Tensor:
        return OpaqueLinear.apply(y.flatten(1), *reversed(self._maps()))


class _FromDeepinv(Transform):
    def __init__(self, physics: Any, shape: ShapeLike | None) -> None:
        own = getattr(physics, "img_size", None) or getattr(physics, "tensor_size", None)
        if shape is None and own is None:
            raise ValueError(
                f"{type(physics).__name__} does not know its pictures' size; give it as "
                "wrap(physics, (channels, height, width))"
            )
        shape = as_shape(shape or own)  # type: ignore[arg-type]
        inner: Shape = (1,) * (3 - len(shape)) + shape if own is None else as_shape(own)
        inner = inner if math.prod(inner) == math.prod(shape) else shape
        super().__init__(shape)
        self.physics, self._inner = physics, inner
        with torch.no_grad():
            response = physics.A(self._as_physics(torch.ones(1, *inner, device=device_of(physics))))
        self._out_shape, self.complex_out = tuple(response.shape[1:]), response.is_complex()
        self.complex_in = self._takes_complex = self.complex_out

    def _as_physics(self, x: Tensor) -> Tensor:
        """In the precision of the physics' own tensors, which it does not convert."""
        tensors = (*self.physics.parameters(), *self.physics.buffers())
        sized = (t for t in tensors if t.ndim and (t.is_floating_point() or t.is_complex()))
        return cast(x, next(sized, x))

    def _forward(self, x: Tensor) -> Tensor:
        return cast(self.physics.A(self._as_physics(x).reshape(-1, *self._inner)), x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return cast(self.physics.A_adjoint(self._as_physics(y)), y)
