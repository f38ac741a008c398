"""What the marginal likelihood gains if a group enters, leaves, or gives way to another."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, energy
from torchdemix.solvers._evidence.dictionary import Dictionary, gain
from torchdemix.solvers._evidence.posterior import SPANNED, Candidates, Posterior

MARGIN = 2.0  # by which a move must be worth making, in twice the log evidence
STUBBORN = 3  # entries after which a group stays: under a curved link it would come and go for good


class Rivals(NamedTuple):
    """For each slot, the atom that would best take its place."""

    advantage: Tensor
    places: Tensor
    weights: Tensor


def worth(dictionary: Dictionary, found: Posterior, noise: Tensor) -> Tensor:
    """Twice the log evidence that each group in use would take with it."""
    labels = dictionary.labels[found.places]
    blocks = found.relative * (labels[:, None] == labels[..., None])
    blocks.diagonal(dim1=1, dim2=2).mul_(1 + SPANNED)
    root = torch.linalg.cholesky_ex(blocks).L
    white = torch.linalg.solve_triangular(root, found.unit_mean[..., None], upper=False)[..., 0]
    each = energy(white) / noise + 2 * root.diagonal(dim1=1, dim2=2).log()
    return dictionary.sums(found.everywhere(each, dictionary))


def rivals_of(
    dictionary: Dictionary, found: Posterior, others: Candidates, noise: Tensor
) -> Rivals:
    labels, variance = dictionary.labels, energy(found.root).sum(1)[..., None]
    regression = divide(found.root.mT @ others.overlaps, variance)
    correlations = others.correlations[:, None] + regression * found.mean[..., None]
    complements = others.complements[:, None] + regression**2 * variance
    weights = divide(correlations, complements)
    alone = ((dictionary.sizes == 1) & ~dictionary.free)[labels]
    unused = ~found.everywhere(variance[..., 0] > 0, dictionary) & alone
    allowed = unused[:, None] & ((weights > 0) | ~dictionary.nonnegative[labels])
    allowed &= complements > SPANNED * others.energies[:, None]
    penalties = dictionary.penalties[labels]
    scores = weights * correlations / noise[..., None] - penalties
    score, places = scores.masked_fill(~allowed, -torch.inf).max(2)
    own = divide(found.mean**2, variance[..., 0]) / noise - penalties[found.places]
    replaceable = alone[found.places] & (variance[..., 0] != 0)
    advantage = (score - own).masked_fill(~replaceable, -torch.inf)
    return Rivals(advantage, places, weights.gather(2, places[..., None])[..., 0])


def revised(
    dictionary: Dictionary,
    old: Tensor,
    entries: Tensor,
    found: Posterior,
    others: Candidates,
    noise: Tensor,
) -> Tensor:
    """The variances by MacKay's rule, after the first move that pays: to drop the worst group, add
    the best, or swap two atoms. `entries` counts how often each group has been added.
    """
    sizes, penalties, used = dictionary.sizes, dictionary.penalties, old > 0
    means, squares, determined = (
        dictionary.sums(found.everywhere(x, dictionary))
        for x in (found.mean, energy(found.mean), 1 - found.remaining)
    )
    variances = torch.where(dictionary.free, old, divide(squares, determined) * used)

    values = worth(dictionary, found, noise) - penalties + MARGIN
    values = values.masked_fill(entries >= STUBBORN, torch.inf)
    values = values.masked_fill(dictionary.nonnegative & (means < 0), -torch.inf)
    least, worst = values.masked_fill(~used | dictionary.free, torch.inf).min(1, keepdim=True)

    complements = dictionary.sums(others.complements)
    ratios = divide(dictionary.sums(energy(others.correlations)), noise * complements)
    barred = dictionary.nonnegative & (dictionary.sums(others.correlations) < 0)
    gains = (gain(ratios, sizes) - penalties).masked_fill(used | barred | (entries > STUBBORN), -1)
    most, best = gains.max(1, keepdim=True)
    entering = divide((ratios - 1) * noise * sizes, complements).gather(1, best)

    drops, adds = least < 0, (least >= 0) & (most > 0)
    if (idle := ~(drops | adds)).any():
        rivals = rivals_of(dictionary, found, others, noise)
        advantage, slot = rivals.advantage.max(1, keepdim=True)
        leaving, rival = (
            dictionary.labels[x.gather(1, slot)] for x in (found.places, rivals.places)
        )
        swaps = idle & (advantage > MARGIN) & (entries.gather(1, rival) < STUBBORN)
        worst, best = torch.where(swaps, leaving, worst), torch.where(swaps, rival, best)
        entering = torch.where(swaps, rivals.weights.gather(1, slot) ** 2, entering)
        drops, adds = drops | swaps, adds | swaps
    variances = torch.where(drops, variances.scatter(1, worst, 0), variances)
    return torch.where(adds, variances.scatter(1, best, entering), variances)


def within_limits(dictionary: Dictionary, variances: Tensor, values: Tensor) -> Tensor:
    """Each component keeps its groups of the highest `values`, as many as its prior allows."""
    counts, kept = [own.number for own in dictionary.components], []
    values = values.masked_fill(variances == 0, -torch.inf)
    for own, x in zip(dictionary.components, values.split(counts, 1), strict=True):
        most = own.number if own.groups.most is None else own.groups.most
        kept.append(x.argsort(dim=1, descending=True).argsort(dim=1) < most)
    return variances * torch.cat(kept, 1)
