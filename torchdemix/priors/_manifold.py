from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchdemix._core.constants import Constant, device_of
from torchdemix._core.random import uniform
from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import cast
from torchdemix.priors._parametric import Parametric


class Manifold(Parametric):
    """The signals that a differentiable function of a few parameters can make.

    The projection is approximate: the best point of a grid, refined by Levenberg-Marquardt.
    `Result.coefficients` holds the parameters, and then the amplitude if that is free.

    Args:
        fn: Maps one vector of parameters to a real signal. `torch.vmap` batches it.
        bounds: `(low, high)` for each parameter.
        points: Size of the whole grid. Neighbouring points should give similar signals.
        free_amplitude: Fit a factor too.

    Examples:
        >>> time = torch.linspace(0, 1, 64)
        >>> decays = priors.Manifold(lambda p: (-p[0] * time).exp(), bounds=[(1, 9)])
        >>> tdx.demix(tdx.Problem({"x": decays}), (-3.3 * time).exp()).coefficients["x"]
        tensor([3.3000])
    """

    codebook: Tensor

    def __init__(
        self,
        fn: Callable[[Tensor], Tensor],
        bounds: Sequence[tuple[float, float]],
        points: int = 1024,
        free_amplitude: bool = False,
    ) -> None:
        bounds = [(float(low), float(high)) for low, high in bounds]
        if not bounds or not all(low < high for low, high in bounds):
            raise ValueError(f"bounds must hold (low, high) for each parameter, got {bounds}")
        side = max(2, round(as_count("points", points) ** (1 / len(bounds))))
        centres = (torch.arange(side, device=device_of(fn)) + 0.5) / side
        axes = [low + (high - low) * centres for low, high in bounds]
        grid = torch.cartesian_prod(*axes).view(-1, len(bounds))
        with torch.no_grad():
            codebook = torch.vmap(fn)(grid)
        if codebook.is_complex():
            raise ValueError(f"Manifold needs real signals, but fn returns {codebook.dtype}")
        super().__init__(codebook.shape[1:], len(bounds), free_amplitude, refinements=8)
        self.fn, self.bounds, self.points = fn, bounds, points
        self.grid = Constant(grid)
        self.limits = Constant(torch.tensor(bounds, dtype=torch.float64, device="cpu").T).to(
            grid.device
        )
        self.register_buffer("codebook", codebook.flatten(1), persistent=False)

    def _signals(self, parameters: Tensor) -> Tensor:
        return cast(torch.vmap(self.fn)(parameters), parameters)

    def _search(self, x: Tensor) -> Tensor:
        codebook = cast(self.codebook, x)
        scores = self._match(x.flatten(1) @ codebook.T, codebook.square().sum(1))
        return self.grid.like(x).index_select(0, scores.argmax(1))

    def _confine(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(*self.limits.like(parameters))

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        fractions = uniform((len(noise), self._count), source).to(noise.real)
        low, high = self.limits.like(fractions)
        return self._signals(torch.lerp(low, high, fractions)).to(noise.dtype)
