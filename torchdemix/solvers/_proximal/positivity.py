"""Clipping a picture at zero raises its mean a little. An operator that sees the mean thousands
of times more strongly than the detail, as a wide blur does, turns that into a large misfit.
"""

import torch
from torch import Tensor

from torchdemix.solvers._engine import Data, Model, Part, matrix
from torchdemix.solvers._message_passing.linear_steps import LinearStep, System

ROUNDS, DEPTH = 6, 10


def clips(part: Part) -> bool:
    """Whether it is a network whose output is clipped at zero. A proximal map needs no refit."""
    return part.has("expensive") and bool(getattr(part.prior, "nonnegative", False))


def refitted(model: Model, coefficients: list[Tensor], data: Data, gain: Tensor) -> list[Tensor]:
    """The nearest coefficients of the allowed signs that fit y where it beats the mean `gain`, by
    Newton's method on the dual: each round is a linear step on the entries that are not zero.
    """
    problem, weights, found = model.problem, torch.zeros_like(data.y), coefficients
    ones, place = torch.ones_like(gain), torch.arange(len(gain), device=gain.device)
    for _ in range(ROUNDS):
        free = [(x > 0) | (not clips(part)) for part, x in zip(model.parts, found, strict=True)]
        residual = data.observed(data.y - problem.predict(list(map(torch.mul, coefficients, free))))
        system = System(residual, [ones] * len(free), gain, data, place)
        step = LinearStep(model, matrix.joined(free).to(gain), DEPTH)
        weights, _ = step.back_projected(system, weights)
        found = list(map(torch.add, coefficients, problem.back_project(weights)))
    return [part.signed(x) for part, x in zip(model.parts, found, strict=True)]
