"""What holds throughout one call of a solver or of `demix`."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from torch import Tensor, nn

from torchdemix._core.constants import probing_once
from torchdemix._core.devices import load_linear_algebra, reads_freely
from torchdemix._core.precision import exact_float32, no_autocast
from torchdemix._core.tensors import is_readable
from torchdemix.problem import Problem
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._graphs import graph_scope


def one_call(
    owner: nn.Module, y: Tensor, graph: bool | None, compiled: bool
) -> AbstractContextManager:
    """Return the context of one call of `owner`, which is a solver or, for `demix`, the problem."""
    if not is_readable(y):
        return no_autocast(y)
    graph = False if compiled and graph is None else graph  # a graph would hold the eager step
    return _one_call(owner, y, graph)


@contextmanager
def _one_call(owner: nn.Module, y: Tensor, graph: bool | None) -> Iterator[None]:
    load_linear_algebra(y)
    problem: Problem = getattr(owner, "problem", owner)  # type: ignore[arg-type]
    entry_count = 0 if reads_freely(y) else len(y) * Model(problem).entries
    with no_autocast(y), exact_float32(), probing_once(), graph_scope(graph, y, entry_count, owner):
        yield
