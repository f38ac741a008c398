import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.constants import built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_count, as_shape
from torchdemix.bases._base import Basis, has_channels
from torchdemix.bases._filter_bank import FilterBank
from torchdemix.bases._frames import require_real
from torchdemix.bases._kingsbury import dual_tree_filters

HALF = 0.5**0.5


class DualTreeWavelet(Basis):
    """Kingsbury's dual-tree complex wavelets for real pictures: six directions, little aliasing.

    The coefficients are one complex vector: each level's six bands, finest first, then the
    lowpass picture. The frame is nearly tight. Synthesis is the exact transpose of the
    analysis, which the usual inverse transform is not. A third axis in front holds channels.

    Examples:
        >>> bases.DualTreeWavelet((64, 64), levels=2).adjoint(torch.rand(64, 64)).shape
        torch.Size([8704])
    """

    complex_in = True
    orthonormal_rows = False
    _takes_complex = True

    @built_on_cpu
    def __init__(self, shape: ShapeLike, levels: int = 4) -> None:
        shape, levels = as_shape(shape), as_count("levels", levels)
        channels = has_channels(shape, len(shape) == 3)
        if len(shape) != 2 + channels:
            raise ValueError(f"DualTreeWavelet takes pictures, got shape {shape}; use Gabor in 1-D")
        height, width = (math.ceil(size / 2**levels) * 2**levels for size in shape[-2:])
        bands = [(6, height >> level, width >> level) for level in range(1, levels + 1)]
        bands.append((height >> (levels - 1), width >> (levels - 1)))  # type: ignore[arg-type]
        super().__init__(shape, sum(map(math.prod, bands)), channels)
        self.levels, self._bands = levels, bands
        self._margins = (0, width - shape[-1], 0, height - shape[-2])
        low, high, low_a, high_a, low_b, high_b = dual_tree_filters()
        margin = (len(high) - len(low)) // 2
        self.first = FilterBank(
            torch.stack([pad(low, (margin, margin)), high]), 1, len(high) // 2, False
        )
        # Later levels run one tree on the even samples and the other on the odd ones.
        trees = torch.zeros(4, len(low_a), 2, dtype=low.dtype)
        trees[0, :, 0], trees[3, :, 0] = low_b, high_b
        trees[2, :, 1], trees[1, :, 1] = low_a, high_a
        self.later = FilterBank(trees.flatten(1), 4, len(low_a) - 2, False)

    def _adjoint(self, y: Tensor) -> Tensor:
        require_real(y, "DualTreeWavelet")
        low, bands = pad(y, self._margins), []
        for level in range(self.levels):
            bank = self.later if level else self.first
            quarters = _split(bank, _split(bank, low).mT).mT  # (down, across, batch, height, width)
            low = quarters[0, 0]
            bands.append(
                _to_directions(torch.stack([quarters[1, 0], quarters[1, 1], quarters[0, 1]], 1))
            )
        return torch.cat([*(band.flatten(1) for band in bands), low.flatten(1) + 0j], 1)

    def _forward(self, x: Tensor) -> Tensor:
        pieces = (x + 0j).split([math.prod(band) for band in self._bands], 1)
        *bands, low = (p.unflatten(1, band) for p, band in zip(pieces, self._bands, strict=True))
        low = low.real
        for level in reversed(range(self.levels)):
            bank = self.later if level else self.first
            down, both, across = _from_directions(bands[level]).unbind(1)
            quarters = torch.stack([low, across, down, both]).unflatten(0, (2, 2))
            low = _merge(bank, _merge(bank, quarters.mT).mT)
        return low[:, : self.shape[-2], : self.shape[-1]]


def _split(bank: FilterBank, x: Tensor) -> Tensor:
    """Lowpass and highpass of the last axis, on a new first axis."""
    return bank.like(x).analyse(x).flatten(-2).unflatten(-1, (-1, 2)).movedim(-1, 0)


def _merge(bank: FilterBank, pair: Tensor) -> Tensor:
    filters, outputs = bank.like(pair), pair.movedim(0, -1).flatten(-2)
    return filters.transpose(outputs.unflatten(-1, (-1, filters.filter_count)))


def _to_directions(bands: Tensor) -> Tensor:
    """Each 2 x 2 square holds the four trees, which make two complex bands of opposite slope."""
    top = torch.complex(bands[..., 0::2, 0::2], bands[..., 0::2, 1::2])
    bottom = torch.complex(bands[..., 1::2, 1::2], -bands[..., 1::2, 0::2])
    return torch.cat([top - bottom, (top + bottom).flip(1)], 1) * HALF


def _from_directions(bands: Tensor) -> Tensor:
    rising, falling = bands[:, :3] * HALF, bands[:, 3:].flip(1) * HALF
    top, bottom = falling + rising, falling - rising
    rows = torch.stack([top.real, top.imag], -1), torch.stack([-bottom.imag, bottom.real], -1)
    return torch.stack([row.flatten(-2) for row in rows], -2).flatten(-3, -2)
