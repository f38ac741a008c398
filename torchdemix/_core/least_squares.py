"""Many small nonlinear fits at once."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchdemix._core.autograd import differentiated, first_order_only, pull_back, push_forward
from torchdemix._core.linalg import solve_positive

# (..., starts, unknowns) -> (..., starts, equations), both real, for any number of starts.
Residuals = Callable[[Tensor], Tensor]


@torch.no_grad()
def levenberg_marquardt(
    residuals: Residuals,
    start: Tensor,
    iterations: int,
    p: float = 2.0,
    confine: Callable[[Tensor], Tensor] = torch.clone,
) -> tuple[Tensor, Tensor]:
    """Minimise the l_p norm of each row of residuals. Returns the unknowns and that norm."""
    point = confine(start.detach())
    values, jacobian = _linearise(residuals, point)
    cost = torch.linalg.vector_norm(values, p, dim=-1).nan_to_num(torch.inf)
    damping = torch.full_like(cost, 1e-3)
    for left in reversed(range(iterations)):
        trial = confine(point - _newton_step(values, jacobian, damping, p))
        new_values, new_jacobian = (
            _linearise(residuals, trial) if left else (residuals(trial), None)
        )
        trial_cost = torch.linalg.vector_norm(new_values, p, dim=-1)
        better = trial_cost < cost
        point = torch.where(better[..., None], trial, point)
        cost = torch.where(better, trial_cost, cost)
        damping = torch.where(better, damping / 10, (damping * 10).clamp(min=0.1))
        if new_jacobian is not None:
            values = torch.where(better[..., None], new_values, values)
            jacobian = torch.where(better[..., None, None], new_jacobian, jacobian)
    return point.detach(), cost.detach()  # `no_grad` leaves forward-mode derivatives on


def with_gradient(
    residuals: Residuals, solution: Tensor, p: float = 2.0, stationary: bool = False
) -> Tensor:
    """The same solution, made to follow its data as one Gauss-Newton step would. If it is a
    `stationary` point of the squares, as Newton's would, which is exact.
    """
    if not torch.is_grad_enabled():
        return solution
    values = residuals(solution)
    if not differentiated(values):
        return solution

    def gradient(point: Tensor) -> Tensor:
        return pull_back(residuals, point, residuals(point))

    exact = stationary and p == 2 and not torch.compiler.is_compiling()
    with torch.no_grad():
        jacobian = _linearise(gradient if exact else residuals, solution)[1].detach()
    if exact:
        move = (torch.linalg.pinv(jacobian, hermitian=True) @ gradient(solution)[..., None])[..., 0]
    else:
        move = _newton_step(values, jacobian, torch.zeros_like(values[..., 0]), p)
    return solution - first_order_only(move - move.detach(), "a nonlinear least squares fit")


def _linearise(residuals: Residuals, point: Tensor) -> tuple[Tensor, Tensor]:
    """Values and the transposed Jacobian, by one forward-mode pass on a copy for each unknown."""
    count = point.shape[-1]
    copies = point.repeat_interleave(count, -2, output_size=count * point.shape[-2])
    axes = torch.eye(count, dtype=point.dtype, device=point.device).repeat(*point.shape[:-1], 1)
    values, slopes = push_forward(residuals, copies, axes.view_as(copies))
    return values[..., ::count, :], slopes.unflatten(-2, (-1, count))


def _newton_step(values: Tensor, jacobian: Tensor, damping: Tensor, p: float) -> Tensor:
    limits, weighted = torch.finfo(values.dtype), jacobian
    if p != 2:  # iteratively reweighted least squares
        size = values.detach().abs()
        size = size / size.amax(-1, keepdim=True).clamp(min=limits.tiny)
        weighted = jacobian * size.clamp(min=1e-3).pow(p - 2)[..., None, :]
    normal = weighted @ jacobian.mT
    diagonal = normal.diagonal(dim1=-2, dim2=-1)
    # The floor keeps flat directions, such as a global phase, from making the system singular.
    floor = diagonal.amax(-1, keepdim=True) * limits.eps**2 + limits.tiny**0.5
    ridge = diagonal * (damping[..., None] + 10 * limits.eps) + floor
    move = solve_positive(normal + ridge.diag_embed(), weighted @ values[..., None])
    return move[..., 0] / max(1.0, p - 1)
