"""Peaks that cover much of a trace may pass for noise or for drift."""

from torch import Tensor

from torchdemix._core.tensors import norm, total
from torchdemix.result import Result
from torchdemix.solvers._demixing.errors import DOUBTFUL
from torchdemix.solvers._engine import Data, Model

MAX_COVERAGE = 0.7  # of the samples: peaks that take more are only a drift's upper part


def may_miss_peaks(model: Model, data: Data, result: Result) -> Tensor:
    """Return a mask of the samples with a large, smooth residual, or with no positive peaks."""
    peaks, residual = _get_peaks_and_residual(model, data, result)
    in_noise = norm(residual) > norm(residual.diff()).maximum(DOUBTFUL * norm(peaks))
    in_drift = (norm(peaks) < norm(residual)) & any(part.nonnegative for part in model.parts)
    return in_noise | in_drift


def has_clear_peaks(model: Model, data: Data, result: Result) -> Tensor:
    """Return a mask of the samples whose peaks stand out of the residual, and leave gaps."""
    peaks, residual = _get_peaks_and_residual(model, data, result)
    is_peak = peaks.abs().flatten(1) > residual.abs().flatten(1).amax(1, keepdim=True)
    return (is_peak.float().mean(1) < MAX_COVERAGE) & (DOUBTFUL * norm(peaks) > norm(residual))


def _get_peaks_and_residual(model: Model, data: Data, result: Result) -> tuple[Tensor, Tensor]:
    pairs = zip(model.parts, result.components.values(), strict=True)
    residual = data.observed(data.y - model.problem(result.signal))
    return total([x for part, x in pairs if part.entrywise]), residual
