import math

from torch import Tensor, nn

from torchdemix._core.constants import Constant
from torchdemix._kernels.reference.wavelets import Bank

SHORTEST_HOP = 16  # samples per product; shorter rows leave vector units idle


class FilterBank(nn.Module):
    """Filters and downsampling along the last axis, held as a banded matrix.

    Args:
        filters: `(count, taps)`.
        step: Samples between two outputs of a filter.
        lead: How far the first window starts before the signal.
        periodic: Continue the signal periodically, or else as its mirror image.
    """

    def __init__(self, filters: Tensor, step: int, lead: int, periodic: bool) -> None:
        super().__init__()
        count, self.taps = filters.shape
        self.step, self.lead, self.periodic = step, lead, periodic
        hop = step * math.ceil(max(SHORTEST_HOP, self.taps - step) / step)
        # The outputs of one hop depend on its samples and on those of the next.
        band = filters.new_zeros(2 * hop, hop // step, count)
        for position in range(hop // step):
            band[step * position :][: self.taps, position] = filters.T
        self.band = Constant(band.view(2, hop, -1))

    def like(self, x: Tensor) -> Bank:
        return Bank(self.band.like(x), self.step, self.lead, self.periodic)
