"""Compare and improve supports by their marginal likelihood under a spike-and-slab prior.

With the noise level integrated out, a support S of k atoms has the log-evidence
-(m log R + log det(G / ridge + I)) / 2 + log p(S), where G is its Gram matrix, R its penalised
squared misfit, and ridge the noise's variance over the slab's; complex data count twice. Adding,
removing or swapping one atom changes R and the determinant in closed form, so every such move is
scored at once, as in Schniter, Potter and Ziniel, "Fast Bayesian matching pursuit".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.devices import chunk_size
from torchdemix._core.tensors import divide, energy, in_chunks, with_rows


class Climbing(NamedTuple):
    """The settings of the search, which its twins share."""

    moves: int = 60
    largest: float = 0.7  # share of the measurements that a support may use up
    effort: float = 3  # moves times atoms, for each measurement: large supports gain little
    drift: float = 0.5  # in its logarithm, within which the ridge has settled
    forced: float = 1e6  # stands for the gain of removing a coefficient of the wrong sign


CLIMBING = Climbing()


class Fit(NamedTuple):
    mean: Tensor  # (batch, atoms), averaged over the supports one move away
    variance: Tensor  # (batch, atoms)
    evidence: Tensor
    misfit: Tensor  # squared
    size: Tensor
    support: Tensor  # (batch, atoms), boolean
    ridge: Tensor


class Moves(NamedTuple):
    """A support's own posterior, and what each move would gain."""

    atoms: Tensor  # (batch, k), padded with unused ones
    used: Tensor
    mean: Tensor
    inverse: Tensor  # of the penalised Gram matrix
    regressions: Tensor  # (batch, k, atoms): each atom, regressed on the support
    entering: Tensor  # (batch, k + 1, atoms): each atom's value in place of one of k, or of none
    gains: Tensor  # (batch, k + 1, atoms + 1): of dropping one of k or none, and taking one or none
    noise: Tensor
    schur: Tensor  # each atom's squared distance from the support's span, plus the ridge
    evidence: Tensor


@dataclass
class Search:
    """The search for one batch.

    Attributes:
        matrix: `(1 or batch, m, atoms)`.
        y: `(batch, m)`, of unit norm.
        count: The observed entries of each sample.
        owners: `(atoms,)`: the component of each.
        limits: How many atoms each component may use.
        positive: `(atoms,)`: which coefficients may not be negative.
        floor: The least squared misfit that rounding allows.
        gram: Of a real matrix that all samples share, for the kernel.
        banned: `(batch, atoms)`: those that may not be taken.
        averages: Otherwise a fit has no mean and no variance, which take most of the time.
    """

    matrix: Tensor
    y: Tensor
    count: Tensor
    owners: Tensor
    limits: Sequence[int]
    positive: Tensor
    floor: float
    gram: Tensor | None = None
    banned: Tensor | None = None
    averages: bool = True

    def __post_init__(self) -> None:
        self.atoms = self.matrix.shape[2]
        self.norms = energy(self.matrix).sum(1) if self.gram is None else self.gram.diagonal()[None]
        self.half = (1 + self.y.is_complex()) / 2
        self.largest = (CLIMBING.largest * self.count).clamp(min=1)

    def among(self, rows: Tensor) -> Self:
        matrix = self.matrix if len(self.matrix) == 1 else self.matrix[rows]
        banned = None if self.banned is None else self.banned[rows]
        return replace(self, matrix=matrix, y=self.y[rows], count=self.count[rows], banned=banned)

    def columns(self, atoms: Tensor) -> Tensor:
        if len(self.matrix) == 1:
            return self.matrix[0].T[atoms].mT
        return self.matrix.take_along_dim(atoms[:, None], 2)

    def log_prior(self, size: Tensor) -> Tensor:
        return log_prior(size, self.atoms)

    def climb(self, support: Tensor, ridge: Tensor, moves_left: int = CLIMBING.moves) -> Fit:
        """Take the best move until none gains. Samples leave the batch as they finish."""
        width = int(support.sum(1).max())
        for turn in range(moves_left):
            moves = self._score(support, ridge, width)
            gain, best = moves.gains.flatten(1).max(1, keepdim=True)
            size = support.sum(1).to(ridge.dtype)
            likeliest = divide(moves.noise * size, energy(moves.mean).sum(1), ridge)
            settled = (likeliest / ridge).log().abs() < CLIMBING.drift
            hopeless = size * (CLIMBING.moves - moves_left + turn) > CLIMBING.effort * self.count
            going = ((gain[:, 0] > 0) | ~settled) & ~hopeless & (turn + 1 < moves_left)
            dropped = pad(moves.atoms, (0, 1), value=self.atoms).gather(1, best // (self.atoms + 1))
            moved = pad(support, (0, 1)).scatter(1, dropped, False)
            moved = moved.scatter(1, best % (self.atoms + 1), True)[:, :-1]
            width = int(torch.where(going.all(), moved.sum(1).max(), -1))  # one wait tells both
            if width < 0:
                break
            support, ridge = moved, likeliest
        mean, variance = self._average(moves) if self.averages else [moves.mean[:, :0]] * 2
        fit = Fit(
            mean,
            variance,
            moves.evidence,
            moves.noise * (self.count - size),
            size,
            support,
            ridge,
        )
        rows = going.nonzero()[:, 0]
        if not len(rows):
            return fit
        rest = self.among(rows).climb(moved[rows], likeliest[rows], moves_left - turn - 1)
        return with_rows(fit, rows, rest)

    def _score(self, support: Tensor, ridge: Tensor, width: int) -> Moves:
        """No support holds more than `width` atoms."""
        size = support.sum(1)
        used, atoms = support.to(ridge.dtype).topk(max(1, width))
        columns, matrix = self.columns(atoms) * used[:, None], self.matrix.squeeze(0)
        overlaps = columns.mH.contiguous() @ matrix
        gram = overlaps.take_along_dim(atoms[:, None], 2) * used[:, None]
        gram = gram + (ridge[:, None] * used + 1 - used).diag_embed()
        inverse = torch.linalg.inv_ex(gram).inverse
        mean = (inverse @ (columns.mH @ self.y[..., None]))[..., 0]
        residual = self.y - (columns @ mean[..., None])[..., 0]
        misfit = energy(residual).sum(1) + self.floor
        penalised, size = misfit + ridge * energy(mean).sum(1), size.to(ridge.dtype)
        volume = torch.linalg.slogdet(gram).logabsdet - size * ridge.log()
        evidence = self.log_prior(size) - self.half * (self.count * penalised.log() + volume)

        # Row k stands for dropping no atom, and the last column for taking none.
        regressions, own = inverse @ overlaps, inverse.diagonal(dim1=1, dim2=2).real.abs()
        slopes, stiffness = pad(mean / own, (0, 1))[..., None], pad(1 / own, (0, 1))[..., None]
        padded, scale = pad(regressions, (0, 0, 0, 1)), ridge[:, None, None]
        correlations = torch.addcmul(residual[:, None] @ matrix.conj(), padded.conj(), slopes)
        schur = (self.norms - (overlaps.conj() * regressions).real.sum(1)).relu() + ridge[:, None]
        schur = torch.addcmul(schur[:, None], energy(padded), stiffness)
        entering, misfits = correlations / schur, penalised[:, None, None]
        dropping = 1 + pad(energy(mean) / own, (0, 1))[..., None] / misfits
        growth = torch.addcdiv(
            dropping, pad((correlations * entering.conj()).real, (0, 1)), -misfits
        )
        gains = growth.clamp_(min=self.floor / misfits).log_().mul_(self.count[:, None, None])
        gains[..., :-1] += (schur / scale).log_()
        gains[:, :-1] += (own * ridge[:, None]).log()[..., None]
        gains *= -self.half
        gains[:, -1, :-1] += (self.log_prior(size + 1) - self.log_prior(size))[:, None]
        gains[:, :-1, -1] += (self.log_prior((size - 1).relu()) - self.log_prior(size))[:, None]
        self._forbid(gains, support, atoms, used > 0, mean, entering)
        return Moves(
            atoms,
            used,
            mean,
            inverse,
            regressions,
            entering,
            gains,
            misfit / (self.count - size).clamp(min=1),
            schur[:, -1],
            evidence.nan_to_num(-torch.inf),
        )

    def _forbid(
        self,
        gains: Tensor,
        support: Tensor,
        atoms: Tensor,
        used: Tensor,
        mean: Tensor,
        entering: Tensor,
    ) -> None:
        owned = [(support & (self.owners == q)).sum(1) < k for q, k in enumerate(self.limits)]
        room = torch.stack(owned, 1)[:, self.owners]
        replaces = pad(self.owners[atoms], (0, 1), value=-1)[..., None] == self.owners
        allowed = (
            ~support[:, None] & (room[:, None] | replaces) & ~(self.positive & (entering.real < 0))
        )
        if self.banned is not None:
            allowed &= ~self.banned[:, None]
        allowed[:, -1] &= (support.sum(1) + 1 <= self.largest)[:, None]
        allowed = pad(allowed, (0, 1), value=True) & pad(used, (0, 1), value=True)[..., None]
        gains[:, :-1, -1] += CLIMBING.forced * (self.positive[atoms] & (mean.real < 0))
        gains.nan_to_num_(-torch.inf).masked_fill_(~allowed, -torch.inf)

    def _average(self, moves: Moves) -> tuple[Tensor, Tensor]:
        """Each atom of the support stays, leaves or gives way, and each other atom may join; all
        are taken as independent, with the odds of their gains.
        """
        atoms, used, mean, inverse, regressions, entering, gains, noise, *_ = moves
        own = inverse.diagonal(dim1=1, dim2=2).real.abs()
        odds = pad(gains[:, :-1], (0, 1)).softmax(2)
        leaving, joining = 1 - odds[..., -1], gains[:, -1:, :-1].sigmoid()
        chances = torch.cat([odds[..., :-2], joining], 1)
        outside = (chances * entering).sum(1)
        inside = mean - (inverse @ (leaving * mean / own)[..., None])[..., 0]
        # An atom that takes another's place must not count on that one to make room for it.
        rebound = (odds[..., :-2] * entering[:, :-1] * regressions).sum(2) / own
        inside = inside + (inverse @ rebound[..., None] - regressions @ outside[..., None])[..., 0]
        doubt = (chances * (1 - chances) * energy(entering)).sum(1)
        doubt = doubt + joining[:, 0] * noise[:, None] / moves.schur  # large if y cannot see it
        joining_doubt = (joining * (1 - joining) * energy(entering[:, -1:]))[:, 0]
        spread = noise[:, None] * own + leaving * (1 - leaving) * energy(mean)
        spread = spread + (energy(regressions) @ joining_doubt[..., None])[..., 0]
        return outside.scatter_add(1, atoms, inside * used), doubt.scatter_add(
            1, atoms, spread * used
        )


def log_prior(size: Tensor, atoms: int) -> Tensor:
    """Every size is as likely."""
    return (size + 1).lgamma() + (atoms - size + 1).clamp(min=1).lgamma()


def climb(
    y: Tensor,
    support: Tensor,
    ridge: Tensor,
    banned: Tensor | None,
    matrix: Tensor,
    gram: Tensor | None,
    count: Tensor,
    owners: Tensor,
    limits: Sequence[int],
    positive: Tensor,
    floor: float,
    averages: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor]:
    """The fields of the `Fit` that is reached from `support`. The rest are as in `Search`."""
    search = Search(matrix, y, count, owners, limits, positive, floor, gram, banned, averages)

    def some(rows: Tensor) -> Fit:
        whole = len(rows) == len(y)
        return (search if whole else search.among(rows)).climb(support[rows], ridge[rows])

    size = chunk_size(2**22, search.atoms * min(sum(limits) + 1, matrix.shape[1]), y)
    return tuple(in_chunks(some, size, torch.arange(len(y), device=y.device)))  # type: ignore[return-value]
