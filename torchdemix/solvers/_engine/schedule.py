from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchdemix._core.tensors import cast


class Schedule(nn.Module):
    """A learnable number for each layer and chosen component. All start at 0, the classical solver.

    Layers beyond the table are classical, unless they are tied.

    Args:
        layers: How many learn anything.
        components: Which components get a column.
        tied: Whether the layers share one row.
        device: Of the table.
    """

    table: nn.Parameter | None

    def __init__(
        self, layers: int, components: Sequence[bool], tied: bool, device: torch.device
    ) -> None:
        super().__init__()
        self._columns, self._tied = [q for q, learnt in enumerate(components) if learnt], tied
        size = (min(layers, 1) if tied else layers, len(self._columns))
        table = nn.Parameter(torch.zeros(size, device=device)) if min(size) > 0 else None
        self.register_parameter("table", table)

    def row(self, layer: int, like: Tensor, nearest: bool = False) -> dict[int, Tensor]:
        """This layer's numbers, by component. One before the first has none, or the `nearest`."""
        if self.table is None or (not nearest and layer < 0):
            return {}
        # Without a branch on the layer, so that one compiled graph serves all.
        table = self.table if self._tied else pad(self.table, (0, 0, 0, 1))
        index = 0 if self._tied else min(max(0, layer), len(table) - 1)
        values = cast(table[index], like)
        return dict(zip(self._columns, values.unbind(), strict=True))

    def scale(self, values: Sequence[Tensor | float], layer: int) -> list[Any]:
        """Multiply each component's value by the exponential of its number: it stays positive."""
        row = self.row(layer, values[0] if isinstance(values[0], Tensor) else self.table)  # type: ignore[arg-type]
        return [v * row[index].exp() if index in row else v for index, v in enumerate(values)]
