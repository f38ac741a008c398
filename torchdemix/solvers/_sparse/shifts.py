"""Mixtures of shifted templates: exact searches in the measurement domain."""

import math

import torch
from torch import Tensor

from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import total
from torchdemix.solvers._engine import Data, Model

STARTS = 64
ROUNDS = 6
MAX_TABLE = 2**26


def applies(model: Model) -> bool:
    """Whether all components are templates, whose measurements fit in a table."""
    entries = math.prod(model.problem.shape) * model.measurements
    real_and_shared = not model.operator.complex_in and model.samples is None
    templates = all(part.prior._shift_table for part in model.parts)
    return templates and real_and_shared and entries <= MAX_TABLE


@torch.no_grad()
def best_shifts(model: Model, data: Data) -> list[Tensor]:
    """From many starts, move one template at a time to its best shift; keep the best fit.

    With few measurements the back-projection is too noisy for a matched filter, but a table of
    every shift's measurements gives each one's exact misfit.
    """
    target = data.observed(model.likelihood.undo(data.y)).real.flatten(1)[:, None]
    weight = data.observed(torch.ones_like(data.y)).real.flatten(1)[:, None]
    impulses = torch.eye(target.shape[2], dtype=target.dtype, device=target.device)
    rows = model.adjoint(impulses.view(-1, *model.operator.out_shape))
    tables = [part.prior._shift_table(rows) for part in model.parts]  # type: ignore[misc]

    count = len(tables[0].responses)
    draws = (hashed_uniform((len(tables), 1, STARTS), target) + 1) / 2
    shifts = list((draws * count).long().clamp(max=count - 1))
    amplitudes = [torch.ones_like(target[..., :1])] * len(tables)
    fits = [weight * table.responses[shift] for table, shift in zip(tables, shifts, strict=True)]
    for _ in range(ROUNDS):
        for q, table in enumerate(tables):
            shifts[q], amplitudes[q] = table.best(target - total(fits) + fits[q], weight)
            fits[q] = amplitudes[q] * weight * table.responses[shifts[q]]

    winner = (target - total(fits)).square().sum(2).argmin(1, keepdim=True)

    def winning(values: Tensor) -> Tensor:
        return values.expand(-1, STARTS).gather(1, winner)[:, 0]

    return [
        table.signal(winning(shift), winning(amplitude[..., 0])).to(data.y.dtype)
        for table, shift, amplitude in zip(tables, shifts, amplitudes, strict=True)
    ]
