"""What every solver is: a checked call around the shared loop."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Self

import torch
from torch import Tensor, nn

from torchdemix._core.constants import device_of
from torchdemix._core.shapes import as_count
from torchdemix._likelihood import scoring
from torchdemix.operators import Operator
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine.algorithm import Algorithm
from torchdemix.solvers._engine.blocks import in_blocks
from torchdemix.solvers._engine.call import one_call
from torchdemix.solvers._engine.inputs import Given, Inputs, checked, prepare
from torchdemix.solvers._engine.layer import Layer
from torchdemix.solvers._engine.loop import Run
from torchdemix.solvers._engine.options import TOL, Backward, Callback, check_options
from torchdemix.solvers._engine.reporting import (
    has_failures,
    progress_bar,
    warn,
    warn_of_failures,
    with_leading,
)
from torchdemix.solvers._engine.requirements import Requirement, check
from torchdemix.solvers._engine.reweighting import reweighted
from torchdemix.solvers._engine.schedule import Schedule
from torchdemix.solvers._engine.state import Data, State, relative_change
from torchdemix.solvers._engine.transfer import moved, sharing
from torchdemix.solvers._engine.widening import restore_precision, widen_extreme_inputs

LEARNABLE_DEPTH = 10


class Solver(Algorithm):
    """The options and the call that all solvers share. A subclass writes `step`.

    Args:
        problem: The model to invert.
        iterations: A cap, or the exact depth with `tol=0` or `learnable=True`. By default the
            solver's own cap, or 10 layers when learnable.
        tol: Stop a sample when its relative misfit or relative change is this small; 1e-5 by
            default.
        step: `None` picks the step per sample. A number gives the paper's plain recursion.
        learnable: Learn a factor on the step and threshold, and a momentum, for each layer
            and component. They start where the solver is the classical one.
        tied: Share those parameters between layers.
        backward: `"unrolled"` stores every layer for the backward pass. `"checkpoint"` stores
            only their inputs and recomputes the rest. `"implicit"` differentiates the fixed
            point, in memory that does not grow with depth. `DST` and the other descent methods do
            that in any case where they stop by `tol`.
        history: Fill `Result.history`.
        progress: Show a progress bar.
        callback: Called after each iteration with its number and the `Result` so far.
        compile: Compile one iteration with Inductor, once for all layers, calls and batch sizes.
        graph: Replay on CUDA as a graph, which spares the launches from Python. `None` captures a
            long loop of built-in steps, for that call alone. `True` keeps the graphs for later
            calls, with the backward pass of a fixed depth; they freeze Python state, such as a
            link's attributes. `False` never captures.
    """

    _requires: Sequence[Requirement] = ()
    _title = ""  # for `Result.method`, where the class is not public
    _default_iterations = 300
    _extends = True  # whether classical iterations after the learnt layers would gain anything

    def __init__(
        self,
        problem: Problem,
        *,
        iterations: int | None = None,
        tol: float = TOL,
        step: float | None = None,
        learnable: bool = False,
        tied: bool = False,
        backward: Backward = "unrolled",
        history: bool = False,
        progress: bool = False,
        callback: Callback | None = None,
        compile: bool = False,
        graph: bool | None = None,
    ) -> None:
        super().__init__()
        check(problem, type(self).__name__, self._requires)
        if iterations is None:
            layered = learnable and self._iterative
            iterations = LEARNABLE_DEPTH if layered else self._default_iterations
        check_options(tol, step, backward, graph)
        if backward == "implicit" and type(self)._differentiate is Solver._differentiate:
            raise ValueError(f"{type(self).__name__} has no implicit backward pass; DST and DHT do")
        if backward == "implicit" and learnable and not tied:
            raise ValueError("a fixed point needs equal layers: give backward='implicit' tied=True")
        self.problem, self.iterations = problem, as_count("iterations", iterations, low=0)
        self.tol, self.step_size, self.learnable, self.tied = tol, step, learnable, tied
        self.backward, self.history, self.graph = backward, history, graph
        self.progress, self.callback, self.compiled = progress, callback, compile

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        """The state before the first iteration: by default at `init`, or else at zero."""
        coefficients = self._guess(data) if init is None else init
        output = self._output(coefficients)
        residual = self._residual(output, data)
        return State(coefficients, output, residual, torch.ones_like(residual))

    def step(self, state: State, data: Data, layer: int) -> State:
        """One iteration, for a whole batch. `layer` counts from 0."""
        raise NotImplementedError

    def advance(self, state: State, coefficients: list[Tensor], data: Data) -> State:
        """The state at new coefficients. Its gap is how far they moved, relative to their size."""
        output = self._output(coefficients)
        gap = relative_change(state.coefficients, coefficients)
        return State(coefficients, output, self._residual(output, data), gap, state.memory)

    def schedule(self, components: Sequence[bool] | None = None, skip: int = 0) -> Schedule:
        """Factors to learn for each layer and component, if the solver is learnable. Keep the
        result in an attribute, and apply it with its `scale(values, layer)`.

        Args:
            components: Which of them get a factor; by default all.
            skip: How many fewer layers get one.
        """
        layers = (self.iterations - skip) * self.learnable
        everyone = [True] * len(self.problem.components)
        return Schedule(layers, components or everyone, self.tied, device_of(self.problem))

    def forward(
        self,
        y: Tensor,
        *,
        init: Mapping[str, Tensor] | None = None,
        mask: Tensor | None = None,
        depth: int | None = None,
        operator: Operator | Tensor | None = None,
    ) -> Result:
        """Solve for each sample of `y`.

        Args:
            y: Measurements, with any leading dimensions.
            init: Coefficients to start from, by component name. Those left out start at zero.
            mask: True where `y` was observed. It broadcasts against `y`.
            depth: Stop after this many of the iterations.
            operator: An operator or matrix for this call alone, of any size that the priors can
                take. The solver's own parameters are used, and receive the gradients.
        """
        if operator is not None:
            solver = sharing(self, operator)
            solver.graph = None if self.graph else self.graph  # it would not outlive this call
            return Solver.forward(solver, y, init=init, mask=mask, depth=depth)
        depth = self.iterations if depth is None else as_count("depth", depth, 0, self.iterations)
        given = checked(self._model, y, init, mask)
        for own in self._own_batches:
            if given.leading[-len(own) :] != own:
                raise ValueError(
                    f"threshold is for a batch of shape {own}, but y's has shape {given.leading}"
                )
        depth, alarms, original_y = self._within_layers(depth), [], given.y
        given = widen_extreme_inputs(self._model, given, not self._stops_early)

        def solve(block: Given) -> Result:
            result = self._under_likelihood(prepare(self._model, block), depth, self.callback)
            alarms.append(has_failures(result, not self._stops_early))
            return result

        divisible = not (self.learnable or self.callback or self._own_batches)
        with self._call(given.y):
            title = type(self).__name__ if self.progress else None
            result = in_blocks(self._model, given, solve, divisible=divisible, title=title)
        if any(alarms):
            self._warn(result)
        if given.y is not original_y:
            result = restore_precision(result, original_y)
        return with_leading(result, given.leading)

    def path(
        self, y: Tensor, *, init: Mapping[str, Tensor] | None = None, mask: Tensor | None = None
    ) -> list[Result]:
        """The result after each iteration."""
        results: list[Result] = []
        given = checked(self._model, y, init, mask)
        widened = widen_extreme_inputs(self._model, given, not self._stops_early)
        inputs = prepare(self._model, widened)
        depth = self._within_layers(self.iterations)

        def keep(iteration: int, result: Result) -> None:
            results[iteration - 1 :] = [result]  # each turn of reweighting starts again

        with self._call(inputs.data.y):
            last = self._under_likelihood(inputs, depth, keep)
        if has_failures(last, not self._stops_early):
            self._warn(last)
        return results if widened is given else [restore_precision(x, given.y) for x in results]

    def as_layer(self, component: str | None = None, coefficients: bool = False) -> nn.Module:
        """A module for `nn.Sequential`: it returns the signal, a component, or its coefficients."""
        return Layer(self, list(self.problem.components), component, coefficients)

    def transfer(self, target: Problem | Operator | Tensor) -> Self:
        """A copy that keeps what was learnt, for another operator or a whole other problem.

        Given an operator, the priors are rebuilt at its size with their other settings unchanged.
        """
        return moved(self, target)

    def _take_over(self, other: Self) -> None:
        """Whatever a solver that was rebuilt from `other` needs beyond its parameters."""

    @property
    def _layers(self) -> int:
        """The most that it runs, even if `iterations` was raised after it was built."""
        table = None if self._extends or self.tied else self.steps.table  # type: ignore[union-attr]
        return self.iterations if table is None else min(self.iterations, len(table))  # type: ignore[arg-type]

    def _refresh(self, y: Tensor) -> None:
        """Bring up to date what the solver derives from its problem, which no replay would."""

    def _call(self, y: Tensor) -> AbstractContextManager:
        self._refresh(y)
        return one_call(self, y, self.graph, self.compiled)

    def _within_layers(self, depth: int) -> int:
        if depth > (layers := self._layers):
            warn(f"{type(self).__name__} has {layers} learnt layers, and stops there", 3)
        return min(depth, layers)

    def _under_likelihood(self, inputs: Inputs, depth: int, callback: Callback | None) -> Result:
        def solve(problem: Problem, inputs: Inputs) -> Result:
            twin = copy.copy(self)
            vars(twin)["_modules"] = self._modules | {"problem": problem}
            return twin._solve(inputs, depth, callback)

        if not scoring.is_needed(self._model.likelihood, self.learnable):
            return self._solve(inputs, depth, callback)
        by_subsets = self._stops_early and not self._own_batches
        return reweighted(self._model, inputs, solve, self.tol if by_subsets else None)

    def _solve(self, inputs: Inputs, depth: int, callback: Callback | None = None) -> Result:
        """The result, with one batch dimension whatever the caller's were."""
        solve = partial(self._solve_in_parts, depth, callback)
        if self._stops_early or callback or self.progress:
            return solve(inputs)
        return self._replay(("pass", depth), solve, inputs, differentiable=True)

    def _solve_in_parts(self, depth: int, callback: Callback | None, inputs: Inputs) -> Result:
        history: list[Tensor] | None = [] if self.history else None
        bar, done = progress_bar(type(self).__name__ if self.progress else None, depth), [0]

        def observe(iteration: int, snapshot: Callable[[], Run]) -> None:
            advance(iteration - done[0])
            done[0] = iteration
            if callback is not None:
                so_far = self._result(snapshot(), inputs, None)
                callback(iteration, with_leading(so_far, inputs.leading))

        with bar as advance:
            # A callback must not see the idle iterations between the end and the next look.
            run = self._run(inputs.data, inputs.init, depth, history, observe, bool(callback))
            result = self._replay(None if history else "result", self._result, run, inputs, history)
        result.method = self._title or type(self).__name__
        return result

    def _warn(self, result: Result) -> None:
        warn_of_failures(result, type(self).__name__, self.step_size)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}, step={self.step_size}, learnable={self.learnable}"
