"""Figures, as Matplotlib `Figure` objects that need no display. They need the `plot` extra."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchdemix._core.extras import needs_extra
from torchdemix._core.labels import legend, literal
from torchdemix._core.tensors import as_float
from torchdemix.diagnostics._sweep import PhaseTransition
from torchdemix.result import Result
from torchdemix.solvers._engine.inspection import used_values
from torchdemix.solvers._engine.solver import Solver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["components", "history", "layers", "panels", "phase_transition"]


def _grid(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> tuple[Figure, Any]:
    with needs_extra("plot"):
        from matplotlib.figure import Figure

    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def _array(values: Any) -> Any:
    tensor = as_float(values).detach().cpu()
    return (tensor.abs() if tensor.is_complex() else tensor).numpy()


def panels(signals: Mapping[str, Any], limits: tuple[float, float] | None = None) -> Figure:
    """Titled vectors one above the other, or grey or colour pictures side by side.

    Args:
        signals: Arrays by title. Complex ones are shown by magnitude.
        limits: The values of black and white. By default each picture's own robust range.

    Examples:
        >>> figure = plot.panels({"before": torch.rand(32, 32), "after": torch.eye(32)})
        >>> figure.savefig("panels.png")
    """
    import numpy as np

    arrays = {title: _array(values) for title, values in signals.items()}
    for title, array in arrays.items():
        if array.ndim not in (1, 2) and array.shape[2:] != (3,):
            raise ValueError(
                f"{title!r} has shape {array.shape}; plot one vector or picture at a time"
            )
    first = next(iter(arrays.values()))
    if first.ndim == 1:
        figure, axes = _grid(len(arrays), 1, 10, 1.7, sharex=True)
    else:
        columns = (
            len(arrays) if len(arrays) <= 4 else math.ceil(len(arrays) / math.ceil(len(arrays) / 4))
        )
        aspect = min(2.0, max(0.3, first.shape[0] / first.shape[1]))
        figure, axes = _grid(math.ceil(len(arrays) / columns), columns, 3.6, 3.6 * aspect + 0.4)
        for axis in axes:
            axis.set_axis_off()
    for axis, (title, array) in zip(axes, arrays.items(), strict=False):
        axis.set_title(title, fontsize=11)
        if array.ndim == 1:
            axis.plot(array, linewidth=0.7)
            continue
        known = array[np.isfinite(array)] if np.isfinite(array).any() else np.zeros(1)
        low, high = limits or np.percentile(known, (0.2, 99.8))
        high = high if high > low else max(known.max(), low + 1e-30)
        axis.imshow(
            np.nan_to_num((array - low) / (high - low)).clip(0, 1), cmap="gray", vmin=0, vmax=1
        )
    return figure


def components(result: Result, index: int | tuple[int, ...] = ()) -> Figure:
    """The signal and each component, for the sample at `index` of a batch. After
    `demix(std=True)` the coefficients follow, with bars of one standard deviation.

    Examples:
        >>> problem = tdx.Problem({"x": priors.Sparse(bases.DCT(64), k=3)})
        >>> plot.components(tdx.demix(problem, problem.sample().y)).savefig("parts.png")
    """
    signals = {literal(n): x[index] for n, x in {"sum": result.signal, **result.components}.items()}
    if result.std is None or signals["sum"].ndim != 1:
        return panels(signals)
    figure, axes = _grid(len(signals) + len(result.std), 1, 10, 1.7)
    for axis, (title, x) in zip(axes, signals.items(), strict=False):
        axis.plot(_array(x), linewidth=0.7)
        axis.set_title(title, fontsize=11)
    for axis, (name, std) in zip(axes[len(signals) :], result.std.items(), strict=True):
        values, bars = (_array(x[index]).ravel() for x in (result.coefficients[name], std))
        axis.errorbar(range(len(values)), values, bars, fmt=".", markersize=3, elinewidth=0.7)
        axis.set_title(f"{literal(name)}: coefficients ± one standard deviation", fontsize=11)
    return figure


def layers(solver: Solver, y: Any) -> Figure:
    """The step and the threshold that each layer really uses on `y`, as medians over its samples,
    beside those of as many classical iterations.

    For `AMP` and `VAMP` the threshold is the variance that the denoiser is told, and for `ADMM`
    its standard deviation. `LISTA` is set beside its untrained values.
    """
    learnt, classical = (used_values(solver, y, trained) for trained in (True, False))
    if not learnt:
        raise ValueError(f"{type(solver).__name__} has no steps or thresholds to show")
    figure, axes = _grid(1, len(learnt), 5, 3.6)
    for axis, (kind, values) in zip(axes, learnt.items(), strict=True):
        names = list(solver.problem.components)
        for q, name in enumerate(names if values.shape[1] == len(names) else ["all"]):
            for label, table, style in (
                ("learnt", values, "o-"),
                ("classical", classical[kind], "--"),
            ):
                curve = _array(table[:, q])
                axis.semilogy(
                    range(1, len(curve) + 1),
                    curve,
                    style,
                    color=f"C{q}",
                    markersize=4,
                    label=literal(f"{name}, {label}"),
                )
        axis.set(xlabel="layer", title=kind)
        axis.xaxis.get_major_locator().set_params(integer=True)
    legend(axes[0], [line.get_label() for line in axes[0].lines])
    return figure


def history(results: Result | Mapping[str, Result]) -> Figure:
    """The residual against the iteration (the median of a batch), from `history=True`."""
    figure, (axis,) = _grid(1, 1, 6, 4)
    for label, result in (
        {"residual": results} if isinstance(results, Result) else results
    ).items():
        if result.history is None:
            raise ValueError("the result has no history; solve with history=True")
        curve = result.history.reshape(-1, result.history.shape[-1]).cpu().nanmedian(0).values
        axis.semilogy(range(1, len(curve) + 1), _array(curve), label=label)
    axis.set(xlabel="iteration", ylabel="relative residual")
    legend(axis, [line.get_label() for line in axis.lines])
    return figure


def phase_transition(sweeps: PhaseTransition | Mapping[str, PhaseTransition]) -> Figure:
    """The success rates of one sweep, or of several by title."""
    titled = {"": sweeps} if isinstance(sweeps, PhaseTransition) else sweeps
    figure, axes = _grid(1, len(titled), 3.9, 3.6)
    for axis, (title, sweep) in zip(axes, titled.items(), strict=True):
        image = axis.imshow(_array(sweep.rate), origin="lower", vmin=0, vmax=1, aspect="auto")
        axis.set_xticks(range(len(sweep.ms)), map(str, sweep.ms), rotation=60)
        axis.set_yticks(range(len(sweep.ks)), map(str, sweep.ks))
        axis.set(title=title, xlabel="measurements m", ylabel="sparsity k")
    figure.colorbar(image, ax=list(axes), label="success rate")
    return figure
