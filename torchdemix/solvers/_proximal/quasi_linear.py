"""The thresholding algorithms of Ehler, Fornasier and Sigl, "Quasi-linear compressed sensing"."""

from torch import Tensor

from torchdemix.operators._nonlinear import Factored
from torchdemix.solvers._engine import Data, Model, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._proximal.descent import Descent
from torchdemix.solvers._proximal.nonlinear_iht import nonzero_guess
from torchdemix.solvers._proximal.shrinking import Shrinking


def _frozen_gradient(model: Model, state: State, error: Tensor) -> list[Tensor]:
    """F(x)^H error: the gradient if F did not depend on x."""
    problem = model.problem
    if not isinstance(model.operator, Factored):
        return problem.back_project(error)
    signal = problem.synthesise(state.coefficients)
    return problem.analyse(model.operator._frozen_adjoint(signal, error))


class QuasiLinearIHT(Descent):
    r"""Hard thresholding for $y = F(x) x$, which needs no derivative of $F$.

    $$
    x \leftarrow P(x + \eta F(x)^H (y - F(x) x))
    $$

    This is equation (4.1) of Ehler, Fornasier and Sigl, "Quasi-linear compressed sensing", whose mu
    is 1 / step.

    It takes a quasi-linear or linear operator, priors that project, and the options of `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.LipschitzPerturbation(256, 80))
        >>> truth = problem.sample(seed=0)
        >>> result = tdx.QuasiLinearIHT(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.0000)
    """

    _requires = (
        needs.factored_operator,
        needs.known_link,
        needs.monotone_link,
        needs.projecting_priors,
    )

    def _guess(self, data: Data) -> list[Tensor]:
        return nonzero_guess(self._model, data)

    def _gradient(self, state: State, error: Tensor) -> list[Tensor]:
        return _frozen_gradient(self._model, state, error)


class QuasiLinearIST(Shrinking):
    r"""Soft thresholding for $y = F(x) x$, which needs no derivative of $F$.

    $$
    x \leftarrow S_{\eta \lambda}(x + \eta F(x)^H (y - F(x) x))
    $$

    $\lambda$ is `threshold`. This is Algorithm 2 of Ehler, Fornasier and Sigl, "Quasi-linear
    compressed sensing". Their step is 1 and their alpha is twice `threshold`.

    It takes a quasi-linear or linear operator, `threshold`, `decay` and `momentum` as in `DST`,
    and the options of `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.LipschitzPerturbation(256, 80))
        >>> truth = problem.sample(seed=0)
        >>> result = tdx.QuasiLinearIST(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.0000)
    """

    _requires = (needs.factored_operator, needs.known_link, needs.monotone_link)
    _default_iterations = 1000

    def _guess(self, data: Data) -> list[Tensor]:
        return nonzero_guess(self._model, data)

    def _gradient(self, state: State, error: Tensor) -> list[Tensor]:
        return _frozen_gradient(self._model, state, error)
