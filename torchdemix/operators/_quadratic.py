import math
from typing import Literal

import torch
from torch import Tensor

from torchdemix._core.constants import built_on_cpu
from torchdemix._core.random import generator
from torchdemix._core.shapes import ShapeLike, as_count
from torchdemix._core.tensors import energy
from torchdemix.operators._dense import multiply, require_storable
from torchdemix.operators._nonlinear import Factored


class Quadratic(Factored):
    """The phaseless measurements of Ehler, Fornasier and Sigl, section 3.4.

    $$
    y_i = x^H A_i x
    $$

    Args:
        shape: Shape of the signal, with n entries.
        m: Number of measurements.
        seed: Seed of the random matrices.
        kind: `"rank_one"` is $|a_i^H x|^2$ for standard Gaussian $a_i$. `"projector"` is
            n / rank times the projector onto a random subspace. `"gaussian"` is the Hermitian
            part of a matrix of standard Gaussian entries.
        rank: Dimension of each projector's subspace.
        complex_in: Measure complex signals with complex matrices.

    Examples:
        >>> operator = operators.Quadratic(256, m=80)
        >>> operator(torch.randn(4, 256)).shape
        torch.Size([4, 80])
    """

    factors: Tensor

    @built_on_cpu
    def __init__(
        self,
        shape: ShapeLike,
        m: int,
        seed: int = 0,
        kind: Literal["rank_one", "projector", "gaussian"] = "rank_one",
        rank: int = 2,
        complex_in: bool = False,
    ) -> None:
        super().__init__(shape, as_count("m", m))
        self.shape, self.m, self.seed = self.in_shape, m, seed
        self.kind, self.rank, self.complex_in = kind, rank, complex_in
        n = math.prod(self.shape)
        widths = {"rank_one": 1, "projector": rank, "gaussian": n}
        if kind not in widths:
            raise ValueError(f"kind must be one of {list(widths)}, got {kind!r}")
        width = as_count("rank", widths[kind], high=n)
        require_storable(m * n * width, f"Quadratic with m={m:,} on {n:,} entries")
        dtype = torch.complex64 if complex_in else torch.float32
        factors = torch.randn(m, n, width, dtype=dtype, generator=generator(seed, "quadratic"))
        if kind == "projector":
            factors = torch.linalg.qr(factors).Q * (n / rank) ** 0.5
        if kind == "gaussian":
            factors = (factors + factors.mH) / 2
        self.register_buffer("factors", factors.transpose(0, 1).contiguous())

    def _products(self, x: Tensor) -> Tensor:
        """x* B_i, where A_i = B_i for the Gaussian kind and B_i B_i* for the others."""
        products = multiply(self._vector(x).conj(), self.factors.flatten(1))
        return products.unflatten(-1, self.factors.shape[1:])

    def matrix(self, x: Tensor) -> Tensor:
        if self.kind == "gaussian":
            return self._products(x)
        adjoints = self.factors.permute(1, 2, 0).conj()
        return multiply(self._products(x)[..., None, :], adjoints)[..., 0, :]

    def forward(self, x: Tensor) -> Tensor:
        if self.kind == "gaussian":
            return super().forward(x).real
        return energy(self._products(x)).sum(-1)
