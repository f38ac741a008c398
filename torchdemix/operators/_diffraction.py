import math

import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.random import generator
from torchdemix._core.shapes import ShapeLike, as_count, as_shape
from torchdemix.operators._base import Transform


class CodedDiffraction(Transform):
    r"""The unitary DFT $F$, after each of several masks $d_l$ of uniformly random phase.

    $$
    y_l = F(d_l \odot x)
    $$

    After Candès, Li and Soltanolkotabi, "Phase retrieval from coded diffraction patterns". The
    output is `(masks, *shape)`, and $A^H A = L I$ for $L$ masks. Axes before the last two are
    channels.

    Args:
        shape: Shape of the signal.
        masks: Number of patterns.
        seed: Seed of the masks.

    Examples:
        >>> operator = operators.CodedDiffraction((32, 32), masks=4)
        >>> operator(torch.rand(32, 32)).shape
        torch.Size([4, 32, 32])
    """

    complex_in = complex_out = True
    mixing = True
    _takes_complex = True

    @built_on_cpu
    def __init__(self, shape: ShapeLike, masks: int = 4, seed: int = 0) -> None:
        super().__init__(shape, (as_count("masks", masks), *as_shape(shape)))
        self.masks, self.seed, self._axes = masks, seed, (-2, -1)[-len(self.shape) :]
        size = (masks, *[1] * len(self.shape[:-2]), *self.shape[-2:])
        turns = torch.rand(size, dtype=torch.float64, generator=generator(seed, "diffraction"))
        self.codes = Constant(torch.view_as_real((2j * math.pi * turns).exp()), persistent=True)

    def _forward(self, x: Tensor) -> Tensor:
        coded = x[:, None] * torch.view_as_complex(self.codes.like(x))
        return torch.fft.fftn(coded, dim=self._axes, norm="ortho")

    def _adjoint(self, y: Tensor) -> Tensor:
        coded = torch.fft.ifftn(y, dim=self._axes, norm="ortho")
        return (coded * torch.view_as_complex(self.codes.like(y)).conj()).sum(1)
