"""With a fixed step, each solver is its paper's recursion, written here in dense NumPy."""

import itertools

import numpy as np
import pytest
import scipy.optimize
import spgl1
import torch
from catalogue import dense, mixture, noise
from numpy.testing import assert_allclose

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

N, K, M, DEPTH = 32, 3, 24, 15
PROBLEM = mixture(N, K, link=links.LinearPlusSine(), operator=operators.Gaussian(N, M))
A = dense(PROBLEM.operator).numpy()
GAMMA = np.hstack([dense(prior.basis).numpy() for prior in PROBLEM.components.values()])
Y = PROBLEM.sample(seed=0, rms=1.5, snr=25, dtype=torch.float64).y


def link(u):
    return 2 * u + np.sin(u)


def hard(t, k):
    return np.where(np.abs(t) >= np.sort(np.abs(t))[-k], t, 0)


def hard_each(t):
    return np.concatenate([hard(part, K) for part in np.split(t, 2)])


def soft(t, threshold):
    return np.sign(t) * np.maximum(np.abs(t) - threshold, 0)


def stacked(result):
    return torch.cat(list(result.coefficients.values())).numpy()


def iterated(update, start):
    for _ in range(DEPTH):
        start = update(start)
    return start


def test_one_shot_is_algorithm_1_up_to_scale():
    expected, found = hard_each(GAMMA.T @ A.T @ Y.numpy() / M), stacked(tdx.OneShot(PROBLEM)(Y))
    assert_allclose(found / np.linalg.norm(found), expected / np.linalg.norm(expected), atol=1e-9)


@pytest.mark.parametrize(
    ("solver", "options", "constrain"),
    [
        (tdx.DHT, {}, lambda t: hard(t, 2 * K)),
        (tdx.DHT, {"joint": False}, hard_each),
        (tdx.DST, {"threshold": 0.4}, lambda t: soft(t, 0.1 * 0.4)),
        (
            tdx.DST,
            {"threshold": {"spikes": 0.4, "waves": 0.1}},
            lambda t: soft(t, 0.1 * np.repeat([0.4, 0.1], N)),
        ),
        (tdx.SPIN, {}, hard_each),
    ],
)
def test_demixing_recursions(solver, options, constrain):
    start = np.zeros(2 * N) if solver is tdx.SPIN else stacked(tdx.OneShot(PROBLEM)(Y))
    expected = iterated(
        lambda t: constrain(t - 0.1 * GAMMA.T @ A.T @ (link(A @ GAMMA @ t) - Y.numpy())), start
    )
    assert_allclose(
        stacked(solver(PROBLEM, step=0.1, iterations=DEPTH, tol=0, **options)(Y)),
        expected,
        atol=1e-9,
    )


def test_dst_with_its_own_step_minimises_5_2_and_debiases():
    t = stacked(tdx.DST(PROBLEM, threshold=0.4, tol=1e-12)(Y))
    gradient = GAMMA.T @ A.T @ (link(A @ GAMMA @ t) - Y.numpy())
    assert_allclose(soft(t - gradient, 0.4), t, atol=1e-7)
    refit = stacked(tdx.DST(PROBLEM, threshold=0.4, tol=1e-12, debias=True)(Y))
    assert ((refit != 0) == (t != 0)).all()
    assert_allclose((GAMMA.T @ A.T @ (link(A @ GAMMA @ refit) - Y.numpy()))[t != 0], 0, atol=1e-6)


@pytest.mark.parametrize("radius", [2.0, 8.0])
def test_nlcd_lasso_agrees_with_spgl1(radius, monkeypatch):
    # SPGL1 calls `.all()` on this, which is a plain bool for the newest SciPy's operators.
    monkeypatch.setattr(np, "isreal", lambda x, isreal=np.isreal: np.asarray(isreal(x)))
    problem = mixture(N, K, M, links.Sign())
    y = problem.sample(seed=0, dtype=torch.float64).y
    estimate = N / M * dense(problem.operator).numpy().T @ y.numpy()
    expected = spgl1.spg_lasso(GAMMA, estimate, radius, opt_tol=1e-10, iter_lim=5000)[0]
    assert_allclose(
        stacked(tdx.NlcdLasso(problem, radius=radius, tol=1e-12)(y)), expected, atol=1e-5
    )
    apart = tdx.NlcdLasso(problem, radius={"spikes": 1.0, "waves": radius})(y).coefficients
    assert [float(c.abs().sum()) for c in apart.values()] == pytest.approx([1.0, radius])


SPARSE = {"x": priors.Sparse(bases.Identity(N), K)}


def test_nonlinear_iht_is_equation_11_on_the_sensor_of_section_2_3():
    matrix = torch.as_tensor(A)
    problem = tdx.Problem(SPARSE, operators.Nonlinear(lambda x: matrix @ (x + 0.5 * x.sin()), N))
    y = problem.sample(seed=0, dtype=torch.float64).y

    def update(x):
        return hard(
            x + 0.3 * (A * (1 + 0.5 * np.cos(x))).T @ (y.numpy() - A @ (x + 0.5 * np.sin(x))), K
        )

    for solver in (tdx.NonlinearIHT, tdx.ProjectedGradient):
        assert_allclose(
            solver(problem, step=0.3, iterations=DEPTH, tol=0)(y).signal,
            iterated(update, np.zeros(N)),
            atol=1e-9,
        )


def test_projected_gradient_is_equation_49_on_logistic_regression():
    labels = Y.sign()
    problem = tdx.Problem(SPARSE, PROBLEM.operator)
    solver = tdx.ProjectedGradient(
        problem, lambda u, y: torch.log1p(torch.exp(-y * u)), step=3.0, iterations=DEPTH, tol=0
    )
    y = labels.numpy()
    expected = iterated(
        lambda x: hard(x + 1.5 * A.T @ (y / (1 + np.exp(y * (A @ x)))), K), np.zeros(N)
    )
    assert_allclose(solver(labels).signal, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("solver", "options", "constrain"),
    [
        (tdx.QuasiLinearIHT, {}, lambda x: hard(x, K)),
        (tdx.QuasiLinearIST, {"threshold": 0.05}, lambda x: soft(x, 0.4 * 0.05)),
    ],
)
def test_quasi_linear_recursions(solver, options, constrain):
    problem = tdx.Problem(SPARSE, operators.LipschitzPerturbation(N, M, epsilon=0.3))
    y = problem.sample(seed=0, dtype=torch.float64).y

    def update(x):
        f = A + 0.3 * (x @ x) / (1 + x @ x) * np.eye(M, N)
        return constrain(x + 0.4 * f.T @ (y.numpy() - f @ x))

    found = solver(problem, step=0.4, iterations=DEPTH, tol=0, **options)(y).signal
    assert_allclose(found, iterated(update, np.zeros(N)), atol=1e-9)


@pytest.mark.parametrize(("p", "tolerance"), [(2, 1e-9), (1.5, 1e-3), (3, 1e-3), (1, 2e-2)])
def test_greedy_path_matches_exhaustive_fits(p, tolerance):
    problem, y, support = tdx.Problem(SPARSE, PROBLEM.operator), noise(M), []

    def cost(columns):
        start = np.linalg.lstsq(A[:, columns], y.numpy())[0]
        return scipy.optimize.minimize(
            lambda c: np.linalg.norm(A[:, columns] @ c - y.numpy(), p), start, method="Nelder-Mead"
        ).fun

    for result in itertools.islice(tdx.GreedyOLS(problem, p=p).path(y), 2):
        best = min(cost([*support, j]) for j in range(N) if j not in support)
        support = result.signal.nonzero()[:, 0].tolist()
        assert np.linalg.norm(A @ result.signal.numpy() - y.numpy(), p) == pytest.approx(
            best, rel=tolerance
        )
