"""`compile=True`: one graph of a solver's step, for all layers, calls and batch sizes."""

import functools
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import torch
from torch import Tensor

from torchdemix._core import torch_internals
from torchdemix._core.devices import is_recording
from torchdemix._core.tensors import is_readable, map_tensors
from torchdemix.problem import Problem
from torchdemix.solvers._engine.loop import Step
from torchdemix.solvers._engine.state import Data, State
from torchdemix.solvers._graphs import is_persistent

GRAPHS = 256  # different solvers and problems in one process; torch's own limit is 8

_unable: set[tuple[type, str]] = set()  # the solvers that did not compile, and on which device


class Steppable(Protocol):
    problem: Problem
    compiled: bool

    def step(self, state: State, data: Data, layer: int) -> State: ...
    def parameters(self) -> Iterator[Tensor]: ...
    def _repeats(self, state: State, layer: int) -> bool: ...


@contextmanager
def stepping(solver: Steppable, y: Tensor) -> Iterator[Step]:
    """`solver.step`, compiled if that was asked for and can gain something."""
    wanted = (
        solver.compiled and is_readable(y) and not (is_persistent(solver.problem) or is_recording())
    )
    if not wanted or any("stochastic" in x.traits for x in solver.problem.priors):
        yield solver.step
        return
    learns = torch.is_grad_enabled() and any(p.requires_grad for p in solver.parameters())
    with torch_internals.share_compiled_graphs(GRAPHS):
        yield _CompiledStep(solver, learns or y.requires_grad)


class _CompiledStep:
    def __init__(self, solver: Steppable, learns: bool) -> None:
        self.solver, self.learns = solver, learns
        self.given: Data | None = None
        self.data: Data | None = None

    def __call__(self, state: State, data: Data, layer: int) -> State:
        solver, case = self.solver, (type(self.solver), data.y.device.type)
        if case in _unable or not solver._repeats(state, layer):
            return solver.step(state, data, layer)
        learns = torch.is_grad_enabled() and (self.learns or state.output.requires_grad)
        if data is not self.given:
            self.given, self.data = data, map_tensors(functools.partial(_alike, False, set()), data)
        alike = map_tensors(functools.partial(_alike, learns, set()), state)
        try:
            with torch.set_grad_enabled(learns):
                return _compiled()(
                    solver, alike, self.data, torch_internals.make_dynamic_int(layer)
                )
        except (
            torch_internals.StopRecomputationError
        ):  # how a checkpoint ends its second pass early
            raise
        except Exception as error:  # an older compiler also fails its own assertions
            new = solver.step(state, data, layer)  # a fault of the step itself is raised from here
            _unable.add(case)
            cause = " ".join(str(error).strip().split("\n\n")[0].split())
            warnings.warn(
                f"compile=True failed, so the solver runs eagerly: {cause}",
                RuntimeWarning,
                stacklevel=1,
            )
            return new


def _alike(tracked: bool, seen: set[int], x: Tensor) -> Tensor:
    """A graph is compiled again when its inputs differ in layout, in sharing or in needing a
    gradient, as those of the first layers do. This gives all layers the same.
    """
    if not x.requires_grad:
        x = x.detach().contiguous()
        x.requires_grad_(tracked and (x.is_floating_point() or x.is_complex()))
    elif id(x) in seen or torch_internals.is_view(x) or not x.is_contiguous():
        x = x.clone(memory_format=torch.contiguous_format)
    seen.add(id(x))
    torch_internals.mark_batch_dynamic(x)
    return x


def _step(solver: Steppable, state: State, data: Data, layer: int) -> State:
    return solver.step(state, data, layer)


@functools.cache
def _compiled() -> Callable[..., State]:
    # It would come with every FFT, which is left to the same library as in eager mode.
    warnings.filterwarnings("ignore", "Torchinductor does not support code generation for complex")
    return torch.compile(_step, dynamic=False, options={"size_asserts": False})
