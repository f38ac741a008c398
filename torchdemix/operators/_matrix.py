from torch import Tensor

from torchdemix._core.shapes import ShapeLike
from torchdemix._core.tensors import as_float
from torchdemix.operators._dense import Dense
from torchdemix.operators._randomness import looks_random
from torchdemix.operators._sparse_matrix import SparseEntries, as_sparse


class Matrix(Dense):
    """Any real or complex matrix.

    $$
    y = M x
    $$

    Args:
        tensor: The matrix, of shape `(m, n)`. A SciPy or torch sparse matrix stays sparse. With
            shape `(batch, m, n)`, each sample of a batch of that size has its own matrix.
        shape: Shape of the signal, if it is not `(n,)`.
        learnable: Make the entries parameters; of a sparse matrix, those that it stores.

    Examples:
        >>> operator = operators.Matrix(torch.tensor([[1.0, 2.0]]))
        >>> operator(torch.ones(2)), operator.adjoint(torch.ones(1))
        (tensor([3.]), tensor([1., 2.]))
    """

    def __init__(
        self, tensor: Tensor, shape: ShapeLike | None = None, learnable: bool = False
    ) -> None:
        sparse = as_sparse(tensor)
        matrix = as_float(tensor) if sparse is None else sparse
        if matrix.ndim != 2 and (matrix.ndim != 3 or matrix.is_sparse):
            raise ValueError(
                "expected a matrix with 2 dimensions, or a dense batch of them, "
                f"got shape {tuple(matrix.shape)}"
            )
        entries = matrix.values() if matrix.is_sparse else matrix
        if not matrix.is_meta and not entries.isfinite().all():
            raise ValueError("the matrix holds NaN or infinity")
        super().__init__(matrix, shape or matrix.shape[-1], matrix.shape[-2], learnable)
        if not (matrix.is_meta or matrix.is_sparse) and looks_random(matrix.detach()):
            self.mixing = True

    def _hold(self, matrix: Tensor) -> None:
        self.entries = SparseEntries(matrix, self.learnable) if matrix.is_sparse else None
        if self.entries is None:
            super()._hold(matrix)

    @property
    def tensor(self) -> Tensor:
        return self.matrix if self.entries is None else self.entries.matrix()

    def _times(self, rows: Tensor, adjoint: bool) -> Tensor:
        return (
            super()._times(rows, adjoint) if self.entries is None else self.entries(rows, adjoint)
        )
