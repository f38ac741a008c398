"""What the experiments share: their outcome, and how it is drawn."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure
from tqdm.auto import tqdm

from torchdemix.diagnostics import PhaseTransition

Rows = list[dict[str, Any]]
Outcome = tuple[Figure, Rows]


def shown(items: Iterable, name: str) -> Iterable:
    return tqdm(list(items), name, leave=False)


def subplots(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.8 * count, 3.8), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]


def draw(axis: Any, rows: Rows, x: str, y: str, by: Sequence[str], title: str = "") -> None:
    """One curve for each combination of the columns `by`."""
    curves: dict[str, list] = {}
    for row in rows:
        label = ", ".join(
            row[key] if isinstance(row[key], str) else f"{key} = {row[key]}" for key in by
        )
        curves.setdefault(label, []).append((row[x], row[y]))
    for label, points in curves.items():
        axis.plot(*zip(*points, strict=True), "o-", markersize=3, label=label)
    axis.set(xlabel=x, ylabel=y, title=title)
    axis.legend(fontsize=8)


def sweep_rows(sweep: PhaseTransition, **labels: Any) -> Rows:
    return [
        {**labels, "k": k, "m": m, "rate": rate}
        for k, rates in zip(sweep.ks, sweep.rate.tolist(), strict=True)
        for m, rate in zip(sweep.ms, rates, strict=True)
    ]
