"""Weighted least squares on the thin factors of a batch of matrices, each of its own rank."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.devices import chunk_size
from torchdemix._core.linalg import solve_positive
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import divide, energy, or_one
from torchdemix._kernels.decompositions import orthonormalised, thin_svd

DAMPING = 0.02  # of the mean row's normal equations, for rows that have few entries to go by
BLOCK, POWERS = 16, 4  # of the subspace iteration
SWEEPS = 20  # for a gradient; each cuts its error severalfold
CHUNK_ENTRIES = 2**24  # of the normal equations that are held at once


class Factors(NamedTuple):
    """left diag(values) right^H. Beyond a sample's rank, its values and vectors are zero."""

    left: Tensor
    values: Tensor
    right: Tensor

    @staticmethod
    def zero(like: Tensor) -> "Factors":
        return Factors(like[..., :0], like.real[:, 0, :0], like.mT[..., :0])

    @property
    def used(self) -> Tensor:
        return energy(self.right).sum(1) > 0.5

    @property
    def rank(self) -> Tensor:
        return self.used.sum(1)

    @property
    def adjoint(self) -> "Factors":
        return Factors(self.right, self.values, self.left)

    def matrix(self) -> Tensor:
        return (self.left * self.values[:, None]) @ self.right.mH

    def subtracted_from(self, y: Tensor) -> Tensor:
        return torch.baddbmm(y, self.left * self.values[:, None], self.right.mH, alpha=-1)

    def keeping(self, kept: Tensor) -> "Factors":
        """These directions, moved to the front. No wider than their ranks need."""
        order = (~kept).byte().argsort(dim=1, stable=True)[:, : int(kept.sum(1).max())]
        left, right = ((x * kept[:, None]).take_along_dim(order[:, None], 2) for x in self[::2])
        return Factors(left, (self.values * kept).gather(1, order), right)

    def joined(self, other: "Factors") -> "Factors":
        return Factors(*(torch.cat(pair, -1) for pair in zip(self, other, strict=True)))

    def padded(self, width: int) -> "Factors":
        return Factors(*(pad(x, (0, width - x.shape[-1])) for x in self))


def refitted(
    factors: Factors, weights: Tensor, gradient: Tensor, noise: Tensor, scales: Tensor
) -> Factors:
    """With the best left factor for this right one. `gradient` is the residual times the `weights`,
    and each column's noise is `noise` times its entry of `scales`.

    The rows of that factor are taken to be Gaussian, with the variances that they have now.
    """
    left, values, right = factors
    rows, ridge = left * values[:, None], _ridge(factors, noise)
    whitened = right / scales[..., None]
    targets = gradient @ (whitened / scales[..., None]) - ridge[:, None] * rows
    rows = rows + _solved(whitened, weights, ridge, targets)
    left, values, turn = thin_svd(rows.nan_to_num(0, 0, 0))
    right = right @ turn.mH
    return Factors(left * Factors(left, values, right).used[:, None], values, right)


def response(factors: Factors, weights: Tensor, change: Tensor) -> Tensor:
    """How the best fit of this rank follows a small `change` of the matrix."""
    (left, _, right), ridge = factors, _ridge(factors, factors.values.new_zeros(len(weights)))
    rest = change
    for _ in range(SWEEPS):
        rest = rest - _solved(right, weights, ridge, (weights * rest) @ right) @ right.mH
        rest = rest - left @ _solved(left, weights.mT, ridge, (weights * rest).mH @ left).mH
    return change - rest


def _ridge(factors: Factors, noise: Tensor) -> Tensor:
    ridge = factors.left.shape[1] * divide(noise[:, None], factors.values) ** 2
    return ridge + ~factors.used + torch.finfo(ridge.dtype).tiny ** 0.5


def _solved(right: Tensor, weights: Tensor, ridge: Tensor, targets: Tensor) -> Tensor:
    """Each row's damped normal equations, for a regression on the columns of `right`."""
    rank, size = right.shape[2], chunk_size(CHUNK_ENTRIES, len(right) * right.shape[2] ** 2, right)
    shared = DAMPING * right.mT @ (weights.mean(1)[..., None] * right.conj()) + ridge.diag_embed()
    found = []
    for block, target in zip(weights.split(size, 1), targets.split(size, 1), strict=True):
        pairs = zip(block.split(size, 2), right.split(size, 1), strict=True)
        grams = sum(_grams(w, v) for w, v in pairs).unflatten(2, (rank, rank))  # type: ignore[union-attr]
        found.append(solve_positive(grams + shared[:, None], target[..., None])[..., 0])
    return torch.cat(found, 1)


def _grams(weights: Tensor, right: Tensor) -> Tensor:
    products = (right[..., None] * right[..., None, :].conj()).flatten(2)
    if not products.is_complex():
        return weights @ products
    sums = weights @ torch.view_as_real(products).flatten(2)
    return torch.view_as_complex(sums.unflatten(2, (-1, 2)))


def strongest(scores: Tensor, beside: Factors) -> Factors:
    """The leading singular vectors of `scores` outside the spans of `beside`, by the subspace
    iteration of Halko, Martinsson and Tropp, "Finding structure with randomness".
    """

    def outside(span: Tensor, x: Tensor) -> Tensor:
        return x - span @ (span.mH @ x)

    size = (scores.shape[2], min(BLOCK, *scores.shape[1:]))
    right = hashed_uniform(size, scores).to(scores.dtype)
    for _ in range(POWERS):
        left = outside(beside.left, scores @ outside(beside.right, right))
        frame = orthonormalised(left).nan_to_num(0)  # of a lower rank, it may be NaN
        left = outside(beside.left, frame)
        right = outside(beside.right, scores.mH @ left)
        right, values, turn = thin_svd(right)
    return Factors(left @ turn.mH, values, right)


def standardised(scores: Tensor) -> Tensor:
    """With rows and columns of one size, so that white noise has no singular value much above 1:
    Landa, Zhang and Kluger, "Biwhitening reveals the rank of a count matrix".
    """
    (m, n), squares = scores.shape[1:], energy(scores)
    columns = torch.ones_like(squares[:, :1])
    for _ in range(2):
        rows = or_one(squares @ (1 / columns).mT / n)
        columns = or_one((1 / rows).mT @ squares / m)
    return scores * rows.rsqrt() * (columns.rsqrt() / (m**0.5 + n**0.5))
