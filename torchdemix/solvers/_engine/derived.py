"""Tell when a buffer that was computed from the problem must be computed again."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torchdemix._core.constants import tensors_of
from torchdemix._core.tensors import is_readable
from torchdemix._core.torch_internals import get_version


class Sources:
    """The modules that it came from, and how often their tensors had been written to.

    Unlike a probe this reads no value, so a fixed-depth pass can afford it. It misses a write
    through `.data`.
    """

    def __init__(self, modules: Sequence[nn.Module]) -> None:
        self.modules, self.writes = list(modules), _writes(modules)

    def are(self, modules: Sequence[nn.Module]) -> bool:
        return list(map(id, modules)) == list(map(id, self.modules))

    def are_unchanged(self, modules: Sequence[nn.Module]) -> bool:
        return self.are(modules) and _writes(modules) == self.writes


def _writes(modules: Sequence[nn.Module]) -> list[tuple[int, int]]:
    return [(id(x), get_version(x)) for module in modules for x in tensors_of(module)]


class Derived:
    """For a solver with such buffers. It writes `_sources` and `_derive`, and calls `_follow`
    when it is built.
    """

    _derived_from: Sources | None = None

    def _sources(self) -> list[nn.Module]:
        raise NotImplementedError

    def _derive(self) -> None:
        raise NotImplementedError

    def _refresh(self, y: Tensor) -> None:
        self._follow(y)

    def _follow(self, y: Tensor | None = None, writes: bool = True) -> None:
        """With `writes` false, only modules that were replaced count."""
        if y is not None and not is_readable(y):  # a graph keeps the buffers that it was given
            return
        seen, sources = self._derived_from, self._sources()
        if seen is None or not (seen.are_unchanged(sources) if writes else seen.are(sources)):
            with torch.inference_mode(False), torch.no_grad():
                self._derive()
            self._derived_from = Sources(sources)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Derived":
        """A move or a cast takes the buffers along."""
        seen = self._derived_from
        current = seen is not None and seen.are_unchanged(self._sources())
        super()._apply(fn, recurse)  # type: ignore[misc]
        self._derived_from = Sources(self._sources()) if current else seen
        return self
