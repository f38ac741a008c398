import math
from typing import NamedTuple, Unpack

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.least_squares import levenberg_marquardt, with_gradient
from torchdemix._core.random import hashed_uniform
from torchdemix._core.shapes import as_count
from torchdemix._core.subclassing import overridden
from torchdemix._core.tensors import map_tensors, select
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine import Answer, Data, Inputs, Options, Run, Solver, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.loop import CONVERGED, RUNNING
from torchdemix.solvers._engine.options import Callback
from torchdemix.solvers._engine.reporting import progress_bar
from torchdemix.solvers._sparse import gram
from torchdemix.solvers._sparse.candidates import Candidates, width_of
from torchdemix.solvers._sparse.stored_atoms import is_wide_dictionary


class Settings(NamedTuple):
    """Of `GreedyOLS`."""

    screening_steps: int = 3
    fitting_steps: int = 12
    max_atoms: int = 2**16
    alike: float = 0.15  # the relative distance between two misfits


class Beam(NamedTuple):
    """The best supports so far, best first."""

    support: Tensor  # (batch, width, atoms chosen): indices among all components' atoms
    values: Tensor  # the same, or twice as long with real and imaginary parts in turn
    costs: Tensor  # (batch, width); infinite where there were too few candidates


class GreedyOLS(Solver):
    r"""Orthogonal least squares: add the atom whose fit, with those chosen before, is best.

    $$
    \begin{aligned}
    j^* &= \underset{j}{\operatorname{argmin}} \;
        \min_{\mathrm{supp}(c) \subseteq T \cup \{j\}} \|y - g(A(B c))\|_p \\
    T &\leftarrow T \cup \{j^*\}
    \end{aligned}
    $$

    This is Algorithm 1 of Ehler, Fornasier and Sigl, "Quasi-linear compressed sensing". It takes
    any differentiable measurement, and suits a few coefficients that decay fast. All candidates are
    fitted together by Levenberg-Marquardt. `path` gives the 1-sparse, 2-sparse, ... iterates. Under
    a linear operator and link it works on the Gram matrix, which is thousands of times faster; in
    a dictionary too wide for one, by subspace pursuit on the stored atoms. It
    starts from nothing, unless `init` fits already. It has nothing to learn, but gradients pass
    through its values.

    Args:
        problem: `Sparse` priors. It takes the sum of their `k` steps, or `iterations` if fewer.
        p: The misfit is measured in the l_p norm, p >= 1. Use 1 against outliers.
        starts: Starting values per candidate. By default 1 for a linear operator under a monotone
            link, otherwise 4.
        screen: Fit every candidate roughly, and only this many to the end. Faster for large n.
        beam: Carry this many supports from each step to the next, so that a wrong choice can be
            undone. 1 is the paper's algorithm.
        **options: See `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 80))
        >>> truth = problem.sample(seed=0)
        >>> result = tdx.GreedyOLS(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.0000)
    """

    _settings = Settings()
    _requires = (needs.known_link, needs.sloped_link, needs.sparse_priors, needs.shared_operator)
    _waits, _capturable = True, False

    def __init__(
        self,
        problem: Problem,
        *,
        p: float = 2.0,
        starts: int | None = None,
        screen: int | None = None,
        beam: int = 1,
        **options: Unpack[Options],
    ) -> None:
        settings = self._settings
        super().__init__(problem, **options)
        if not 1 <= p < math.inf:
            raise ValueError(f"p must be finite and at least 1, got {p}")
        self._sizes = [part.size for part in self._model.parts]
        by_pursuit = is_wide_dictionary(self._model) and p == 2 and beam == 1
        if sum(self._sizes) > settings.max_atoms and not by_pursuit:
            raise ValueError(
                f"GreedyOLS fits each of at most {settings.max_atoms:,} atoms, "
                f"got {sum(self._sizes):,}; use NonlinearIHT"
            )
        if any(part.k is None for part in self._model.parts) and options.get("iterations") is None:
            raise ValueError(
                "GreedyOLS needs a k for each component, or iterations; AMP and DST do not"
            )
        self._limits = [part.limit for part in self._model.parts]
        self.iterations = min(self.iterations, sum(self._limits))
        convex = self._model.linear and problem.link.direction
        self.p = p
        self.starts = (1 if convex else 4) if starts is None else as_count("starts", starts)
        self.screen = None if screen is None else as_count("screen", screen)
        self.beam, self._convex = as_count("beam", beam), bool(convex)

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, init)
        nothing = state.residual.new_zeros(state.residual.shape[0], 1, 0)
        beam = self._padded(Beam(nothing.long(), nothing, nothing.sum(2)), state)
        return state._replace(gap=state.residual, memory=beam)

    def step(self, state: State, data: Data, layer: int) -> State:
        if self._on_gram(data):
            coefficients, output, _ = gram.greedy_fit(self._model, data, layer + 1, 0.0)
            memory = state.memory
        else:
            coefficients, beam = self._one_more(state, data, layer)
            output, memory = self._output(coefficients), self._padded(beam, state)
        residual = self._residual(output, data)
        # The algorithm has run its course once every component has its k atoms.
        new = State(coefficients, output, residual, residual * (layer + 1 < sum(self._limits)))
        new = select(state.residual > self.tol, new, state._replace(memory=None))
        return new._replace(memory=memory)

    def _on_gram(self, data: Data) -> bool:
        return self.p == 2 and self.beam == 1 and gram.applies(self._model, data.y)

    def _solve(self, inputs: Inputs, depth: int, callback: Callback | None = None) -> Result:
        """Where no one looks at the iterates, only the last is formed."""
        data, own = inputs.data, not overridden(self, "start", "step")
        watched = callback or self.history or inputs.init
        even = data.weights is None  # or the misfit that it minimises is not the one that stops it
        if watched or not (depth and own and even and self._on_gram(data)):
            return super()._solve(inputs, depth, callback)
        bar = progress_bar(type(self).__name__ if self.progress else None, depth)
        with bar as advance:
            coefficients, output, counts = gram.greedy_fit(self._model, data, depth, self.tol)
            advance(depth)
            state = State(coefficients, output, counts, counts)  # the last two are not read
            steps = counts.clamp(min=1) if self._stops_early else torch.full_like(counts, depth)
            result = self._result(Run(state, counts * 0 + CONVERGED, steps, counts), inputs, None)
        result.method = self._title or type(self).__name__
        if depth < sum(self._limits):
            short = result.converged & (result.residual > self.tol)
            result.status = result.status.masked_fill(short, RUNNING)
        return result

    def _answer(self, state: State, data: Data) -> Answer:
        """A dense product would take as long as choosing the atoms."""
        if len(state.coefficients) > 1 or not self._model.direct or overridden(self, "step"):
            return super()._answer(state, data)
        name, signal = next(iter(self.problem.components)), state.output
        return Answer(signal, {name: signal}, {name: state.coefficients[0]}, signal)

    def _one_more(self, state: State, data: Data, layer: int) -> tuple[list[Tensor], Beam]:
        like, count = state.coefficients, self.beam if layer else 1
        support, values, costs = (x[:, :count] for x in state.memory)
        support, values = support[..., :layer], values[..., : width_of(like) * layer].detach()
        with torch.no_grad():
            beam = self._grow(Beam(support, values, costs), data, like)
        support, fitter = beam.support[:, 0], Candidates(self._model, data, like, self.p)
        residuals = fitter.residuals(support[:, :-1], support[:, -1:])
        start, signs = beam.values[:, :1, None], fitter.signs(support[:, :-1], support[:, -1:])
        steps = self._settings.fitting_steps
        values, _ = levenberg_marquardt(residuals, start, steps, self.p, signs)
        values = with_gradient(residuals, values, self.p, stationary=True)[:, 0]
        beam = beam._replace(values=torch.cat([values, beam.values[:, 1:]], 1))
        return fitter.coefficients(support, values[:, 0]), beam

    def _repeats(self, state: State, layer: int) -> bool:
        return False  # each fits one more atom

    def _padded(self, beam: Beam, state: State) -> Beam:
        """At its final size, as the loop wants one shape throughout."""
        rows, rest = self.beam - beam.support.shape[1], self.iterations - beam.support.shape[2]
        return Beam(
            pad(beam.support, (0, rest, 0, rows)),
            pad(beam.values, (0, rest * width_of(state.coefficients), 0, rows)),
            pad(beam.costs, (0, rows), value=torch.inf),
        )

    def _grow(self, beam: Beam, data: Data, like: list[Tensor]) -> Beam:
        """Every support with every further atom, and the best of all those."""
        settings = self._settings
        batch, count = beam.costs.shape
        chosen, values = beam.support.flatten(0, 1), beam.values.flatten(0, 1)
        data = map_tensors(lambda x: x.repeat_interleave(count, 0), data)
        fitter = Candidates(self._model, data, like, self.p)
        atoms = self._shortlisted(chosen, values, fitter)
        starts = self._starts(values, fitter)[:, None].expand(-1, atoms.shape[1], -1, -1)
        if self.screen is not None and self.screen < atoms.shape[1]:
            starts, costs = fitter.fit(chosen, atoms, starts, settings.screening_steps)
            if self.beam == 1:
                kept = costs.amin(2).topk(self.screen, largest=False).indices
            else:  # each start is a candidate by itself
                misfits = fitter.misfits(chosen, atoms, starts)
                kept = _best_distinct(costs.flatten(1), misfits.flatten(1, 2), self.screen)
                atoms = atoms.repeat_interleave(self.starts, 1)
                starts = starts.flatten(1, 2)[:, :, None]
            atoms, starts = atoms.gather(1, kept), starts.take_along_dim(kept[..., None, None], 1)
        fits, costs = fitter.fit(chosen, atoms, starts, settings.fitting_steps)
        costs = costs.masked_fill(beam.costs.reshape(-1, 1, 1).isinf(), torch.inf)
        supports = torch.cat([chosen[:, None].expand(-1, atoms.shape[1], -1), atoms[..., None]], 2)
        supports = supports[:, :, None].expand(-1, -1, costs.shape[2], -1)

        def pooled(x: Tensor) -> Tensor:
            return x.unflatten(0, (batch, count)).flatten(1, 3)

        if self.beam == 1:
            order = pooled(costs).argmin(1, keepdim=True)
        else:
            misfits = fitter.misfits(chosen, atoms, fits)
            order = _best_distinct(pooled(costs), pooled(misfits), self.beam)
        supports, fits = (pooled(x).take_along_dim(order[..., None], 1) for x in (supports, fits))
        return Beam(supports, fits, pooled(costs).gather(1, order))

    def _shortlisted(self, chosen: Tensor, values: Tensor, fitter: Candidates) -> Tensor:
        return torch.arange(sum(self._sizes), device=chosen.device).expand(chosen.shape[0], -1)

    def _starts(self, values: Tensor, fitter: Candidates) -> Tensor:
        """`(batch, starts, unknowns)`: the values so far, then one of varying sign and size."""
        width = fitter.width
        index = torch.arange(self.starts, device=values.device)[:, None]
        turns = (1 - 2 * (index % 2)) * 0.3 ** (index // 2).to(values.dtype)
        if width == 2:
            turns = turns * hashed_uniform((self.starts, 2), values).sign() / 2**0.5
        if self._convex:
            turns = turns * (index > 0)
        size = values.abs().amax(1) * 0.7 if values.shape[1] else fitter.first_size()
        old = values[:, None].expand(-1, self.starts, -1)
        return torch.cat([old, size[:, None, None] * turns], 2)


class BeamSearch(GreedyOLS):
    """As `demix` runs it.

    Args:
        width: Of the beam.
        among: Only this many of the first atoms are candidates.
        shortlist: Of the candidates, which alone get all their starts.
        screen: Of those, which are fitted to the end.
    """

    _title = "GreedyOLS"

    def __init__(
        self,
        problem: Problem,
        width: int,
        among: int | None,
        shortlist: int = 64,
        screen: int = 12,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(problem, screen=max(screen, width), beam=width, **options)
        self.among, self.shortlist = among, shortlist

    def _shortlisted(self, chosen: Tensor, values: Tensor, fitter: Candidates) -> Tensor:
        """After the first atom, one linearised step from zero can rule most of the others out."""
        atoms = super()._shortlisted(chosen, values, fitter)[:, : self.among]
        if not (chosen.shape[1] and atoms.shape[1] > 2 * self.shortlist):
            return atoms
        start = pad(values, (0, fitter.width))[:, None, None].expand(-1, atoms.shape[1], -1, -1)
        costs = fitter.fit(chosen, atoms, start, 1)[1]
        return costs[..., 0].topk(self.shortlist, largest=False).indices


def _best_distinct(costs: Tensor, misfits: Tensor, count: int) -> Tensor:
    """The candidates of least cost, without those that miss y as a better one does. Many atoms may
    look alike by themselves, as a star's high modes do, and would fill the beam.
    """
    picks = []
    for _ in range(min(count, costs.shape[1])):
        cost, best = costs.min(1, keepdim=True)
        own = misfits.take_along_dim(best[..., None], 1)
        alike = (misfits - own).norm(dim=2) <= GreedyOLS._settings.alike * own.norm(dim=2)
        last_resort = costs.clamp(min=torch.finfo(cost.dtype).max)
        costs = torch.where(alike, last_resort, costs).scatter(1, best, torch.inf)
        picks.append(best)
    return torch.cat(picks, 1)
