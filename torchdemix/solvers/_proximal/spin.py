from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._proximal.descent import Descent


class SPIN(Descent):
    r"""Successive projections onto incoherent manifolds, started from zero.

    $$
    x_q \leftarrow P_q(x_q + \eta A^H (y - g(A x))), \quad x = \sum_q x_q
    $$

    This is Algorithm 1 of Hegde and Baraniuk, "Signal recovery on incoherent manifolds", extended
    to any number of components and to monotone links. With one component it is their manifold
    iterative pursuit.

    It takes a linear operator, priors that project, and the options of `Solver`. With `step=None`
    and no `init`, the supports of `Sparse` components grow over the first iterations.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 80))
        >>> truth = problem.sample(seed=0)
        >>> result = tdx.SPIN(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.)
    """

    _warms_up = True
    _requires = (
        needs.linear_operator,
        needs.known_link,
        needs.monotone_link,
        needs.projecting_priors,
    )
