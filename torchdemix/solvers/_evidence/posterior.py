"""The joint normal posterior of the atoms in use, and what it says of all the others."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, energy, placed
from torchdemix.solvers._evidence.dictionary import Dictionary
from torchdemix.solvers._linalg import inverse_of_lower, posterior_root

SPANNED = 1e-11  # of an atom's energy: what rounding leaves outside a span that holds it


class Regression(NamedTuple):
    """The operator's output should be `target`, within a variance of `noise / weights`."""

    target: Tensor
    weights: Tensor
    noise: Tensor  # (batch, 1)

    def misfit(self, output: Tensor) -> Tensor:
        return (self.weights * energy(self.target - output)).sum(1, keepdim=True)


class Posterior(NamedTuple):
    """Of `(batch, slots)` atoms, some of which may be spare and have no variance."""

    places: Tensor
    measured: Tensor
    mean: Tensor
    root: Tensor  # the covariance is noise * root^T root
    output: Tensor
    unit_mean: Tensor  # in the prior's deviations, times the noise's
    relative: Tensor  # the covariance, in the prior's deviations

    @property
    def remaining(self) -> Tensor:
        """The share of each prior variance that y leaves."""
        return self.relative.diagonal(dim1=1, dim2=2)

    def everywhere(self, values: Tensor, dictionary: Dictionary) -> Tensor:
        """From the slots to all atoms, on the last axis."""
        if values.ndim == 2:
            return placed(values, self.places, dictionary.labels.shape)
        blank = values.new_zeros(*values.shape[:2], len(dictionary.labels))
        return blank.scatter_(2, self.places[:, None].expand_as(values), values)

    def coefficients(self, dictionary: Dictionary) -> Tensor:
        """Those of the mean, for all components side by side."""
        weights = self.everywhere(self.mean, dictionary)[:, None]
        return torch.cat(dictionary.coefficients(weights), 2)[:, 0]


class Candidates(NamedTuple):
    """Of all atoms. The weight of one that entered would be `correlations / complements`."""

    correlations: Tensor  # with the weighted residual
    complements: Tensor  # Schur's: its energy outside the span of those in use
    energies: Tensor
    overlaps: Tensor  # (batch, slots, atoms), in the coordinates of `root`


def posterior_of(dictionary: Dictionary, variances: Tensor, regression: Regression) -> Posterior:
    """For these variances of the groups."""
    each, (target, weights, noise) = variances[:, dictionary.labels], regression
    slots = min(each.shape[1], 4 * int((each > 0).sum(1).amax() // 4 + 1))
    places = (each > 0).byte().argsort(dim=1, descending=True, stable=True)[:, :slots]
    rows = torch.arange(len(dictionary.measured), device=places.device)[:, None]
    measured, scales = dictionary.measured[rows, places], (each.gather(1, places) / noise).sqrt()
    gram = (measured * weights[:, None]) @ measured.mT * scales[:, None] * scales[..., None]
    inverse = inverse_of_lower(posterior_root(gram))
    root = inverse * scales[:, None]
    unit = (weights * target)[:, None] @ measured.mT @ root.mT @ inverse
    mean = unit * scales[:, None]
    output = (mean @ measured)[:, 0]
    return Posterior(places, measured, mean[:, 0], root, output, unit[:, 0], inverse.mT @ inverse)


def candidates_of(dictionary: Dictionary, found: Posterior, regression: Regression) -> Candidates:
    residual = (regression.target - found.output)[:, None]
    rows = torch.cat([residual, found.root @ found.measured], 1) * regression.weights[:, None]
    atoms = dictionary.measured.mT.squeeze(0)  # one product for all samples, if they share it
    products, energies = rows @ atoms, (regression.weights[:, None] @ energy(atoms))[:, 0]
    complements = energies - energy(products[:, 1:]).sum(1)
    complements = complements * (complements > SPANNED * energies)
    return Candidates(products[:, 0] * (complements > 0), complements, energies, products[:, 1:])


def with_unit_sums(dictionary: Dictionary, found: Posterior, rescale: bool) -> Posterior:
    """Given that the weights of some components add up to one. If y leaves the signal's size open,
    `rescale` finds that first.
    """
    owners, mean, root = dictionary.owners[dictionary.labels][found.places], found.mean, found.root
    for q, own in enumerate(dictionary.components):
        if not own.groups.unit_sum:
            continue
        members = (owners == q).to(mean)[..., None]
        if rescale:
            factor = divide(torch.ones_like(mean[:, :1]), (mean[:, None] @ members)[:, 0], 1.0)
            mean, root, rescale = mean * factor, root * factor[..., None], False
        direction = root @ members
        shift = divide(direction.mT @ root, energy(direction).sum(1, keepdim=True))
        mean, root = mean + ((1 - mean[:, None] @ members) * shift)[:, 0], root - direction * shift
    return found._replace(mean=mean, root=root, output=(mean[:, None] @ found.measured)[:, 0])
