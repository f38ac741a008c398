import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.autograd import Map, differentiated
from torchdemix._core.precision import widest
from torchdemix._core.random import hashed_uniform
from torchdemix._core.shapes import ShapeLike, as_count
from torchdemix._core.tensors import divide, energy
from torchdemix._kernels.decompositions import eigh, orthonormalised, singular_values, thin_svd
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import SIGNIFICANT, Prior, as_threshold
from torchdemix.priors._groups import Groups
from torchdemix.priors._shrinkage import Shrinkage, garrote

Gain = Callable[[Tensor], Tensor]  # from squared singular values, largest first, to factors

MOST_DIRECTIONS = 4  # in a mixture that is small enough to be weighed atom by atom
SHIFT = 0.7548777  # the inverse of the plastic number, whose powers fill a square most evenly


class LowRank(Prior):
    """A matrix of low rank. Further axes join the columns, so a video has one row per frame.

    Args:
        shape: Shape of the component, with at least two axes.
        rank: The highest rank allowed. `None` leaves it to the solver.
        randomized: Project through a sketch of the range (Halko, Martinsson and Tropp, "Finding
            structure with randomness"): much faster on large matrices, and approximate.
        patch: Ask for a low rank only within each patch of this many entries along the further
            axes, as suits a series in which things move. `demix` shifts the patches as it goes.

    Examples:
        >>> matrix = priors.LowRank((20, 30), rank=3).project(torch.randn(20, 30))
        >>> torch.linalg.matrix_rank(matrix)
        tensor(3)
    """

    _warm_up = 2  # sparse supports would otherwise settle on whole rows of it

    def __init__(
        self,
        shape: ShapeLike,
        rank: int | None = None,
        randomized: bool = False,
        patch: int | None = None,
    ) -> None:
        super().__init__(Identity(shape))
        if len(self.shape) < 2:
            raise ValueError(f"LowRank needs at least two axes, got shape {self.shape}")
        self.patch = None if patch is None else as_count("patch", patch)
        self._patch_shape = [min(size, patch or size) for size in self.shape[1:]]
        self._sides = (self.shape[0], math.prod(self._patch_shape))
        if patch is not None:
            self.traits = ("spatial", "expensive", "stochastic")
        self.rank = None if rank is None else as_count("rank", rank, low=0, high=min(self._sides))
        self.randomized = randomized
        self.gain = Shrinkage("soft")

    @property
    def _low_rank(self) -> bool:  # type: ignore[override]
        return self.patch is None

    @property
    def _projects(self) -> bool:
        return self.rank is not None

    def _by_matrix(self, job: Map, c: Tensor, turn: int = 0) -> Tensor:
        """`job` takes `(..., patches, rows, columns)`."""
        if self.patch is None:
            return job(c.flatten(1 - len(self.shape)).unsqueeze(-3)).reshape(c.shape)
        return _by_patches(job, c, self._patch_shape, turn)

    def project(self, c: Tensor) -> Tensor:
        rank = self.rank
        if rank is None:
            raise ValueError("LowRank needs rank to project")

        def leading(squares: Tensor) -> Tensor:
            return (torch.ones_like(squares).cumsum(-1) <= rank).to(squares.dtype)

        def projected(matrix: Tensor) -> Tensor:
            if not self.randomized:
                return _rescale_spectrum(matrix, leading)
            frame = _range(matrix.detach(), min(rank + 8, *self._sides))
            return frame @ _rescale_spectrum(frame.mH @ matrix, leading)

        return self._by_matrix(projected, c)

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        """Soft-threshold the singular values by `threshold * sqrt(longer side)`.

        That factor is the usual balance against an l1 penalty of the same threshold.
        """
        level = self._per_matrix(threshold, c) * max(self._sides) ** 0.5
        return self._by_matrix(lambda x: _rescale_spectrum(x, lambda s: self.gain(s, level)), c)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """Shrink the singular values by the garrote, from the largest that noise alone gives."""
        return self._denoise_turned(noisy, sigma, 0)

    def _denoise_from(
        self, noisy: Tensor, sigma: Tensor, memory: Any, layer: int
    ) -> tuple[Tensor, Any]:
        return self._denoise_turned(noisy, sigma, layer), memory

    def _denoise_turned(self, noisy: Tensor, sigma: Tensor | float, turn: int) -> Tensor:
        edge = self._per_matrix(sigma, noisy) * sum(side**0.5 for side in self._sides)
        cutoff = edge**2 * (1 + noisy.is_complex())
        return self._by_matrix(
            lambda x: _rescale_spectrum(x, lambda s: garrote(s, cutoff)), noisy, turn
        )

    def _freedom(self, c: Tensor) -> Tensor | None:
        if self.patch is not None:
            return None
        if self.rank is None:
            values = singular_values(c.flatten(2).nan_to_num(0, 0, 0))
            rank = (values > SIGNIFICANT * values[:, :1]).sum(1).to(values)
        else:
            rank = c.real.new_full(c.shape[:1], self.rank)
        return rank * (sum(self._sides) - rank)

    @property
    def _grouped(self) -> bool:
        return super()._grouped and self.patch is None

    def _groups(self, guess: Tensor) -> Groups:
        """For each of the guess's leading directions, the changes of its two factors."""
        rows, columns = self._sides
        count = min(self.rank or MOST_DIRECTIONS, rows, columns)
        left, _, right = thin_svd(guess.flatten(2))
        left, right = left.mT[:, :count], right[:, :count]
        units = [torch.eye(side, dtype=guess.dtype, device=guess.device) for side in self._sides]
        across = units[1] - right[..., None] * right[:, :, None]
        atoms = (
            units[0][..., None] * right[:, :, None, None],
            left[:, :, None, :, None] * across[..., None, :],
        )
        labels = torch.arange(count * (rows + columns), device=guess.device) // (rows + columns)
        chance = (rows**0.5 + columns**0.5) ** 2 / (rows + columns)
        every = torch.cat(atoms, 2).flatten(3).flatten(1, 2)
        return Groups(every, labels, count, most=self.rank, chance=chance)

    def _per_matrix(self, level: Tensor | float, c: Tensor) -> Tensor:
        """One level for each matrix, with axes for its patches and their singular values."""
        level = as_threshold(level, c)
        return level.flatten(-min(level.ndim, len(self.shape))).mean(-1)[..., None, None]

    def extra_repr(self) -> str:
        return f"rank={self.rank}" + f", patch={self.patch}" * (self.patch is not None)


def _by_patches(job: Map, x: Tensor, sides: list[int], turn: int) -> Tensor:
    """Each turn shifts the patches by other irrational shares of their sides, so no seam stays."""
    first, margins = x.ndim - len(sides) - 1, []
    for axis, side in enumerate(sides[::-1], 1):
        start = int(turn * SHIFT**axis % 1 * side) * (side < x.shape[-axis])
        margins += [start, -(x.shape[-axis] + start) % side]
    padded = tiles = pad(x, margins)
    for axis, side in enumerate(sides):
        tiles = tiles.unflatten(first + 1 + 2 * axis, (-1, side))
    grid, front = tuple(range(first + 1, tiles.ndim, 2)), tuple(range(first, first + len(sides)))
    tiles = tiles.movedim(grid, front)
    tiles = job(tiles.flatten(-len(sides)).flatten(first, front[-1])).reshape(tiles.shape)
    return pad(tiles.movedim(front, grid).reshape(padded.shape), [-margin for margin in margins])


def _range(matrix: Tensor, width: int) -> Tensor:
    sketch = hashed_uniform((matrix.shape[-2], width), matrix).to(matrix.dtype)
    for _ in range(3):
        sketch = orthonormalised(matrix @ (matrix.mH @ sketch))
    return sketch


def _rescale_spectrum(matrix: Tensor, gain: Gain) -> Tensor:
    """Multiply each singular value by its gain.

    The SVD's own backward pass divides by gaps between singular values, so it fails on ties.
    This is h(X X^H) X instead, and the derivative of h divides differences of gains by those
    gaps (the Daleckii-Krein formula), which vanish together.
    """
    if matrix.shape[-2] > matrix.shape[-1]:
        return _rescale_spectrum(matrix.mT, gain).mT
    # One sample's NaN would make the whole batched decomposition raise.
    vectors, squares = _left_singular(matrix.detach().nan_to_num(0, 0, 0))
    rotated = vectors.mH @ matrix
    gains = gain(energy(rotated).sum(-1))
    rescaled = gains[..., None] * rotated
    if differentiated(rotated):
        fixed = gains.detach()
        gaps = (squares[..., :, None] - squares[..., None, :]).abs()
        resolved = gaps > 100 * torch.finfo(gaps.dtype).eps * squares[..., :1, None]
        slopes = divide((fixed[..., :, None] - fixed[..., None, :]).abs(), gaps * resolved)
        gram = rotated @ rotated.mH
        rescaled = rescaled + (slopes * (gram - gram.detach())) @ rotated.detach()
    return vectors @ rescaled


def _left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Left singular vectors and squared singular values of a wide matrix, largest first."""
    precise = widest(matrix)
    if precise.dtype == matrix.dtype:
        vectors, values, _ = thin_svd(matrix)
        return vectors, values**2
    # The Gram matrix in double precision is as accurate as a single-precision SVD, and faster.
    squares, vectors = eigh(precise @ precise.mH)
    return vectors.to(matrix.dtype), squares.to(matrix.real.dtype)
