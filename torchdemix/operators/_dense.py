"""Operators that store their matrix."""

import math

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import differentiated
from torchdemix._core.constants import built_on_cpu
from torchdemix._core.memory import large_empty
from torchdemix._core.precision import unrounded
from torchdemix._core.random import generator, hashed_uniform, random_signs
from torchdemix._core.shapes import ShapeLike, as_count, as_shape
from torchdemix._core.tensors import as_float, as_real, cast, is_large, is_readable
from torchdemix.operators._base import Transform
from torchdemix.operators._randomness import looks_random
from torchdemix.operators._sparse_matrix import as_sparse

MAX_ENTRIES = 2**30
CHANGED = 0.02  # relative to the matrix; a cast to half precision changes it less


def require_storable(entries: int, name: str) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"{name} would store {entries * 4 / 2**30:,.0f} GiB (the limit is 4 GiB); "
            "use SubsampledFourier, which mixes as well and stores no matrix"
        )


def multiply(x: Tensor, matrix: Tensor) -> Tensor:
    """x @ matrix in the precision of x, for any mix of real and complex."""
    work = unrounded(x)
    matrix = cast(matrix, work)
    dtype = torch.promote_types(work.dtype, matrix.dtype)
    work, matrix = work.to(dtype), matrix.to(dtype)
    if (
        is_large(work)
        and work.ndim == matrix.ndim == 2
        and not any(map(differentiated, (work, matrix)))
    ):
        # A few atoms give many long signals, and the time goes into fresh memory.
        return cast(torch.mm(work, matrix, out=large_empty(work, len(work), matrix.shape[1])), x)
    return cast(work @ matrix, x)


def hold(module: nn.Module, name: str, tensor: Tensor, learnable: bool) -> None:
    """Register a tensor as a parameter or as a buffer."""
    if isinstance(tensor, nn.Parameter):
        module.register_parameter(name, tensor)
    elif learnable:
        module.register_parameter(name, nn.Parameter(tensor.detach().clone()))
    else:
        module.register_buffer(name, tensor.clone())


class Dense(Transform):
    matrix: Tensor
    _takes_complex = True
    _surveyed: list[float] | None = None  # a sketch of the matrix that `mixing` describes

    def __init__(
        self, matrix: Tensor, in_shape: ShapeLike, out_shape: ShapeLike, learnable: bool
    ) -> None:
        super().__init__(in_shape, out_shape)
        expected = (math.prod(self.out_shape), math.prod(self.in_shape))
        if matrix.shape[-2:] != expected:
            raise ValueError(f"the matrix has shape {tuple(matrix.shape)}, expected {expected}")
        self.learnable, self._samples = learnable, len(matrix) if matrix.ndim == 3 else None
        self.complex_in = self.complex_out = matrix.is_complex()
        self._hold(matrix)
        self._surveyed = _sketch(matrix) if is_readable(matrix) and not matrix.is_sparse else None

    def _refresh(self) -> None:
        """Learning, or a write in place, may have left nothing random about it."""
        if self._surveyed is None:
            return
        sketch, old = _sketch(self.matrix), self._surveyed
        if math.dist(sketch, old) > CHANGED * math.hypot(*old):
            matrix = self.matrix.detach()
            self._surveyed, self.mixing = sketch, looks_random(matrix) or None
            size = float(matrix.norm()) / matrix.shape[-2] ** 0.5
            self._unit_rows = bool(self._unit_rows and self.mixing and abs(size - 1) < CHANGED)

    def _hold(self, matrix: Tensor) -> None:
        hold(self, "matrix", matrix, self.learnable)

    def _entries(self) -> Tensor:
        return self.matrix

    def _forward(self, x: Tensor) -> Tensor:
        return self._times(x.flatten(1), adjoint=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._times(y.flatten(1), adjoint=True)

    def _times(self, rows: Tensor, adjoint: bool) -> Tensor:
        matrix = self._entries().conj() if adjoint else self._entries().mT
        if self._samples is None:
            return multiply(rows, matrix)
        return multiply(self._by_sample(rows)[:, :, None], matrix).flatten(0, 2)


def _sketch(matrix: Tensor) -> list[float]:
    """A few fixed mixtures of its response to a fixed probe."""
    like = torch.zeros((), dtype=torch.float32, device=matrix.device)
    response = as_real(multiply(hashed_uniform(matrix.shape[-1:], like), matrix.detach().mT))
    return multiply(response.flatten(), hashed_uniform((response.numel(), 8), like)).tolist()


def as_matrix(tensor: Tensor) -> Tensor:
    sparse = as_sparse(tensor)
    matrix = as_float(tensor if sparse is None else sparse.to_dense())
    if matrix.ndim != 2:
        raise ValueError(f"expected a matrix with 2 dimensions, got shape {tuple(matrix.shape)}")
    return matrix


class _Random(Dense):
    mixing = True

    @built_on_cpu
    def __init__(
        self,
        shape: ShapeLike,
        m: int,
        seed: int = 0,
        unit_columns: bool = False,
        learnable: bool = False,
    ) -> None:
        n, m = math.prod(as_shape(shape)), as_count("m", m)
        require_storable(m * n, f"a {m:,} x {n:,} {type(self).__name__} operator")
        matrix = self._draw((m, n), generator(seed, "matrix"))
        matrix /= matrix.norm(dim=0) if unit_columns else n**0.5
        super().__init__(matrix, shape, m, learnable)
        self.m, self.seed, self.unit_columns = m, seed, unit_columns
        self._unit_rows = not (unit_columns or learnable)

    def _draw(self, size: tuple[int, int], source: torch.Generator) -> Tensor:
        raise NotImplementedError


class Gaussian(_Random):
    r"""A dense matrix of m rows of independent normal entries.

    $$
    y = A x, \quad A_{ij} \sim \mathcal{N}(0, 1 / n)
    $$

    `unit_columns=True` scales each column to norm 1 instead, as sparse-coding benchmarks do.
    `learnable=True` makes the entries parameters.

    Examples:
        >>> operator = operators.Gaussian(256, m=80)
        >>> operator(torch.randn(4, 256)).shape
        torch.Size([4, 80])
    """

    def _draw(self, size: tuple[int, int], source: torch.Generator) -> Tensor:
        return torch.randn(size, dtype=torch.float32, generator=source)


class Rademacher(_Random):
    r"""A dense matrix of m rows of random signs, with the options of `Gaussian`.

    $$
    y = A x, \quad A_{ij} = \pm 1 / \sqrt{n}
    $$

    Examples:
        >>> operator = operators.Rademacher(256, m=80)
        >>> operator(torch.randn(4, 256)).shape
        torch.Size([4, 80])
    """

    def _draw(self, size: tuple[int, int], source: torch.Generator) -> Tensor:
        return random_signs(size, source)
