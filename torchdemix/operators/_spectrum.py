"""What an operator may know about A A^H, so that solvers can invert it in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.devices import forbid_capture
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast


class Spectrum(NamedTuple):
    """A A^H = U diag(squares) U^H, for a unitary U. A graph could not copy a closure."""

    squares: Tensor  # (1, m)
    rotate: Callable[[Tensor], Tensor]  # U^H, from measurements to (batch, m)
    restore: Callable[[Tensor], Tensor]  # U, back to their shape; it may come out complex


def row_spectrum(matrix: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """The squares and the columns of U for small matrices, in the precision of `like`."""
    forbid_capture("torch.linalg.eigh")
    precise = widest(matrix.detach())
    squares, vectors = torch.linalg.eigh(precise @ precise.mH)
    return cast(squares.relu(), like), cast(vectors, like)
