"""What an iterative algorithm may change, and how the loop is run on it."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torchdemix._core.constants import tensors_of
from torchdemix._core.devices import is_recording, launch_bound, sync_interval
from torchdemix._core.precision import exact_float32
from torchdemix._core.shapes import Shape
from torchdemix._core.subclassing import is_built_in
from torchdemix._core.tensors import is_readable, norm, select, total
from torchdemix._core.torch_internals import is_forward_mode_active
from torchdemix.problem import Problem, by_name
from torchdemix.result import Result
from torchdemix.solvers._engine.compiling import stepping
from torchdemix.solvers._engine.inputs import Inputs
from torchdemix.solvers._engine.loop import (
    CONVERGED,
    DIVERGED,
    Loop,
    Run,
    Start,
    Step,
    final_status,
)
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.options import Backward
from torchdemix.solvers._engine.reporting import result_of
from torchdemix.solvers._engine.state import Answer, Data, State
from torchdemix.solvers._graphs import is_active, is_persistent, replay

PLAIN_TYPES = bool, int, float, str, type(None)
OVERSHOOT = 10  # times the size of the link's input that y implies


class Algorithm(nn.Module):
    """`Solver` adds the options and the checked call."""

    problem: Problem
    tol: float
    step_size: float | None
    learnable: bool
    backward: Backward
    compiled: bool
    graph: bool | None = None
    start: Callable[..., State]
    step: Callable[..., State]
    _iterative = True
    _waits = False  # whether a step waits for the device anyway, or costs far more than a wait
    _capturable = True  # whether a step reads nothing from the device

    @property
    def _model(self) -> Model:
        return Model(self.problem)

    @property
    def _stops_early(self) -> bool:
        """Otherwise it runs at fixed depth, and may read nothing back from the device."""
        return self.tol > 0 and not self.learnable and self._iterative

    def _may_look(self, x: Tensor) -> bool:
        """Whether a step may read a flag, to spare itself a pass over `x`."""
        if not self._stops_early or self.compiled or not is_readable(x):
            return False
        return not (launch_bound(2 * x.numel(), x) or is_recording())

    def _repeats(self, state: State, layer: int) -> bool:
        """Whether this layer runs the same operations as most others, so one graph serves all."""
        return self._iterative

    def _get_phase(self, state: State, layer: int) -> Hashable:
        """Return a value that is equal for layers that run exactly the same operations."""
        return "steady" if self._repeats(state, layer) else layer

    def _get_step_key(self, state: State, layer: int) -> Hashable:
        varies = any(part.has("expensive") or part.has("stochastic") for part in self._model.parts)
        if varies or self.learnable or not is_built_in(type(self)):
            return layer
        return self._get_phase(state, layer)

    def _replay(self, key: Hashable, function: Callable, *args: Any, **options: Any) -> Any:
        """Return `function(*args)`, from a CUDA graph if the call has them. See `replay`."""
        if key is None or not self._capturable or not is_active():
            return function(*args)
        settings = (x for x in vars(self).items() if isinstance(x[1], PLAIN_TYPES))
        # `demix` builds its solvers anew in each call, so their graphs belong to the problem.
        is_stateless = not (is_persistent(self) or self.learnable or self._parameters)
        is_stateless &= is_persistent(self.problem) and all(
            x is None for x in self._buffers.values()
        )
        module = self.problem if is_stateless else self
        return replay((type(self), key, *settings), module, function, *args, **options)

    def _wrapped(self, step: Step, data: Data) -> Step:
        """What the loop calls. Whatever is added here stays out of the compiled graph."""
        if self.backward != "checkpoint" or not torch.is_grad_enabled():
            return step

        def run_exactly(state: State, data: Data, layer: int) -> State:
            with exact_float32():  # the backward pass recomputes it after the call has ended
                return step(state, data, layer)

        recomputed = step if torch.compiler.is_compiling() else run_exactly
        return partial(
            checkpoint, recomputed, use_reentrant=False, preserve_rng_state=not is_recording()
        )

    def _guess(self, data: Data) -> list[Tensor]:
        return self._model.zeros(data.y)

    def _output(self, coefficients: Sequence[Tensor]) -> Tensor:
        return self.problem.predict(coefficients)

    def _target(self, data: Data) -> Data:
        """The data that the iterations fit."""
        return data

    def _residual(self, output: Tensor, data: Data) -> Tensor:
        return self._model.likelihood.misfit(output, data)

    def _score(self, state: State, data: Data) -> Tensor:
        """What must not grow."""
        return state.residual

    def _baseline(self, state: State, data: Data) -> Tensor:
        """The score of doing nothing: of the start, or of a zero signal if that is worse. Shares
        cannot be zero, and may have to fit worse than that: they are judged by equal ones too.
        """
        worst = torch.maximum(state.residual, self._residual(torch.zeros_like(state.output), data))
        if not any(part.constraint == "simplex" for part in self._model.parts):
            return worst
        zeros = zip(self._model.parts, self._model.zeros(data.y), strict=True)
        even = [part.prior.project(c) if part.constraint else c for part, c in zeros]
        return worst + self._residual(self._output(even), data)

    def _overshot(self, state: State, data: Data) -> Tensor:
        """Where a fixed step has thrown the iterate far beyond y. A bounded link hides that."""
        if not self._model.likelihood.invertible:
            return torch.zeros_like(state.gap, dtype=torch.bool)
        implied = norm(self._model.likelihood.undo(data.y)) + self._model.measurements**0.5
        return norm(data.observed(state.output)) > OVERSHOOT * implied

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        return state.coefficients

    def _answer(self, state: State, data: Data) -> Answer:
        components, coefficients = by_name(self.problem, self._finish(state, data))
        signal = total(list(components.values()))
        return Answer(signal, components, coefficients, self.problem.operator(signal))

    def _squared_errors(self, state: State, data: Data) -> list[Tensor] | None:
        """The expected |found - truth|^2 of each component, or of their sum alone, if known."""
        return None

    def _differentiate(self, state: State, data: Data) -> State:
        """Attach the gradient of the fixed point."""
        raise NotImplementedError

    def _run(
        self,
        data: Data,
        init: list[Tensor] | None,
        depth: int,
        history: list[Tensor] | None = None,
        observe: Callable | None = None,
        stepwise: bool = False,
    ) -> Run:
        loop = partial(self._iterated, data, init, depth)
        if not (torch.is_grad_enabled() and self._is_implicit(data, init, stepwise)):
            return loop(history, observe, stepwise)
        with torch.no_grad():
            run = loop(history, observe, stepwise)
        state, ended = self._differentiate(run.state, self._target(data)), run.status == CONVERGED
        if self.backward != "implicit" and not ended.all():  # their answer is the last iterate
            unrolled = loop(None, None, False).state.coefficients
            state = state._replace(coefficients=select(ended, state.coefficients, unrolled))
        return run._replace(state=state)

    def _is_implicit(self, data: Data, init: list[Tensor] | None, stepwise: bool) -> bool:
        """Whether a gradient is wanted, and is that of a fixed point. The steps that led there may
        magnify a change a thousandfold, without changing where they end.
        """
        if self.backward == "implicit":
            return True
        own = is_built_in(type(self)) and type(self)._differentiate is not Algorithm._differentiate
        if stepwise or not (own and self._stops_early) or torch.compiler.is_compiling():
            return False
        # Such a step is not the same map at each iteration, and has no fixed point of its own.
        varies = any(part.has("expensive") or part.pictorial for part in self._model.parts)
        if varies or is_forward_mode_active() or any(x.requires_grad for x in init or ()):
            return False
        return any(x is not None and x.requires_grad for x in (*data, *tensors_of(self)))

    @property
    def _own_batches(self) -> list[Shape]:
        """The leading shapes of the solver's own tensors that differ by sample."""
        return []

    def _iterated(
        self,
        data: Data,
        init: list[Tensor] | None,
        depth: int,
        history: list[Tensor] | None,
        observe: Callable | None,
        stepwise: bool,
    ) -> Run:
        model = self._model
        interval = sync_interval(data.y.shape[0] * model.entries, data.y)
        with stepping(self, data.y) as step:
            loop = Loop(
                self._wrapped(step, data),
                self._score,
                self.tol,
                early=self._stops_early,
                interval=1 if stepwise or self._waits else interval,
                frozen=interval > 1,
                shrinking=model.samples is None and not self._own_batches,
                entries=model.entries,
                get_key=self._get_step_key,
                replay=self._replay,
            )
            begin = partial(self._replay, "start", self._begin, data, init)
            run, target, baseline = loop.run(begin, depth, history, observe)
            return run._replace(status=self._status(run, target, baseline))

    def _begin(self, data: Data, init: list[Tensor] | None) -> Start:
        data = self._target(data)
        state = self.start(data, init)
        return Start.at(state, data, self._baseline(state, data))

    def _status(self, run: Run, data: Data, baseline: Tensor) -> Tensor:
        status = final_status(run, self._score(run.state, data), baseline, self.tol)
        if self.step_size is None:
            return status
        return status.masked_fill(self._overshot(run.state, data), DIVERGED)

    def _result(self, run: Run, inputs: Inputs, history: list[Tensor] | None) -> Result:
        answer = self._answer(run.state, inputs.data)
        squared_errors = self._squared_errors(run.state, inputs.data)
        return result_of(self._model, inputs, run, answer, squared_errors, history)
