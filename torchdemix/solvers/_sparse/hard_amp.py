"""Hard-thresholding AMP, for easy problems that leave nothing to estimate."""

import math
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import differentiated
from torchdemix._core.devices import reads_freely
from torchdemix._core.subclassing import is_built_in
from torchdemix._core.tensors import energy, norm, placed, spread, total
from torchdemix.operators._dense import Dense
from torchdemix.problem import Problem, by_name
from torchdemix.result import Result
from torchdemix.solvers._engine import Answer, Data, Inputs, Model, Options, Run, Solver, State
from torchdemix.solvers._engine.loop import CONVERGED, RUNNING, Step
from torchdemix.solvers._linalg import branch
from torchdemix.solvers._sparse.kept_atoms import fit, largest_of


class Settings(NamedTuple):
    """Of `HardAMP`."""

    # Measurements, in units of k log(atoms / k), from which hard thresholding is sure:
    plenty: float = 2.5
    # Taken off the log odds of a non-zero, for the spread of its possible sizes:
    caution: float = 2.0
    # Of the residual in each iteration; a sample that is slower is left to `AMP`:
    least_fall: float = 0.9
    # A chance of not being noise; once all kept atoms have it, none is likely to be missing:
    sure: float = 0.9
    margin: float = 1.5  # for the columns' unequal norms
    # Units in the last place of a residual, from a fast transform and from a matrix:
    rounding: tuple[int, ...] = (2, 6)


class Memory(NamedTuple):
    score: Tensor  # z, times n / m
    size: Tensor  # |u|
    places: list[Tensor]  # of each component's k kept atoms


class Kept(NamedTuple):
    """The first half of a step."""

    places: list[Tensor]
    values: Tensor  # of all components
    evidence: Tensor
    active: Tensor  # each one's chance of not being noise


def is_plenty(model: Model) -> bool:
    k = model.limit
    return model.measurements >= HardAMP._settings.plenty * k * math.log(math.e + model.atoms / k)


def _is_fixed(problem: Problem) -> bool:
    """Whether nothing in it is learnt or the user's own, so that autograd can be shut out."""
    modules = list(problem.modules())
    ours = all(is_built_in(type(m)) or type(m) in (nn.ModuleDict, nn.ModuleList) for m in modules)
    return ours and not (problem.link._holds_users_code or any(m._parameters for m in modules))


def is_easy_call(model: Model, inputs: Inputs, options: Options) -> bool:
    """Return True for a plain call of a built-in problem with each `k` and many measurements."""
    plain = options.keys() <= {"tol", "iterations", "compile", "graph", "history", "progress"}
    data, likelihood = inputs.data, model.likelihood
    if not plain or inputs.init or data.mask is not None or differentiated(data.y):
        return False
    has_limits = all(part.separable and part.k for part in model.parts)
    is_white = likelihood.invertible and likelihood.white(data)
    return has_limits and is_white and is_plenty(model) and _is_fixed(model.problem)


class HardAMP(Solver):
    """t <- eta(t + (n / m) B^H A^H z), then z <- u - A B t + (div eta / m) z, for u = link^-1(y).

    That is Donoho, Maleki and Montanari, "Message passing algorithms for compressed sensing". Here
    eta keeps each component's k largest, each times the chance that it is not noise. It ends at
    an exact fit or a certain support, and otherwise gives up. The state's coefficients are the
    kept values alone.
    """

    _settings = Settings()
    _title, _default_iterations = "hard-thresholding AMP", 40
    _waits, _capturable = True, False

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        self._view = model = Model(problem)
        self._parts, self._ks = model.parts, [part.k or 0 for part in model.parts]
        self._n, self._m = math.prod(problem.shape), model.measurements
        self._odds = math.log(sum(self._ks) / model.atoms) - self._settings.caution

    @property
    def _model(self) -> Model:
        return self._view  # this solver lives for one call, of which every microsecond shows

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        size = norm(data.y)
        values = self._split(data.y.new_zeros(len(size), sum(self._ks)))
        ones = torch.ones_like(size)
        places = [torch.zeros_like(t, dtype=torch.long) for t in values]
        memory = Memory(self._n / self._m * data.y, size, places)
        return State(values, torch.zeros_like(data.y), ones, ones, memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        return self._measured(self._keep(state), state, data)

    def _keep(self, state: State) -> Kept:
        score, _, before = state.memory
        proxy = self._model.adjoint(score)
        old = zip(self._parts, before, state.coefficients, strict=True)
        noisy = (part.analyse(proxy).flatten(1).scatter_add(1, at, t) for part, at, t in old)
        places, each = zip(*map(largest_of, self._parts, noisy, self._ks), strict=True)
        # Each value lies in noise of variance |score|^2 / n.
        values = torch.cat(each, 1)
        evidence = energy(values / norm(score)[:, None]) * ((1 + values.is_complex()) * self._n / 2)
        active = (evidence + self._odds).sigmoid_()
        return Kept(list(places), active * values, evidence, active)

    def _measured(self, kept: Kept, state: State, data: Data) -> State:
        (places, values, evidence, active), (score, size, _) = kept, state.memory
        slopes = active.addcmul(evidence, active - active * active, value=2 - values.is_complex())
        coefficients = self._split(values)
        output = self._output(self._in_place(coefficients, places))
        misfit = data.y - output
        score = torch.addcmul(self._n * misfit, spread(slopes.sum(1), score), score).div_(self._m)
        residual = norm(misfit) / size
        memory = Memory(score, size, places)
        return State(coefficients, output, residual, _gap(residual, state), memory)

    def _wrapped(self, step: Step, data: Data) -> Step:
        return step if data.y.is_complex() or self._model.samples else self._step_or_fit

    def _step_or_fit(self, state: State, data: Data, layer: int) -> State:
        kept = self._keep(state)
        sure = kept.active.amin(1) > self._settings.sure
        return branch(sure, self._fitted, self._measured, kept, state, data)

    def _fitted(self, kept: Kept, state: State, data: Data) -> State:
        """Least squares on the kept atoms. If they are the right ones, that ends the solve."""
        score, size, _ = state.memory
        values, misfit, final = fit(
            self._model, kept.places, kept.values, data.y, score, self.tol * size
        )
        left = norm(misfit)
        residual, score = left / size, self._n / (self._m - sum(self._ks)) * misfit
        # No atom that was missed can outweigh a kept one, if all that is left is less than that.
        least = values.abs().amin(1) * ((self._m / self._n) ** 0.5 / self._settings.margin)
        signed = [part.signed(t) for part, t in zip(self._parts, self._split(values), strict=True)]
        gap = _gap(residual, state).masked_fill(final & (left < least), 0)
        return State(signed, data.y - misfit, residual, gap, Memory(score, size, kept.places))

    def _split(self, values: Tensor) -> list[Tensor]:
        pairs = zip(self._parts, values.split(self._ks, 1), strict=True)
        views = [t.real if part.prior.real else t for part, t in pairs]
        if self.compiled:  # the strides of a view would make the compiler start again
            return [t.clone(memory_format=torch.contiguous_format) for t in views]
        return views

    def _in_place(self, values: list[Tensor], places: list[Tensor]) -> list[Tensor]:
        kept = zip(self._parts, values, places, strict=True)
        return [placed(t, where, part.basis.in_shape) for part, t, where in kept]

    def _target(self, data: Data) -> Data:
        return Data(self._model.likelihood.undo(data.y))

    def _baseline(self, state: State, data: Data) -> Tensor:
        return state.residual

    def _run(self, data: Data, *args: Any) -> Run:
        with torch.inference_mode() if reads_freely(data.y) else torch.no_grad():
            run = super()._run(data, *args)
        inexact = (run.status == CONVERGED) & (run.state.residual > self.tol)
        status = run.status.masked_fill(inexact, RUNNING)  # new tensors may enter a user's graph
        return run._replace(status=status, iterations=run.iterations.clone())

    def _result(self, run: Run, inputs: Inputs, history: list[Tensor] | None) -> Result:
        """Beyond the link's range, a fit of u is none of y."""
        result = super()._result(run, inputs, history)
        beyond = result.converged & (result.residual > self.tol**0.5)
        result.status = result.status.masked_fill(beyond, RUNNING)
        return result

    def _answer(self, state: State, data: Data) -> Answer:
        whole = self._in_place(state.coefficients, state.memory.places)
        components, coefficients = by_name(self.problem, whole)
        return Answer(total(list(components.values())), components, coefficients, state.output)

    def _squared_errors(self, state: State, data: Data) -> list[Tensor]:
        """NaN in noise, which undoing the link has made uneven."""
        units = self._settings.rounding[isinstance(self._model.operator, Dense)]
        rounding, residual = units * torch.finfo(state.residual.dtype).eps, state.residual
        unexplained = (residual**2 - rounding**2).relu().masked_fill(residual > self.tol, math.nan)
        squared, count = unexplained * state.memory.size**2, sum(self._ks)
        return [squared * (self._n * k / max(1, count) / (self._m - count)) for k in self._ks]


class SupportAMP(HardAMP):
    """It stops as soon as the support is certain, and has no branch that a graph would freeze."""

    _waits, _capturable = False, True

    def step(self, state: State, data: Data, layer: int) -> State:
        new = self._measured(kept := self._keep(state), state, data)
        return new._replace(gap=new.gap.masked_fill(kept.active.amin(1) > self._settings.sure, 0))

    def _wrapped(self, step: Step, data: Data) -> Step:
        return step

    def _run(self, data: Data, *args: Any) -> Run:
        return Solver._run(self, data, *args)

    def _status(self, run: Run, data: Data, baseline: Tensor) -> Tensor:
        return run.status


def _gap(residual: Tensor, before: State) -> Tensor:
    slow = residual >= HardAMP._settings.least_fall * before.residual
    return residual.masked_fill(slow, math.inf)
