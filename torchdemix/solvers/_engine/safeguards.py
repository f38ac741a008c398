"""Tell new networks from those of release 1.1 and before.

Those ran without the classical solvers' safeguards: no backtracking, no damping, and no regard for
coherent atoms or for signs. Their weights suit nothing else, so a state that lacks the mark runs
as they did.
"""

from typing import Any

import torch

from torchdemix._core.constants import device_of


class Safeguarded:
    """For a solver with a schedule of `steps`. It calls `_mark` when it is built."""

    def _mark(self: Any, marked: bool = True) -> None:
        mark = torch.ones((), device=device_of(self)) if marked and self.learnable else None
        self.register_buffer("_safeguards", mark)

    @property
    def _safeguarded(self: Any) -> bool:
        return not self.learnable or self._safeguards is not None

    def _take_over(self, other: Any) -> None:
        self._mark(other._safeguarded)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if prefix + "steps.table" in state:
            self._mark(prefix + "_safeguards" in state)
        super()._load_from_state_dict(state, prefix, *args)  # type: ignore[misc]
