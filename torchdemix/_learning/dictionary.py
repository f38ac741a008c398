"""Learn a `Dictionary` of sparse signals, or a link, with one step of AMP in each round.

After Parker, Schniter and Cevher, "Bilinear generalized approximate message passing".
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdemix._core.tensors import cast, divide, norm, select, spread, unflat
from torchdemix._learning import unknowns
from torchdemix._learning.atoms import least_squares_move, recycled
from torchdemix._learning.loop import Learner, Round
from torchdemix._learning.pooled_amp import PooledAMP
from torchdemix._likelihood.pooled import Pool
from torchdemix.solvers._engine import Data, Model, Solver, State
from torchdemix.solvers._graphs import replay


class Settings(NamedTuple):
    """Of `ByMessagePassing`."""

    annealing: int = 100  # rounds with a floor on the noise
    cooling: float = 0.97  # its fall in each
    # The power of the noise's own correction, after those rounds and in them:
    following: tuple[float, ...] = (0.3, 0.04)
    uneven: float = 4.0  # the signals' mean squared power, over the square of its mean
    review: int = 25  # rounds between two looks for spare atoms
    last_review: float = 0.6  # of all rounds, after which the atoms are left to settle
    at_rest: float = 1e-4  # one less the mean cosine between two looks
    # The share of y's power that a start may fail to predict, and skip the noise:
    nearly_right: float = 0.25
    still_falling: float = 0.9  # a factor on the noise that leaves it unsettled
    # Of y's power. Under less noise, AMP cannot follow atoms that still move:
    quietest: float = 1e-3
    unlinked: int = 10  # rounds before the coefficients say anything about the link
    tol: float = 1e-3  # of the last solve, which ends where the noise does


class Memory(NamedTuple):
    state: State
    reviewed: Tensor  # what had been learnt at the last look
    heats: tuple[Tensor, Tensor] | None  # the first floors on the noise, after the link and before


class ByMessagePassing(Learner):
    _settings = Settings()
    start_count, trial_rounds, rounds = 3, 15, 500

    def starts(self) -> Iterator[Memory]:
        _, atoms, link = self.unknowns
        linear = atoms is not None and self.model.likelihood.identity
        self.evened = linear and self._even_out()
        self.solver = PooledAMP(self.model.problem)
        power = norm(self.data.y).square().sum() / self.data.size().sum()
        self.quietest = self._settings.quietest * power
        if atoms is not None:  # they may be nearly right, and would only melt
            given = self.unknowns.values()
            yield self._first()._replace(heats=None)
            self.unknowns.restore(given)
        yield self._first()
        if link is not None:
            unknowns.straighten(link, self.data)
        if atoms is not None:
            atoms.copy_(self.normal(atoms))
        yield self._first()

    def _even_out(self) -> bool:
        """If a few signals hold most of the power, they are scaled down to the typical one."""
        y = self.data.y
        powers = norm(y) ** 2 / norm(y).square().mean()
        if uneven := bool(powers.square().mean() > self._settings.uneven):
            scales = divide(powers.median(), powers, 1.0).clamp(max=1).sqrt()
            self.data = self.data._replace(y=y * spread(scales, y))
        return uneven

    def _first(self) -> Memory:
        model = self.model
        state = self.solver.start(self.data, None)
        after = _pool(state).noise * max(1.0, model.measurements / model.atoms)
        # Noise after a link does not blur what it reports of its steep parts.
        curved = not (model.likelihood.identity or model.likelihood.piecewise)
        before = state.memory.messages.variance.mean().expand_as(after) * (curved / 4)
        heats = None if self.unknowns.atoms is None else (after, before)
        return Memory(state, 0 * self._learnt(), heats)

    def round(self, memory: Memory, index: int) -> Round:
        settings = self._settings
        (state, reviewed, heats), data, (q, _, link) = memory, self.data, self.unknowns
        hot = heats is not None and index < settings.annealing
        cooled = hot * settings.cooling**index
        least, heat = (x * cooled for x in heats or [_pool(state).heat] * 2)
        state = _with_pool(state, heat=heat)
        state = self._step(state, index, least + self.quietest, settings.following[hot])
        pool, settled = _pool(state), False

        predicted = unflat(pool.mean, state.output)
        if link is not None and index >= settings.unlinked:
            unknowns.regress(link, predicted, data)
        if q is not None and (hot or index >= self.trial_rounds):  # a cold start is judged as it is
            self._move_atoms(state, q)
        if (index + 1) % settings.review == 0:
            before, reviewed = reviewed, self._learnt()
            if not reviewed.isfinite().all():
                return Round(memory, math.nan, True)
            moved = (1 - (reviewed.conj() * before).sum(0).abs()).mean()
            falling = float(pool.excess[0]) <= settings.still_falling and not self._is_held(state)
            settled = not (hot or falling) and bool(moved < settings.at_rest)
            early = index < settings.last_review * self.rounds
            if q is not None and early and self._recycle(state, q):
                state, settled = self._afresh(state, q), False
            state = self.solver.regauged(state, data)
        state = state._replace(output=self.model.problem.predict(state.coefficients))
        cost = self._cost(predicted, hot or q is None) if index + 1 == self.trial_rounds else 0.0
        return Round(Memory(state, reviewed, heats), cost, settled)

    def _step(self, state: State, index: int, least: Tensor | float, following: float) -> State:
        step = partial(_stepped, self.solver)
        return self.solver._replay("step", step, state, self.data, min(index, 1), least, following)

    def _is_held(self, state: State) -> bool:
        return bool((_pool(state).noise <= _pool(state).floor + self.quietest).all())

    def _cost(self, predicted: Tensor, hot: bool) -> float:
        """How far each entry of y is from what the others predict."""
        data, link = self.data, self.model.likelihood.link
        missed, whole = (
            norm(data.observed(data.y - link(u))).square().sum() for u in (predicted, 0 * predicted)
        )
        return float(missed) if hot or missed < self._settings.nearly_right * whole else math.inf

    def solver_for(self, memory: Memory, progress: bool) -> Solver | None:
        """Alone, a signal tells too little of its noise and sparsity, unless it is seen plainly."""
        settings = self._settings
        model, plain = self.model, self.data.mask is None and self.model.likelihood.identity
        greedy = plain and model.samples is None and model.projection_suffices
        if self.unknowns.component is None or self.evened or greedy:
            return None
        state = memory.state
        for index in range(2 * settings.review * self._is_held(state)):  # the atoms now stand still
            state = self._step(state, self.rounds + index, 0.0, settings.following[0])
        return PooledAMP(model.problem, state.memory.messages, tol=settings.tol, progress=progress)

    def _move_atoms(self, state: State, q: int) -> None:
        move = partial(_moved, self.model)
        self.unknowns.set_atoms(replay("move", self.model.problem, move, self._learnt(), state, q))

    def _recycle(self, state: State, q: int) -> bool:
        x = state.coefficients[q]
        atoms, spare = recycled(cast(self._learnt(), x), x, _residuals(self.model, state))
        self.unknowns.set_atoms(atoms)
        x.mul_(~spare)
        state.memory.messages.estimates[q].mul_(~spare)
        return bool(spare.any())

    def _afresh(self, old: State, q: int) -> State:
        """Each signal's code from a new start, where that is sparser. Codes that had done without
        an atom would go on so, and push it away again.
        """
        state = PooledAMP(self.model.problem, old.memory.messages).start(self.data, None)
        state = _with_pool(state, heat=_pool(old).heat)
        for layer in range(self.trial_rounds):
            state = self._step(state, layer, _pool(old).noise, 0.0)
        fresh, stale = (
            divide(x.abs().sum(1), norm(x)) for x in (state.coefficients[q], old.coefficients[q])
        )
        return select(fresh < stale, state, old)

    def _learnt(self) -> Tensor:
        """The atoms, or else the link's shape, in columns of norm 1."""
        _, atoms, link = self.unknowns
        if atoms is not None:
            return normalize(atoms.detach(), dim=0)
        assert link is not None
        values = link(torch.linspace(-0.5, 0.5, 64, device=self.data.y.device)[:, None] * link.span)
        return normalize(values - values.mean(), dim=0)


def _stepped(
    solver: PooledAMP, state: State, data: Data, layer: int, least: Tensor | float, following: float
) -> State:
    """One step of AMP, after which the noise follows its estimate, down to `least`."""
    state = solver.step(state, data, layer)
    pool = _pool(state)
    noise = (pool.noise * pool.excess**following).maximum(pool.floor + least)
    return _with_pool(state, noise=noise)


def _moved(model: Model, atoms: Tensor, state: State, q: int) -> Tensor:
    memory, x = state.memory.messages, state.coefficients[q]
    atoms, gradient = cast(atoms, x), _residuals(model, state).T @ x.conj()
    gradient = gradient if atoms.is_complex() else gradient.real
    gradient = gradient - atoms * (atoms.conj() * gradient).sum(0)  # their norms stay
    weights = state.memory.rows.observed(memory.channel.curvature.expand_as(memory.score))
    move = least_squares_move(model, x, gradient, weights)
    return normalize(atoms + PooledAMP._pooling.damping.ceiling * move, dim=0)


def _residuals(model: Model, state: State) -> Tensor:
    """The log-likelihood's gradient in each signal."""
    score = state.memory.messages.score * _pool(state).curvature
    return model.adjoint(unflat(score, state.output)).flatten(1)


def _pool(state: State) -> Pool:
    return state.memory.messages.channel


def _with_pool(state: State, **changes: Any) -> State:
    return PooledAMP.with_messages(state, channel=_pool(state)._replace(**changes))
