"""Lawson and Hanson's active-set method, from "Solving least squares problems".

A program is held as its optimality conditions, `system @ x = target` in the rows that are free.
`system` is `(1 or batch, size, size)`.
"""

import torch
from torch import Tensor

ROUNDING = 30  # units in the last place
PIVOTS = 5  # for each unknown, at most; one or two are the rule


def active_set(target: Tensor, free: Tensor, system: Tensor, unknowns: int) -> Tensor:
    """The first `unknowns` of x are at least zero, and the rest are multipliers, which are always
    free. The search begins with those that are `free`.
    """
    size, rounding = free.shape[1], ROUNDING * torch.finfo(target.dtype).eps
    bounded = torch.arange(size, device=free.device) < unknowns
    place = torch.arange(len(free), device=free.device)
    found, x, entered = torch.zeros_like(target), torch.zeros_like(target), torch.zeros_like(free)
    for _ in range(PIVOTS * size):
        # Go towards the minimum over the free unknowns, until one of them reaches zero. From
        # the start at zero that is no way at all, and all that would turn negative leave.
        goal = solve_free(target, free, system)
        negative = (goal < 0) & bounded
        reach = torch.where(negative, x / (x - goal), 1.0)
        share = reach.amin(1, keepdim=True)
        leaving = negative & (reach <= share)
        x = torch.lerp(x, goal, share).masked_fill(leaving, 0)

        # At that minimum, free the unknown along which the objective falls fastest.
        slope, best = (target - times(x, system)).masked_fill(free, 0).max(1, keepdim=True)
        noise = rounding * x.abs().sum(1, keepdim=True)
        moving = leaving.any(1, keepdim=True)
        bounced = (leaving & entered).any(1)  # its slope was rounding
        entered = torch.zeros_like(free).scatter(1, best, ~moving & (slope > noise))
        free = (free & ~leaving) | entered

        found.index_copy_(0, place, x)
        rows = ((moving[:, 0] | entered.any(1)) & ~bounced).nonzero()[:, 0]
        if not len(rows):
            break
        if len(rows) < len(place):
            x, target, free, entered, place = (
                t.index_select(0, rows) for t in (x, target, free, entered, place)
            )
            system = system if len(system) == 1 else system[rows]
    return found


def times(x: Tensor, system: Tensor) -> Tensor:
    return x @ system[0] if len(system) == 1 else (x[:, None] @ system)[:, 0]


def free_block(free: Tensor, system: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The free rows' places, padded with unused ones; which are used; and the system among them."""
    width, size = max(1, int(free.sum(1).max())), free.shape[1]
    used, order = free.to(system.dtype).sort(dim=1, descending=True, stable=True)
    used, order = used[:, :width], order[:, :width]
    entries = (order[..., None] * size + order[:, None]).flatten(1)
    block = system.flatten(1).expand(len(free), -1).gather(1, entries)
    block = block.view(-1, width, width).mul_(used[:, None]).mul_(used[..., None])
    block.diagonal(dim1=1, dim2=2).add_(1 - used)
    return order, used, block


def solve_free(target: Tensor, free: Tensor, system: Tensor) -> Tensor:
    """The x that meets the free rows, and is zero in the others."""
    order, used, block = free_block(free, system)
    values = torch.linalg.solve_ex(block, (target.gather(1, order) * used)[..., None])[0]
    return torch.zeros_like(target).scatter(1, order, values[..., 0] * used)
