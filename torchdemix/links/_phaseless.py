"""Links that lose the sign or phase of each measurement."""

from torch import Tensor

from torchdemix._core.tensors import energy
from torchdemix.links._base import Link


class Magnitude(Link):
    """$g(u) = |u|$.

    Examples:
        >>> links.Magnitude()(torch.tensor([-2.0, 0.3, 2.0]))
        tensor([2.0000, 0.3000, 2.0000])
    """

    direction = 0
    _even = True
    _power = 1

    def forward(self, u: Tensor) -> Tensor:
        return u.abs()

    def derivative(self, u: Tensor) -> Tensor:
        return u.sgn()

    def antiderivative(self, u: Tensor) -> Tensor:
        return u * u.abs() / 2

    def _chain(self, u: Tensor, cotangent: Tensor) -> Tensor:
        return self.derivative(u) * cotangent


class Intensity(Link):
    """$g(u) = |u|^2$."""

    direction = 0
    _even = True
    _power = 2

    def forward(self, u: Tensor) -> Tensor:
        return energy(u)

    def derivative(self, u: Tensor) -> Tensor:
        return 2 * u

    def antiderivative(self, u: Tensor) -> Tensor:
        return u**3 / 3

    def _chain(self, u: Tensor, cotangent: Tensor) -> Tensor:
        return self.derivative(u) * cotangent
