"""Batched linear algebra for all solvers: least squares on a support, Krylov solves, power
iteration, and work on some samples of a batch.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.autograd import Map
from torchdemix._core.devices import is_recording, launch_bound, reads_freely, sync_interval
from torchdemix._core.linalg import solve_positive
from torchdemix._core.tensors import (
    Tree,
    divide,
    inner,
    joint_norm,
    map_tensors,
    norm,
    or_one,
    rows_of,
    select,
    spread,
)
from torchdemix._core.torch_internals import reduce_any_unwrapped

Parts = list[Tensor]

RIDGE = 30  # units in the last place: it shares a weight between atoms that are the same


def least_squares(
    atoms: Tensor, target: Tensor, ridge: Tensor | float, used: Tensor | None = None
) -> Tensor:
    """The weights of `atoms (batch, k, m)` that best fit `target (batch, m)`; zero for those that
    are not `used`. For a target whose value is zero, they are the gradient of such a fit alone.
    """
    if used is not None:
        atoms, ridge = atoms * used[..., None], ridge + ~used * atoms.real.new_ones(())
    gram = atoms.conj() @ atoms.mT
    gram.diagonal(dim1=1, dim2=2).add_(ridge)
    return solve_positive(gram, atoms.conj() @ target[..., None])[..., 0]


def noise_variance(misfit: Tensor, count: Tensor, freedom: Tensor | int) -> Tensor:
    """From the squared `misfit` that a fit of so much `freedom` leaves of `count` measurements."""
    return misfit / (count - freedom).clamp(min=1)


def posterior_root(gram: Tensor) -> Tensor:
    """The Cholesky factor of gram + I, the precision under a unit prior. It overwrites `gram`."""
    diagonal, rounding = gram.diagonal(dim1=1, dim2=2), torch.finfo(gram.dtype).eps
    diagonal += 1 + gram.shape[1] * rounding * diagonal.real  # or rounding would cancel the 1
    return torch.linalg.cholesky_ex(gram).L


def inverse_of_lower(root: Tensor) -> Tensor:
    identity = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, identity, upper=False)


def conjugate_residuals(
    matrix: Map,
    target: Tensor,
    start: Tensor | None,
    depth: int,
    tol: float,
    memory: int = 1,
    early: bool = False,
) -> Tensor:
    """Solve matrix(x) = target, for a Hermitian matrix. Unlike conjugate gradients, these lower the
    misfit at every step, so a few are safe. Each direction is set against a `memory` of earlier
    ones, which stops rounding from growing under a steep spectrum. If `early`, it may stop sooner.
    """

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:  # `divide`, in two operations
        least = torch.finfo(top.dtype).tiny * 1e4
        return spread(top / torch.threshold(bottom, least, torch.inf), x)

    x = torch.zeros_like(target) if start is None else start
    residual = target if start is None else target - matrix(x)
    unit = spread(or_one(norm(residual.detach())), x)  # or squares would underflow
    x, residual = x / unit, residual / unit
    earlier: list[tuple[Tensor, Tensor, Tensor]] = []
    looks = early and not is_recording()  # samples that are done stand still anyway
    for iteration in range(depth):
        going = norm(residual) > tol
        if looks and iteration % sync_interval(x.numel(), x) == 0 and not going.any():
            break
        direction, image = residual, matrix(residual)
        for old_direction, old_image, square in earlier:
            shared = ratio(inner(old_image, image), square)
            direction = direction.addcmul(shared, old_direction, value=-1)
            image = image.addcmul(shared, old_image, value=-1)
        earlier = [*earlier, (direction, image, square := inner(image, image))][-memory:]
        length = ratio(inner(image, residual) * going, square)
        x, residual = x.addcmul(length, direction), residual.addcmul(length, image, value=-1)
    return x * unit


def bicgstab(matrix: Map, target: Tensor, depth: int = 200) -> Tensor:
    """Solve matrix(x) = target for any matrix, and keep the best iterate."""

    def ratio(top: Tensor, bottom: Tensor) -> Tensor:
        return divide(top * bottom.sign(), bottom.abs())[:, None]

    x = best = torch.zeros_like(target)
    residual = direction = target
    least = norm(target)
    enough = least * torch.finfo(target.dtype).eps ** 0.75
    for iteration in range(depth):
        image, overlap = matrix(direction), inner(target, residual)
        alpha = ratio(overlap, inner(target, image))
        halfway = residual - alpha * image
        turned = matrix(halfway)
        omega = ratio(inner(turned, halfway), inner(turned, turned))
        x, residual = x + alpha * direction + omega * halfway, halfway - omega * turned
        beta = ratio(inner(target, residual) * alpha[:, 0], overlap * omega[:, 0])
        direction = residual + beta * (direction - omega * image)
        better = (norm(residual) < least) & (least > enough)
        best, least = select(better, (x, norm(residual)), (best, least))
        if iteration % 4 == 3 and not reduce_any_unwrapped(least > enough):
            break
    return best


def power_iteration(matrix: Callable[[Parts], Parts], x: Parts, count: int) -> tuple[Parts, Tensor]:
    """Each sample's leading eigenvector at unit norm, and its eigenvalue, if `count` exceeds 1."""
    for _ in range(count):
        value = joint_norm(x := matrix(x))
        x = [part / spread(or_one(value), part) for part in x]
    return x, value


# Some samples of a batch, at one wait and in few different shapes


def possibly(condition: Tensor) -> bool:
    """Whether it may hold for a sample, to skip cheap work. That is not worth a wait."""
    return not reads_freely(condition) or bool(condition.any())


def subset_size(wanted: Tensor, entries: int) -> int:
    """The number of wanted samples, of `entries` each. Where each size needs a graph of its own, it
    is raised to a power of two, but is the batch's only if all are wanted.
    """
    count, size = int(wanted.sum()), len(wanted)
    if 0 < count < size and launch_bound(size * entries, wanted):
        return min(1 << (count - 1).bit_length(), size - 1)
    return count


def wanted_first(wanted: Tensor) -> Tensor:
    return (~wanted).byte().argsort(stable=True)


def padded_rows(wanted: Tensor, size: int) -> Tensor:
    """The wanted ones, and then the first of them again."""
    rows = wanted_first(wanted)[:size]
    return torch.where(wanted[rows], rows, rows[:1])


def branch(
    condition: Tensor,
    then: Callable[..., Tree],
    otherwise: Callable[..., Tree],
    *args: Any,
) -> Tree:
    """For each sample, what `then` or else `otherwise` makes of its `args`."""
    if 0 < (count := int(condition.sum())) < len(condition):
        order = wanted_first(condition)
        parts = then(*rows_of(args, order[:count])), otherwise(*rows_of(args, order[count:]))
        return rows_of(joined(*parts), order.argsort())
    return (then if count else otherwise)(*args)


def joined(*parts: Tree) -> Tree:
    return map_tensors(lambda *pieces: torch.cat(pieces), *parts)
