"""The starts of the search over supports, whose moves are in `_kernels/reference/supports.py`."""

import torch
from torch import Tensor

from torchdemix._core.tensors import energy, placed
from torchdemix._kernels import ops
from torchdemix._kernels.reference.supports import Fit, Search
from torchdemix.solvers._linalg import noise_variance

COHERENT = 0.3  # the least cosine between the first atom of a cluster and the others


class Supports(Search):
    def improve(self, support: Tensor, ridge: Tensor) -> Fit:
        """Take the best move until none gains."""
        tables = self.matrix, self.gram, self.count, self.owners, list(self.limits), self.positive
        found = ops.climb(self.y, support, ridge, self.banned, *tables, self.floor, self.averages)
        return Fit(*found)

    def nothing(self) -> tuple[Tensor, Tensor]:
        """The empty support, from which `improve` is orthogonal least squares with swaps."""
        support = torch.zeros(len(self.y), self.atoms, dtype=torch.bool, device=self.y.device)
        return support, self.norms.mean(1) / self.count

    def leading(self, guess: Tensor) -> tuple[Tensor, Tensor]:
        """The likeliest support among those of a guess's largest entries, and its ridge."""
        sizes = torch.where(self.positive, guess.real.relu(), guess.abs()).nan_to_num(0, 0, 0)
        sizes = sizes * self.norms.sqrt()
        width = max(1, min(int(self.largest.minimum((sizes > 0).sum(1)).max()), sum(self.limits)))
        for owner, limit in enumerate(self.limits):
            own = sizes * (self.owners == owner)
            last = own.topk(min(limit + 1, self.atoms)).values[:, -1:] * (limit < self.atoms)
            sizes = torch.where((self.owners == owner) & (own <= last), 0, sizes)
        sizes, order = sizes.topk(width)
        columns = self.columns(order)
        gram = columns.mH @ columns
        rounding = 1e4 * torch.finfo(sizes.dtype).eps * self.norms.amax(1, keepdim=True)
        gram.diagonal(dim1=1, dim2=2).add_(rounding + self.floor**2)
        root = torch.linalg.cholesky_ex(gram).L
        explained = torch.linalg.solve_triangular(root, columns.mH @ self.y[..., None], upper=False)
        misfit = (1 - energy(explained[..., 0]).cumsum(1)).relu() + self.floor
        k, count = torch.arange(1, width + 1, device=sizes.device).to(sizes), self.count[:, None]
        ridge = (k * noise_variance(misfit, count, k)).clamp(max=1) * self.norms.mean(1)[:, None]
        volume = 2 * root.diagonal(dim1=1, dim2=2).real.log().cumsum(1) - k * ridge.log()
        evidence = self.log_prior(k) - self.half * (count * misfit.log() + volume)
        allowed = (sizes > 0) & (k <= self.largest[:, None]) & evidence.isfinite()
        best = evidence.masked_fill(~allowed, -torch.inf).argmax(1, keepdim=True)
        support = placed(allowed & (k <= best + 1), order, guess.shape[1:])
        return support, ridge.gather(1, best)[:, 0] + self.floor**2

    def cluster(self, fit: Fit, skipped: Tensor, size: int) -> Tensor:
        """Up to `size` mutually coherent atoms around the largest coefficient not `skipped`.

        Three such atoms can stand in for two others, with no single move between the two.
        """
        width = min(self.atoms, max(size, int(fit.size.max())))
        used, atoms = fit.support.to(fit.ridge.dtype).topk(width)
        columns = torch.nn.functional.normalize(self.columns(atoms), dim=1) * used[:, None]
        overlaps, mates = (columns.mH @ columns).abs().topk(min(size, self.atoms))
        close = overlaps > COHERENT
        weight = (fit.mean.abs().gather(1, atoms) * ~skipped.gather(1, atoms)) * (close.sum(2) > 1)
        heaviest, anchor = weight.max(1, keepdim=True)
        mates, close = (x.take_along_dim(anchor[..., None], 1)[:, 0] for x in (mates, close))
        return torch.zeros_like(skipped).scatter(1, atoms.gather(1, mates), close & (heaviest > 0))
