import math
from collections.abc import Mapping, Sequence
from typing import Unpack

import torch
from torch import Tensor

from torchdemix._core.tensors import rms, spread
from torchdemix._likelihood.losses import Loss
from torchdemix.priors._constraints import simplex_level
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Options, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._proximal.descent import Descent, isotropic_step
from torchdemix.solvers._proximal.levels import PerComponent, checked_numbers
from torchdemix.solvers._proximal.one_shot import centred
from torchdemix.solvers._proximal.step_rules import Nesterov


class NlcdLasso(Descent):
    r"""The point of an l1 ball whose signal is nearest to the back-projection. It ignores the link.

    $$
    \min_c \|\hat{x} - B c\|_2 \quad \text{subject to} \quad \|c\|_1 \le R
    $$

    This is equation (5.1) of Soltani and Hegde, "Fast algorithms for demixing sparse signals from
    nonlinear observations". The back-projection $\hat{x}$ is $(n / m) A^H y$ for orthonormal rows,
    which is unbiased under a linear link; y is first centred on link(0). `Result.history` holds the
    distance to it.

    Args:
        problem: A linear operator, a monotone or unknown link, and `Sparse` priors.
        radius: Of the one ball that all components share or, by name, of each one's ball.
            The default is the paper's sqrt(k) per component, times the signal's estimated norm.
        joint: Share one ball, as in the paper's experiments. By default, unless radii are named.
        **options: See `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 500), links.Sign())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> result = tdx.NlcdLasso(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(0.9423)
    """

    _requires = (needs.linear_operator, needs.monotone_link, needs.sparse_priors)
    momentum: float | None = None
    _extends = False

    def __init__(
        self,
        problem: Problem,
        *,
        radius: PerComponent | None = None,
        joint: bool | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(problem, **options)
        self.loss = Loss()  # `_error` is its gradient
        self.radius = radius
        self.joint = not isinstance(radius, Mapping) if joint is None else joint
        if radius is None and not needs.meets(self._model, [needs.projecting_priors]):
            raise ValueError(
                "NlcdLasso needs a radius, or a k for each component; DST needs neither"
            )
        radii = checked_numbers("radius", 0.0 if radius is None else radius, problem)
        if radius is None:
            radii = [math.sqrt(part.k or 0) for part in self._model.parts]
        shared = radius is not None and not isinstance(radius, Mapping)
        self._radii = [radii[0] if shared else sum(radii)] if self.joint else radii
        self.radii = self.schedule([True] * len(self._radii))

    @property
    def _rule(self) -> Nesterov:
        return Nesterov(self, self.momentum)

    def _target(self, data: Data) -> Data:
        y = centred(self._model, data)
        estimate = self._model.adjoint(y)
        return Data(spread(isotropic_step(y, [estimate], data), estimate) * estimate)

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, init)
        unit = torch.ones_like(state.gap)
        if self.radius is None:  # m of the n directions were measured, then scaled up by n / m
            unit = rms(data.y) * self._model.measurements**0.5
        return state._replace(memory=state.memory._replace(bound=unit))

    def _overshot(self, state: State, data: Data) -> Tensor:
        return torch.zeros_like(state.gap, dtype=torch.bool)  # nothing leaves the ball

    def _output(self, coefficients: Sequence[Tensor]) -> Tensor:
        return self.problem.synthesise(coefficients)

    def _residual(self, output: Tensor, data: Data) -> Tensor:
        return data.misfit(output)

    def _error(self, output: Tensor, data: Data, layer: int) -> Tensor:
        return output - data.y

    def step(self, state: State, data: Data, layer: int) -> State:
        ahead = self._extrapolate(state)
        error = self._error(ahead.output, data, layer)
        proposal = self._descend(state, error, self.problem.analyse(error), data, layer, ahead)
        inside = self._into_ball(proposal.coefficients, state, layer)
        return self._settle(state, proposal, inside, data, layer)

    def _into_ball(self, values: list[Tensor], state: State, layer: int) -> list[Tensor]:
        points = [part.signed(x) for part, x in zip(self._model.parts, values, strict=True)]
        sizes = [x.flatten(1).abs() for x in points]
        radii = self.radii.scale([radius * state.memory.bound for radius in self._radii], layer)
        if self.joint:
            levels = [_level(torch.cat(sizes, 1), radii[0])] * len(sizes)
        else:
            levels = list(map(_level, sizes, radii))
        return [
            x.sgn() * (x.abs() - spread(t, x)).relu() for x, t in zip(points, levels, strict=True)
        ]


def _level(sizes: Tensor, radius: Tensor) -> Tensor:
    """The soft threshold that brings each row's sum down to `radius`, or 0 if it is below."""
    return simplex_level(sizes, radius[:, None])[:, 0].relu()
