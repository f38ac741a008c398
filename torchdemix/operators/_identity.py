from torch import Tensor

from torchdemix._core.shapes import ShapeLike
from torchdemix.operators._base import Transform


class Identity(Transform):
    """The signal itself: no compression as an operator, spikes as a basis.

    $$
    y = x
    $$
    """

    mixing = False
    orthonormal_rows = True
    _takes_complex = True

    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape, shape)

    def _forward(self, x: Tensor) -> Tensor:
        return x

    def _adjoint(self, y: Tensor) -> Tensor:
        return y
