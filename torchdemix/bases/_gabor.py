import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_shape
from torchdemix._core.tensors import as_real
from torchdemix.bases._base import Basis, has_channels
from torchdemix.bases._frames import cut, frame_count, overlap_add, require_real, tight_window


class Gabor(Basis):
    """A tight short-time Fourier frame for real 1-D signals.

    The coefficients are complex, of shape `(frames, window // 2 + 1)`.

    Args:
        shape: Length of the signal, or `(channels, length)`.
        window: Samples per window: long for tones, short for clicks.
        overlap: How many windows cover each sample.

    Examples:
        >>> bases.Gabor(4096, window=256).adjoint(torch.rand(4096)).shape
        torch.Size([67, 129])
    """

    complex_in = True
    _takes_complex = True

    @built_on_cpu
    def __init__(self, shape: ShapeLike, window: int = 256, overlap: int = 4) -> None:
        shape, taper = as_shape(shape), tight_window(window, overlap)
        channels = has_channels(shape, len(shape) == 2)
        if len(shape) != 1 + channels:
            raise ValueError(f"Gabor takes 1-D signals, got shape {shape}; use LocalDCT in 2-D")
        super().__init__(
            shape, (frame_count(shape[-1], window, overlap), window // 2 + 1), channels
        )
        self._neighbourhood = (5, 1)
        self.window, self.overlap = window, overlap
        self.taper = Constant(taper)
        # A bin that also stands for its negative frequency carries twice the energy.
        paired = 2 * torch.arange(window // 2 + 1) % window != 0
        self.weights = Constant((1 + paired.double()).sqrt())
        # The others must be real: what cuFFT makes of their imaginary parts is undefined.
        self.unweights = Constant(
            torch.stack([torch.ones_like(paired), paired], 1)
            / self.weights.wide[:, None]
            / window**0.5
        )

    def _adjoint(self, y: Tensor) -> Tensor:
        require_real(y, "Gabor")
        frames = cut(y, self.window, self.overlap) * self.taper.like(y)
        return torch.fft.rfft(frames) * (self.weights.like(y) / self.window**0.5)

    def _forward(self, x: Tensor) -> Tensor:
        spectra = torch.view_as_complex(as_real(x + 0j).contiguous() * self.unweights.like(x))
        frames = torch.fft.irfft(spectra, self.window, norm="forward") * self.taper.like(x)
        return overlap_add(frames, self.shape[-1], self.overlap)
