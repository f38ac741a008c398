"""The linear step of VAMP and ADMM: w = C^-1 e, for C = sum_q v_q M_q M_q^H + noise I.

M_q = A B_q is component q's map to the measurements, without the rows that were not observed.
The posterior mean of its coefficients then moves by v_q M_q^H w. Traces count real dimensions.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.autograd import Map
from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import cast, divide, energy, inner, norm, spread, total
from torchdemix._kernels.decompositions import thin_svd
from torchdemix.operators._dense import Dense, multiply
from torchdemix.operators._spectrum import Spectrum
from torchdemix.solvers._engine import Data, Model, matrix
from torchdemix.solvers._linalg import conjugate_residuals
from torchdemix.solvers._message_passing.perturbation import Perturbation

NULL = 1e-6  # squared singular values below this share of the largest are taken for zero
FOCUSED = 1 / 40  # share of the atoms that a singular vector lies on; a random one's is a third
TOLERANCE = 1e-3  # of the iterative solve, relative to e
SLOW = 2**29  # m * atoms * rank, from which a decomposition takes longer than a solve without it


class System(NamedTuple):
    """One linear step's inputs. The variances hold one number for each sample."""

    residual: Tensor  # e, zero where not observed
    variances: list[Tensor]
    noise: Tensor
    data: Data
    place: Tensor  # each sample's place in the batch that the step was built for


class Solution(NamedTuple):
    weights: Tensor  # w
    correlations: list[Tensor]  # M_q^H w
    traces: list[Tensor]  # of M_q^H C^-1 M_q
    precision: Tensor  # the trace of C^-1
    focused: list[Tensor] | None = None  # the part of each correlation that lies on a few atoms


class LinearStep:
    """Any operator, by conjugate residuals, with traces from one random probe.

    Attributes:
        scales: `(1 or batch, atoms)`, if the step works on coefficients divided by these.
        gram: A A^H, if that is every M_q M_q^H.
        least_noise: Relative to C's typical size; rounding would swamp a smaller one.
        pooled: Whether all components are given their mean variance.
        memory: Of the conjugate residuals.
    """

    least_noise, pooled, memory = 1e-4, False, 1
    gram: Map | None = None

    def __init__(
        self, model: Model, scales: Tensor | None = None, depth: int = 0, early: bool = False
    ) -> None:
        self.model, self.scales, self.depth, self.early = model, scales, depth, early

    def scaled(self, values: list[Tensor], place: Tensor, power: int = 1) -> list[Tensor]:
        """The true coefficients from the step's own; the reverse for a power of -1."""
        if self.scales is None:
            return values
        factors = matrix.by_part(self.model, _own(self.scales, place) ** power)
        return [x * cast(factor, x) for x, factor in zip(values, factors, strict=True)]

    def forward(self, coefficients: list[Tensor], place: Tensor) -> Tensor:
        return self.model.problem.predict(self.scaled(coefficients, place))

    def adjoint(self, values: Tensor, place: Tensor) -> list[Tensor]:
        return self.scaled(self.model.problem.back_project(values), place)

    def gains(self, like: Tensor, data: Data, place: Tensor) -> list[Tensor]:
        """The mean eigenvalue of each M_q M_q^H."""
        probe = _probe(like, data)
        return [divide(norm(r), norm(probe)) ** 2 for r in self.adjoint(probe, place)]

    def back_projected(
        self, system: System, start: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        """w and each M_q^H w, without the traces."""
        weights = self._iterate(system, system.residual, start)
        return weights, self.adjoint(weights, system.place)

    def solve(self, system: System) -> Solution:
        probe = _probe(system.residual, system.data)
        response = self._iterate(system, probe, None)
        pairs = zip(*(self.adjoint(x, system.place) for x in (probe, response)), strict=True)
        traces = [inner(a, b).abs() for a, b in pairs]
        return Solution(*self.back_projected(system), traces, inner(probe, response))

    def _covariance(self, system: System) -> Map:
        """w -> C w."""
        e, noise = system.residual, spread(system.noise, system.residual)
        seen = system.data.observed(torch.ones_like(noise))

        def through_each(w: Tensor) -> Tensor:
            pairs = zip(system.variances, self.adjoint(w, system.place), strict=True)
            return self.forward([spread(v, x) * x for v, x in pairs], system.place)

        image = self.gram or through_each
        scale = seen * spread(total(system.variances), e) if self.gram else seen
        return lambda w: torch.addcmul(noise * w, scale, image(w))

    def _iterate(self, system: System, target: Tensor, start: Tensor | None) -> Tensor:
        start = None if start is None else system.data.observed(start)
        limits = self.depth, TOLERANCE, self.memory, self.early
        return conjugate_residuals(self._covariance(system), target, start, *limits)


class _Closed(LinearStep):
    least_noise = 0.0

    def back_projected(
        self, system: System, start: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        return self.solve(system)[:2]


class Orthonormal(_Closed):
    """Orthonormal rows and tight bases: C is a multiple of the identity."""

    def gains(self, like: Tensor, data: Data, place: Tensor) -> list[Tensor]:
        return [torch.ones_like(data.size())] * len(self.model.parts)

    def solve(self, system: System) -> Solution:
        inverse = 1 / (total(system.variances) + system.noise)
        weights = spread(inverse, system.residual) * system.residual
        trace, correlations = _count(system) * inverse, self.adjoint(weights, system.place)
        return Solution(weights, correlations, [trace] * len(correlations), trace)


class Diagonal(_Closed):
    """An operator that knows its spectrum, such as a circular blur, and tight bases."""

    least_noise = NULL

    def __init__(self, model: Model, spectrum: Spectrum) -> None:
        super().__init__(model)
        self.spectrum = spectrum

    def _inverse(self, system: System) -> Tensor:
        return 1 / (total(system.variances)[:, None] * self.spectrum[0] + system.noise[:, None])

    def back_projected(
        self, system: System, start: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor]]:
        e, (_, rotate, restore) = system.residual, self.spectrum
        weights = restore(rotate(e) * self._inverse(system))
        weights = weights if e.is_complex() else weights.real
        return weights, self.adjoint(weights, system.place)

    def solve(self, system: System) -> Solution:
        inverse = (1 + system.residual.is_complex()) * self._inverse(system)
        traces = [(self.spectrum[0] * inverse).sum(1)] * len(system.variances)
        return Solution(*self.back_projected(system), traces, inverse.sum(1))


class Decomposed(_Closed):
    """A matrix that fits in memory, by one singular value decomposition of all M_q together."""

    pooled = True

    def __init__(self, model: Model, data: Data) -> None:
        y, columns = data.y, matrix.columns_of(model, data.y, live=True)
        super().__init__(model, columns.scales)
        self.least_noise = (10 * torch.finfo(y.dtype).eps) ** 2
        whole, sizes = columns.matrix, [part.size for part in model.parts]

        def decompose(whole: Tensor) -> tuple[Tensor, ...]:
            left, values, right = thin_svd(whole)
            shares = [block.sum(2) for block in energy(right).split(sizes, 2)]
            focused = energy(right).square().sum(2) * right.shape[2] > 1 / FOCUSED
            parts = left, values, right, torch.stack(shares, 1), focused.to(values.dtype)
            return tuple(cast(x, y) for x in parts)

        if data.mask is None:
            self.svd = model.cached("svd", y, lambda: decompose(whole))
        else:
            self.svd = decompose(whole := whole * _distinct(data.mask).flatten(1)[..., None])
        self.perturbation = None
        if whole.requires_grad:
            self.perturbation = Perturbation.of(cast(whole, y), self.svd[0], self.svd[2], sizes)

    def solve(self, system: System) -> Solution:
        found = self._at_this_matrix(system)
        if self.perturbation is None:
            return found
        moved = Perturbation(*(_own(x, system.place) for x in self.perturbation))
        left, values, right = (_own(x, system.place) for x in self.svd[:3])
        variance, noise = system.variances[0][:, None], system.noise[:, None]
        direct = _times(found.weights.flatten(1), moved.change.conj())  # dM^H w
        through = _times(_times(direct, right.mT) * values, left.mT)
        through = through + _times(matrix.joined(found.correlations), moved.change.mT)
        residual = system.residual - (variance * through).view_as(system.residual)
        found = self._at_this_matrix(system._replace(residual=residual))
        dims, inverse = 1 + residual.is_complex(), 1 / (variance * values**2 + noise)
        traces = torch.stack(found.traces, 1) + dims * moved.of_traces(values, inverse, noise)
        correlations = matrix.by_part(self.model, matrix.joined(found.correlations) + direct)
        fall = 2 * dims * (variance * values * inverse**2 * moved.values).sum(1)
        return Solution(
            found.weights, correlations, list(traces.T), found.precision - fall, found.focused
        )

    def _at_this_matrix(self, system: System) -> Solution:
        left, values, right, shares, narrow = (_own(x, system.place) for x in self.svd)
        e, noise, dims = system.residual, system.noise[:, None], 1 + system.residual.is_complex()
        inverse = 1 / (system.variances[0][:, None] * values**2 + noise)
        rotated = _times(e.flatten(1), left.conj())
        weights = _times(rotated * inverse, left.mT)
        moves = rotated * (inverse * values)
        correlations, focused = (
            matrix.by_part(self.model, _times(x, right.conj())) for x in (moves, moves * narrow)
        )
        if left.shape[1] > left.shape[2]:  # beyond the matrix's range there is only noise
            weights = weights + (e.flatten(1) - _times(rotated, left.mT)) / noise
        traces = dims * (shares * (values**2 * inverse)[:, None]).sum(2)
        # Rows that were not observed are zero, and each would add 1 / noise.
        seen = (values > 0) if system.data.mask is None else values > NULL * values[:, :1]
        rest = (_count(system) - dims * seen.sum(1)).relu() / system.noise
        precision = dims * (inverse * seen).sum(1) + rest
        weights = system.data.observed(weights.reshape(e.shape))
        return Solution(weights, correlations, list(traces.unbind(1)), precision, focused)


def linear_step(
    model: Model, data: Data, output: Tensor, depth: int, early: bool, learnt: bool
) -> LinearStep:
    """The cheapest exact step for this problem, or else one of `depth` iterations.

    Args:
        model: The problem.
        data: Its mask decides, as a closed form seldom survives one.
        output: The operator's, which may be complex where y is not.
        depth: Iterations at most.
        early: Whether they may stop sooner, which reads from the device.
        learnt: Whether it serves a network, which was trained with the exact step at any cost.
    """
    # Real signals under complex measurements span only half of what the operator does.
    halved = output.is_complex() and any(
        part.prior.real or (part.basis.complex_in and not part.basis.complex_out)
        for part in model.parts
    )
    tight = model.tight_bases and not halved
    if tight and model.operator.orthonormal_rows:
        return Orthonormal(model)
    operator: Any = model.operator
    closed = tight and data.mask is None and not model.learns
    if closed and (spectrum := operator._spectrum(output)) is not None:
        return Diagonal(model, spectrum)
    if _repays_a_decomposition(model, data.mask, learnt) and matrix.is_matrix(model, output):
        return Decomposed(model, data._replace(y=output))
    even = model.mixing and model.tight_bases
    scales = matrix.estimated_scales(model, output) if model.separable and not even else None
    step = LinearStep(model, scales, depth, early)
    step.gram = operator._gram(output) if tight and scales is None else None
    return step


def _repays_a_decomposition(model: Model, mask: Tensor | None, learnt: bool) -> bool:
    """Under a mask it is used only once. A picture needs few iterations without it."""
    if any(part.pictorial for part in model.parts):
        return mask is None and isinstance(model.operator, Dense) and matrix.fits_in_memory(model)
    copies, sides = 1 if mask is None else len(_distinct(mask)), (model.measurements, model.atoms)
    slow = mask is not None and math.prod(sides) * min(sides) > SLOW
    return matrix.fits_in_memory(model, copies) and (learnt or matrix.is_stored(model) or not slow)


def _distinct(mask: Tensor) -> Tensor:
    """One row, if the mask was broadcast over the batch."""
    return mask[:1] if mask.stride(0) == 0 else mask


def _own(values: Tensor, place: Tensor) -> Tensor:
    return values if values.shape[0] == 1 else values.index_select(0, place)


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    if matrices.shape[0] == 1:
        return multiply(rows, matrices[0])
    return multiply(rows[:, None], matrices)[:, 0]


def _count(system: System) -> Tensor:
    return system.data.size() * (1 + system.residual.is_complex())


def _probe(like: Tensor, data: Data) -> Tensor:
    return data.observed(hashed_signs(like).expand_as(like))
