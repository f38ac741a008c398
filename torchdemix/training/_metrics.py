"""The user's own scores of a result."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torchmetrics import Metric

from torchdemix.result import Result

Score = Callable[[Result, dict], Any]  # not Tensor, or a config could name only annotated functions


def scalar(name: str, value: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        found = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(f"{name} must return one number as a tensor, got {found}")
    return value.reshape(())


class Metrics(nn.Module):
    """Calling it gives what Lightning should log for a batch, by name."""

    def __init__(self, metrics: Mapping[str, Metric | Score]) -> None:
        super().__init__()
        for name, metric in metrics.items():
            if name in ("db", "loss") or not callable(metric) or isinstance(metric, type):
                raise ValueError(
                    f"a metric needs a name other than 'db' and 'loss', and a function or an "
                    f"instance of a TorchMetrics metric; got {name!r}: {metric!r}"
                )
        self.by_name = dict(metrics)
        self.registered = nn.ModuleList(m for m in metrics.values() if isinstance(m, nn.Module))
        self.any_function = not all(isinstance(metric, Metric) for metric in metrics.values())

    def forward(self, result: Result, batch: dict) -> dict[str, Tensor | Metric]:
        scores: dict[str, Tensor | Metric] = {}
        for name, metric in self.by_name.items():
            if not isinstance(metric, Metric):
                scores[name] = scalar(name, metric(result, batch))
                continue
            if "signal" not in batch:
                raise ValueError(f"the metric {name!r} needs the true signal, which the data lack")
            pair = result.signal, batch["signal"]
            grey = result.signal.ndim == 3 and type(metric).__module__.startswith(
                "torchmetrics.image"
            )
            metric.update(*(x[:, None] if grey else x for x in pair))  # these want channels
            scores[name] = metric
        return scores
