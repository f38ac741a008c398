"""Exact fits under `NonNegative` and `Simplex` priors."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.autograd import differentiated, pull_back
from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, flat, in_chunks, inner, norm, or_one, select, spread
from torchdemix._likelihood.losses import CountingLoss, SquaredLoss
from torchdemix.operators._base import columns
from torchdemix.result import Result
from torchdemix.solvers._engine import Data, Inputs, Model, Run, State, matrix, relative_change
from torchdemix.solvers._engine.exact import ExactSteps
from torchdemix.solvers._engine.reporting import with_errors
from torchdemix.solvers._linalg import noise_variance
from torchdemix.solvers._sparse.active_set import Program


class Settings(NamedTuple):
    """Of `ActiveSet`."""

    max_atoms: int = 512
    chunk_entries: int = 2**22  # of the matrices of the samples solved together
    exact: float = 1e-3  # a residual that the constraints may have left no mark on
    pairs: int = 16  # of neighbours
    rough: float = 0.25  # a roughness that white noise has in one sample of a million
    faults: int = 2  # directions that a fault of the model takes
    shares: tuple[float, ...] = (1.0, 0.5, 0.25, 0.05)  # of a step, of which the best is taken


class ActiveSet(ExactSteps):
    """Gauss-Newton steps, each to the exact minimum within the constraints. Under a linear link
    one is enough. Gradients are those of the minimum itself, whatever the number of steps.
    """

    _settings = Settings()
    _title, _default_iterations = "the active-set method", 50

    @staticmethod
    def suits(model: Model, y: Tensor) -> bool:
        sloped = model.likelihood.monotone and not model.likelihood.staircase
        plain = model.linear and sloped and all(part.constraint for part in model.parts)
        real = not (y.is_complex() or model.operator.complex_in or model.operator.complex_out)
        small = model.atoms <= ActiveSet._settings.max_atoms and matrix.fits_in_memory(model)
        return plain and real and small and model.samples is None

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        """At the nearest allowed point to `init`, or to zero."""
        given = zip(self.problem.priors, init or self._model.zeros(data.y[:1]), strict=True)
        start, ones = [prior.project(c) for prior, c in given], torch.ones_like(data.size())
        if init:
            return super().start(data, start)
        each = [c.expand(len(ones), *c.shape[1:]).contiguous() for c in start]
        return State(each, self._output(start).expand_as(data.y), ones, ones)

    def step(self, state: State, data: Data, layer: int) -> State:
        """A start that fits is kept, as there may be many exact fits."""
        new, fits = self._newton_step(state, data, layer), state.residual <= self.tol
        return select(fits, state._replace(gap=state.residual), new) if fits.any() else new

    def _newton_step(self, state: State, data: Data, layer: int) -> State:
        model = self._model
        if self._quadratic:
            weights, target = self._weights(data), data.weighted(data.y)
        else:  # at first about the measurements themselves
            u = state.output if layer else model.likelihood.undo(data.y)
            weights, error = model.likelihood.gauss_newton(u, data)
            target = weights * u - error
        correlations = self._correlations(target)
        free = matrix.joined(state.coefficients) > 0 if layer else self._first_free(correlations)
        found = self._by_chunks(Program.minimum, data, weights, correlations, free)
        after = matrix.by_part(model, cast(found, data.y))
        if self._quadratic:  # the end, where the result measures its own output and misfit
            return state._replace(coefficients=after, gap=torch.zeros_like(state.gap))
        output = self._output(after)
        share = self._best_share(state.output, output, data)
        pairs = zip([*state.coefficients, state.output], [*after, output], strict=True)
        *after, output = (torch.lerp(old, new, spread(share, new)) for old, new in pairs)
        gap = relative_change(state.coefficients, after) if layer else state.gap
        return State(after, output, self._residual(output, data), gap)

    @property
    def _quadratic(self) -> bool:
        return self._model.likelihood.identity and not self._model.likelihood.counts

    @property
    def _loss(self) -> SquaredLoss | CountingLoss:
        return CountingLoss() if self._model.likelihood.counts else SquaredLoss()

    def _columns(self, y: Tensor) -> Tensor:
        return matrix.columns_of(self._model, y).matrix[0]

    def _correlations(self, target: Tensor) -> Tensor:
        return widest(flat(target)) @ self._columns(target)

    def _weights(self, data: Data) -> Tensor | None:
        even = data.mask is None and data.weights is None
        return None if even else data.weighted(torch.ones_like(data.y))

    def _best_share(self, old: Tensor, new: Tensor, data: Data) -> Tensor:
        best, least = torch.zeros_like(data.size()), torch.zeros_like(data.size())
        for share in self._settings.shares:
            rise = self._loss.rise(self._model.likelihood, old, old.lerp(new, share), data)
            best, least = best.masked_fill(rise < least, share), least.fmin(rise)
        return best

    def _sums(self, like: Tensor) -> Tensor:
        parts = self._model.parts
        owners = matrix.by_component(self._model, range(len(parts)), like)
        groups = [owners == q for q, part in enumerate(parts) if part.constraint == "simplex"]
        return torch.stack([owners < 0, *groups])[1:].to(like)

    def _first_free(self, correlations: Tensor) -> Tensor | None:
        """All atoms, unless they outnumber the measurements."""
        few = self._model.atoms <= self._model.measurements
        return None if few else self._one_of_each(correlations).expand_as(correlations)

    def _one_of_each(self, like: Tensor) -> Tensor:
        """The first atom of each simplex."""
        sums = self._sums(like)
        return (sums * sums.cumsum(1) == 1).any(0)

    def _by_chunks(
        self, job: Callable[..., Tensor], data: Data, weights: Tensor | None, *rows: Tensor | None
    ) -> Tensor:
        """`job(program, *rows)`, for the programs that these weights give."""
        settings = self._settings
        whole = self._columns(data.y)
        sums, (m, atoms) = self._sums(whole), whole.shape
        if weights is None:
            size = chunk_size(settings.chunk_entries, atoms * min(m, atoms), whole)
            return in_chunks(partial(job, Program.of((whole.T @ whole)[None], sums)), size, *rows)

        def weighted(weights: Tensor, *rows: Tensor | None) -> Tensor:
            return job(Program.of((whole.T * widest(weights)[:, None]) @ whole, sums), *rows)

        size = chunk_size(settings.chunk_entries, atoms * max(m, atoms), whole)
        return in_chunks(weighted, size, flat(weights), *rows)

    def _run(self, data: Data, *args: Any) -> Run:
        with torch.no_grad():
            run = super()._run(data, *args)
        if not (self._model.tracked or (torch.is_grad_enabled() and differentiated(data.y))):
            return run
        return run._replace(state=self._attached(run.state, data))

    def _attached(self, state: State, data: Data) -> State:
        """The same minimum, made to follow y and the model as one Newton step would."""
        model, x = self._model, matrix.joined(state.coefficients)

        def error(u: Tensor, *given: Any) -> Tensor:
            return self._loss.gradient(model.likelihood, u, type(data)(*given))

        with torch.no_grad():
            curved = None if self._quadratic else pull_back(error, state.output, None, *data)
        weights = self._weights(data) if curved is None else curved
        for _ in range(1 + (model.tracked or curved is not None)):  # a second derivative takes two
            gradient = error(self._output(matrix.by_part(model, x)), *data)
            correlations = -matrix.joined(self.problem.back_project(gradient))
            change = widest(correlations - correlations.detach())
            x = x + cast(self._by_chunks(Program.response, data, weights, change, x > 0), x)
        return state._replace(coefficients=matrix.by_part(model, x))

    def _result(self, run: Run, inputs: Inputs, history: list[Tensor] | None) -> Result:
        result = super()._result(run, inputs, history)
        if self._quadratic and result.history is not None:
            result.history = result.residual[:, None].expand_as(result.history).clone()
        squared = self._uncertainty(run.state, inputs.data, result.residual)
        return with_errors(result, [squared])

    @torch.no_grad()
    def _uncertainty(self, state: State, data: Data, residual: Tensor) -> Tensor:
        """The expected squared error of least squares on the atoms in use."""
        settings = self._settings
        model, x = self._model, matrix.joined(state.coefficients)
        used = ((x > 0).sum(1) - len(self._sums(x))).relu()
        weights, squared = self._weights(data), (residual * or_one(norm(data.y))) ** 2
        if not self._quadratic or data.weights is not None:
            u = self._output(state.coefficients)
            weights, miss = model.likelihood.gauss_newton(u, data)[0], self.problem.link(u) - data.y
            squared = inner(data.weighted(miss / model.likelihood.count_variance(u, data)), miss)
        # What is smooth is no noise but a fault of the model, and as much of it may lie along
        # each atom as along the few directions that it takes.
        noise = noise_variance(squared, data.size(), used)
        noise = (squared / settings.faults).where(self._leaves_a_curve(x, data, residual), noise)
        if model.direct and weights is None:
            return noise * used
        atoms = widest(self._atoms(data.y))
        metric = atoms @ atoms.T
        spreads = self._by_chunks(lambda p, free: p.spread(metric, free), data, weights, x > 0)
        exact = (residual < settings.exact) & (data.size() < min(atoms.shape))
        squared = noise * cast(spreads, noise)
        return squared + exact * self._ambiguity(x, data, weights) if exact.any() else squared

    def _leaves_a_curve(self, x: Tensor, data: Data, residual: Tensor) -> Tensor:
        """Whether neighbouring measurements are missed alike, judged by a few pairs."""
        settings = self._settings
        m = self._model.measurements
        if m < 2 * settings.pairs:
            return torch.zeros_like(residual, dtype=torch.bool)
        first = torch.arange(settings.pairs, device=x.device) * (m - 2) // (settings.pairs - 1)
        at = torch.cat([first, first + 1])
        misses = flat(data.y).gather(1, at.expand(len(x), -1))  # three times faster than indexing
        misses -= self.problem.link(x @ cast(self._columns(data.y)[at], x).T)
        a, b = (misses if data.mask is None else misses * flat(data.mask)[:, at]).chunk(2, 1)
        return (norm(a - b) < settings.rough * norm(a + b)) & (residual > settings.exact)

    def _ambiguity(self, x: Tensor, data: Data, weights: Tensor | None) -> Tensor:
        """Too few measurements may have many exact fits. This is the squared distance to the one
        that is found from the atoms that `x` does without.
        """
        model = self._model
        output = self._output(matrix.by_part(model, x))
        correlations = self._correlations(output if weights is None else weights * output)
        free = (x == 0) | self._one_of_each(correlations)
        other = self._by_chunks(Program.minimum, data, weights, correlations, free)
        return norm(self.problem.synthesise(matrix.by_part(model, cast(other, x) - x))) ** 2

    def _atoms(self, like: Tensor) -> Tensor:
        every = [torch.arange(part.size, device=like.device) for part in self._model.parts]
        pairs = zip(self._model.parts, every, strict=True)
        return torch.cat([flat(columns(part.basis, places, like)) for part, places in pairs])
