import torch
from torch import Tensor

from torchdemix._core.shapes import known_below

FEWEST = 1024  # entries in a row, below which blocks save nothing
SMALL = 2**14  # entries in all, below which the extra operations cost more than they save


def largest(c: Tensor, k: int) -> Tensor:
    """Indices of the k real entries of largest magnitude in each row, in no order.

    At most k blocks can hold them, and those have the k largest maxima. So two small
    searches replace one large one, with the same result.
    """
    n = c.shape[-1]
    size = 1 << max(0, (n // max(k, 1)).bit_length() // 2 - 1)  # a little under sqrt(n / k)
    if size < 4 or n < FEWEST or known_below(c.numel(), SMALL):
        return c.abs().topk(k, sorted=False).indices
    count = n // size  # block j is entries j, j + count, ...: strided maxima vectorise well
    grid = c[..., : size * count].unflatten(-1, (size, count))
    blocks = torch.maximum(grid.amax(-2), -grid.amin(-2)).topk(k, sorted=False).indices
    members = blocks[..., None] + torch.arange(0, size * count, count, device=c.device)
    candidates = members.flatten(-2)
    if size * count < n:
        leftover = torch.arange(size * count, n, device=c.device).expand(*c.shape[:-1], -1)
        candidates = torch.cat([candidates, leftover], -1)
    return candidates.gather(-1, c.gather(-1, candidates).abs().topk(k, sorted=False).indices)


def keep_largest(c: Tensor, k: int) -> Tensor:
    return keep(c, largest(c, k))


def keep(c: Tensor, places: Tensor) -> Tensor:
    return torch.zeros_like(c).scatter_(-1, places, c.gather(-1, places))
