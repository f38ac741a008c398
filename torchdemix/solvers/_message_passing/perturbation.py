"""How the linear step's solution follows its matrix M, to first order.

Autograd through the singular value decomposition would divide by the gaps between singular values,
and a matrix with orthonormal rows has none.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.autograd import first_order_only


class Perturbation(NamedTuple):
    """Zeros with the gradient of M = U diag(s) V^H. Each leads with 1, or the batch."""

    change: Tensor  # dM
    values: Tensor  # ds
    within: Tensor  # for each component, U^H dM V times the transpose of its V^H E V
    across: Tensor  # and the diagonal of U^H dM (I - V V^H) E V, where E keeps its atoms

    @staticmethod
    def of(live: Tensor, left: Tensor, right: Tensor, sizes: Sequence[int]) -> "Perturbation":
        advice = "a decomposed matrix; make it an nn.Parameter"
        change = first_order_only(live, advice) - live.detach()
        rotated = left.mH @ change
        inside = rotated @ right.mH
        blocks = right.split(list(sizes), 2)
        outside = ((rotated - inside @ right) * right.conj()).real.split(list(sizes), 2)
        return Perturbation(
            change,
            inside.diagonal(dim1=1, dim2=2).real,
            torch.stack([(inside * (block @ block.mH).mT).real for block in blocks], 1),
            torch.stack([block.sum(2) for block in outside], 1),
        )

    def of_traces(self, values: Tensor, inverse: Tensor, noise: Tensor) -> Tensor:
        """The change of each tr(M_q^H C^-1 M_q), where C^-1 has the eigenvalues `inverse`."""
        moved = noise[..., None] * (self.within @ inverse[:, None, :, None])[..., 0] + self.across
        return 2 * (moved * (inverse * values)[:, None]).sum(2)
