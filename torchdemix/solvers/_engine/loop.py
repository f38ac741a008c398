"""The one loop. It owns stopping, status and history; an algorithm only starts and steps."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.devices import SLIGHT_ENTRIES
from torchdemix._core.tensors import is_readable, rows_of
from torchdemix._kernels import ops
from torchdemix.result import Status
from torchdemix.solvers._engine.state import Data, State
from torchdemix.solvers._linalg import joined, subset_size, wanted_first

CONVERGED, RUNNING, DIVERGED, NONFINITE = (status.value for status in Status)
BLOW_UP = 1e4  # growth of the score at which a sample is abandoned
SETBACK = 0.5  # relative rise of the score over a whole solve that counts as divergence

Step = Callable[[State, Data, int], State]
Score = Callable[[State, Data], Tensor]


class Run(NamedTuple):
    state: State
    status: Tensor
    iterations: Tensor
    place: Tensor  # each sample's place in the caller's batch


class Start(NamedTuple):
    run: Run
    data: Data
    baseline: Tensor  # a sample whose score ends well above it has diverged
    limit: Tensor  # and so has one whose score ever passes this

    @staticmethod
    def at(state: State, data: Data, baseline: Tensor) -> "Start":
        index = torch.arange(data.y.shape[0], device=data.y.device)
        run = Run(state, torch.full_like(index, RUNNING), torch.zeros_like(index), index)
        limit = baseline + BLOW_UP * baseline.abs().clamp(min=torch.finfo(baseline.dtype).eps)
        return Start(run, data, baseline, limit)


class Loop(NamedTuple):
    """Attributes:
    early: Whether a sample stops once its gap is within `tol`. Otherwise nothing is read back
        from the device.
    interval: Iterations between two looks at the status, which a graph replays together.
    frozen: Whether finished samples may stay in the batch, as on a device that is not kept busy.
    shrinking: Whether finished samples may leave the batch.
    entries: Of a sample's largest array.
    get_key: The key of the graph of an iteration, from its state and its layer.
    replay: `replay(key, function, *args)` is `function(*args)`, from a graph if there is one.
    """

    step: Step
    score: Score
    tol: float
    early: bool
    interval: int
    frozen: bool
    shrinking: bool
    entries: int
    get_key: Callable[[State, int], Hashable]
    replay: Callable[..., Any]

    def run(
        self,
        begin: Callable[[], Start],
        depth: int,
        history: list[Tensor] | None,
        observe: Callable[[int, Callable[[], Run]], None] | None,
    ) -> tuple[Run, Data, Tensor]:
        """The end of the run, and the start's data and baseline."""
        run, data, baseline, limit = begin()  # not an argument, which would hold on to the state
        residuals, whole = run.state.residual, data
        finished: list[Run] = []
        for first in range(0, depth, self.interval):
            count, place = min(self.interval, depth - first), run.place
            layers = range(first, first + count)
            key = self._get_graph_key(run.state, layers)
            advance = partial(self._advance, layers, history is not None)
            run, trace, uneventful = self.replay(key, advance, run, data, limit)
            for running, residual in trace:
                latest = residual.where(running, residuals[place])
                residuals = residuals.index_copy(0, place, latest)
                history.append(residuals)  # type: ignore[union-attr]
            if observe is not None:
                observe(first + count, partial(_gather, [*finished, run]))
            if uneventful or not self.early or first + count == depth:
                continue
            going = run.status == RUNNING
            if not (size := self._remaining(going)):
                break
            if size < len(going) - self.frozen:
                order = wanted_first(going)
                finished.append(rows_of(run, order[size:]))
                run, data, limit = rows_of((run, data, limit), order[:size])
        run = _gather([*finished, run])
        if history and self.early and self.interval > 1:  # the last look may have come too late
            del history[int(run.iterations.max()) :]
        return run, whole, baseline

    def _remaining(self, going: Tensor) -> int:
        """How many samples stay in the batch, among which finished ones are frozen."""
        slight = self.frozen and len(going) * self.entries < SLIGHT_ENTRIES
        if slight or not self.shrinking:
            return len(going) * bool(going.any())
        return subset_size(going, self.entries) if self.frozen else int(going.sum())

    def _get_graph_key(self, state: State, layers: range) -> Hashable:
        """Return None unless the iterations leave it to the loop to read from the device."""
        if not (self.frozen and is_readable(state.gap)):
            return None
        keys = tuple(self.get_key(state, layer) for layer in layers)
        return None if None in keys else keys

    def _advance(
        self, layers: range, traced: bool, run: Run, data: Data, limit: Tensor
    ) -> tuple[Run, list[tuple[Tensor, Tensor]], bool]:
        """The run after these layers; which samples ran in each, and their residuals; and
        whether all are known to go on.
        """
        watching = self.early and self.shrinking and not self.frozen  # so all are running
        trace, uneventful = [], False
        for layer in layers:
            new = self.step(run.state, data, layer)
            score = self.score(new, data)
            if traced:
                trace.append((run.status == RUNNING, new.residual))
            if uneventful := watching and _all_continue(score, limit, new.gap, self.tol):
                run = Run(new, run.status, run.iterations + 1, run.place)
            else:
                run = _after(run, new, score, limit, self.tol if self.early else -1.0, watching)
            del new  # or it would live through the next step
        return run, trace, uneventful


def final_status(run: Run, score: Tensor, baseline: Tensor, tol: float) -> Tensor:
    status = run.status.masked_fill((run.status == RUNNING) & (run.state.gap <= tol), CONVERGED)
    return status.masked_fill(score > baseline + SETBACK * baseline.abs(), DIVERGED)


def _all_continue(score: Tensor, limit: Tensor, gap: Tensor, tol: float) -> bool:
    return bool(((score <= limit) & (gap < math.inf) & (gap > tol)).all())


def _after(run: Run, new: State, score: Tensor, limit: Tensor, tol: float, watching: bool) -> Run:
    """Running samples move on to `new` unless it has diverged. Within `tol` they stop."""
    status, iterations, moving = ops.update_status(
        new.gap.detach(), score.detach(), limit.detach(), run.status, run.iterations, float(tol)
    )
    if not (watching and moving.all()):
        old = run.state
        # What is only remembered from the last state, for a momentum, was healthy then.
        remembered = [*old.coefficients, old.output, old.residual, old.gap]
        new = ops.select_rows(moving, new, old, remembered)
    return Run(new, status, iterations, run.place)


def _gather(runs: list[Run]) -> Run:
    return runs[0] if len(runs) == 1 else rows_of(whole := joined(*runs), whole.place.argsort())
