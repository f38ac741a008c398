from typing import Any

import torch
from torch import Tensor

from torchdemix._core.atomic import PathLike
from torchdemix._core.shapes import ShapeLike, leading_shape
from torchdemix._core.tensors import as_float
from torchdemix._weights.photo import PhotoNetwork
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import Prior, as_threshold
from torchdemix.priors._flips import turned, unturned

PIXELS_AT_ONCE = 2**18  # small pictures share a pass of the network up to this many
PHASE_CYCLES = 8.0  # across the picture: the width of the band that holds its phase


class Photo(Prior):
    """Natural pictures, as a shipped denoising network knows them. It needs no download.

    Pictures may have any size, units and offset. Without `phase` they stay real under complex
    measurements.

    Args:
        shape: `(height, width)`, or colour as `(3, height, width)` or `(height, width, 3)`. Any
            other number of channels in front counts as so many grey pictures.
        weights: A network or checkpoint from `torchdemix fit`, in place of the shipped one.
        learnable: Let gradients reach the network's weights.
        nonnegative: No pixel is below zero, as of light or attenuation.
        phase: The picture is complex, with a phase that varies slowly, as in MRI.

    Examples:
        >>> clean = torch.linspace(0, 1, 32).expand(32, 32)
        >>> noisy = clean + 0.1 * torch.randn(32, 32)
        >>> denoised = priors.Photo((32, 32)).denoise(noisy, 0.1)
        >>> metrics.psnr(noisy, clean).round(), metrics.psnr(denoised, clean).round()
        (tensor(20.), tensor(39.))
    """

    real = True
    traits = ("spatial", "expensive", "stochastic")
    weights = None  # once read they are in the state, so a saved solver needs no other file
    _scalable = False
    _threshold_per_sigma = 1.0

    def __init__(
        self,
        shape: ShapeLike,
        weights: PathLike | None = None,
        learnable: bool = False,
        nonnegative: bool = False,
        phase: bool = False,
    ) -> None:
        super().__init__(Identity(shape))
        if len(self.shape) not in (2, 3):
            raise ValueError(
                f"Photo takes (height, width) or (channels, height, width), got {self.shape}"
            )
        if nonnegative and phase:
            raise ValueError("a complex picture cannot be nonnegative: give Photo one or the other")
        self.learnable, self.nonnegative = learnable, nonnegative
        self.phase, self.real = phase, not phase
        self.network = PhotoNetwork.load(weights).requires_grad_(learnable)
        self._colours_last = self.shape[2:] == (3,) and self.shape[0] != 3
        self._colour = len(self.shape) == 3 and 3 in (self.shape[0], self.shape[2])

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        return self._denoise_turned(as_float(noisy), sigma, 0)

    def _denoise_from(
        self, noisy: Tensor, sigma: Tensor, memory: Any, layer: int
    ) -> tuple[Tensor, Any]:
        return self._denoise_turned(noisy, sigma, layer), memory

    def _denoise_turned(self, noisy: Tensor, sigma: Tensor | float, turn: int) -> Tensor:
        """Each turn flips the picture another way, so the network's errors do not pile up."""
        leading_shape(noisy, self.shape, "the picture")
        if not noisy.numel():
            return noisy if self.phase else noisy.real
        if not (self.phase and noisy.is_complex()):
            return self._signed(self._denoise_real(noisy.real, sigma, turn))
        phase = _smooth_phase(noisy.detach(), (-3, -2) if self._colours_last else (-2, -1))
        level = noisy * phase.conj()
        clean = self._denoise_real(torch.stack([level.real, level.imag]), sigma, turn)
        return torch.complex(*clean) * phase

    def _signed(self, c: Tensor) -> Tensor:
        return c.relu() if self.nonnegative else c

    def _denoise_real(self, x: Tensor, sigma: Tensor | float, turn: int) -> Tensor:
        pair = torch.stack(torch.broadcast_tensors(x, as_threshold(sigma, x).to(x.dtype)))
        pair = pair.movedim(-1, -3) if self._colours_last else pair
        upright = pair.shape[1:]
        pair = pair.reshape(2, -1, 3 if self._colour else 1, *pair.shape[-2:])
        clean = self._through_network(*turned(pair, turn).to(self.network.head.weight.dtype))
        clean = unturned(clean, turn).reshape(upright).to(x.dtype)
        return clean.movedim(-3, -1) if self._colours_last else clean

    def _through_network(self, pictures: Tensor, sigma: Tensor) -> Tensor:
        sigma = sigma.mean(1, keepdim=True)
        if torch.compiler.is_compiling():
            return self.network(pictures, sigma)
        count = max(1, PIXELS_AT_ONCE // pictures.shape[2:].numel())
        return torch.cat(list(map(self.network, pictures.split(count), sigma.split(count))))


def _smooth_phase(x: Tensor, axes: tuple[int, int]) -> Tensor:
    spectrum = torch.fft.fftn(x, dim=axes)
    for axis in axes:
        size = x.shape[axis]
        cycles = torch.fft.fftfreq(size, 1 / size, dtype=x.real.dtype, device=x.device)
        spectrum = spectrum * (-((cycles / PHASE_CYCLES) ** 2) / 2).exp().view(
            -1, *[1] * (-axis - 1)
        )
    return (1j * torch.fft.ifftn(spectrum, dim=axes).angle()).exp()
