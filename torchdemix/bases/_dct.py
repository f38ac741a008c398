import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import Shape, ShapeLike
from torchdemix.bases._base import Basis

CHANNELS = 4  # axes up to this length have no frequencies to speak of


def _twiddles(n: int, like: Tensor, inverse: bool) -> Tensor:
    """For the DCT by one real FFT: Makhoul, "A fast cosine transform in one and two dimensions"."""
    index = torch.arange(n // 2 + 1, dtype=like.dtype, device=like.device)
    sizes, angles = ((1 + index.sign()) / n).sqrt(), math.pi / (2 * n) * index
    return torch.polar(1 / sizes, angles) if inverse else torch.polar(sizes, -angles)


def _analyse(x: Tensor, twiddles: Tensor) -> Tensor:
    spectrum = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * twiddles
    upper = spectrum.imag[..., 1 : (x.shape[-1] + 1) // 2]
    return torch.cat([spectrum.real, -upper.flip(-1)], -1)


def _synthesise(c: Tensor, twiddles: Tensor) -> Tensor:
    n = c.shape[-1]
    upper = pad(-c[..., n - n // 2 :].flip(-1), (1, 0))
    x, half = (
        torch.fft.irfft(torch.complex(c[..., : n // 2 + 1], upper) * twiddles, n),
        (n + 1) // 2,
    )
    return torch.stack([x[..., :half], x[..., -half:].flip(-1)], -1).flatten(-2)[..., :n]


def _along_axes(x: Tensor, twiddles: Iterable[Tensor], inverse: bool) -> Tensor:
    for each in twiddles:
        x = (_synthesise if inverse else _analyse)(x.movedim(1, -1).contiguous(), each)
    return x


class Cosines:
    """`DCT` for use within one solve. Its tables are made on the device of `like`."""

    def __init__(self, shape: Shape, like: Tensor) -> None:
        self.twiddles = [
            [_twiddles(n, like.real, inverse) for n in shape] for inverse in (False, True)
        ]

    def __call__(self, x: Tensor, inverse: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(self(x.real, inverse), self(x.imag, inverse))
        return _along_axes(x, self.twiddles[inverse], inverse)


class DCT(Basis):
    r"""Cosines along every axis: `adjoint` is SciPy's `dctn(x, type=2, norm="ortho")`.

    $$
    x_j = \sum_k w_k c_k \cos \frac{\pi k (2 j + 1)}{2 n}
    $$

    The weights are $w_0 = \sqrt{1 / n}$, and otherwise $w_k = \sqrt{2 / n}$.

    Examples:
        >>> bases.DCT(4).adjoint(torch.ones(4))
        tensor([2., 0., 0., -0.])
    """

    @built_on_cpu
    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        like = torch.zeros((), dtype=torch.float64)
        self.analysis, self.synthesis = (
            nn.ModuleList(Constant(torch.view_as_real(x)) for x in twiddles)
            for twiddles in Cosines(self.shape, like).twiddles
        )

    def _forward(self, x: Tensor) -> Tensor:
        return _along_axes(x, _complex(self.synthesis, x), inverse=True)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _along_axes(y, _complex(self.analysis, y), inverse=False)


def _complex(tables: Iterable[Any], like: Tensor) -> list[Tensor]:
    return [torch.view_as_complex(table.like(like)) for table in tables]


def cycles(shape: Shape, like: Tensor) -> Tensor:
    """The frequency of each cosine, in cycles a sample. Short axes hold channels, and have none."""
    squares = like.new_zeros(())
    for size in shape:
        frequency = torch.arange(size, device=like.device).to(like) / (2 * size)
        squares = squares[..., None] + frequency**2 * (size > CHANNELS)
    return squares.sqrt()
