"""Chosen atoms of a signal that is folded into a matrix, where they take few operations."""

import torch
from torch import Tensor

from torchdemix.operators._base import Atoms


def outer_products(left: Tensor, right: Tensor) -> Atoms:
    """From `(batch, k, height)` and `(batch, k, width)`."""
    return Atoms(
        lambda weights: torch.bmm(left.mT * weights[:, None], right),
        lambda x: torch.bmm(left, x).mul_(right).sum(2),
    )


def within_rows(rows: Tensor, atoms: Tensor, height: int) -> Atoms:
    """Each of `atoms`, `(batch, k, width)`, fills one of `rows`."""
    batch, _, width = atoms.shape
    rows = (rows + height * torch.arange(batch, device=rows.device)[:, None]).flatten()

    def combine(weights: Tensor) -> Tensor:
        weighted = (weights[..., None] * atoms).flatten(0, 1)
        x = atoms.new_zeros(batch * height, width).index_add_(0, rows, weighted)
        return x.view(batch, height, width)

    def correlate(x: Tensor) -> Tensor:
        return x.flatten(0, 1).index_select(0, rows).view_as(atoms).mul_(atoms).sum(2)

    return Atoms(combine, correlate)
