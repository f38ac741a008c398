"""Choose a method from what a problem declares."""

import math
from functools import partial

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix._core.constants import device_of
from torchdemix.operators._dense import Dense
from torchdemix.operators._nonlinear import Factored
from torchdemix.problem import Problem
from torchdemix.solvers._demixing.running import is_supported
from torchdemix.solvers._engine import Model, matrix
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._evidence.search import Evidence
from torchdemix.solvers._low_rank.robust_pca import RobustPCA
from torchdemix.solvers._message_passing.amp import AMP
from torchdemix.solvers._message_passing.vamp import VAMP
from torchdemix.solvers._proximal.admm import ADMM
from torchdemix.solvers._proximal.nonlinear_iht import NonlinearIHT
from torchdemix.solvers._proximal.one_shot import OneShot
from torchdemix.solvers._proximal.quasi_linear import QuasiLinearIST
from torchdemix.solvers._proximal.spin import SPIN
from torchdemix.solvers._proximal.whitened import Whitened
from torchdemix.solvers._sparse import phase, pursuit, shifts, stored_atoms
from torchdemix.solvers._sparse.constrained import ActiveSet
from torchdemix.solvers._sparse.greedy_ols import GreedyOLS
from torchdemix.solvers._sparse.hard_amp import is_plenty

SMALL_REGRESSION = 400  # unknowns: too few for AMP's averages, and the support search is exact
MAX_COHERENCE = 0.7  # the median cosine of an atom with its nearest neighbour
MAX_GREEDY_START = 8  # atoms, beyond which a local search from a greedy start is often trapped
LONE_PRIOR_ENTRIES = 2**19  # of a matrix, up to which the marginal likelihood is fast enough


def select_solver(problem: Problem) -> str:
    """Return the name of the method that `demix` runs first on `problem`.

    The first line that fits the problem decides:

    | the problem declares | method |
    | --- | --- |
    | a nonlinear operator | `"GreedyOLS"` under `Quadratic` or `StellarPulsation`; `"NonlinearIHT"`; `"QuasiLinearIST"` without a projection |
    | a link that is not monotone, and no image prior | `"phase retrieval"` for `Sparse` priors under magnitudes; `"NonlinearIHT"` if the priors project; otherwise `"message passing"` |
    | `NonNegative` or `Simplex` alone | `"active set"` |
    | `LowRank`, alone or beside `Sparse` entries, under no operator but `Mask` | `"robust PCA"` |
    | `Sparse` priors under an i.i.d.-like operator | `"pursuit"` with each `k` and many measurements; `"support search"` for a regression; otherwise `"AMP"` |
    | `Sparse` priors whose matrix can be stored | `"GreedyOLS"` with each `k` in an incoherent dictionary; otherwise `"support search"` |
    | `Smooth` beside `Sparse` entries that are measured directly | `"baseline"` |
    | any mixture whose matrix is small | `"marginal likelihood"` |
    | an image prior | `"VAMP"` under an i.i.d.-like operator; otherwise `"ADMM"` |
    | anything else | `"shift search"`, `"AMP"`, `"reweighted FISTA"`, `"ADMM"`, `"VAMP"`, `"OneShot"`, `"SPIN"` or `"DST"`: the first that takes the priors |

    Examples:
        >>> problem = tdx.Problem({"x": priors.Sparse(bases.DCT(256), k=5)}, operators.Gaussian(256, 80))
        >>> tdx.select_solver(problem)
        'pursuit'
    """  # noqa: E501
    needs.check(problem, "select_solver", ())
    model = Model(problem)
    maps = model.operator, *(part.basis for part in model.parts)
    is_complex = any(x.complex_out for x in maps) and problem.link.direction
    dtype = torch.complex64 if is_complex else torch.float32
    y = torch.zeros(1, *model.operator.out_shape, dtype=dtype, device=device_of(problem))
    return select_method(model, y)


def select_method(model: Model, y: Tensor, iterative: bool = False) -> str:
    """Return the method for measurements of the dtype of `y`. If `iterative`, the choice is among
    the methods that can run at a fixed depth and store no matrix.
    """
    parts, likelihood, direct = model.parts, model.likelihood, not iterative
    operator, is_sparse = model.operator, all(part.top_k for part in parts)
    is_iid = bool(model.mixing) and model.orthonormal_bases
    has_image = any(part.pictorial for part in parts)
    has_drift = sum(part.gaussian for part in parts) == 1
    projects = model.projection_suffices

    takes = partial(is_supported, model)

    if not model.linear:
        has_false_minima = isinstance(
            model.operator, operators.Quadratic | operators.StellarPulsation
        )
        if has_false_minima and projects and takes(GreedyOLS):
            return "GreedyOLS"
        is_factored = isinstance(model.operator, Factored) and takes(QuasiLinearIST)
        return "QuasiLinearIST" if is_factored and not projects else "NonlinearIHT"
    if not likelihood.link.direction and not has_image:
        if phase.applies(model):
            return "phase retrieval"
        descends = (projects and takes(NonlinearIHT)) or not takes(VAMP)
        return "NonlinearIHT" if descends else "message passing"
    if direct and ActiveSet.suits(model, y):
        return "active set"
    if direct and RobustPCA.suits(model):
        return "robust PCA"
    if is_sparse and is_iid:
        if direct and _has_plenty(model) and model.unit_gain and likelihood.invertible:
            return "pursuit"
        is_regression = pursuit.is_determined(model) and model.atoms <= SMALL_REGRESSION
        is_searched = (is_regression and pursuit.applies(model, y)) or has_few_atoms(model, y)
        return "support search" if direct and is_searched else "AMP"
    if direct and is_sparse and _is_incoherent(model, y):
        return "GreedyOLS"
    if direct and is_sparse and pursuit.applies(model, y) and not likelihood.piecewise:
        return "support search"
    if has_drift and has_peaks_on_drift(model):
        return "baseline"
    if direct and likelihood.monotone and fits_marginal_likelihood(model, y):
        return "marginal likelihood"
    if has_image:
        # Message passing would hold on to its first split of a mixture, where penalties trade.
        is_penalty_sum = len(parts) > 1 and not any(part.has("expensive") for part in parts)
        if model.mixing and takes(VAMP) and not (is_penalty_sum and likelihood.monotone):
            return "VAMP"
        if takes(ADMM):
            return "ADMM"
    if takes(SPIN) and shifts.applies(model):
        return "shift search"
    if is_iid and not projects and takes(AMP):
        return "AMP"
    unweighted = [part.unweighted for part in parts]
    has_regressors = any(unweighted) and not all(unweighted) and likelihood.identity
    if (has_drift or has_regressors) and model.preserves_sparse_errors and takes(Whitened):
        return "baseline" if has_drift else "reweighted FISTA"
    is_blur = not isinstance(operator, Dense) or operator.in_shape == operator.out_shape
    if has_drift and is_blur and takes(ADMM):  # it colours VAMP's noise, which passes for drift
        return "ADMM"
    may_mix = not projects and model.mixing is None and model.orthonormal_bases
    if (may_mix or has_drift or model.separable or not likelihood.monotone) and takes(VAMP):
        return "VAMP"
    if not likelihood.known and takes(OneShot):
        return "OneShot"
    if not likelihood.monotone:  # it may refuse, and then says why
        return "NonlinearIHT"
    return "SPIN" if projects else "DST"


def fits_marginal_likelihood(model: Model, y: Tensor) -> bool:
    """Return True if it takes the problem, and a lone prior's own solver is not much faster."""
    part = model.parts[0]
    if sum(part.low_rank for part in model.parts) > 1:  # their split is arbitrary
        return False
    if len(model.parts) > 1 or part.free:
        return Evidence.obstacle(model, y) is None
    has_own_solver = model.mixing and not (part.pictorial or part.constraint or part.gaussian)
    has_own_solver = has_own_solver and model.likelihood.monotone
    return not has_own_solver and Evidence.obstacle(model, y, LONE_PRIOR_ENTRIES) is None


def has_few_atoms(model: Model, y: Tensor) -> bool:
    """Return True if greedy selection in a stored matrix is a good start for the support search."""
    is_few = _has_plenty(model) and 0 < model.limit <= MAX_GREEDY_START
    is_stored = matrix.is_stored(model) and matrix.has_gram(model) and pursuit.applies(model, y)
    return is_few and is_stored and model.likelihood.identity


def _has_plenty(model: Model) -> bool:
    return all(part.separable and part.k for part in model.parts) and is_plenty(model)


def _is_incoherent(model: Model, y: Tensor) -> bool:
    """Return True for a stored dictionary in which greedy choices are right."""
    if not (model.direct and matrix.is_stored(model) and stored_atoms.can_store_atoms(model)):
        return False
    is_plain = model.likelihood.identity and not (model.likelihood.counts or y.is_complex())
    if not (is_plain and all(part.separable and part.k for part in model.parts)):
        return False
    k = model.limit
    is_too_wide = not matrix.has_gram(model) and model.measurements >= k * math.log(model.atoms / k)
    is_resolvable = is_plenty(model) or is_too_wide
    return is_resolvable and stored_atoms.estimate_coherence(model, y) < MAX_COHERENCE


def has_peaks_on_drift(model: Model) -> bool:
    """Peaks that are measured sample by sample may be too wide to count as few atoms."""
    is_direct = model.operator.orthonormal_rows and not model.mixing and model.likelihood.identity
    has_peaks = any(part.entrywise and part.top_k for part in model.parts)
    others = all(part.gaussian or part.has("sparse") or part.free for part in model.parts)
    return bool(is_direct) and has_peaks and others
