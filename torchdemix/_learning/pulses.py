"""Learn `Filters`, with one iteration of the whitened solver in each round."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn
from torch.nn.functional import max_pool2d, normalize

from torchdemix import bases, priors
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide, energy, inner, norm, spread
from torchdemix._learning.atoms import twins
from torchdemix._learning.loop import Learner, Round
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Model, State
from torchdemix.solvers._proximal.whitened import LEVEL, Noise, Whitened


class Settings(NamedTuple):
    """Of `ByWhitening`."""

    eager: float = 0.8  # of the usual threshold, while the pulses are still rough
    annealing: int = 30  # rounds
    heat: float = 0.4  # the first threshold over the size of the events
    ridge: float = 1e-4  # of the normal equations' diagonal, for the frequencies that a drift hides
    at_rest: float = 2e-5  # one less the mean cosine between two rounds
    tails: float = 0.01  # of a filter's energy, that lie beyond each of its ends
    review: int = 5  # rounds between two looks for spare filters


class ByWhitening(Learner):
    _settings = Settings()
    start_count, trial_rounds, rounds = 7, 5, 100

    @staticmethod
    def enough(model: Model) -> int:
        return max(1, 2**20 // model.atoms)

    def starts(self) -> Iterator[State]:
        """The others are windows of the whitened data, as the start decides what is found."""
        assert self.unknowns.component is not None
        self.q, self.solver = self.unknowns.component, Whitened(self.model.problem, tol=0)
        self.part, blank = self.model.parts[self.q], self.solver.start(self.data, None)
        yield blank
        blank = self._drift_alone(blank)
        everyone = torch.ones_like(self._filters.flatten(1)[:, 0], dtype=torch.bool)
        for _ in range(self.start_count - 1):
            yield self._fitted(self._seeded(blank, everyone))

    @property
    def _filters(self) -> Tensor:
        assert self.unknowns.atoms is not None
        return self.unknowns.atoms

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1 - self._filters.ndim, 0))

    def _drift_alone(self, blank: State) -> State:
        """Gaps must be filled before their edges pass for events."""
        for layer in range(3):
            blank = Whitened(self.model.problem, level=1e6).step(blank, self.data, layer)
        return blank

    def round(self, memory: State, index: int) -> Round:
        settings = self._settings
        solver = Whitened(self.model.problem, self._level(memory, index))
        state = self._centred(solver.step(memory, self.data, index))
        before = normalize(self._filters.flatten(1))
        state = self._fitted(state)
        moved = (1 - (before * self._filters.flatten(1)).sum(1)).mean()
        settled = index > settings.annealing and bool(moved < settings.at_rest)
        reviewed = (index + 1) % settings.review == 0 and index < self.rounds / 2
        if reviewed and (spare := self._spare(state)).any():
            state, settled = self._fitted(self._seeded(state, spare)), False
        return Round(state, self._cost(state), settled)

    def _level(self, state: State, index: int) -> float:
        """With little noise, many small events would make up for a wrong pulse. So at first the
        threshold is a good share of the events' size.
        """
        settings = self._settings
        if index >= settings.annealing or (norms := state.memory.norms) is None:
            return LEVEL
        squares = energy(self._maps(state) * norms[self.q])
        size = float(divide(squares.square().sum(), squares.sum()).sqrt())
        return max(settings.eager * LEVEL, settings.heat * (1 - index / settings.annealing) * size)

    def _rest_and_noise(self, state: State) -> tuple[Tensor, Noise]:
        rest = self.solver.rest(state.coefficients, self.data, state.memory.reach)
        return rest, Noise.of(self.model, rest, state.memory.floor)

    def _cost(self, state: State) -> float:
        """Less the log posterior: the noise's entropy, and the events' penalty."""
        rest, noise = self._rest_and_noise(state)
        cost, level = noise.variances.log().expand(rest.shape).sum() / 2, LEVEL
        rows = zip(self.model.parts, state.coefficients, state.memory.norms, strict=True)
        for part, c, n in rows:
            cost += part.separable * level**2 * (c.abs() * n / level).log1p().sum()
        return float(cost)

    def _with_maps(self, state: State, maps: Tensor) -> State:
        found = list(state.coefficients)
        found[self.q] = maps
        return state._replace(coefficients=found)

    def _maps(self, state: State) -> Tensor:
        return state.coefficients[self.q]

    def _seeded(self, state: State, spare: Tensor) -> State:
        """The `spare` filters' maps get the events that resemble a window of what is left."""
        kept = self._maps(state) * spread(~spare[None], self._maps(state))
        rest, noise = self._rest_and_noise(self._with_maps(state, kept))
        white, size = noise.whitened(rest, 0.5), self._filters.shape[1:]
        windows = self._windows(white.real, int(spare.sum()), size)
        events = priors.Sparse(bases.Filters(windows, rest.shape[1:]), None, self.part.nonnegative)
        finder = Whitened(Problem({"events": events}), self._settings.eager**2 * LEVEL)
        data = Data(white)
        found = finder.step(finder.start(data, None), data, 0).coefficients[0]
        return self._with_maps(state, kept.index_copy(1, spare.nonzero()[:, 0], found))

    def _windows(self, x: Tensor, count: int, size: torch.Size) -> Tensor:
        """Tapered, around some of the top quarter of its peaks: the highest may be a glitch."""
        height, width = (1, *size)[-2:]
        x = x.reshape(-1, x.shape[-2] if len(size) == 2 else 1, x.shape[-1])
        local = max_pool2d(x.abs(), (height | 1, width | 1), 1, (height // 2, width // 2))
        peaks = (x.abs() * (x.abs() == local)).flatten()
        best = peaks.topk(min(len(peaks), max(count, int(peaks.count_nonzero()) // 4))).indices
        plane, row, column = torch.unravel_index(best[self.some(count, len(best))], x.shape)
        rows, columns = (torch.arange(n, device=x.device) - n // 2 for n in (height, width))
        at_rows = (row[:, None] + rows) % x.shape[1]
        at_columns = (column[:, None] + columns) % x.shape[2]
        taper = ((math.pi * rows / height).cos()[:, None] * (math.pi * columns / width).cos()) ** 4
        windows = x[plane[:, None, None], at_rows[..., None], at_columns[:, None]] * taper
        return normalize(windows.flatten(1)).view(count, *size)

    def _fitted(self, state: State) -> State:
        """The filters by generalised least squares. Its normal equations are taken as circulant,
        which the drift's ends are not, so the move has a line search.
        """
        maps, (rest, noise) = self._maps(state), self._rest_and_noise(state)
        filters, weighted = cast(self.atoms, rest), noise.whitened(rest)
        impulse = torch.zeros_like(rest)
        middle: Any = (..., *(n // 2 for n in rest.shape[self._axes[0] :]))
        impulse[middle] = 1
        move = _least_squares_move(filters, maps, weighted, noise.whitened(impulse))
        change = bases.Filters(move, rest.shape[1:])(maps)
        length = divide(inner(change, weighted).sum(), inner(change, noise.whitened(change)).sum())
        new = filters + length * move
        norms = norm(new)
        self.unknowns.set_atoms(divide(new, spread(norms, new).expand_as(new), filters))
        return self._with_maps(state, maps * spread(norms[None], maps))

    def _centred(self, state: State) -> State:
        """Each filter moves to the middle of its window, so that both its ends have room."""
        settings = self._settings
        filters, maps = self._filters, self._maps(state).clone()
        for axis in self._axes:
            length = filters.shape[axis]
            profile = energy(filters).movedim(axis, 1).reshape(len(filters), length, -1).sum(2)
            below = profile.cumsum(1)
            excess = ((below < settings.tails).sum(1) - (below > 1 - settings.tails).sum(1) + 1) / 2
            places = torch.arange(length, device=filters.device)
            for k, shift in enumerate((excess * (excess.abs() > length / 12)).long().tolist()):
                own = filters[k].movedim(axis, -1)
                inside = (places + shift >= 0) & (places + shift < length)
                own.copy_(own.roll(-shift, -1) * inside)
                maps[:, k] = maps[:, k].roll(shift, axis)
        return self._with_maps(state, maps)

    def _spare(self, state: State) -> Tensor:
        """The filters that are idle, or a shifted copy of one that is used more."""
        use = energy(self._maps(state)).movedim(1, 0).flatten(1).sum(1)
        sizes = [2 * n for n in self._filters.shape[1:]]
        spectra = rfftn(self._filters, sizes, self._axes)
        correlations = irfftn(spectra[:, None] * spectra.conj(), sizes, self._axes)
        return twins(correlations.abs().flatten(2).amax(2), use) | (use <= use.mean() / 100)


def _least_squares_move(
    filters: Tensor, maps: Tensor, weighted: Tensor, response: Tensor
) -> Tensor:
    """`weighted` is the residual times the inverse covariance, and `response` an impulse so."""
    axes = tuple(range(1 - filters.ndim, 0))
    sizes = weighted.shape[axes[0] :]
    offsets = (torch.arange(n, device=maps.device) - n // 2 for n in filters.shape[1:])
    lags = torch.cartesian_prod(*offsets).view(-1, len(axes))

    def spectrum(x: Tensor) -> Tensor:
        return rfftn(widest(x), dim=axes).flatten(0, axes[0] - 1)

    def correlations(products: Tensor, where: Tensor) -> Tensor:
        places: Any = (..., *(where[..., i] % n for i, n in enumerate(sizes)))
        return irfftn(products.sum(1), sizes, axes)[places]

    spectra, weights = torch.stack([spectrum(x) for x in maps.unbind(1)]), spectrum(response).abs()
    gradient = correlations(spectra.conj() * spectrum(weighted), lags).flatten()
    blocks = [correlations(own.conj() * weights * spectra, lags[:, None] - lags) for own in spectra]
    gram = torch.stack(blocks).transpose(1, 2).reshape(len(gradient), -1)
    ridge = ByWhitening._settings.ridge * gram.diagonal() + torch.finfo(torch.float32).tiny
    move = torch.linalg.solve_ex(gram + ridge.diag_embed(), gradient - ridge * filters.flatten())[0]
    return cast(move, weighted).view_as(filters)
