from torch import Tensor

from torchdemix._kernels import ops
from torchdemix.bases._base import Basis
from torchdemix.bases._filter_bank import FilterBank


class Pyramid(Basis):
    """Mallat's recursion: split every axis into (lowpass, highpass), then recurse on the corner."""

    levels: int
    bank: FilterBank

    def _transform(self, x: Tensor, synthesis: bool) -> Tensor:
        return ops.wavelet(x, self.bank.band.like(x), self.bank.taps, self.levels, synthesis)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, synthesis=False)

    def _forward(self, x: Tensor) -> Tensor:
        return self._transform(x, synthesis=True)
