"""Results do not depend on the units, the dtype or the container of the data."""

import numpy as np
import pytest
import torch
from catalogue import MODULES, error, mixture, noise
from scipy import optimize

import torchdemix as tdx
from torchdemix import bases, links, noises, operators, presets, priors


@pytest.mark.parametrize("scale", [1e-26, 1e24])
@pytest.mark.parametrize("name", MODULES)
def test_solver_extreme_float32_matches_float64(name, scale):
    solver = MODULES[name](mixture(), iterations=20)
    y = mixture().sample(2, seed=0).y * torch.tensor([[1.0], [scale]])
    actual, expected = solver(y).signal, solver(y.double()).signal
    assert actual.dtype == torch.float32
    assert error(actual[1].double() / scale, expected[1] / scale) < 1e-5


def test_solver_extreme_input_with_float32_operator_warns():
    class Float32Only(operators.LinearOperator):
        def forward(self, x):
            return x @ torch.eye(8)

    problem = tdx.Problem({"x": priors.Sparse(bases.Identity(8), 1)}, Float32Only(8))
    with pytest.warns(RuntimeWarning, match="magnitude 1e-26"):
        tdx.DHT(problem)(1e-26 * torch.eye(8)[0])


@pytest.mark.parametrize("dtype", [np.int32, np.int64, np.uint64])
def test_wide_integers_keep_low_digits(dtype):
    y = np.full(64, 2_000_000_000, dtype=dtype)
    y[20] += 50
    problem = tdx.Problem({"x": priors.Sparse(bases.Identity(64), 64)})
    assert tdx.DHT(problem)(y).signal.diff()[19] == pytest.approx(50)
    assert presets.baseline(y)["peaks"][20] == pytest.approx(50, abs=1)
    assert tdx.DHT(problem)(y % 100).signal.dtype == torch.float32


class ArrayLike:
    def __init__(self, values):
        self.values, self.dtype, self.shape, self.ndim = (
            values,
            values.dtype,
            values.shape,
            values.ndim,
        )

    def __array__(self, dtype=None, copy=None):
        return self.values


def test_array_protocol_is_accepted():
    matrix, y = noise(20, 3).numpy(), noise(20, seed=1).numpy()
    problem = tdx.Problem({"x": priors.Free(bases.Identity(3))}, ArrayLike(matrix))
    assert (
        error(tdx.demix(problem, ArrayLike(y)).signal, torch.tensor(np.linalg.lstsq(matrix, y)[0]))
        < 1e-4
    )
    with pytest.raises(TypeError, match="dtype object"):
        tdx.demix(problem, ArrayLike(y.astype(object)))


def fit_regression(design, y, in_basis=False, **options):
    prior = priors.Free(bases.Dictionary(design) if in_basis else bases.Identity(design.shape[1]))
    result = tdx.demix(
        tdx.Problem({"x": prior}, None if in_basis else design, **options), y, std=True
    )
    return result.coefficients["x"].numpy(), result.std["x"].numpy()


@pytest.mark.parametrize("in_basis", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("first", "degree"), [(80, 1), (273, 2), (1990, 2)])
def test_free_prior_is_least_squares(first, degree, dtype, in_basis):
    x = np.arange(first, first + 31.0)
    design = np.vander(x, degree + 1).astype(dtype)
    y = (0.02 * (x - first) ** degree + 0.3 * noise(31).numpy()).astype(dtype)
    norms = np.linalg.norm(design.astype(float), axis=0)
    inverse = np.linalg.pinv(design / norms) / norms[:, None]
    sigma = np.linalg.norm(y - design @ (inverse @ y)) / (30 - degree) ** 0.5
    expected_std = sigma * np.linalg.norm(inverse, axis=1)
    weights, std = fit_regression(design, y, in_basis)
    assert (abs(weights - inverse @ y) < 0.01 * expected_std).all()
    np.testing.assert_allclose(std, expected_std, rtol=0.02)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("log_mean", [-3, -2, 2])
def test_poisson_regression_matches_fisher_information(log_mean, seed):
    rng = np.random.default_rng(seed)
    design = np.c_[np.ones(400), rng.standard_normal((400, 2))]
    counts = rng.poisson(np.exp(design @ [log_mean, 0.5, -0.3])).astype(float)
    best = optimize.minimize(
        lambda w: np.exp(design @ w).sum() - counts @ design @ w, np.zeros(3)
    ).x
    fisher_std = np.diag(np.linalg.inv(design.T * np.exp(design @ best) @ design)) ** 0.5
    weights, std = fit_regression(design, counts, link=links.Exp(), noise="poisson")
    assert (abs(weights - best) < 0.2 * fisher_std).all()
    np.testing.assert_allclose(std, fisher_std, rtol=0.2)


def test_student_t_std_ignores_fill_values():
    design, is_valid = noise(100, 3).numpy(), np.arange(100) % 20 > 0
    y = design @ [5, 2, -1] + 0.1 * noise(100, seed=1).numpy()
    actual = fit_regression(design, np.where(is_valid, y, 1e20), noise=noises.StudentT())[1]
    np.testing.assert_allclose(actual, fit_regression(design[is_valid], y[is_valid])[1], rtol=0.3)
