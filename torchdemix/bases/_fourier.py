import torch
from torch import Tensor

from torchdemix._core.shapes import ShapeLike, as_count, as_shape
from torchdemix.bases._base import Basis


class Fourier(Basis):
    r"""Sinusoids.

    $$
    x_j = \frac{1}{\sqrt{n}} \sum_k c_k (\cos \frac{2 \pi j k}{n} + \sin \frac{2 \pi j k}{n})
    $$

    Args:
        shape: Shape of the signal.
        real: Use Hartley's basis, cos + sin, so that real signals have real coefficients and a
            sinusoid of any phase takes two. Otherwise `adjoint` is the unitary DFT and signals
            are complex.
        oversampling: Make the grid of frequencies this many times finer along each axis, for
            tones that lie between the usual ones. The result is a tight frame.

    Examples:
        >>> bases.Fourier(100, oversampling=2).adjoint(torch.rand(100)).shape
        torch.Size([200])
    """

    def __init__(self, shape: ShapeLike, real: bool = True, oversampling: int = 1) -> None:
        factor = as_count("oversampling", oversampling)
        super().__init__(shape, [factor * size for size in as_shape(shape)])
        self.real, self.oversampling = real, factor
        self.complex_in = self.complex_out = self._takes_complex = not real

    def _forward(self, x: Tensor) -> Tensor:
        axes = tuple(range(1, x.ndim))
        whole = self._adjoint(x) if self.real else torch.fft.ifftn(x, dim=axes, norm="ortho")
        return whole[(slice(None), *map(slice, self.shape))]

    def _adjoint(self, y: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(y, self.in_shape, tuple(range(1, y.ndim)), norm="ortho")
        return spectrum.real - spectrum.imag if self.real else spectrum
