"""Coordinates in which the measured atoms of each `Free` component are orthonormal.

Regressors such as years or kelvin are nearly parallel. First-order methods would crawl along them,
and no one prior variance would be vague in all their directions.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix import bases, priors
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide, flat, map_tensors, norm
from torchdemix.operators._base import columns
from torchdemix.problem import altered
from torchdemix.result import Result
from torchdemix.solvers._engine.inputs import Inputs
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.part import Part
from torchdemix.solvers._engine.widening import restore_precision

MAX_CONDITION = 1e3  # of the regressors, beyond which single precision would lose their differences


class Preconditioner(NamedTuple):
    """Attributes:
    model: The same problem in the new coordinates.
    transforms: For each `Free` component the matrix from its new coefficients to its own, and None
        for the other components.
    needs_float64: Whether a transform is too ill-conditioned for single precision.
    """

    model: Model
    transforms: list[Tensor | None]
    needs_float64: bool


def solve_preconditioned(
    model: Model, inputs: Inputs, solve: Callable[[Model, Inputs], Result]
) -> Result:
    """Return what `solve` finds in the new coordinates, with the problem's own coefficients."""
    if model.learns or not any(part.free for part in model.parts):
        return solve(model, inputs)
    data = inputs.data
    conditioned, transforms, needs_float64 = precondition_regressors(model, data.y)
    if needs_float64:
        data = map_tensors(lambda x: x if x.dtype == torch.bool else widest(x), data)
    init = inputs.init and [
        cast(c if t is None else c.flatten(1) @ torch.linalg.pinv(t).T.to(c), data.y)
        for c, t in zip(inputs.init, transforms, strict=True)
    ]
    result = solve(conditioned, inputs._replace(data=data, init=init))
    for name, part, transform in zip(result.coefficients, model.parts, transforms, strict=True):
        if transform is not None:
            rows = result.coefficients[name]
            result.coefficients[name] = (rows @ transform.T.to(rows)).unflatten(
                1, part.basis.in_shape
            )
    return restore_precision(result, inputs.data.y) if needs_float64 else result


@torch.no_grad()
def precondition_regressors(model: Model, y: Tensor) -> Preconditioner:
    """Return the change of coordinates for measurements of the dtype and device of `y`."""
    whitenings = [_whiten(model, part, y) if part.free else (None, 1.0) for part in model.parts]
    transforms = [transform for transform, _ in whitenings]
    new_priors = [
        p
        if transform is None
        else priors.Free(p.basis @ bases.Dictionary(transform, p.basis.in_shape))
        for p, transform in zip(model.problem.priors, transforms, strict=True)
    ]
    needs_float64 = max(condition for _, condition in whitenings) > MAX_CONDITION
    return Preconditioner(Model(altered(model.problem, new_priors)), transforms, needs_float64)


def _whiten(model: Model, part: Part, y: Tensor) -> tuple[Tensor, float]:
    """Return the transform, and the condition number of the regressors at unit norm."""
    indices = torch.arange(part.size, device=y.device)
    try:
        atoms = _measure_atoms(model, part, indices, widest(y.real))
    except RuntimeError:  # a user's operator may hold float32 tensors
        atoms = _measure_atoms(model, part, indices, y.real)
    scales = divide(torch.ones_like(atoms[:, 0]), norm(atoms))
    padded = torch.nn.functional.pad(
        atoms * scales[:, None], (0, max(0, part.size - atoms.shape[1]))
    )
    vectors, values, _ = torch.linalg.svd(padded, full_matrices=False)
    is_resolved = values > 10 * torch.finfo(atoms.dtype).eps ** 0.75 * values[0]
    is_resolved &= values > torch.finfo(y.dtype).eps * values[0]  # the regressors' own rounding
    gains = divide(is_resolved.to(values), values)
    return scales[:, None] * vectors * gains, float(gains.max() * values[0])


def _measure_atoms(model: Model, part: Part, indices: Tensor, reference: Tensor) -> Tensor:
    atoms = columns(part.basis, indices, reference)
    return flat(model.operator(atoms) if model.linear and model.samples is None else atoms)
