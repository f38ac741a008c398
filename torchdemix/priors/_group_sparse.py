import math

import torch
from torch import Tensor

from torchdemix._core.constants import Indices, built_on_cpu, read_old_indices
from torchdemix._core.random import uniform
from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import as_tensor, energy
from torchdemix.operators._base import LinearOperator
from torchdemix.priors._base import Prior
from torchdemix.priors._groups import Groups
from torchdemix.priors._shrinkage import Kind, Shrinkage, garrote
from torchdemix.priors._sparse import pick_support

MARGIN = 1.5  # deviations by which a group's energy must exceed that of noise


class GroupSparse(Prior):
    """Coefficients that are non-zero in whole groups.

    Args:
        basis: Any linear operator from coefficients to the signal.
        groups: The length of consecutive groups, or an integer label for each coefficient.
        k: The most non-zero groups allowed. `None` leaves it to `DST`.
        shrinkage: As for `Sparse`, applied to each group's norm. Soft gives the group lasso.

    Examples:
        >>> prior = priors.GroupSparse(bases.Identity(4), groups=2, k=1)
        >>> prior.project(torch.tensor([3.0, -1.0, 0.5, -2.0]))
        tensor([ 3., -1.,  0., -0.])
    """

    traits = ("sparse",)

    @built_on_cpu
    def __init__(
        self,
        basis: LinearOperator,
        groups: int | Tensor,
        k: int | None = None,
        shrinkage: Kind = "soft",
    ) -> None:
        super().__init__(basis)
        size = math.prod(basis.in_shape)
        if isinstance(groups, int):
            groups = torch.arange(size) // as_count("the length of a group", groups)
        labels = as_tensor(groups).flatten()
        if len(labels) != size or labels.is_floating_point():
            raise ValueError(
                f"expected {size} integer labels, got {len(labels)} of type {labels.dtype}"
            )
        names, labels = labels.unique(return_inverse=True)
        self.labels = Indices(labels)
        read_old_indices(self, {"groups": "labels"})
        self._count = len(names)
        self.k = None if k is None else as_count("k", k, low=0, high=self._count)
        self.shrinkage, self.gain = shrinkage, Shrinkage(shrinkage)

    @property
    def groups(self) -> Tensor:
        return self.labels.long()

    @property
    def _projects(self) -> bool:
        return self.k is not None

    def _energies(self, c: Tensor) -> Tensor:
        rows = energy(c).flatten(-len(self.basis.in_shape))
        return rows.new_zeros(*rows.shape[:-1], self._count).index_add(-1, self.groups, rows)

    def _to_members(self, values: Tensor) -> Tensor:
        return values.index_select(-1, self.groups).unflatten(-1, self.basis.in_shape)

    def project(self, c: Tensor) -> Tensor:
        if self.k is None:
            raise ValueError("GroupSparse needs k to project")
        return c * self._to_members(pick_support(self._energies(c.detach()), self.k, None))

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        return c * self.gain(self._to_members(self._energies(c)), threshold)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        """James and Stein's gain for each group, with a margin that silences groups of noise."""
        freedom = self._energies(noisy.real.new_ones(self.basis.in_shape)) * (
            1 + noisy.is_complex()
        )
        cutoff = self._to_members(freedom + MARGIN * (2 * freedom).sqrt())
        return noisy * garrote(self._to_members(self._energies(noisy)), cutoff * sigma**2)

    def _groups(self, guess: Tensor) -> Groups:
        return Groups(labels=self.groups, number=self._count, most=self.k)

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        scores = uniform((len(noise), self._count), source).to(noise.device)
        return noise * self._to_members(pick_support(scores, self.k, density))

    def extra_repr(self) -> str:
        return f"groups={self._count}, k={self.k}"
