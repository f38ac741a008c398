"""Learn a `Dictionary` for signals that resemble each other, as patches of pictures do.

Their atoms are coherent too, which message passing cannot bear. Each round codes them greedily.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdemix import bases, priors
from torchdemix._core.tensors import cast, energy, norm, rms, spread, total
from torchdemix._learning import unknowns
from torchdemix._learning.atoms import optimal_directions, twins
from torchdemix._learning.loop import Learner, Round
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Inputs, Model
from torchdemix.solvers._engine.completion import completed, is_complete, safe_step
from torchdemix.solvers._sparse.greedy_ols import GreedyOLS

Memory = tuple[list[Tensor], float]  # the components, and the misfit at the last look


class Settings(NamedTuple):
    """Of `ByPursuit`."""

    # Times the largest share of their power that signals of random atoms have on one axis:
    uneven: float = 2.0
    entries_per_atom: int = 12  # without k
    ridge: float = 1e-3
    filling: int = 4  # rounds for each further atom, where what was not measured must be filled in
    review: int = 10  # rounds between two looks at the misfit
    at_rest: float = 5e-3  # its relative fall
    idle: float = 0.05  # of the mean atom's users
    twin: float = 0.99  # such atoms are alike by nature


def are_alike(model: Model, data: Data, atoms: int) -> bool:
    """Whether one direction holds far more of the signals than random atoms would put there."""
    rows = model.adjoint(data.observed(model.likelihood.undo(data.y))).flatten(1)[:5000]
    values, few, many = torch.linalg.svdvals(rows) ** 2, *sorted((atoms, rows.shape[1]))
    chance = ((1 + (few / many) ** 0.5) * (1 + (few / len(rows)) ** 0.5)) ** 2
    return bool(values[0] > ByPursuit._settings.uneven * chance * values[:few].mean())


class ByPursuit(Learner):
    _settings = Settings()
    start_count, trial_rounds, rounds = 2, 5, 200

    def starts(self) -> Iterator[Memory]:
        model, data, (q, _, link) = self.model, self.data, self.unknowns
        assert q is not None
        self.q, self.part = q, model.parts[q]
        if link is not None:
            unknowns.straighten(link, data)
        self.step = safe_step(model, data)
        blank = [part.basis(c) for part, c in zip(model.parts, model.zeros(data.y), strict=True)]
        yield blank, torch.inf
        signals = completed(model, total(blank), data, self.step).flatten(1)
        self._set(signals[self.some(self.part.size, len(signals))].T)
        yield blank, torch.inf

    def _set(self, atoms: Tensor) -> None:
        atoms = atoms if self.part.basis.complex_in else atoms.real
        self.unknowns.set_atoms(normalize(atoms + 1e-6 * atoms.std() * self.normal(atoms), dim=0))

    def round(self, memory: Memory, index: int) -> Round:
        settings = self._settings
        model, data, q, (found, reviewed) = self.model, self.data, self.q, memory
        rest = completed(model, total(found), data, self.step) - total(found)
        signals, atoms = (rest + found[q]).flatten(1), cast(self.atoms, rest)
        x = self._coded(signals, atoms, index)
        rest = signals - x @ atoms.T.to(x.dtype)
        gradient = rest.T @ x.conj()
        gradient = gradient if atoms.is_complex() else gradient.real
        weights = torch.ones_like(rest.real[:, :1])
        atoms = atoms + optimal_directions(x, gradient, weights, settings.ridge)

        found = [*found[:q], (x @ atoms.T.to(x.dtype)).view_as(found[q]), *found[q + 1 :]]
        rest = signals.view_as(found[q]) - found[q]
        for other, part in enumerate(model.parts):
            if other != q:
                c = part.analyse(rest + found[other])
                new = part.basis(part.confine(part.prior.denoise(c, spread(rms(rest), c))))
                rest, found[other] = rest + found[other] - new, new
        cost, settled = float(norm(rest).square().sum()), False
        if (index + 1) % settings.review == 0:
            rising = cost >= reviewed and index > 5 * settings.review
            settled = rising or 0 <= reviewed - cost < settings.at_rest * cost
            reviewed = cost
            if not settled:
                atoms = self._recycled(normalize(atoms, dim=0), x, rest.flatten(1))
        self._set(atoms)
        if self.unknowns.link is not None and index >= settings.review:
            unknowns.regress(self.unknowns.link, model.operator(total(found)), data)
            self.step = safe_step(model, data)
        return Round((found, reviewed), cost, settled)

    def _coded(self, signals: Tensor, atoms: Tensor, index: int) -> Tensor:
        settings = self._settings
        usual = max(1, round(len(atoms) / settings.entries_per_atom))
        k = self.part.k or min(self.part.size, usual)
        if not is_complete(self.model, self.data):
            k = min(k, 1 + index // settings.filling)
        prior = priors.Sparse(bases.Dictionary(atoms), k, self.part.nonnegative)
        solver = GreedyOLS(Problem({"x": prior}))
        return solver._solve(Inputs.of(Data(signals)), solver.iterations).coefficients["x"]

    def _recycled(self, atoms: Tensor, x: Tensor, rest: Tensor) -> Tensor:
        """Idle atoms and twins become the residuals that are largest."""
        settings = self._settings
        users, use = (x != 0).sum(0).float(), energy(x).sum(0)
        idle = users < settings.idle * users.mean()
        spare = idle | twins((atoms.mH @ atoms).abs(), use, settings.twin)
        spare = spare.nonzero()[: len(rest), 0]
        worst = rest[norm(rest).topk(len(spare)).indices].T
        return atoms.index_copy(1, spare, worst if atoms.is_complex() else worst.real)
