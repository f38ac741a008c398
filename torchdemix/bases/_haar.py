import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_shape, is_power_of_two, require_powers_of_two
from torchdemix._kernels import ops
from torchdemix.bases._base import has_channels
from torchdemix.bases._filter_bank import FilterBank
from torchdemix.bases._folded import within_rows
from torchdemix.bases._pyramid import Pyramid
from torchdemix.operators._base import Atoms

BLOCK, TOP = 16, 256  # samples per block, and the length that one matrix finishes


class Haar(Pyramid):
    """Haar wavelets to full depth. Sizes are powers of two, but for up to 8 channels in front.

    Pictures get PyWavelets' nested layout. Vectors get the in-place order, which is several
    times faster: entry 0 is the scaled mean, and entry i is the wavelet whose jump lies just
    before sample i. `Wavelet(shape, "haar")` gives PyWavelets' order for vectors too.

    Examples:
        >>> bases.Haar(4).adjoint(torch.tensor([1.0, 1.0, 0.0, 0.0]))
        tensor([1., 0., 1., 0.])
    """

    _gradient_by_adjoint = True

    @built_on_cpu
    def __init__(self, shape: ShapeLike) -> None:
        shape = as_shape(shape)
        super().__init__(shape, channels=has_channels(shape, not is_power_of_two(shape[0])))
        require_powers_of_two(self._sizes, "Haar")
        self.levels = min(self._sizes).bit_length() - 1
        length = self._sizes[0]
        while length > TOP:
            length //= BLOCK
        self.block, self.top = Constant(_matrix(BLOCK)), Constant(_matrix(length))
        self.bank = FilterBank(_matrix(2), 2, 0, periodic=True)

    def _transform(self, x: Tensor, synthesis: bool) -> Tensor:
        if x.ndim > 2:
            return super()._transform(x, synthesis)
        return ops.haar(x, self.block.like(x), self.top.like(x), synthesis)

    def _atoms(self, places: Tensor, like: Tensor) -> Atoms:
        """Folded into a matrix, each atom lies within one row, or is constant along them all."""
        width = 1 << self.shape[0].bit_length() // 2
        if len(self.shape) > 1 or 2 * places.shape[1] > width:
            return super()._atoms(places, like)
        height, row, column = self.shape[0] // width, places // width, places % width
        is_wide = (column == 0)[..., None].to(like.dtype)
        wide = _rows(row, height, like.dtype).mul_(is_wide * width**-0.5)
        narrow = within_rows(row, _rows(column, width, like.dtype).mul_(1 - is_wide), height)

        def combine(weights: Tensor) -> Tensor:
            return narrow.combine(weights).add_(torch.bmm(weights[:, None], wide).mT).flatten(1)

        def correlate(x: Tensor) -> Tensor:
            x = x.unflatten(1, (height, width))
            return narrow.correlate(x) + (wide * x.sum(2)[:, None]).sum(2)

        return Atoms(combine, correlate)


def _matrix(size: int) -> Tensor:
    return _rows(torch.arange(size), size, torch.float64)


def _rows(jumps: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    """The wavelet that jumps just before each of these samples; for sample 0, the constant."""
    jumps = jumps[..., None]
    half = torch.where(jumps == 0, size, jumps & -jumps).to(dtype)
    height = torch.where(jumps == 0, -(size**-0.5), (2 * half).rsqrt())
    ahead = jumps.to(dtype) - torch.arange(0.5, size, dtype=dtype, device=jumps.device)
    return ahead.abs().lt_(half).mul_(ahead.sign_()).mul_(height)
