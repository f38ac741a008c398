from typing import Unpack

import torch
from torch import Tensor, nn

from torchdemix._core.constants import device_of
from torchdemix.operators._dense import multiply
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Model, Options, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.derived import Derived
from torchdemix.solvers._proximal.descent import Descent
from torchdemix.solvers._proximal.levels import PerComponent
from torchdemix.solvers._proximal.one_shot import one_shot
from torchdemix.solvers._proximal.shrinking import Shrinking

MAX_WHITENED = 4096


class DST(Derived, Shrinking):
    r"""Demixing with soft thresholding, or with whichever shrinkage each prior has.

    $$
    c \leftarrow S_{\eta \lambda}(c - \eta M^H (g(M c) - y))
    $$

    $\lambda$ is `threshold`. This is equation (5.2) of Soltani and Hegde, "Fast algorithms for
    demixing sparse signals from nonlinear observations". Components that have a `k` start from
    `OneShot`, the others from zero.

    Args:
        problem: A linear operator and a monotone link.
        threshold: The weight of the l1 penalty, for all components or by name. A tensor
            broadcasts to the coefficients, batch included, and gets gradients. Left out, it
            follows the size of the residual, so it falls to the noise level or to zero.
        decay: Start from a high threshold and lower it by this factor each iteration until it
            reaches `threshold`. By default 0.8; or none with a fixed step, or for a tensor
            at fixed depth.
        momentum: The weight that Nesterov's momentum rises to. By default it is adaptive, or
            none with a fixed step.
        debias: Finish by refitting the non-zero coefficients without the penalty.
        whiten: Back-project with the operator's pseudo-inverse, scaled like its adjoint. That
            converges faster and amplifies noise, so learnable layers each learn a blend of the two.
            It is close to the weights of Liu, Chen, Wang and Yin, "ALISTA: analytic weights are
            as good as learned weights in LISTA", and follows a change of the operator.
        **options: See `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 80), links.Tanh())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> result = tdx.DST(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.)
    """

    _requires = (needs.linear_operator, needs.known_link, needs.monotone_link)
    _default_iterations = 1000
    whitener: Tensor | None

    def __init__(
        self,
        problem: Problem,
        *,
        threshold: PerComponent | None = None,
        decay: float | None = None,
        momentum: float | None = None,
        debias: bool = False,
        whiten: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(problem, threshold=threshold, decay=decay, momentum=momentum, **options)
        if whiten:
            needs.check(problem, "DST with whiten=True", [needs.shared_operator])
        self.debias, self.whiten = debias, whiten
        self.register_buffer("whitener", None)
        self.unwhitening = self.schedule([whiten])
        self._follow()

    @property
    def _has_fused_step(self) -> bool:  # type: ignore[override]
        return not self.whiten

    def _refresh(self, y: Tensor) -> None:
        # An older network was trained with the whitener of its first matrix.
        self._follow(y, writes=self._safeguarded)

    def _sources(self) -> list[nn.Module]:
        return [self.problem.operator] if self.whiten else []

    def _derive(self) -> None:
        self.whitener = _inverse_gram(self.problem) if self.whiten else None

    def _guess(self, data: Data) -> list[Tensor]:
        return one_shot(self._model, data)

    def _error(self, output: Tensor, data: Data, layer: int) -> Tensor:
        error = super()._error(output, data, layer)
        if self.whitener is None:
            return error
        white = multiply(error.flatten(1), self.whitener).view(error.shape)
        for share in self.unwhitening.row(layer, error).values():
            white = white + share * (error - white)
        return data.observed(white)

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        if not self.debias:
            return state.coefficients
        refit = _OnSupport(self.problem, tol=0.0 if self.learnable else self.tol)
        return refit._run(data, state.coefficients, self.iterations).state.coefficients


class _OnSupport(Descent):
    """Least squares on the coefficients that are not zero already."""

    def _project(self, values: list[Tensor], state: State, layer: int) -> list[Tensor]:
        rows = zip(self.problem.priors, values, state.coefficients, strict=True)
        return [prior._on_support(x, old) for prior, x, old in rows]


def _inverse_gram(problem: Problem) -> Tensor:
    shape = torch.Size(problem.operator.out_shape)
    if shape.numel() > MAX_WHITENED:
        raise ValueError(
            f"whiten=True stores an m x m matrix, for m up to {MAX_WHITENED}; got {shape.numel()}. "
            "The subsampled operators are white already"
        )
    impulses = torch.eye(shape.numel(), device=device_of(problem)).view(-1, *shape)
    gram = problem.operator(Model(problem).adjoint(impulses)).flatten(1)
    return torch.linalg.pinv(gram / gram.diagonal().real.mean(), hermitian=True, rtol=1e-5)
