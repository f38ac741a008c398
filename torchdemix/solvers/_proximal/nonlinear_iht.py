"""The two algorithms of Blumensath, "Compressed sensing with nonlinear observations and related
nonlinear optimisation problems".
"""

from collections.abc import Callable
from typing import Unpack

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix._core.autograd import pull_back
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import divide, rms, spread
from torchdemix._likelihood.losses import Loss, SquaredLoss, UserLoss
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Model, Options, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._proximal.descent import Descent


def nonzero_guess(model: Model, data: Data) -> list[Tensor]:
    """Zero, unless the gradient vanishes there: then a fixed point that fits y in size."""
    zeros = model.zeros(data.y)
    if model.likelihood.link.direction and not isinstance(model.operator, operators.Quadratic):
        return zeros
    guess = [zero + hashed_uniform(zero.shape[1:], zero, salt) for salt, zero in enumerate(zeros)]
    guess = [
        p.prior.project(c) if p.projects else c for p, c in zip(model.parts, guess, strict=True)
    ]
    for _ in range(2):  # the square root is right for intensities, and near enough for magnitudes
        size = rms(data.observed(model.likelihood.link(model.problem.predict(guess))))
        scale = divide(rms(data.y), size).detach().sqrt().nan_to_num(0, 0, 0)
        guess = [spread(scale, c) * c for c in guess]
    return guess


class NonlinearIHT(Descent):
    r"""Iterative hard thresholding for any differentiable measurement.

    $$
    c \leftarrow P(c + \eta J(c)^H (y - f(c))), \quad f(c) = g(A(B c))
    $$

    $J$ is the Jacobian of $f$. This is equation (11) of Blumensath, "Compressed sensing with
    nonlinear observations and related nonlinear optimisation problems". It finds a local minimum
    from zero or `init`. Phaseless measurements have many of those; `demix` tries several starts.

    It takes priors that project, and the options of `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 80), links.Tanh())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> result = tdx.NonlinearIHT(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.)
    """

    _requires = (needs.known_link, needs.sloped_link, needs.projecting_priors)
    loss: Loss = SquaredLoss()

    def _guess(self, data: Data) -> list[Tensor]:
        return nonzero_guess(self._model, data)

    def _gradient(self, state: State, error: Tensor) -> list[Tensor]:
        """J(x)^H error."""
        problem = self.problem
        if self._model.linear:
            return problem.back_project(error)
        signal = problem.synthesise(state.coefficients)
        return problem.analyse(pull_back(problem.operator, signal, error))


class ProjectedGradient(NonlinearIHT):
    r"""Minimise any differentiable objective over the priors' sets.

    $$
    c \leftarrow P(c - \frac{\eta}{2} \nabla_c L(g(A(B c)), y))
    $$

    $L$ is `objective`. This is equation (49) of the paper behind `NonlinearIHT`.

    Args:
        problem: Priors that project, with any operator.
        objective: `objective(prediction, y)` for a batch, where `prediction` is `problem(x)`.
            It returns a loss per entry or per sample. The squared error by default, which gives
            `NonlinearIHT`.
        **options: See `Solver`.

    Examples:
        >>> features = torch.randn(600, 200)
        >>> labels = (features[:, 3] - features[:, 70]).sign()
        >>> problem = tdx.Problem({"w": priors.Sparse(bases.Identity(200), k=2)}, features)
        >>> logistic = lambda scores, y: torch.nn.functional.softplus(-y * scores)
        >>> tdx.ProjectedGradient(problem, logistic)(labels).signal.nonzero().flatten()
        tensor([ 3, 70])
    """

    def __init__(
        self,
        problem: Problem,
        objective: Callable[[Tensor, Tensor], Tensor] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(problem, **options)
        self.objective = objective
        if objective is not None:
            self.loss = UserLoss(objective)

    def _score(self, state: State, data: Data) -> Tensor:
        if isinstance(self.loss, UserLoss):
            return self.loss.value(self._model.likelihood, state.output, data)
        return state.residual

    def _overshot(self, state: State, data: Data) -> Tensor:
        return super()._overshot(state, data) & (self.objective is None)

    def _baseline(self, state: State, data: Data) -> Tensor:
        silence = torch.zeros_like(state.output)
        idle = state._replace(output=silence, residual=self._residual(silence, data))
        return torch.maximum(self._score(state, data), self._score(idle, data))
