"""The atoms of all components side by side, with their measurements and their groups."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.precision import widest
from torchdemix._core.tensors import energy, median
from torchdemix.priors._groups import Groups
from torchdemix.solvers._engine import Model, matrix


class Component(NamedTuple):
    groups: Groups
    measured: Tensor  # its atoms as the operator sees them: (1 or batch, atoms, m)

    @property
    def number(self) -> int:
        return self.groups.number or self.measured.shape[1]

    def coefficients(self, weights: Tensor) -> Tensor:
        """From `(batch, any, atoms)`."""
        return weights if self.groups.atoms is None else weights @ self.groups.atoms

    def correlations(self, coefficients: Tensor) -> Tensor:
        """The adjoint of that, as `(batch, 1, atoms)`."""
        rows = coefficients.flatten(1)[:, None]
        return rows if self.groups.atoms is None else rows @ self.groups.atoms.mT


class Dictionary(NamedTuple):
    """Groups are numbered across the components."""

    components: list[Component]
    measured: Tensor
    labels: Tensor  # of the atoms
    owners: Tensor  # each group's component
    sizes: Tensor
    free: Tensor
    nonnegative: Tensor
    penalties: Tensor  # twice the log odds against each group

    def sums(self, values: Tensor) -> Tensor:
        """Over the atoms of each group."""
        return values.new_zeros(len(values), len(self.sizes)).index_add(1, self.labels, values)

    def split(self, values: Tensor) -> tuple[Tensor, ...]:
        """The last axis has the atoms."""
        return values.split([own.measured.shape[1] for own in self.components], -1)

    def coefficients(self, weights: Tensor) -> list[Tensor]:
        pairs = zip(self.components, self.split(weights), strict=True)
        return [own.coefficients(x) for own, x in pairs]


def gain(ratio: Tensor, size: Tensor) -> Tensor:
    """Twice the log evidence that a group adds at its best variance, if its atoms' correlations
    have `ratio` times the energy that noise would give them.
    """
    ratio = ratio.clamp(min=1)
    return size * (ratio - 1 - ratio.log())


@torch.no_grad()
def dictionary_of(
    model: Model, y: Tensor, guess: list[Tensor], known: Dictionary | None = None
) -> Dictionary:
    """Given a `known` one, only the atoms that follow the guess are made anew."""
    columns = matrix.columns_of(model, y)
    blocks = columns.matrix.split(sizes := [part.size for part in model.parts], 2)
    scales, components = columns.scales.split(sizes, 1), []
    for q, part in enumerate(model.parts):
        if known is not None and not part.low_rank:
            components.append(known.components[q])
            continue
        groups = part.prior._groups(widest(guess[q]))  # type: ignore[misc]
        measured = (blocks[q] / scales[q][:, None]).mT
        measured = measured if groups.atoms is None else groups.atoms @ measured
        components.append(Component(groups, _without_rounding(measured)))
    rows = max(len(own.measured) for own in components)
    measured = torch.cat([own.measured.expand(rows, -1, -1) for own in components], 1)
    if known is not None:
        return known._replace(components=components, measured=measured)
    tables = (_tables(own, q, components[:q]) for q, own in enumerate(components))
    return Dictionary(components, measured, *map(torch.cat, zip(*tables, strict=True)))


def _without_rounding(measured: Tensor) -> Tensor:
    squares = energy(measured).sum(2, keepdim=True)
    return measured * (squares > matrix.UNSEEN**2 * median(squares, 1)[:, None])


def _tables(own: Component, owner: int, earlier: list[Component]) -> tuple[Tensor, ...]:
    groups, index = own.groups, torch.arange(own.number, device=own.measured.device)
    labels, ones = index if groups.labels is None else groups.labels, own.measured.new_ones
    sizes = (0 * ones(own.number)).index_add(0, labels, ones(len(labels)))
    penalties = ones(own.number) * (2 + 2 * math.log(own.number))
    if groups.chance is not None:
        penalties = penalties + gain(ones(own.number) * groups.chance, sizes)
    first, free = sum(other.number for other in earlier), index < groups.free
    signed = torch.full_like(free, groups.nonnegative)
    return labels + first, torch.full_like(index, owner), sizes, free, signed, penalties
