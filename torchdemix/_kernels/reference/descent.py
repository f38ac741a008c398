"""The parts of a thresholding iteration that a GPU runs as one kernel each."""

import torch
from torch import Tensor

from torchdemix._core.tensors import inner, norm, or_one, spread
from torchdemix._kernels.reference.top_k import keep_largest


def hard_threshold_step(
    step_size: Tensor, points: list[Tensor], gradients: list[Tensor], k: int
) -> list[Tensor]:
    """Keep the `k` largest entries of `point - step_size * gradient` among all the components.

    Returns:
        Each component's new point, and then `(2, batch)`: the squared norms of the move and of the
        new point.
    """
    point, gradient = (torch.cat([x.flatten(1) for x in xs], 1) for xs in (points, gradients))
    new = keep_largest(point - step_size[:, None] * gradient, k)
    pieces = new.split([x.shape[1:].numel() for x in points], 1)
    sums = torch.stack([inner(new - point, new - point), inner(new, new)])
    return [*(a.reshape(b.shape).clone() for a, b in zip(pieces, points, strict=True)), sums]


def soft_threshold_step(
    step_size: Tensor, threshold: Tensor, point: Tensor, gradient: Tensor, previous: Tensor
) -> tuple[Tensor, Tensor]:
    """Shrink `point - step_size * gradient` by each sample's `threshold`.

    Returns:
        The new point, and `(3, batch)`: the squared norms of the move and of the new point, and the
        inner product of the move with the change from `previous`.
    """
    moved, threshold = point - spread(step_size, point) * gradient, spread(threshold, point)
    new = moved - moved.clamp(-threshold, threshold)
    move = new - point
    return new, torch.stack([inner(move, move), inner(new, new), inner(move, new - previous)])


def compare_outputs(
    new: Tensor, old: Tensor, old_error: Tensor, prediction: Tensor, middle: Tensor, y: Tensor
) -> Tensor:
    """Describe a move of the operator's output from `old` to `new`, under the matching loss.

    Args:
        new: `(batch, ...)`, as all the others.
        old: The output before the move.
        old_error: `link(old) - y`.
        prediction: `link(new)`.
        middle: `link((old + new) / 2)`.
        y: The measurements.

    Returns:
        `(4, batch)`: the relative residual, the relative length of the move, the curvature of the
        loss along it times its squared length, and the rise of the loss by Simpson's rule.
    """
    error, move = prediction - y, new - old
    lengths = norm(error) / or_one(norm(y)), norm(move) / or_one(norm(new))
    rise = inner(old_error + 4 * (middle - y) + error, move) / 6
    return torch.stack([*lengths, inner(error - old_error, move), rise])
