"""Put results together for the caller, and warn about the samples that failed."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.devices import reads_freely
from torchdemix._core.tensors import finite, is_readable, map_tensors, norm, total
from torchdemix.problem import by_name
from torchdemix.result import Result
from torchdemix.solvers._engine.inputs import Inputs
from torchdemix.solvers._engine.loop import DIVERGED, NONFINITE, Run
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.state import Answer, Data, relative_to

_withheld: ContextVar[list[str] | None] = ContextVar("warnings withheld", default=None)
_in_bar = ContextVar("inside a progress bar", default=False)


def result_of(
    model: Model,
    inputs: Inputs,
    run: Run,
    answer: Answer,
    squared_errors: list[Tensor] | None,
    history: list[Tensor] | None,
) -> Result:
    data, valid, (signal, components, coefficients, output) = inputs.data, inputs.valid, answer
    link = model.likelihood.fitted_link(output, data)
    residual = model.likelihood.misfit(output, data) if link is None else data.misfit(link(output))
    status = torch.where(finite(output) & residual.isfinite(), run.status, DIVERGED)
    trace = None
    if history is not None:
        trace = torch.stack(history, 1) if history else residual.new_zeros(residual.shape[0], 0)
    ends = status.where(valid, NONFINITE), run.iterations, residual.where(valid, torch.nan)
    if squared_errors is None:
        return Result(signal, components, coefficients, *ends, trace, link)
    errors = _relative(squared_errors, signal, components, valid & (status != DIVERGED))
    return Result(signal, components, coefficients, *ends, trace, link, *errors)


def replace_coefficients(
    model: Model, data: Data, result: Result, coefficients: list[Tensor]
) -> Result:
    """Return `result` with these coefficients, and the components and residual that they give."""
    components, reported = by_name(model.problem, coefficients)
    signal = total(list(components.values()))
    residual = model.likelihood.misfit(model.operator(signal), data)
    return replace(
        result, signal=signal, components=components, coefficients=reported, residual=residual
    )


def with_errors(result: Result, squared_errors: list[Tensor]) -> Result:
    """Given the expected squared error of each component, or that of their sum alone."""
    error, each = _relative(squared_errors, result.signal, result.components)
    return replace(result, error=error, component_errors=each)


def with_error(result: Result, error: Tensor) -> Result:
    """What was known of the components' errors goes with the old one."""
    return replace(result, error=error, component_errors=None)  # type: ignore[arg-type]


def _relative(
    squared_errors: list[Tensor],
    signal: Tensor,
    components: dict[str, Tensor],
    usable: Tensor | None = None,
) -> tuple[Tensor, Any]:
    """All in one stack, as small solves pay for each call."""
    several = len(squared_errors) > 1
    parts, own = (list(components.values()), squared_errors) if several else ([], [])
    sizes = torch.stack([norm(x.detach()) for x in (signal, *parts)])
    errors = relative_to(torch.stack([total(squared_errors), *own]), sizes)
    error, *each = errors if usable is None else torch.where(usable, errors, torch.nan)
    return error, dict(zip(components, each, strict=True)) if several else None


def with_leading(result: Result, leading: tuple[int, ...]) -> Result:
    """Give a result with one batch dimension the caller's leading dimensions."""
    if len(leading) == 1 and leading[0] != 0:
        return result
    count = math.prod(leading)
    return map_tensors(lambda x: x[:count].reshape(leading + x.shape[1:]), result)


def of_one_length(histories: list[Tensor | None]) -> list[Tensor | None]:
    """The shorter ones hold their last value."""
    length = max((h.shape[1] for h in histories if h is not None), default=0)

    def padded(history: Tensor | None) -> Tensor | None:
        if history is None or not (missing := length - history.shape[1]):
            return history
        return torch.cat([history, history[:, -1:].repeat(1, missing)], 1)

    return list(map(padded, histories))


def alike(results: list[Result]) -> list[Result]:
    """The same results, with histories that can be joined and all of their methods."""
    histories = of_one_length([result.history for result in results])
    method = named(*(result.method for result in results))
    return [replace(r, history=h, method=method) for r, h in zip(results, histories, strict=True)]


def named(*methods: str) -> str:
    return ", ".join(dict.fromkeys(name for text in methods for name in text.split(", ") if name))


def has_failures(result: Result, fixed_depth: bool) -> bool:
    """False where asking would stall a fixed-depth pass."""
    status = result.status
    if not is_readable(status) or (fixed_depth and not reads_freely(status)):
        return False
    return bool((status >= DIVERGED).any())


def warn_of_failures(result: Result, solver: str, step: float | None) -> None:
    """One warning for all failed samples."""
    ends, causes = result.status.flatten().tolist(), []
    if NONFINITE in ends:
        causes.append(f"{ends.count(NONFINITE)} of {len(ends)} samples hold NaN or infinity in y")
    if DIVERGED in ends:
        advice = "; try a smaller step, or step=None" if step else ""
        causes.append(
            f"{ends.count(DIVERGED)} of {len(ends)} samples diverged with step={step}{advice}"
        )
    if causes:
        warn(f"{solver}: {'; '.join(causes)}", stacklevel=3)


def warn(message: str, stacklevel: int) -> None:
    if (withheld := _withheld.get()) is None:
        warnings.warn(message, RuntimeWarning, stacklevel=stacklevel + 1)
    else:
        withheld.append(message)


@contextmanager
def counting_failures() -> Iterator[list[str]]:
    """The caller reports failed samples itself, so this thread's warnings only go into a list."""
    withheld: list[str] = []
    token = _withheld.set(withheld)
    try:
        yield withheld
    finally:
        _withheld.reset(token)


def progress_bar(
    title: str | None, total: int | None
) -> AbstractContextManager[Callable[[int], Any]]:
    """It gives the function that advances it. Without a title, or inside another, none is shown."""
    return _bar(title, total) if title and not _in_bar.get() else nullcontext(lambda steps: None)


@contextmanager
def _bar(title: str, total: int | None) -> Iterator[Callable[[int], Any]]:
    from tqdm.auto import tqdm

    token = _in_bar.set(True)
    try:
        with tqdm(desc=title.lstrip("_"), total=total, leave=False) as bar:
            yield bar.update
    finally:
        _in_bar.reset(token)
