import math

import torch
from torch import Tensor
from torch.fft import fft, ifft

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_shape
from torchdemix.operators._base import Transform


class Harmonics(Transform):
    """The cosines and sines of any period along the last axis, at about unit norm. They are summed
    by one convolution: Rabiner, Schafer and Rader, "The chirp z-transform algorithm".
    """

    @built_on_cpu
    def __init__(self, shape: ShapeLike, period: float) -> None:
        *rows, length = shape = as_shape(shape)
        if not 2 <= period <= length:
            raise ValueError(
                f"period must be from 2 samples to the series' length of {length}, got {period}"
            )
        count = int(period // 2)
        super().__init__((*rows, count, 2), shape)
        size = 2 ** math.ceil(math.log2(length + count))
        lags = torch.arange(size, dtype=torch.float64)
        lags = torch.where(lags < length, lags, lags - size)
        chirp = (1j * math.pi * (lags**2 / period % 2)).exp()
        self.chirp = Constant(torch.view_as_real(chirp[:length] * (2 / length) ** 0.25))
        self.response = Constant(torch.view_as_real(fft(chirp.conj())))

    def _tables(self, like: Tensor) -> list[Tensor]:
        return [torch.view_as_complex(table.like(like)) for table in (self.chirp, self.response)]

    def _forward(self, x: Tensor) -> Tensor:
        chirp, response = self._tables(x)
        weights = torch.nn.functional.pad(torch.complex(x[..., 0], -x[..., 1]), (1, 0))
        spectrum = fft(weights * chirp[: weights.shape[-1]], len(response))
        return (ifft(spectrum * response)[..., : len(chirp)] * chirp).real

    def _adjoint(self, y: Tensor) -> Tensor:
        (chirp, response), kept = self._tables(y), slice(1, self.in_shape[-2] + 1)
        spectrum = fft(y * chirp.conj(), len(response))
        weights = ifft(spectrum * response.conj())[..., kept] * chirp[kept].conj()
        return torch.stack([weights.real, -weights.imag], -1)
