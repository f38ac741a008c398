from functools import partial
from typing import Literal, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.autograd import Map
from torchdemix._core.shapes import Shape, ShapeLike
from torchdemix._core.tensors import as_float, cast, energy
from torchdemix.operators._base import Transform
from torchdemix.operators._dense import hold
from torchdemix.operators._spectrum import Spectrum

Boundary = Literal["circular", "zero", "reflect"]


class Convolution(Transform):
    r"""A blur as an operator, and shifted copies of a shape as a basis.

    $$
    y_i = \sum_j h_j x_{i - j}
    $$

    $h$ is the kernel, with $j$ counted from its centre.

    Args:
        shape: Shape of the signal.
        kernel: Real, no larger than the signal, with its centre at index `size // 2`. With fewer
            axes than the signal it acts on the last ones, alike in every channel. With one axis
            more than the signal, each sample of a batch of that size has its own.
        learnable: Make the kernel a parameter.
        boundary: What lies beyond the edges: the opposite side, zeros, or the mirror image about
            the last sample, as `torch.nn.functional.pad` reflects (SciPy's "mirror").

    Examples:
        >>> blur = operators.Convolution(5, torch.tensor([1.0, 2.0, 3.0]))
        >>> blur(torch.eye(5)[2]).round().int()
        tensor([0, 1, 2, 3, 0], dtype=torch.int32)
    """

    kernel: Tensor
    mixing = False

    def __init__(
        self,
        shape: ShapeLike,
        kernel: Tensor,
        learnable: bool = False,
        boundary: Boundary = "circular",
    ) -> None:
        super().__init__(shape, shape)
        kernel = as_float(kernel)
        self._samples = len(kernel) if kernel.ndim == len(self.shape) + 1 else None
        own = kernel.shape[self._samples is not None :]
        sizes = self.shape[-len(own) :]
        fits = all(0 < size <= limit for size, limit in zip(own, sizes, strict=False))
        if not 0 < len(own) <= len(self.shape) or not fits or kernel.is_complex():
            raise ValueError(
                f"expected a real kernel that fits in {self.shape}, "
                f"got {kernel.dtype} of shape {tuple(kernel.shape)}"
            )
        if boundary not in get_args(Boundary):
            raise ValueError(f"boundary must be one of {get_args(Boundary)}, got {boundary!r}")
        self.learnable, self.boundary = learnable, boundary
        self._axes = tuple(range(-len(own), 0))
        self._margins = [size // 2 * (boundary != "circular") for size in own]
        hold(self, "kernel", kernel, learnable)

    def _centred(self, sizes: Shape, like: Tensor) -> Tensor:
        return centred(cast(self.kernel, like), sizes, self._axes)

    def _filter(self, x: Tensor, transpose: bool) -> Tensor:
        response = torch.fft.rfftn(
            self._centred(tuple(x.shape[self._axes[0] :]), x), dim=self._axes
        )
        return self._through(response.conj() if transpose else response, x)

    def _forward(self, x: Tensor) -> Tensor:
        mirror = self.boundary == "reflect"
        for axis, margin in zip(self._axes, self._margins, strict=True):
            x = _extend(x, axis, margin, mirror)
        x = self._filter(x, transpose=False)
        for axis, margin in zip(self._axes, self._margins, strict=True):
            x = _fold(x, axis, margin, mirror=False)
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        for axis, margin in zip(self._axes, self._margins, strict=True):
            y = _extend(y, axis, margin, mirror=False)
        y = self._filter(y, transpose=True)
        for axis, margin in zip(self._axes, self._margins, strict=True):
            y = _fold(y, axis, margin, self.boundary == "reflect")
        return y

    def _gram(self, like: Tensor) -> Map:
        if self.boundary != "circular" or like.is_complex():
            return super()._gram(like)
        squares = energy(
            torch.fft.rfftn(self._centred(self.shape[self._axes[0] :], like), dim=self._axes)
        )
        return partial(self._through, squares)

    def _through(self, response: Tensor, x: Tensor) -> Tensor:
        spectrum = torch.fft.rfftn(x, dim=self._axes)
        spectrum = (
            (self._by_sample(spectrum) * response).flatten(0, 1)
            if self._samples
            else spectrum * response
        )
        return torch.fft.irfftn(spectrum, s=x.shape[self._axes[0] :], dim=self._axes)

    def _spectrum(self, like: Tensor) -> Spectrum | None:
        if self.boundary != "circular":
            return None
        squares = energy(torch.fft.fftn(self._centred(self.shape, like), dim=self._axes))
        rows = squares.expand(self._samples or 1, *self.shape).flatten(1)
        return Spectrum(rows, self._rotate, self._restore)

    def _rotate(self, y: Tensor) -> Tensor:
        return torch.fft.fftn(y, dim=self._axes, norm="ortho").flatten(1)

    def _restore(self, z: Tensor) -> Tensor:
        return torch.fft.ifftn(z.unflatten(1, self.shape), dim=self._axes, norm="ortho")


def centred(kernel: Tensor, sizes: Shape, axes: tuple[int, ...]) -> Tensor:
    """The kernel at these sizes along its last `axes`, with its centre at index 0."""
    margins = [side for a in reversed(axes) for side in (0, sizes[a] - kernel.shape[a])]
    return pad(kernel, margins).roll([-(kernel.shape[a] // 2) for a in axes], axes)


def _with_zeros(x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return pad(x, (0, 0) * (-axis - 1) + (before, after))


def _extend(x: Tensor, axis: int, margin: int, mirror: bool) -> Tensor:
    if not margin:
        return x
    if not mirror:
        return _with_zeros(x, axis, margin, margin)
    first, last = x.narrow(axis, 1, margin), x.narrow(axis, -margin - 1, margin)
    return torch.cat([first.flip(axis), x, last.flip(axis)], axis)


def _fold(x: Tensor, axis: int, margin: int, mirror: bool) -> Tensor:
    """The transpose of `_extend`."""
    if not margin:
        return x
    first, middle, last = x.split([margin, x.shape[axis] - 2 * margin, margin], axis)
    if not mirror:
        return middle
    rest = middle.shape[axis] - margin - 1
    first = _with_zeros(first.flip(axis), axis, 1, rest)
    last = _with_zeros(last.flip(axis), axis, rest, 1)
    return middle + first + last
