"""Fit many candidate supports at once, under any differentiable measurement."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix._core.autograd import Map
from torchdemix._core.devices import chunk_size
from torchdemix._core.least_squares import Residuals, levenberg_marquardt
from torchdemix._core.tensors import as_real, divide, map_tensors, norm, spread, total
from torchdemix.operators._base import columns
from torchdemix.solvers._engine import Data, Model, matrix

CHUNK_ENTRIES = 2**22  # of the candidate signals evaluated together


def width_of(coefficients: list[Tensor]) -> int:
    """Real unknowns per atom."""
    return 2 if any(part.is_complex() for part in coefficients) else 1


def _stages(model: Model) -> tuple[Map, Map]:
    """The operator as a linear map and then the rest."""
    if type(operator := model.operator) is operators.StellarPulsation:
        return operator._light, operator._collect
    return (operator, torch.positive) if model.linear else (torch.positive, operator)


class Candidates:
    """Each is the atoms `chosen` so far and one of `atoms`. The misfit is in the l_p norm, and the
    coefficients are of the types of those in `like`.
    """

    def __init__(self, model: Model, data: Data, like: list[Tensor], p: float) -> None:
        self.model, self.problem, self.data, self.like, self.p = model, model.problem, data, like, p
        self.sizes, self.limits = [q.size for q in model.parts], [q.limit for q in model.parts]
        self.width = width_of(like)

    def fit(
        self, chosen: Tensor, atoms: Tensor, starts: Tensor, steps: int
    ) -> tuple[Tensor, Tensor]:
        """Values and costs `(batch, candidates, starts)` of adding each atom to those chosen."""
        results = [
            levenberg_marquardt(
                self.residuals(chosen, part), start, steps, self.p, self.signs(chosen, part)
            )
            for part, start in self._chunks(atoms, starts)
        ]
        fits, costs = (torch.cat(parts, 1) for parts in zip(*results, strict=True))
        closed = (atoms[..., None] == chosen[:, None]).any(2)
        first = 0
        for size, limit in zip(self.sizes, self.limits, strict=True):
            used = ((chosen >= first) & (chosen < first + size)).sum(1, keepdim=True)
            closed = closed | ((atoms >= first) & (atoms < first + size) & (used >= limit))
            first += size
        largest = torch.finfo(costs.dtype).max
        return fits, costs.clamp(max=largest).masked_fill(closed[..., None], torch.inf)

    def misfits(self, chosen: Tensor, atoms: Tensor, fits: Tensor) -> Tensor:
        pairs = self._chunks(atoms, fits)
        return torch.cat([self.residuals(chosen, a)(fit) for a, fit in pairs], 1)

    def first_size(self) -> Tensor:
        """How large one typical atom must be to move the measurements as far as y lies."""
        count = sum(self.sizes)
        some = torch.arange(0, count, max(1, count // 8), device=self.data.y.device)
        atoms = self._atoms(some)
        rest = self.problem(torch.zeros_like(atoms[:1]))
        sizes = 2.0 ** torch.arange(-24, 25, device=some.device).to(self.data.y.real.dtype)
        signals = (spread(sizes, atoms[None]) * atoms).flatten(0, 1)
        reach = (self.problem(signals) - rest).abs().square().reshape(len(sizes), -1).mean(1)
        needed = norm(self.data.observed(self.data.y - rest)) ** 2 / self.data.size()
        enough = divide(reach.nan_to_num(torch.inf)[None], needed[:, None], 1.0).clamp(max=1)
        return sizes[(enough >= 0.9 * enough.amax(1, keepdim=True)).long().argmax(1)]

    def residuals(self, chosen: Tensor, atoms: Tensor) -> Residuals:
        """The misfit as a function of values `(batch, candidates, starts, unknowns)`."""
        linear, rest = _stages(self.model)  # the first sees each atom once, not at every trial
        old, new = linear(self._atoms(chosen)), linear(self._atoms(atoms))
        shape = new.shape[2:]
        old, new = old.flatten(2), new.flatten(2)
        wide = map_tensors(lambda x: x[:, None, None], self.data)

        def residuals(values: Tensor) -> Tensor:
            weights = self._weights(values).to(new.dtype)
            sums = weights[..., -1:] * new[:, :, None]
            sums = sums + (weights[..., :-1].flatten(1, 2) @ old).view(sums.shape)
            prediction = self.problem.link(rest(sums.flatten(0, 2).unflatten(1, shape)))
            prediction = prediction.reshape(*values.shape[:3], *self.data.y.shape[1:])
            error = wide.observed(prediction - wide.y)
            error = error if wide.weights is None else error * wide.weights.sqrt()
            return as_real(error).flatten(3)

        return residuals

    def signs(self, chosen: Tensor, atoms: Tensor) -> Map:
        """The nearest values of the allowed signs."""
        model = self.model
        if not any(part.nonnegative for part in model.parts):
            return torch.positive
        every = torch.cat([chosen[:, None].expand(-1, atoms.shape[1], -1), atoms[..., None]], 2)
        bound = matrix.owners_and_signs(model, atoms)[1][every[:, :, None]]

        def confine(values: Tensor) -> Tensor:
            weights = self._weights(values)
            return as_real(torch.where(bound, weights.real.relu(), weights)).reshape(values.shape)

        return confine

    def coefficients(self, support: Tensor, values: Tensor) -> list[Tensor]:
        weights = self._weights(values)
        rows = weights.new_zeros(len(weights), sum(self.sizes)).scatter(1, support, weights)
        return matrix.by_part(self.model, rows)

    def _chunks(self, atoms: Tensor, values: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        size = max(math.prod(self.problem.shape), self.model.measurements)
        chunk = chunk_size(CHUNK_ENTRIES, len(atoms) * values.shape[2:].numel() * size, atoms)
        return zip(atoms.split(chunk, 1), values.split(chunk, 1), strict=True)

    def _atoms(self, indices: Tensor) -> Tensor:
        firsts = [sum(self.sizes[:q]) for q in range(len(self.like))]
        parts = zip(self.problem.priors, firsts, self.like, strict=True)
        return total([columns(prior.basis, indices - first, zero) for prior, first, zero in parts])

    def _weights(self, values: Tensor) -> Tensor:
        if self.width == 2:
            return torch.complex(values[..., 0::2], values[..., 1::2])
        return values
