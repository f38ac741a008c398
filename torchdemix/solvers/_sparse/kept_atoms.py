"""Least squares on a few atoms of each component, under a random operator."""

import math
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix._core.devices import reads_freely, sync_interval
from torchdemix._core.precision import unrounded
from torchdemix._core.tensors import divide, inner, norm, placed, spread
from torchdemix._kernels.ops import largest
from torchdemix.operators._base import Atoms, LinearOperator
from torchdemix.solvers._engine import Data, Model, Part
from torchdemix.solvers._graphs import replay
from torchdemix.solvers._linalg import RIDGE, least_squares
from torchdemix.solvers._sparse.stored_atoms import can_store_atoms, gather_atoms

FEW_ENTRIES = 2**18  # batch * k * n, up to which measuring each atom saves time
LEAST_FALL = 0.7  # of the misfit in each step; slower, and it is noise or an atom is missing
SETTLED = 0.001  # of the noise that the atoms absorb: a gain that is not worth a step
MOST_STEPS = 50


def largest_of(part: Part, c: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The flat places and the values of so many coefficients, of the allowed sign."""
    rows = part.signed(c).flatten(1)
    return (places := largest(rows, count)), rows.gather(1, places)


def fit(
    model: Model, places: list[Tensor], weights: Tensor, u: Tensor, score: Tensor, enough: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The weights, `(batch, k)`, of the atoms at `places` that best explain `u`, what they leave
    of it, and where that is final. Iterations go on from `weights` and the `score` that gave them,
    until the misfit's norm is `enough`.
    """
    matrix = _matrix(model, places, u)
    atoms = _measured_atoms(model, places, u, matrix)
    misfit, n, m = u - atoms.combine(weights), math.prod(model.problem.shape), model.measurements
    if matrix is not None:  # for the move alone, so that the ridge and rounding act on little
        ridge = RIDGE * torch.finfo(u.dtype).eps * m / n
        moves = least_squares(matrix, misfit.flatten(1).to(matrix), ridge).to(u)
        # In noise the iterations stop short of that, and a sample must not depend on its batch.
        if not (inexact := norm(rest := misfit - atoms.combine(moves)) > enough).any():
            return weights + moves, rest, ~inexact

    # Message passing that keeps its support. The misfit falls by sqrt(k / m) in each step.
    left, going = norm(misfit), torch.ones_like(enough, dtype=torch.bool)
    while going.any():
        score = torch.add(n / m * misfit, score, alpha=weights.shape[1] / m)
        weights = weights.addcmul(atoms.correlate(score), going[:, None])
        misfit = u - atoms.combine(weights)
        before, left = left, norm(misfit)
        going = going & (left > enough) & (left < LEAST_FALL * before)
    return weights, misfit, ~going


class NoisyFit(NamedTuple):
    """The state of the conjugate gradients. Weights have shape `(batch, k)`."""

    moves: Tensor  # of the weights
    output: Tensor
    direction: Tensor
    correlation: Tensor
    gain: Tensor  # the fall of the squared misfit in the last step
    running: Tensor


def fit_in_noise(
    model: Model, places: list[Tensor], used: Tensor, output: Tensor, data: Data
) -> NoisyFit:
    """Move the weights of the `used` atoms to the least squares in y itself. Undoing a curved link
    would amplify the noise wherever it is flat. These are Polak and Ribière's conjugate gradients.
    """
    y, interval = data.y, sync_interval(len(used) * model.entries, used)
    shared = _measured_atoms(model, places, y, _matrix(model, places, y)) if interval == 1 else None

    def advance(
        fit: NoisyFit | None, places: list[Tensor], used: Tensor, output: Tensor, data: Data
    ) -> NoisyFit:
        atoms = shared or _measured_atoms(model, places, data.y, None)
        if fit is None:
            zeros = torch.zeros_like(used, dtype=y.dtype)
            fit = NoisyFit(zeros, output, zeros, zeros, zeros[:, 0], zeros[:, 0] == 0)
        for _ in range(interval):
            fit = _take_conjugate_step(model, atoms, fit, used, data)
        return fit

    fit, key = None, None if shared else "conjugate gradients"
    for _ in range(0, MOST_STEPS, interval):
        fit = replay(key, model.problem, advance, fit, places, used, output, data)
        if not fit.running.any():
            break
    return fit  # type: ignore[return-value]


def _take_conjugate_step(
    model: Model, atoms: Atoms, fit: NoisyFit, used: Tensor, data: Data
) -> NoisyFit:
    link, before = model.likelihood.link, fit.correlation
    slope = data.observed(link.derivative(fit.output))
    misfit = data.observed(data.y - link(fit.output))
    correlation = atoms.correlate(slope * misfit) * used
    carry = divide(inner(correlation, correlation - before), inner(before, before)).relu()
    direction = correlation.addcmul(carry[:, None], fit.direction)
    image, rise = atoms.combine(direction), inner(correlation, direction)
    step = divide(rise, norm(slope * image) ** 2) * fit.running
    moves, output = (
        fit.moves.addcmul(step[:, None], direction),
        fit.output.addcmul(spread(step, image), image),
    )
    gain = step * rise
    ahead = gain * divide(gain, fit.gain - gain, 1.0).clamp(max=MOST_STEPS)  # if they fall alike
    running = fit.running & (ahead > SETTLED * used.sum(1) / data.size() * norm(misfit) ** 2)
    return NoisyFit(moves, output, direction, correlation, gain, running)


def _matrix(model: Model, places: list[Tensor], y: Tensor) -> Tensor | None:
    """The measured atoms, `(batch, k, m)`, if having them saves time: few are measured one by one,
    and a large batch looks them up in a table of all.
    """

    def atoms(part: Part, where: Tensor) -> Tensor:
        impulses = placed(y.new_ones(where.numel(), 1), where.reshape(-1, 1), part.basis.in_shape)
        return part.basis(impulses).unflatten(0, where.shape)

    k, m = sum(where.shape[1] for where in places), model.measurements
    if len(y) * k * math.prod(model.problem.shape) <= FEW_ENTRIES:
        every = torch.cat(list(map(atoms, model.parts, places)), 1).flatten(0, 1)
        return unrounded(model.operator(every).reshape(len(y), -1, m))
    # The table takes m transforms and the iterations some eight for each sample.
    if 8 * len(y) < m or k * m > 4 * model.atoms or model.learns or not can_store_atoms(model):
        return None
    firsts = accumulate((part.size for part in model.parts), initial=0)
    rows = torch.cat([where + first for where, first in zip(places, firsts, strict=False)], 1)
    return unrounded(gather_atoms(model, rows, y))


def _measured_atoms(model: Model, places: list[Tensor], y: Tensor, matrix: Tensor | None) -> Atoms:
    """What the operator makes of the atoms of all components."""
    if matrix is not None:
        return Atoms(
            lambda weights: (weights[:, None].to(matrix) @ matrix).view_as(y).to(y),
            lambda values: (values.flatten(1)[:, None].to(matrix) @ matrix.mT)[:, 0].to(y),
        )
    like, counts = unrounded(y), [where.shape[1] for where in places]
    # A basis' own shortcut saves arithmetic, and on a GPU costs more launches than its transform.
    parts = [
        (type(part.basis) if reads_freely(y) else LinearOperator)._atoms(part.basis, where, like)
        for part, where in zip(model.parts, places, strict=True)
    ]

    def combine(weights: Tensor) -> Tensor:
        pairs = zip(parts, weights.to(like).split(counts, 1), strict=True)
        return model.operator(reduce(Tensor.add_, (p.combine(w) for p, w in pairs)).to(y))

    def correlate(values: Tensor) -> Tensor:
        proxy = model.adjoint(values).to(like)
        return torch.cat([part.correlate(proxy) for part in parts], 1).to(y)

    return Atoms(combine, correlate)
