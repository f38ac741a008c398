import math

import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_count
from torchdemix.operators._dense import multiply
from torchdemix.operators._nonlinear import Factored


class StellarPulsation(Factored):
    r"""The light of a pulsating star in m bands: Ehler, Fornasier and Sigl, section 3.2.2.

    $$
    \begin{aligned}
    u_j &= \sum_i x_i \sin((2 \pi j / d + \theta) i), \quad j = -d, \dots, d \\
    y_l &= \frac{\sqrt{\pi}}{2 d + 1} \sum_j w_l(f_j u_j) f_j u_j
    \end{aligned}
    $$

    $u$ is the star's contour, and $\theta$ is `angle`. The paper leaves $f$ and $w$ open. Here the
    limb darkening is $f_j = \max(0, \cos(2 \pi j / d))$, which hides the far side, and the $w_l$
    are m hat functions that sum to one, evenly spaced on [-span, span], with the outer two
    continued as constants.

    Examples:
        >>> operators.StellarPulsation(800, m=13)(torch.eye(800)[2]).shape
        torch.Size([13])
    """

    @built_on_cpu
    def __init__(
        self, shape: ShapeLike = 800, m: int = 13, angle: float = 0.3, span: float = 1.5
    ) -> None:
        super().__init__(shape, as_count("m", m, low=2))
        self.shape, self.m, self.angle, self.span = self.in_shape, m, angle, span
        d = math.prod(self.shape)
        # The samples go around the star twice, and half of them lie on its far side.
        phi = torch.arange(d, dtype=torch.float64) / d
        phi = phi[torch.cos(2 * math.pi * phi) > 0]
        modes = torch.sin(torch.arange(1, d + 1)[:, None] * (2 * math.pi * phi + angle))
        self.modes = Constant(modes * torch.cos(2 * math.pi * phi))
        self.shares = Constant((2 + (phi == 0)).double() * math.sqrt(math.pi) / (2 * d + 1))

    def _light(self, x: Tensor) -> Tensor:
        """f u at each sample of the contour."""
        return multiply(self._vector(x), self.modes.like(x))

    def _position(self, light: Tensor) -> Tensor:
        """Where each sample lies among the bands."""
        middle = (self.m - 1) / 2
        position = light.new_full((), middle).add(light, alpha=middle / self.span)
        return position.clamp(0, self.m - 1)

    def _collect(self, light: Tensor) -> Tensor:
        position = self._position(light)  # each sample feeds two bands, so F(x) is never formed
        lower = position.detach().nan_to_num().long().clamp(max=self.m - 2)
        light = light * self.shares.like(light)
        upper_share = light * (position - lower)
        bands = light.new_zeros(*light.shape[:-1], self.m)
        bands = bands.scatter_add(-1, lower, light - upper_share)
        return bands.scatter_add(-1, lower + 1, upper_share)

    def matrix(self, x: Tensor) -> Tensor:
        bands = torch.arange(self.m, device=x.device)[:, None]
        hats = (1 - (self._position(self._light(x))[..., None, :] - bands).abs()).relu()
        return multiply(self.shares.like(x) * hats, self.modes.like(x).T)

    def forward(self, x: Tensor) -> Tensor:
        return self._collect(self._light(x))
