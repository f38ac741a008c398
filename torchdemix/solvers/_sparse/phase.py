"""Sparse recovery from magnitudes: hard thresholding from many atoms at once."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix import links, priors
from torchdemix._core.devices import chunk_size
from torchdemix._core.tensors import divide, energy, inner, map_tensors, norm, spread
from torchdemix.problem import Problem, altered
from torchdemix.solvers._engine import Data, Model, State, matrix
from torchdemix.solvers._proximal.nonlinear_iht import NonlinearIHT
from torchdemix.solvers._proximal.projection import keep_share


class Settings(NamedTuple):
    """Of the search over starts."""

    starts: int = 32
    measurements_per_nonzero: int = 5  # times log(atoms / m), to resolve a support from magnitudes
    rows: int = 2048
    chunk_entries: int = 2**21
    nearly: float = 1.3  # a factor and a difference between residuals that decide nothing
    unsettled: float = 0.01
    unlike: float = 0.95  # the cosine between two signals, whatever their sign or phase


SETTINGS = Settings()


def applies(model: Model) -> bool:
    plain = model.linear and model.separable and model.samples is None
    return plain and bool(model.likelihood.phaseless_power)


def with_resolvable_k(model: Model) -> Problem:
    """A missing k is taken as the most that the measurements could resolve."""
    cost = SETTINGS.measurements_per_nonzero * math.log(math.e + model.atoms / model.measurements)
    k = max(1, int(model.measurements / (cost * len(model.parts))))
    limited = [
        priors.Sparse(p.basis, min(k, p.size), p.nonnegative) if p.k is None else p.prior
        for p in model.parts
    ]
    return altered(model.problem, limited)


class _Growing(NonlinearIHT):
    """It allows a slightly larger support every few iterations, and then settles."""

    def __init__(self, problem: Problem, steps_per_size: int = 3, settling: int = 10) -> None:
        k, sizes = max(1, sum(part.k or 0 for part in Model(problem).parts)), [1]
        while sizes[-1] < k:
            sizes.append(min(k, sizes[-1] + 1 + sizes[-1] // 16))
        shares = [(size - 0.5) / k for size in sizes[1:] for _ in range(steps_per_size)]
        super().__init__(problem, iterations=len(shares) + settling, tol=0)
        self.shares = shares + [1.0] * settling

    def _project(self, values: list[Tensor], state: State, layer: int) -> list[Tensor]:
        return keep_share(self._model.parts, values, self.shares[layer])

    def _get_phase(self, state: State, layer: int) -> Hashable:
        return layer > 0, self.shares[layer]


@torch.no_grad()
def best_of_many_starts(problem: Problem, data: Data) -> tuple[list[Tensor], Tensor]:
    """Grow a support from each of the likeliest atoms.

    Returns the best fit, and whether quite another signal fits nearly as well.
    """
    if Model(problem).likelihood.phaseless_power == 2:  # magnitudes have fewer false minima
        data = data._replace(y=data.y.relu().sqrt())
    problem = altered(problem, link=links.Magnitude(), noise=None)
    zeros = Model(problem).zeros(data.y)
    scores = _alignment(problem, data, problem.predict(zeros))
    count = min(SETTINGS.starts, scores.shape[1])
    atoms = scores.topk(count).indices.view(-1, 1)
    data, zeros = map_tensors(lambda x: x.repeat_interleave(count, 0), (data, zeros))
    impulses = torch.arange(scores.shape[1], device=atoms.device) == atoms
    starts = list(map(torch.add, zeros, matrix.by_part(Model(problem), impulses)))
    magnitudes = data.observed(problem(problem.synthesise(starts)))
    scale = divide(inner(magnitudes, data.y), inner(magnitudes, magnitudes))
    solver = _Growing(problem)
    state = solver._run(data, [spread(scale, c) * c for c in starts], solver.iterations).state
    best = state.residual.view(-1, count).argmin(1)
    best += count * torch.arange(len(best), device=best.device)
    signals, fits = problem.synthesise(state.coefficients), state.residual.view(-1, count)
    signals = divide(signals, spread(norm(signals), signals)).flatten(1)
    likeness = (signals.unflatten(0, (-1, count)) @ signals[best, :, None].conj())[..., 0].abs()
    close = fits < SETTINGS.nearly * state.residual[best, None] + SETTINGS.unsettled
    rivals = close & (likeness < SETTINGS.unlike)
    return [c[best] for c in state.coefficients], rivals.any(1) & signals[best].any(1)


def _alignment(problem: Problem, data: Data, output: Tensor) -> Tensor:
    """How strongly each atom's intensities go with those measured.

    One adjoint gives a measurement's response to all atoms, so this takes only some of them.
    """
    intensities = data.y.flatten(1) ** 2
    seen = data.observed(torch.ones_like(data.y)).flatten(1)
    every = torch.arange(seen.shape[1], device=seen.device)
    rows = every[None]
    if len(every) > SETTINGS.rows:  # the brightest and the darkest tell most
        ends = (sign * intensities.masked_fill(seen == 0, -sign * math.inf) for sign in (1, -1))
        rows = torch.cat([end.topk(SETTINGS.rows // 2).indices for end in ends], 1)
        intensities, seen = intensities.gather(1, rows), seen.gather(1, rows)
    centred = seen * (intensities - divide((seen * intensities).sum(1), seen.sum(1))[:, None])
    weights, sums = torch.stack([centred, seen], 1), seen.new_zeros(())
    count = chunk_size(SETTINGS.chunk_entries, len(rows) * Model(problem).entries, rows)
    for indices, weight in zip(rows.split(count, 1), weights.split(count, 2), strict=True):
        impulses = (every == indices[..., None]).to(output.dtype).unflatten(2, output.shape[1:])
        responses = torch.cat([energy(r).flatten(2) for r in problem.back_project(impulses)], 2)
        sums = sums + weight @ responses
    return divide(*sums.unbind(1))
