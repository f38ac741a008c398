"""Bases whose entries are all +-1/sqrt(n)."""

import math

import torch
from torch import Tensor

from torchdemix._core.constants import built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_shape, is_power_of_two, require_powers_of_two
from torchdemix._core.tensors import cast, placed
from torchdemix.bases._base import Basis, has_channels
from torchdemix.bases._folded import outer_products, within_rows
from torchdemix.operators._base import Atoms
from torchdemix.operators._walsh import Walsh

FEW = 100  # atoms, up to which one matrix product is faster than transforming the columns
WIDTH = 256  # of the rows for more atoms, which then skip two passes of the transform


class Hadamard(Basis):
    r"""Walsh functions in Sylvester's order. It is its own inverse.

    $$
    H_1 = 1, \quad H_{2n} = \frac{1}{\sqrt{2}} \begin{pmatrix} H_n & H_n \\ H_n & -H_n \end{pmatrix}
    $$

    Sizes are powers of two, but for up to 8 channels in front.

    Examples:
        >>> bases.Hadamard(4)(torch.eye(4)[1])
        tensor([ 0.5000, -0.5000,  0.5000, -0.5000])
    """

    _gradient_by_adjoint = True

    def __init__(self, shape: ShapeLike) -> None:
        shape = as_shape(shape)
        super().__init__(shape, channels=has_channels(shape, not is_power_of_two(shape[0])))
        require_powers_of_two(self._sizes, type(self).__name__)
        self.walsh = Walsh()

    def _forward(self, x: Tensor) -> Tensor:
        return self.walsh(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._forward(y)

    def _atoms(self, places: Tensor, like: Tensor) -> Atoms:
        if self._channel_axes or places.shape[1] * WIDTH > math.prod(self.shape):
            return super()._atoms(places, like)
        return self._folded_atoms(places, like)

    def _folded_atoms(self, places: Tensor, like: Tensor) -> Atoms:
        """Folded into a matrix, each atom is the outer product of two short Walsh functions."""
        n, few = math.prod(self.shape), places.shape[1] <= FEW
        width = 1 << n.bit_length() // 2 if few else WIDTH
        row, right = places // width, self._functions(places % width, width, like)
        if few:
            atoms = outer_products(self._functions(row, n // width, like), right)
        else:
            atoms = within_rows(row, right, n // width)

        def rest(x: Tensor) -> Tensor:
            return x if few else self.walsh.of_columns(x)

        return Atoms(
            lambda weights: rest(atoms.combine(weights)).view(-1, *self.shape),
            lambda x: atoms.correlate(rest(x.reshape(len(x), -1, width))),
        )

    def _functions(self, places: Tensor, size: int, like: Tensor) -> Tensor:
        if places.numel() > size:
            return self.walsh(torch.eye(size, dtype=like.dtype, device=like.device))[places]
        impulses = placed(like.new_ones(places.numel(), 1), places.reshape(-1, 1), (size,))
        return self.walsh(impulses).unflatten(0, places.shape)


class Noiselet(Hadamard):
    r"""Real noiselets: their own inverse, with coherence $\sqrt{2 / n}$ to Haar wavelets.

    Entry $k$ of complex noiselet $j$ (Coifman, Geshwind and Meyer, "Noiselets") is
    $i^{b(k)} H_{jk}$ up to a phase, where $b(k)$ counts binary ones and $H$ is Hadamard's matrix.
    Adding real and imaginary parts turns $i^{b(k)}$ into signs $D$, and the basis is $D H D$. A 2-D
    signal is transformed as one long vector.

    Examples:
        >>> bases.Noiselet(4)(torch.eye(4)[1])
        tensor([ 0.5000, -0.5000,  0.5000,  0.5000])
    """

    flips: Tensor

    @built_on_cpu
    def __init__(self, shape: ShapeLike) -> None:
        super().__init__(shape)
        ones = torch.zeros(1, dtype=torch.int8)
        while len(ones) < torch.Size(self._sizes).numel():
            ones = torch.cat([ones, ones + 1])
        self.register_buffer("flips", (1 - (ones & 2)).float().view(self._sizes), persistent=False)

    def _forward(self, x: Tensor) -> Tensor:
        return self.walsh(x, cast(self.flips, x))

    def _folded_atoms(self, places: Tensor, like: Tensor) -> Atoms:
        walsh, flips = super()._folded_atoms(places, like), cast(self.flips, like)
        signs = flips.take(places)
        return Atoms(
            lambda weights: walsh.combine(weights * signs).mul_(flips),
            lambda x: walsh.correlate(x * flips) * signs,
        )
