from typing import Unpack

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, inner, spread
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Model, Options, Solver, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._proximal.descent import isotropic_step


def centred(model: Model, data: Data) -> Tensor:
    """y, shifted and flipped so that it rises with the operator's output and is 0 where that is."""
    if not model.likelihood.known:
        return data.observed(data.y - spread(data.y.flatten(1).sum(1) / data.size(), data.y))
    link = model.likelihood.link
    return data.observed(link.direction * (data.y - link(torch.zeros_like(data.y))))


def one_shot(model: Model, data: Data) -> list[Tensor]:
    """Project the back-projection onto each prior that can, then scale the result to fit y."""
    y = centred(model, data)
    target = data.observed(model.likelihood.undo(data.y)) if model.likelihood.known else y
    proxies = model.problem.back_project(y)
    unbiased = isotropic_step(y, proxies, data) * divide(inner(target, y), inner(y, y))
    coefficients = [
        zero + part.prior.project(spread(unbiased, proxy) * proxy) if part.projects else zero
        for part, proxy, zero in zip(model.parts, proxies, model.zeros(data.y), strict=True)
    ]
    if not all(part.prior._scalable for part in model.parts):
        return coefficients
    output = data.observed(model.problem.predict(coefficients))
    scale = divide(inner(output, target), inner(output, output)).clamp(min=0)
    return [spread(scale, c) * c for c in coefficients]


class OneShot(Solver):
    r"""Back-project once, and project onto each prior. It need not know the link.

    $$
    c_q = \beta P_q(B_q^H A^H y)
    $$

    This is Algorithm 1 of Soltani and Hegde, "Fast algorithms for demixing sparse signals from
    nonlinear observations". The paper's estimate has an arbitrary scale; here $\beta$ makes it fit
    y. There is nothing to iterate or learn and `init` has no effect, but gradients pass through.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 500), links.Sign())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> result = tdx.OneShot(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(0.9951)
    """

    _requires = (needs.linear_operator, needs.monotone_link, needs.projecting_priors)
    _default_iterations = 1
    _iterative = False

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        self.iterations = 1

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        zeros = torch.zeros_like(data.size())
        return State(self._model.zeros(data.y), data.y, zeros, zeros)

    def step(self, state: State, data: Data, layer: int) -> State:
        return state._replace(coefficients=one_shot(self._model, data))

    def _baseline(self, state: State, data: Data) -> Tensor:
        return state.residual
