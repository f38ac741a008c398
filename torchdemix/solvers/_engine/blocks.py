"""Solve a long batch a block at a time, so that only the result grows with it."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from operator import itemgetter

import torch
from torch import Tensor

from torchdemix._core.devices import chunk_size
from torchdemix._core.memory import large_empty
from torchdemix._core.tensors import is_readable, map_tensors
from torchdemix.result import Result
from torchdemix.solvers._engine.inputs import Given
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.reporting import named, of_one_length, progress_bar

CACHED_BYTES = 2**24  # of a block's coefficients on a CPU
LEAST_SAMPLES = 8


def _block_count(model: Model, given: Given) -> int:
    if model.samples is not None or not is_readable(given.y) or torch.jit.is_tracing():
        return 1
    size = chunk_size(CACHED_BYTES // max(4, given.y.element_size()), model.entries, given.y)
    count = round(len(given.y) / max(LEAST_SAMPLES, size))
    return count if count > 2 else 1  # two would not repay copying them into one result


def in_blocks(
    model: Model,
    given: Given,
    solve: Callable[[Given], Result],
    *,
    divisible: bool,
    title: str | None,
) -> Result:
    """With a `title`, one progress bar counts the samples of all blocks. A batch is not `divisible`
    where a callback or a network's statistics must see it whole.
    """
    count = _block_count(model, given) if divisible else 1
    if count == 1:
        return solve(given)
    total, whole, histories, method = len(given.y), None, [], ""
    kept: list[Result] = []
    with progress_bar(title, total) as advance:
        for first, last in pairwise(total * block // count for block in range(count + 1)):
            span = slice(first, last)
            result = solve(map_tensors(itemgetter(span), given._replace(leading=(last - first,))))
            histories.append(result.history)
            result, method = replace(result, history=None), named(method, result.method)
            # In a graph, the backward pass of each write in place would copy the whole.
            if kept or (whole is None and result.signal.requires_grad):
                kept.append(result)
            else:
                whole = whole or _each_once(lambda x: large_empty(x, total, *x.shape[1:]), result)
                _each_once(lambda out, x, span=span: out[span].copy_(x), whole, result)
            advance(last - first)
    whole = whole or map_tensors(lambda *parts: torch.cat(parts), *kept)
    padded = [history for history in of_one_length(histories) if history is not None]
    return replace(whole, history=torch.cat(padded) if padded else None, method=method)


def _each_once(function: Callable[..., Tensor], *results: Result) -> Result:
    """A signal may be the very tensor that its only component is."""
    done: dict[int, Tensor] = {}

    def once(x: Tensor, *others: Tensor) -> Tensor:
        if id(x) not in done:
            done[id(x)] = function(x, *others)
        return done[id(x)]

    return map_tensors(once, *results)
