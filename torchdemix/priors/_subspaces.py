from collections.abc import Sequence

import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.shapes import ShapeLike
from torchdemix._core.tensors import energy
from torchdemix.operators._dense import as_matrix, multiply
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import Prior


class UnionOfSubspaces(Prior):
    """A signal that lies in one of several known subspaces.

    Args:
        subspaces: Real matrices `(n, dimension)` whose columns span each one. The columns
            need not be orthonormal or independent, and the dimensions may differ.
        shape: Shape of the signal, if it is not `(n,)`.

    Examples:
        >>> prior = priors.UnionOfSubspaces([torch.eye(3)[:, :1], torch.eye(3)[:, 1:]])
        >>> prior.project(torch.tensor([1.0, 2.0, 3.0]))
        tensor([0., 2., 3.])
    """

    @built_on_cpu
    def __init__(
        self, subspaces: Sequence[Tensor] | Tensor, shape: ShapeLike | None = None
    ) -> None:
        spans = [as_matrix(span) for span in subspaces]
        device = spans[0].device if spans else None
        if not spans or any(span.is_complex() for span in spans):
            raise ValueError("UnionOfSubspaces needs at least one subspace, and real ones")
        super().__init__(Identity(shape or len(spans[0])))
        size = torch.Size(self.shape).numel()
        if any(len(span) != size for span in spans):
            raise ValueError(f"each subspace needs {size} rows, got {[len(s) for s in spans]}")
        frames = torch.zeros(len(spans), size, max(s.shape[1] for s in spans), dtype=torch.float64)
        for frame, span in zip(frames, spans, strict=True):
            if not span.is_meta:
                rank = int(torch.linalg.matrix_rank(span.cpu()))
                vectors = torch.linalg.svd(span.cpu().double(), full_matrices=False).U
                frame[:, :rank] = vectors[:, :rank]
        self.frames = Constant(frames, persistent=True).to(device)

    @property
    def subspaces(self) -> Tensor:
        return self.frames.wide.clone()

    def _freedom(self, c: Tensor) -> Tensor:
        return c.real.new_full(c.shape[:1], self.frames.narrow.shape[2])

    def project(self, c: Tensor) -> Tensor:
        frames = self.frames.like(c)
        atoms = frames.transpose(0, 1).flatten(1)
        weights = multiply(c.flatten(-len(self.shape)), atoms).unflatten(-1, (len(frames), -1))
        best = energy(weights).sum(-1).argmax(-1, keepdim=True)
        chosen = torch.arange(len(frames), device=c.device) == best
        return multiply((weights * chosen[..., None]).flatten(-2), atoms.T).reshape(c.shape)
