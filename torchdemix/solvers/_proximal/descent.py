"""The gradient step that all thresholding solvers take, and what it reveals about the loss.

Each solver's `step` is its paper's recursion: an error, its gradient, `_descend`, a projection
or shrinkage, and then `_settle`, where the step rule has its say.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import NamedTuple, Self, Unpack

import torch
from torch import Tensor

from torchdemix._core.subclassing import is_built_in
from torchdemix._core.tensors import divide, inner, joint_norm, norm, spread, total
from torchdemix._kernels import ops
from torchdemix._likelihood.losses import CountingLoss, Loss, MatchingLoss, UserLoss
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Options, Solver, State, parts_at
from torchdemix.solvers._engine.implicit import fixed_point_gradient
from torchdemix.solvers._engine.safeguards import Safeguarded
from torchdemix.solvers._proximal import projection
from torchdemix.solvers._proximal.moves import Memory, Proposal, Trial
from torchdemix.solvers._proximal.step_rules import BarzilaiBorwein, Nesterov


class Settings(NamedTuple):
    """Of `Descent`."""

    rounding: int = 30  # a move of fewer units in the last place says nothing about the curvature
    # The factor by which a learnt layer may raise the residual, for later ones to gain:
    detour: float = 2.0
    # Relative distance within which a start counts as inside the priors' sets:
    feasible: float = 1e-4


SETTINGS = Settings()


class Descent(Safeguarded, Solver):
    """Projected gradient descent, from three parts: a `loss`, a projection and a step rule."""

    loss: Loss = MatchingLoss()
    _constant_steps = False  # no gradient passes through the automatic step size
    _warms_up = False  # the supports grow over the first iterations
    _starts_with_a_step = False  # `start` has sized it, so the first layer need not
    _has_fused_step = False

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        model = self._model
        likelihood = isinstance(self.loss, MatchingLoss) and model.likelihood.log_linear
        if model.likelihood.counts and not likelihood and not isinstance(self.loss, UserLoss):
            self.loss = CountingLoss()
        self.steps = self.schedule()
        # Momentum does not move a fixed point, so an implicit gradient would never reach it.
        moving = [self.backward != "implicit"] * len(problem.components)
        self.momenta = self.schedule(moving, skip=1)
        self._mark()

    def _take_over(self, other: Self) -> None:
        super()._take_over(other)
        self._constant_steps = other._constant_steps

    @contextmanager
    def _with_constant_steps(self) -> Iterator[None]:
        self._constant_steps = True
        try:
            yield
        finally:
            self._constant_steps = False

    @property
    def _rule(self) -> BarzilaiBorwein | Nesterov:
        return BarzilaiBorwein(automatic=self.step_size is None)

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, init)
        zeros = torch.zeros_like(state.gap)
        memory = Memory(
            zeros + (self.step_size or 0.0),
            previous=state if self.learnable or self._rule.has_momentum else None,
            streak=zeros,
            rejections=zeros,
            backtracks=self._safeguarded,
        )
        if self._warms_up and init is None and self.step_size is None:
            slowest = max(part.prior._warm_up for part in self._model.parts)
            warm_up = min(projection.WARM_UP * slowest, self.iterations // 3)
            memory = memory._replace(warm_up=warm_up)
        return state._replace(memory=memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        error = self._error(state.output, data, layer)
        proposal = self._descend(state, error, self._gradient(state, error), data, layer)
        kept = self._project(proposal.coefficients, state, layer)
        return self._settle(state, proposal, kept, data, layer)

    def _target(self, data: Data) -> Data:
        """Noise can push y beyond the link's range, where the matching loss has no minimum."""
        matching = self.step_size is None and isinstance(self.loss, MatchingLoss)
        if matching and self._model.likelihood.invertible:
            return data._replace(y=data.observed(self._model.likelihood.in_range(data.y)))
        return data

    def _error(self, output: Tensor, data: Data, layer: int) -> Tensor:
        """The gradient of the loss with respect to the operator's output."""
        return self.loss.gradient(self._model.likelihood, output, data)

    def _gradient(self, state: State, error: Tensor) -> list[Tensor]:
        """The same with respect to the coefficients."""
        return self.problem.back_project(error)

    def _project(self, values: list[Tensor], state: State, layer: int) -> list[Tensor]:
        return projection.each(parts_at(self.problem, layer), values, state, layer)

    def _repeats(self, state: State, layer: int) -> bool:
        return self._starts_with_a_step or layer >= max(1, state.memory.warm_up)

    def _first_step(self, error: Tensor, gradient: list[Tensor], data: Data) -> Tensor:
        if self.step_size is not None:
            return torch.full_like(data.size(), self.step_size)
        curvature = self.loss.curvature(self._model.likelihood, data)
        return isotropic_step(error, gradient, data) / curvature

    def _extrapolate(self, state: State) -> State:
        """The point ahead from which Nesterov's method steps."""
        rule, previous = self._rule, state.memory.previous
        if not (isinstance(rule, Nesterov) and rule.has_momentum):
            return state
        weight = -rule.weight(state.memory)

        def ahead(now: Tensor, before: Tensor) -> Tensor:
            return torch.lerp(now, before, spread(weight, now).to(now.dtype))

        point = list(map(ahead, state.coefficients, previous.coefficients))
        output = ahead(state.output, previous.output) if self._model.linear else self._output(point)
        return state._replace(coefficients=point, output=output)

    def _descend(
        self,
        state: State,
        error: Tensor,
        gradient: list[Tensor],
        data: Data,
        layer: int,
        origin: State | None = None,
    ) -> Proposal:
        """origin - step * gradient, with the layer's learnt factors and momentum."""
        origin, step = origin or state, state.memory.step
        if not self._starts_with_a_step and layer == 0:
            step = self._first_step(error, gradient, data)
        steps = self.steps.scale([step] * len(gradient), layer)
        moved = [
            torch.addcmul(x, spread(size, x), g, value=-1)
            for x, size, g in zip(origin.coefficients, steps, gradient, strict=True)
        ]
        for q, momentum in self.momenta.row(layer - 1, step, nearest=True).items():
            last_move = state.coefficients[q] - state.memory.previous.coefficients[q]
            moved[q] = moved[q] + momentum * last_move
        return Proposal(origin, error, step, steps, moved)

    def _can_fuse(self, output: Tensor, data: Data) -> bool:
        """Return True if kernels may take the step, which they do without gradients."""
        if not output.is_cuda or self.learnable or torch.compiler.is_compiling():
            return False
        model, link = self._model, self.problem.link
        is_plain = data.mask is None and data.weights is None and type(self.loss) is MatchingLoss
        is_plain &= (
            link.direction > 0 and not model.likelihood.has_limited_domain and self._has_fused_step
        )
        has_kernel = ops.compare_outputs.backend_for(output, data.y) is not None
        return is_plain and has_kernel and is_built_in(type(self)) and not model.tracked

    def _try(
        self,
        state: State,
        proposal: Proposal,
        coefficients: list[Tensor],
        data: Data,
        layer: int,
        sums: Tensor | None,
    ) -> Trial:
        origin, step, output = proposal.origin, proposal.step, self._output(coefficients)
        likelihood, is_automatic = self._model.likelihood, self.step_size is None
        if fused := self._can_fuse(output, data):
            prediction = middle = self.problem.link(output)
            if is_automatic and self._rule.ends_at_a_fit:
                middle = self.problem.link(torch.lerp(origin.output, output, 0.5))
            residual, gap, curvature, rise = ops.compare_outputs(
                output, origin.output, proposal.error, prediction, middle, data.y
            )
        else:
            residual = self._residual(output, data)
        moves: list[Tensor] = []

        def compute_rise() -> Tensor:
            return rise if fused else self.loss.rise(likelihood, state.output, output, data)

        def compute_alignment() -> Tensor:
            ends = zip(moves, coefficients, state.coefficients, strict=True)
            return total([inner(move, x - old) for move, x, old in ends]) if moves else sums[2]  # type: ignore[index]

        if not (is_automatic or self.tol):  # it only matters whether anything moved
            gap = gap if fused else Data(output.detach()).misfit(origin.output.detach())
            return Trial(
                coefficients, output, gap, step, step, residual, compute_rise, compute_alignment
            )
        if sums is None:
            moves += [new - old for new, old in zip(coefficients, origin.coefficients, strict=True)]
        # Not by a norm, whose backward pass is slow.
        squared = total([inner(move, move) for move in moves]) if sums is None else sums[0]
        with torch.no_grad():
            length = joint_norm(coefficients) if sums is None else sums[1].sqrt()
            gap = divide(squared.sqrt(), length, (squared > 0).to(squared.dtype))
        secant = step
        if is_automatic:
            if not fused:
                change = self._error(output, data, layer) - proposal.error
                curvature = inner(change, output - origin.output)
            informative = gap > SETTINGS.rounding * torch.finfo(gap.dtype).eps
            secant = divide(squared, curvature * informative, step)
            gap, secant = gap.nan_to_num(1.0), secant.nan_to_num(0.0)
            secant = secant.detach() if self._constant_steps else secant
        return Trial(
            coefficients, output, gap, step, secant, residual, compute_rise, compute_alignment
        )

    def _settle(
        self,
        state: State,
        proposal: Proposal,
        kept: list[Tensor],
        data: Data,
        layer: int,
        sums: Tensor | None = None,
    ) -> State:
        """The state at `kept`, or as it was where the step rule rejects that. A kernel that took
        the step has also computed the `sums` that describe it.
        """
        rule, trial = self._rule, self._try(state, proposal, kept, data, layer, sums)
        projects_first = rule.ends_at_a_fit and rule.automatic and layer == 0
        infeasible = self._infeasible(state) if projects_first else None
        accept, gap, memory = rule.review(state, trial, infeasible)
        new = trial.coefficients, trial.output, trial.residual
        if accept is not None and memory.backtracks:
            if self.learnable and not isinstance(self.loss, UserLoss):
                accept = accept | (new[2] < (SETTINGS.detour * state.residual).clamp(max=1))
            if not (self._may_look(kept[0]) and accept.all()):
                new = ops.select_rows(
                    accept, new, (state.coefficients, state.output, state.residual)
                )
        if memory.previous is not None:
            memory = memory._replace(previous=state._replace(memory=None))
        if rule.ends_at_a_fit:
            gap = new[2] if layer < memory.warm_up else gap.minimum(new[2])
        return State(*new, gap, memory)

    def _infeasible(self, state: State) -> Tensor:
        start = state.coefficients
        moved = [a - b for a, b in zip(self._project(start, state, 0), start, strict=True)]
        return ~(joint_norm(moved) <= SETTINGS.feasible * joint_norm(start))

    def _differentiate(self, state: State, data: Data) -> State:
        def update(point: list[Tensor]) -> list[Tensor]:
            resting = State(point, self._output(point), state.residual, state.gap)
            memory = state.memory._replace(previous=resting, backtracks=False)
            if memory.layer is not None:
                memory = memory._replace(layer=torch.full_like(memory.layer, self.iterations))
            return self.step(resting._replace(memory=memory), data, self.iterations).coefficients

        return state._replace(coefficients=fixed_point_gradient(update, state.coefficients))


def hard_thresholds(solver: Solver) -> bool:
    return isinstance(solver, Descent) and isinstance(solver._rule, BarzilaiBorwein)


def with_constant_steps(solver: Solver) -> AbstractContextManager:
    """For training. The step after a hard threshold is a ratio that jumps with the support, and
    its exact gradient is mostly noise.
    """
    if isinstance(solver, Descent) and hard_thresholds(solver):
        return solver._with_constant_steps()
    return nullcontext()


def isotropic_step(error: Tensor, gradient: Sequence[Tensor], data: Data) -> Tensor:
    """1 / |A atom|^2 for a typical atom, read off the gain from an error to its gradient."""
    atoms = sum(part.shape[1:].numel() for part in gradient)
    gain = divide(joint_norm(gradient), norm(error))
    return divide(atoms / data.size(), gain**2, 1.0)
