"""One small matrix, applied in many places."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from torchdemix._core.shapes import ShapeLike, as_count, as_shape
from torchdemix.operators._base import Transform
from torchdemix.operators._dense import as_matrix, hold, multiply
from torchdemix.operators._spectrum import Spectrum, row_spectrum


class Blocks(Transform):
    """One matrix for each square block $x_b$ of a picture, flattened row by row.

    $$
    y_b = M x_b
    $$

    Zeros pad the right and bottom edges. The output is `(blocks, m)`, with the blocks row by row,
    after any channel axes.

    Args:
        matrix: M, of shape `(m, block * block)`. A number m gives the m cosines of lowest
            frequency, which hold most of a photograph and are a good start for learning.
        shape: `(height, width)`, after any channel axes.
        block: Side of the blocks.
        learnable: Make the entries parameters.

    Examples:
        >>> operator = operators.Blocks(10, (32, 32), block=8)
        >>> operator(torch.rand(32, 32)).shape
        torch.Size([16, 10])
    """

    matrix: Tensor
    mixing = False
    _takes_complex = True

    def __init__(
        self, matrix: Tensor | int, shape: ShapeLike, block: int, learnable: bool = False
    ) -> None:
        shape, block = as_shape(shape), as_count("block", block)
        matrix = _cosines(matrix, block) if isinstance(matrix, int) else as_matrix(matrix)
        if len(shape) < 2 or matrix.shape[1] != block**2:
            raise ValueError(
                f"Blocks takes pictures, and a matrix of {block**2} columns for blocks of {block}; "
                f"got shape {shape} and a matrix of shape {tuple(matrix.shape)}"
            )
        grid = tuple(math.ceil(size / block) for size in shape[-2:])
        super().__init__(shape, (*shape[:-2], math.prod(grid), len(matrix)))
        self.block, self.learnable, self._grid = block, learnable, grid
        self._margins = tuple(-size % block for size in shape[-2:])
        self.complex_in = self.complex_out = matrix.is_complex()
        hold(self, "matrix", matrix, learnable)

    def _forward(self, x: Tensor) -> Tensor:
        whole = pad(x, (0, self._margins[1], 0, self._margins[0]))
        blocks = whole.unflatten(-1, (-1, self.block)).unflatten(-3, (-1, self.block))
        return multiply(blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2), self.matrix.T)

    def _adjoint(self, y: Tensor) -> Tensor:
        blocks = multiply(y, self.matrix.conj()).unflatten(-2, self._grid)
        whole = blocks.unflatten(-1, (self.block, self.block)).transpose(-3, -2)
        return whole.flatten(-2).flatten(-3, -2)[..., : self.shape[-2], : self.shape[-1]]

    def _spectrum(self, like: Tensor) -> Spectrum:
        """The last row and column of blocks see less of M, so there are four kinds of block."""
        index = torch.arange(self.block, device=like.device)
        down, across = (torch.stack([index >= 0, index < self.block - m]) for m in self._margins)
        seen = (down[:, None, :, None] & across[None, :, None, :]).flatten(2)
        squares, vectors = row_spectrum(self.matrix * seen[:, :, None], like)
        return Spectrum(
            self._by_kind(squares.diag_embed(), squares.new_ones(1, *self.out_shape)).flatten(1),
            partial(self._by_kind, vectors.conj(), flat=True),
            partial(self._by_kind, vectors.mT),
        )

    def _by_kind(self, matrices: Tensor, values: Tensor, flat: bool = False) -> Tensor:
        grid = values.reshape(values.shape[0], -1, *self._grid, self.out_shape[-1])
        bands = [
            torch.cat(list(map(multiply, band.tensor_split([-1], -2), pair)), -2)
            for band, pair in zip(grid.tensor_split([-1], -3), matrices, strict=True)
        ]
        rows = torch.cat(bands, -3).flatten(1)
        return rows if flat else rows.unflatten(1, self.out_shape)


def _cosines(count: int, block: int) -> Tensor:
    index = torch.arange(block, dtype=torch.float32)
    waves = normalize(torch.cos(math.pi * index[:, None] * (index + 0.5) / block))
    lowest = (index[:, None] ** 2 + index**2).flatten().argsort(stable=True)
    return torch.kron(waves, waves)[lowest[: as_count("m", count, high=block**2)]]


class ChannelMix(Transform):
    r"""Sources on the first axis, mixed into sensors.

    $$
    y_s = \sum_c M_{sc} x_c
    $$

    Args:
        matrix: M, of shape `(sensors, sources)`. An `nn.Parameter` is learnt.
        shape: Shape of the signal, `(sources, ...)`.

    Examples:
        >>> operator = operators.ChannelMix(torch.rand(2, 3), (3, 100))
        >>> operator(torch.rand(3, 100)).shape
        torch.Size([2, 100])
    """

    matrix: Tensor
    mixing = False
    _takes_complex = True

    def __init__(self, matrix: Tensor, shape: ShapeLike) -> None:
        matrix, shape = as_matrix(matrix), as_shape(shape)
        if shape[0] != matrix.shape[1]:
            raise ValueError(
                f"the matrix mixes {matrix.shape[1]} sources, so the shape must start with "
                f"{matrix.shape[1]}; got {shape}"
            )
        super().__init__(shape, (len(matrix), *shape[1:]))
        self.complex_in = self.complex_out = matrix.is_complex()
        hold(self, "matrix", matrix, learnable=False)

    def _forward(self, x: Tensor) -> Tensor:
        return _mix(x, self.matrix)

    def _adjoint(self, y: Tensor) -> Tensor:
        return _mix(y, self.matrix.mH)

    def _spectrum(self, like: Tensor) -> Spectrum:
        squares, vectors = row_spectrum(self.matrix, like)
        return Spectrum(
            squares[:, None].expand(-1, math.prod(self.shape[1:])).reshape(1, -1),
            partial(self._rotate, vectors.mH),
            partial(self._restore, vectors),
        )

    def _rotate(self, matrix: Tensor, y: Tensor) -> Tensor:
        return _mix(y, matrix).flatten(1)

    def _restore(self, matrix: Tensor, z: Tensor) -> Tensor:
        return _mix(z.unflatten(1, self.out_shape), matrix)


def _mix(x: Tensor, matrix: Tensor) -> Tensor:
    return multiply(x.movedim(1, -1), matrix.T).movedim(-1, 1)
