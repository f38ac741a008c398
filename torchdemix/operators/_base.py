"""What every operator is, and how linear ones compose."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import Map, pull_back, with_adjoint_as_gradient
from torchdemix._core.constants import device_of
from torchdemix._core.precision import autocasts, no_autocast
from torchdemix._core.random import generator
from torchdemix._core.shapes import Shape, ShapeLike, as_shape, leading_shape
from torchdemix._core.subclassing import forget_inherited, is_built_in, overridden
from torchdemix._core.tensors import inner, norm, placed
from torchdemix.operators._spectrum import Spectrum

REAL_TYPES = (torch.float32, torch.float64)
WORKING_TYPES = (*REAL_TYPES, torch.complex64, torch.complex128)


class Atoms(NamedTuple):
    """A few columns of a linear map, other ones for each sample."""

    combine: Map  # from their weights, `(batch, k)`
    correlate: Map  # the adjoint


class Operator(nn.Module):
    """A map from `(..., *in_shape)` to `(..., *out_shape)`. A subclass writes `forward`.

    Args:
        in_shape: Shape of one input.
        out_shape: Shape of one output. Left out, it is found by one call of `forward`.

    Attributes:
        complex_in: Whether inputs are complex even when the data are real.
        complex_out: Whether real inputs give complex outputs.
    """

    complex_in = False
    complex_out = False
    _samples: int | None = None  # the size of the batch, if each sample has its own operator

    def __init__(self, in_shape: ShapeLike, out_shape: ShapeLike | None = None) -> None:
        super().__init__()
        self.in_shape = as_shape(in_shape)
        self._out_shape = None if out_shape is None else as_shape(out_shape)

    @property
    def out_shape(self) -> Shape:
        if self._out_shape is None:
            self._out_shape = tuple(self._probe().shape[1:])
            if not self._out_shape:
                raise ValueError("an operator must return a vector per signal, got a scalar")
        return self._out_shape

    def _by_sample(self, x: Tensor) -> Tensor:
        """A batch as `(any, samples, ...)`."""
        if x.shape[0] % (self._samples or 1):
            raise ValueError(
                f"the {type(self).__name__} holds a matrix or kernel for each of {self._samples} "
                f"samples, but the batch has {x.shape[0]}"
            )
        return x.unflatten(0, (-1, self._samples or 1))

    def _refresh(self) -> None:
        """Bring what it declares up to date with its tensors. It may read them."""

    def _probe(self) -> Tensor:
        x = torch.ones(1, *self.in_shape, dtype=torch.float32, device=device_of(self))
        x = x + 0j if self.complex_in else x
        with torch.no_grad():
            try:
                return self(x)
            except RuntimeError:  # the operator may hold float64 tensors
                return self(x.to(torch.promote_types(x.dtype, torch.float64)))

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self._out_shape or '?'}"


class LinearOperator(Operator):
    """A linear map. A subclass writes `forward`, for any leading dimensions.

    Autograd supplies `adjoint`; override it to save the extra forward pass.
    `a @ b` applies `b`, then `a`.

    Attributes:
        mixing: True if it is i.i.d.-like, so that each measurement depends on the whole signal,
            which `AMP` needs; False if not; None if unknown.
        orthonormal_rows: True if $A A^H = I$, as for a subsampled transform or a tight frame.
            Solvers then invert it in closed form.
    """

    mixing: bool | None = None
    orthonormal_rows = False
    _unit_rows = False  # A A^H = I in expectation

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if "forward" in vars(cls) and not is_built_in(cls):
            forget_inherited(
                cls, LinearOperator, ("adjoint", "orthonormal_rows", "_spectrum", "_gram")
            )

    def adjoint(self, y: Tensor) -> Tensor:
        """The conjugate transpose, from `(..., *out_shape)` to `(..., *in_shape)`."""
        zeros = y.new_zeros(leading_shape(y, self.out_shape, "y") + self.in_shape)
        if self.complex_in and not y.is_complex():
            zeros = zeros + 0j
        return pull_back(self, zeros, y)

    @property
    def _tight(self) -> bool:
        return self.orthonormal_rows or (self._unit_rows and not overridden(self, "forward"))

    @property
    def _orthonormal(self) -> bool:
        return self.orthonormal_rows and self.in_shape == self.out_shape

    def _spectrum(self, like: Tensor) -> Spectrum | None:
        return None

    def _gram(self, like: Tensor) -> Map:
        """A A^H, for tensors of the type of `like`, and for as long as nothing changes."""
        return self._there_and_back

    def _there_and_back(self, y: Tensor) -> Tensor:
        return self(self.adjoint(y))

    def _atoms(self, places: Tensor, like: Tensor) -> Atoms:
        """The columns at flat `places`, `(batch, k)`, for real tensors of the type of `like`."""
        return Atoms(
            lambda weights: self(placed(weights, places, self.in_shape)),
            lambda y: self.adjoint(y).flatten(1).gather(1, places),
        )

    def __matmul__(self, other: "LinearOperator") -> "LinearOperator":
        return Composition(self, other) if isinstance(other, LinearOperator) else NotImplemented


class Transform(LinearOperator):
    """A built-in linear map, whose `_forward` and `_adjoint` see one non-empty batch dimension.

    Unless `_takes_complex`, they also see real tensors only.
    """

    _takes_complex = False
    _channel_axes = 0  # in front of both shapes; they join the batch
    _gradient_by_adjoint = False  # only for real maps with nothing to learn

    @property
    def shape(self) -> Shape:
        """Shape of one signal."""
        return self.in_shape

    def _forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def forward(self, x: Tensor) -> Tensor:
        return self._batched(self._forward, self._adjoint, x, self.in_shape, self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._batched(self._adjoint, self._forward, y, self.out_shape, self.in_shape)

    def _batched(self, apply: Map, adjoint: Map, x: Tensor, source: Shape, target: Shape) -> Tensor:
        # The solvers' own calls, which are most, need none of the conversions below.
        ready = x.dtype in REAL_TYPES and x.shape[1:] == source and not self._channel_axes
        if ready and x.numel() and not autocasts(x):
            shortcut = self._gradient_by_adjoint and x.requires_grad
            result = with_adjoint_as_gradient(x, apply, adjoint) if shortcut else apply(x)
            return result if result.shape[1:] == target else result.reshape(-1, *target)
        leading = leading_shape(x, source, "the input")
        if x.dtype not in WORKING_TYPES:
            x = x.to(torch.promote_types(x.dtype, torch.float32))
        if x.numel() == 0:  # FFT libraries reject empty batches
            return x.new_zeros(leading + target)
        source = source[self._channel_axes :]
        batch = x if x.ndim == len(source) + 1 else x.reshape(-1, *source)
        with no_autocast(x):
            if x.is_complex() and not self._takes_complex:
                result = torch.complex(apply(batch.real), apply(batch.imag))
            else:
                result = apply(batch)
        return result if result.shape == leading + target else result.reshape(leading + target)


class Composition(LinearOperator):
    """`outer @ inner`."""

    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        if outer.in_shape != inner.out_shape:
            raise ValueError(
                f"cannot compose: the right operator gives shape {inner.out_shape}, "
                f"the left one expects {outer.in_shape}"
            )
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner
        self.complex_in = inner.complex_in or (outer.complex_in and not inner.complex_out)
        self.complex_out = outer.complex_out or (inner.complex_out and not outer.complex_in)
        self.orthonormal_rows = outer.orthonormal_rows and inner.orthonormal_rows
        self._unit_rows = outer._tight and inner._tight
        self._samples = outer._samples or inner._samples
        self.mixing = True if outer.mixing and inner._orthonormal else None

    def _refresh(self) -> None:
        mixed = self.outer.mixing
        self.outer._refresh()
        self.inner._refresh()
        self._unit_rows = self.outer._tight and self.inner._tight
        if mixed and not self.outer.mixing:
            self.mixing = None

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _spectrum(self, like: Tensor) -> Spectrum | None:
        return self.outer._spectrum(like) if self.inner.orthonormal_rows else None


def columns(operator: Operator, indices: Tensor, like: Tensor) -> Tensor:
    """The operator's response to a unit impulse at each flat index; zero for one past the end."""
    impulses = torch.arange(math.prod(operator.in_shape), device=like.device) == indices[..., None]
    return operator(impulses.to(like.dtype).unflatten(-1, operator.in_shape))


def dot_test(
    operator: LinearOperator, *, dtype: torch.dtype = torch.float64, seed: int = 0
) -> bool:
    r"""Check that $\langle A x, y \rangle = \langle x, A^H y \rangle$ on random vectors.

    Returns:
        True. A wrong adjoint raises `AssertionError` with the size of the mismatch.

    Examples:
        >>> operators.dot_test(operators.Gaussian(64, m=20) @ bases.DCT(64))
        True
    """
    source = generator(seed, "dot test")

    def draw(shape: Shape, is_complex: bool) -> Tensor:
        kind = dtype.to_complex() if is_complex else dtype
        return torch.randn(
            operator._samples or 4, *shape, dtype=kind, generator=source, device="cpu"
        ).to(device_of(operator))

    x = draw(operator.in_shape, operator.complex_in)
    try:
        image = operator(x)
    except RuntimeError:
        if dtype != torch.float64:
            raise
        return dot_test(operator, dtype=torch.float32, seed=seed)  # it holds float32 tensors
    y = draw(operator.out_shape, image.is_complex())
    gap = (inner(image, y) - inner(x, operator.adjoint(y))).abs().max()
    scale = norm(image).max() * norm(y).max() / y[0].numel() ** 0.5
    if not gap <= torch.finfo(dtype).eps ** 0.5 * scale:
        raise AssertionError(
            f"{type(operator).__name__}.adjoint is not the adjoint: <Ax, y> and <x, A^H y> "
            f"differ by {float(gap / scale):.2g} of their size"
        )
    return True
