"""A start for message passing under a phaseless link, where zero is a fixed point."""

import torch
from torch import Tensor

from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import divide, energy, joint_norm, norm, select, spread
from torchdemix.solvers._engine import Data, Model
from torchdemix.solvers._linalg import power_iteration

POWER_ITERATIONS = 40
PROJECTIONS = 60
SOFTENING = 0.3  # of the weights below the mean intensity, which would otherwise be unbounded


@torch.no_grad()
def phaseless_start(model: Model, data: Data) -> list[Tensor]:
    """Alternating projections from two guesses, of which the better fit is kept.

    One guess is a constant, as pictures are mostly their mean. The other is spectral: Luo,
    Alghamdi and Lu, "Optimal spectral initialization for signal recovery with applications to
    phase retrieval".
    """
    problem, size = model.problem, data.y.relu() ** (1 / model.likelihood.phaseless_power)  # type: ignore[operator]
    zeros = model.zeros(data.y)
    ones = data.y.new_ones(data.y.shape[0], *problem.shape)
    flat = [zero + c for zero, c in zip(zeros, problem.analyse(ones), strict=True)]

    spectral = _leading(model, data, size**2)
    (first, misfit), (second, other) = (_project(model, data, size, c) for c in (flat, spectral))
    best = select(other < misfit, second, first)
    # Magnitudes cannot tell a signal from its negative; light is positive.
    sign = 1 - 2 * (problem.synthesise(best).real.flatten(1).sum(1) < 0)
    return [spread(sign, c) * c for c in best]


@torch.no_grad()
def spectral_start(model: Model, data: Data, rough: Tensor) -> list[Tensor]:
    """Under any even link, from a `rough` size of each output. It is kept small, as it is little
    better than a guess.
    """
    guess = _leading(model, data, energy(rough))
    scale = divide(norm(rough), norm(model.problem.predict(guess))) / 3
    return [spread(scale, c) * c for c in guess]


def _leading(model: Model, data: Data, squares: Tensor) -> list[Tensor]:
    level = divide(squares, spread(squares.flatten(1).sum(1) / data.size(), squares))
    weights, problem = data.observed(level / (level + SOFTENING)), model.problem
    guess = [c + hashed_uniform(c.shape[1:], c, salt) for salt, c in enumerate(model.zeros(data.y))]

    def weighted(c: list[Tensor]) -> list[Tensor]:
        return problem.back_project(weights * problem.predict(c))

    return power_iteration(weighted, guess, POWER_ITERATIONS)[0]


def _project(
    model: Model, data: Data, size: Tensor, guess: list[Tensor]
) -> tuple[list[Tensor], Tensor]:
    problem, output = model.problem, model.problem.predict(guess)
    scale = divide(norm(size), norm(data.observed(output)))
    guess, output = [spread(scale, c) * c for c in guess], spread(scale, output) * output
    for _ in range(PROJECTIONS):
        direction = problem.back_project(data.observed(size * output.sgn() - output))
        image = problem.predict(direction)
        step = divide(joint_norm(direction), norm(data.observed(image))) ** 2
        guess = [c + spread(step, c) * d for c, d in zip(guess, direction, strict=True)]
        output = output + spread(step, image) * image
    return guess, norm(data.observed(output.abs() - size))
