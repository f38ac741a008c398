"""Robust PCA and matrix completion that find their own rank."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix._core.autograd import differentiated, first_order_only
from torchdemix._core.tensors import divide, norm, rms, spread
from torchdemix.result import Result
from torchdemix.solvers._engine import Data, Inputs, Model, Run, State
from torchdemix.solvers._engine.exact import ExactSteps
from torchdemix.solvers._engine.reporting import result_of
from torchdemix.solvers._low_rank import entries, uncertainty
from torchdemix.solvers._low_rank.factors import Factors, refitted, response, strongest
from torchdemix.solvers._low_rank.outliers import Scales, noise_and_limit
from torchdemix.solvers._low_rank.rank import Search, affordable


class Settings(NamedTuple):
    """Of `RobustPCA`."""

    searching: float = 0.65  # Cauchy widths: one that resists outliers
    settling: float = 2.4  # one 95% efficient
    weighted: float = 0.45  # the deviation that Cauchy weights see in normal noise
    # Fall of the scale; a row that lags behind it would be taken for outliers:
    fastest: float = 0.15
    # Of the error that the noise causes, for each iteration without a better fit:
    at_rest: float = 0.01
    margin: int = 3  # on the changes still to come, as the slowest rows show last
    rounding: int = 3  # units in the last place


class Memory(NamedTuple):
    factors: Factors  # padded to one width, so that samples can leave the batch at any time
    rank: Tensor
    search: Search
    unit: Tensor  # the typical size of y's entries
    change: Tensor
    remaining: Tensor  # the changes still to come, if they go on falling as they do

    @property
    def thin(self) -> Factors:
        return self.factors.padded(min(self.factors.values.shape[1], int(self.rank.max())))


class RobustPCA(ExactSteps):
    """Iteratively reweighted least squares on two thin factors, with Cauchy weights whose scale
    follows the residual of each row and column. The state's output is the low-rank part, and the
    outliers are read off the last residual.
    """

    _settings = Settings()
    _title, _default_iterations = "robust PCA on two thin factors", 500

    @staticmethod
    def splits(model: Model) -> bool:
        """Whether the priors are one low rank, and at most one of sparse entries."""
        low = sum(part.low_rank for part in model.parts)
        spikes = sum(part.separable and part.entrywise for part in model.parts)
        return low == 1 and spikes == len(model.parts) - 1 <= 1

    @staticmethod
    def suits(model: Model) -> bool:
        monotone = model.likelihood.monotone
        undone = monotone and not (model.likelihood.one_bit or model.likelihood.counts)
        entries = model.direct or type(model.operator) is operators.Mask
        return undone and entries and RobustPCA.splits(model)

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        factors, ones = Factors.zero(data.y), torch.ones_like(data.size())
        sizes, tiny = entries.sizes_of(data.y, data), torch.finfo(ones.dtype).tiny ** 0.5
        unit = Scales.of(sizes, sizes > 0, 0 * ones, tiny * ones).level
        if init is not None:
            factors = strongest(init[self._low].flatten(2).to(data.y.dtype), factors)
            wanted = factors.values > self.tol * factors.values[:, :1]
            factors = affordable(factors, wanted, data, self._limit)
        search, padded = Search.start(factors.rank, ones), factors.padded(self._limit)
        memory = Memory(padded, factors.rank, search, unit, torch.inf * ones, ones)
        return State([], factors.matrix(), ones, ones, memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        settings = self._settings
        old, data = state.memory, entries.around(self._model, data, state.output)
        size, residual = rms(state.output).maximum(old.unit), data.observed(data.y - state.output)
        sizes, eps = entries.sizes_of(residual, data), torch.finfo(size.dtype).eps

        # Without the first floor, a matrix of blocks would be zeros with outliers.
        least = settings.fastest * old.search.level if layer else old.unit * (old.rank == 0)
        least = least.maximum(eps * size).maximum(entries.stated_noise(self._model, data))
        scales = Scales.of(sizes, data.mask, old.rank, least)
        level, settling = scales.level, old.search.is_over(scales.level)
        scales = scales.evened(settling)
        width = torch.where(settling, settings.settling, settings.searching)
        weights = scales.cauchy_weights(sizes, width) if self._robust else torch.ones_like(sizes)
        gradient = residual.mul_(weights := data.weighted(weights))

        exact, limit = self.tol * size, self._limit
        search, factors = old.search.after(old.thin, gradient, level, exact, data, limit)
        grew = (factors.used & (factors.values == 0)).any(1)
        noise = level * (settings.weighted if self._robust else 1) * ~grew
        factors = refitted(factors, weights, gradient, noise, scales.columns)
        gradient = factors.subtracted_from(data.y).mul_(weights)
        factors = refitted(factors.adjoint, weights.mT, gradient.mH, noise, scales.rows).adjoint

        low, misfit = factors.matrix(), level / size
        change = rms(low - state.output) / size
        remaining = change / (1 - divide(change, old.change)).clamp(min=0.05)
        share = factors.rank * sum(low.shape[1:]) / data.size()
        noisy = misfit * rms(scales.rows) * rms(scales.columns) * share.sqrt()
        moving = change > settings.rounding * eps
        resting = settling & ~(moving & (change > settings.at_rest * search.stalls * noisy))
        gap = torch.maximum(settings.margin * remaining * moving, misfit) * ~resting
        memory = Memory(factors.padded(limit), factors.rank, search, old.unit, change, remaining)
        return State([], low, misfit, gap, memory)

    def _result(self, run: Run, inputs: Inputs, history: list[Tensor] | None) -> Result:
        model, memory, low = self._model, run.state.memory, run.state.output
        data, factors = entries.around(model, self._target(inputs.data), low), memory.thin
        sizes = entries.sizes_of(data.observed(data.y.detach() - low), data)
        size = rms(low).maximum(memory.unit)
        scales = Scales.of(sizes, data.mask, memory.rank, torch.finfo(size.dtype).eps * size)
        rough = scales.level if self._robust else sizes.amax((1, 2))
        noise, limit = noise_and_limit(sizes, data.size(), rough, entries.stated_noise(model, data))
        limit = limit.maximum(self.tol * size)
        outlying = (sizes > spread(limit, sizes)) & self._robust
        weights = data.weighted((~outlying).to(sizes.dtype))

        unsettled = (memory.remaining * norm(low)) ** 2
        squared = [uncertainty.of_factors(factors, weights, noise, scales) + unsettled]
        if data.mask is not None:
            squared[0] = squared[0].maximum(uncertainty.of_gaps(factors, data.mask))
        if torch.is_grad_enabled() and differentiated(data.y):
            change = first_order_only(data.y - data.y.detach(), "robust PCA")
            low = low + response(factors, weights, change)
        found = [low.reshape(-1, *self.problem.shape)]
        if self._robust:
            q, outliers = 1 - self._low, (data.y - low) * outlying
            found.insert(q, model.parts[q].prior._tidy(outliers.view_as(found[0])))
            own = uncertainty.of_outliers(outliers, found[q], sizes, noise, limit, data)
            squared.insert(q, own)
        answer = self._answer(run.state._replace(coefficients=found), inputs.data)
        return result_of(model, inputs, run, answer, squared, history)

    @property
    def _low(self) -> int:
        return [part.low_rank for part in self._model.parts].index(True)

    @property
    def _robust(self) -> bool:
        return len(self.problem.components) > 1

    @property
    def _limit(self) -> int:
        """On the rank."""
        rank, (rows, *columns) = vars(self.problem.priors[self._low])["rank"], self.problem.shape
        return max(1, min(rows, torch.Size(columns).numel()) // 2) if rank is None else rank

    def _target(self, data: Data) -> Data:
        return entries.as_matrices(self._model, data)

    def _run(self, data: Data, *args: Any) -> Run:
        with torch.no_grad():  # the result gets the gradient of the best fit itself
            return super()._run(data, *args)
