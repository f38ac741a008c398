"""Subspace pursuit on stored atoms, after Dai and Milenkovic, "Subspace pursuit for compressive
sensing signal reconstruction".

Each iteration adds the atoms that correlate best with the residual to the support, solves the
least squares on all of them, and prunes back to each component's limit by backward elimination.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, pad

from torchdemix._core.devices import chunk_size, reads_freely
from torchdemix._core.precision import unrounded, widest
from torchdemix._core.tensors import (
    cast,
    divide,
    in_chunks,
    is_readable,
    norm,
    or_one,
    rows_of,
    select,
    with_rows,
)
from torchdemix._kernels.reference.top_k import largest

ALIGNMENT = 64  # the stored atoms are padded with zeros to a multiple of this length
STALL_RATIO = 0.98  # of successive squared residual norms, above which a sample has converged
ROUNDING = 8  # units in the last place: the least relative residual norm
RIDGE = 30  # units in the last place of the Gram matrix's diagonal
CHUNK_ENTRIES = 2**23  # of the correlations and candidates that a CPU holds together


class Fit(NamedTuple):
    support: Tensor  # (batch, slots), with -1 in unused slots
    values: Tensor  # (batch, slots)
    variances: Tensor  # (batch, slots): of the values, in unit noise; 0 in unused slots
    output: Tensor  # (batch, m): the sum of the atoms times their values
    peak: Tensor  # (batch,): the largest correlation of an atom with the last unit gradient
    iterations: Tensor  # (batch,)


def count_slots(limit: int) -> int:
    """Return the width of a support that holds `limit` atoms and the candidates beside them."""
    return max(16, min(2 * limit, 1 << (limit + limit // 2).bit_length()))


def pursue(
    target: Tensor,
    row_scales: Tensor | None,
    support: Tensor,
    atoms: Tensor,
    screen: Tensor,
    owners: Tensor,
    limits: Tensor,
    nonnegative: Tensor,
    candidate_count: int,
    iterations: int,
    tol: float,
    significance: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Minimise |target - row_scales * (values @ atoms[support])| for each sample.

    Args:
        target: `(batch, m)`, real.
        row_scales: `(batch, m)`, or None for ones.
        support: `(batch, slots)`, with -1 in unused slots. The first fit is on these atoms.
        atoms: `(atom_count, padded m)`, of unit norm.
        screen: The same in the dtype in which correlations are ranked.
        owners: `(atom_count,)`, the index of each atom's component.
        limits: `(component_count,)`, the most atoms of each component.
        nonnegative: `(atom_count,)`, True where the value must not be negative.
        candidate_count: The most atoms that enter in one iteration.
        iterations: The most searches after the first fit. With 0, no atom changes its slot.
        tol: Atoms are pruned for as long as the relative residual norm stays within this.
        significance: So is an atom that explains at most this times the squared residual norm.

    Returns:
        The fields of `Fit`.
    """
    m, tol = target.shape[1], max(tol, ROUNDING * torch.finfo(target.dtype).eps)
    search = _Search(atoms, screen, owners, limits, nonnegative, candidate_count, tol, significance)

    def solve(target: Tensor, scales: Tensor | None, support: Tensor) -> Fit:
        unit = or_one(target.abs().amax(1, keepdim=True))
        padding = (0, atoms.shape[1] - m)
        scales = None if scales is None else pad(scales, padding)
        fit = search.run(pad(target / unit, padding), scales, support, iterations)
        return fit._replace(values=fit.values * unit, output=fit.output[:, :m] * unit)

    entry_count = max(len(atoms) // 2, support.shape[1] * m)
    size = chunk_size(CHUNK_ENTRIES, entry_count, target)
    return tuple(in_chunks(solve, size, target, row_scales, support))  # type: ignore[return-value]


class _Search(NamedTuple):
    atoms: Tensor
    screen: Tensor
    owners: Tensor
    limits: Tensor
    nonnegative: Tensor
    candidate_count: int
    tol: float
    significance: float

    def run(self, target: Tensor, scales: Tensor | None, support: Tensor, iterations: int) -> Fit:
        zeros = target.new_zeros(support.shape)
        peak, count = target.new_ones(len(target)), support.new_zeros(len(target))
        fit = Fit(support, zeros, zeros, torch.zeros_like(target), peak, count)
        may_read = reads_freely(target) and is_readable(target)
        if not may_read or (support >= 0).any():
            fit = self.refit(fit, target, scales, prune=False)[0]
        running = torch.ones_like(fit.peak, dtype=torch.bool)
        for _ in range(iterations):
            if not may_read:
                new, improved = self.step(fit, target, scales)
                fit, running = select(running, new, fit), running & improved
            elif len(rows := running.nonzero()[:, 0]):
                new, improved = self.step(*rows_of((fit, target, scales), rows))
                fit, running = with_rows((fit, running), rows, (new, improved))
        return fit

    def step(self, fit: Fit, target: Tensor, scales: Tensor | None) -> tuple[Fit, Tensor]:
        """Return the better of `fit` and the next one, and where the search goes on."""
        residual = target - _scale(fit.output, scales)
        gradient = _scale(residual, scales)
        gradient = gradient / or_one(norm(gradient))[:, None]
        scores = gradient.to(self.screen) @ self.screen.T
        scores = scores.clamp_(min=torch.where(self.nonnegative, 0, -torch.inf).to(scores))
        used = fit.support >= 0
        scores.scatter_reduce_(1, fit.support.relu(), (~used).to(scores), "prod")
        indices = largest(scores, min(self.candidate_count, len(self.atoms)))
        magnitudes, order = scores.gather(1, indices).abs().sort(descending=True)
        candidates = indices.gather(1, order).masked_fill(magnitudes == 0, -1)
        rank = (~used).cumsum(1) - 1
        is_open = ~used & (rank < candidates.shape[1])
        candidates = candidates.gather(1, rank.clamp(0, candidates.shape[1] - 1))
        fit = fit._replace(peak=magnitudes[:, 0].to(target), iterations=fit.iterations + 1)
        merged = fit._replace(support=torch.where(is_open, candidates, fit.support))
        new, misfit = self.refit(merged, target, scales, prune=True)
        previous, enough = norm(residual) ** 2, (self.tol * norm(target)) ** 2
        running = (misfit < STALL_RATIO * previous) & (previous > enough)
        return select(misfit <= previous.maximum(enough), new, fit), running

    def refit(
        self, fit: Fit, target: Tensor, scales: Tensor | None, prune: bool
    ) -> tuple[Fit, Tensor]:
        """Return the least squares on the support, and its squared residual norm. It solves for the
        change of the values, so that each iteration also removes the rounding error of the last.
        """
        used, indices = fit.support >= 0, fit.support.relu()
        atoms = unrounded(embedding(indices, self.atoms))
        rows = atoms if scales is None else atoms * scales[:, None]
        residual = target - _scale(fit.output, scales)
        gram = widest(rows @ rows.mT) * (used[:, None] & used[..., None])
        diagonal = gram.diagonal(dim1=1, dim2=2)
        used = used & (diagonal > 0)
        diagonal.add_(RIDGE * torch.finfo(target.dtype).eps * diagonal + ~used)
        identity = torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
        root = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(gram).L, identity, upper=False
        )
        inverse = root.mT @ root
        correlations = widest(rows @ residual[..., None].to(rows)) * used[..., None]
        change = (inverse @ correlations)[..., 0]
        misfit = (widest(norm(residual)) ** 2 - (change * correlations[..., 0]).sum(1)).relu()
        values = fit.values + change
        if prune:
            enough = (self.tol * norm(target)) ** 2
            used, values, misfit = self.eliminate(indices, used, values, inverse, misfit, enough)
        values, variances = (cast(x * used, target) for x in (values, inverse.diagonal(0, 1, 2)))
        output = cast((values[:, None].to(atoms) @ atoms)[:, 0], target)
        return Fit(indices.masked_fill(~used, -1), values, variances, output, *fit[4:]), misfit

    def eliminate(
        self,
        indices: Tensor,
        used: Tensor,
        values: Tensor,
        inverse: Tensor,
        misfit: Tensor,
        enough: Tensor,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Remove the cheapest atom that may or must go, until none is left. `inverse` is that of
        the Gram matrix, and is updated in place.
        """
        owners, nonnegative = self.owners[indices], self.nonnegative[indices]
        room = self.limits.expand(len(used), -1).scatter_add(1, owners, -used.long())
        diagonal = inverse.diagonal(dim1=1, dim2=2)
        for _ in range(used.shape[1]):
            costs = divide(values**2, diagonal)
            negligible = (enough - misfit).maximum(self.significance * misfit)
            optional = (room.gather(1, owners) < 0) | (costs <= negligible[:, None])
            scores = torch.where(
                nonnegative & (values < 0), -costs, costs.where(optional, torch.inf)
            )
            score, slot = scores.masked_fill(~used, torch.inf).min(1, keepdim=True)
            removed = score < torch.inf
            if reads_freely(used) and is_readable(used) and not removed.any():
                break
            column = inverse.take_along_dim(slot[..., None], 1)[:, 0]
            ratios = divide(column, column.gather(1, slot)) * removed
            values = values - ratios * values.gather(1, slot)
            misfit = misfit + (costs.gather(1, slot) * removed)[:, 0]
            inverse.addcmul_(ratios[..., None], column[:, None], value=-1)
            used = used.scatter(1, slot, used.gather(1, slot) & ~removed)
            room = room.scatter_add(1, owners.gather(1, slot), removed.long())
        return used, values, misfit


def _scale(x: Tensor, scales: Tensor | None) -> Tensor:
    return x if scales is None else x * scales
