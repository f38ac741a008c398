"""The same answers after a change in place, in threads, and under other defaults."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.special
import torch
from catalogue import LINEAR, NONLINEAR, PRIORS, PROJECTING, SHAPE, error, noise
from hypothesis import given
from hypothesis import strategies as st
from plan_examples import EXAMPLES, conditioned, single, spikes
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix._core.tensors import median
from torchdemix._likelihood.truncation import _log_cdf


class Own(operators.LinearOperator):
    def __init__(self, matrix):
        super().__init__(matrix.shape[1], len(matrix))
        self.table = matrix  # neither a buffer nor a parameter

    def forward(self, x):
        return x @ self.table.T


def of_a_matrix(old):
    problem = spikes(operators.Matrix(old), 3)
    return problem, problem.operator.matrix.data.copy_


def of_a_dictionary(old):
    basis = bases.Dictionary(old)
    return single(priors.Sparse(basis, 3), None), basis.matrix.data.copy_


def of_an_attribute(old):
    problem = spikes(Own(old), 3)
    return problem, lambda new: setattr(problem.operator, "table", new)


def of_sparse_entries(old):
    problem = spikes(operators.Matrix(old.to_sparse()), 3)
    return problem, lambda new: problem.operator.entries.values.data.copy_(new.flatten())


@pytest.mark.parametrize("kind", [of_a_matrix, of_a_dictionary, of_an_attribute, of_sparse_entries])
def test_demix_follows_a_change_that_torch_does_not_see(kind):
    problem, change = kind(conditioned(40, 100))
    truth = problem.sample(4, seed=0)
    tdx.demix(problem, truth.y)
    change(new := conditioned(40, 100).flip(1))
    found = tdx.demix(problem, truth.coefficients["x"] @ new.T).coefficients["x"]
    assert error(found, truth.coefficients["x"]) < 1e-3


@pytest.mark.parametrize("composed", [False, True])
def test_a_random_matrix_that_is_overwritten_is_no_longer_taken_for_random(composed):
    sensor, y = operators.Gaussian(100, 40), noise(40).float()
    problem = spikes(sensor @ bases.DCT(100) if composed else sensor, None)
    with warnings.catch_warnings(action="ignore"):
        tdx.demix(problem.half().float(), y, iterations=1)
        assert tdx.select_solver(problem) == "AMP"
        sensor.matrix.data.copy_(conditioned(40, 100))
        tdx.demix(problem, y, iterations=1)
    assert tdx.select_solver(problem) == tdx.select_solver(spikes(conditioned(40, 100), None))


class Tagged(torch.Tensor):
    pass


@pytest.mark.parametrize("name", ["the same in noise", "support search", "too few measurements"])
def test_a_subclass_of_tensor_gets_the_same_answer_and_warnings(name):
    (problem, y), outcomes = EXAMPLES[name](), []
    for given_y in (y.as_subclass(Tagged), y):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = tdx.demix(problem, given_y)
        outcomes.append((result.signal.tolist(), [str(each.message) for each in caught]))
    assert outcomes[0] == outcomes[1]


@pytest.fixture
def pool():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # which makes a race likely
    with ThreadPoolExecutor(2) as threads:
        yield threads
    sys.setswitchinterval(usual)


def test_threads_get_the_answers_of_one(pool):
    quadratic = spikes(operators.Quadratic(16, 16), 2)
    jobs = [(quadratic, quadratic.sample(seed=0).y)] * 2 + [
        EXAMPLES["plenty of measurements"]()
    ] * 9
    jobs = [*jobs, *jobs[::-1]]
    found = list(pool.map(lambda job: tdx.demix(*job).signal, jobs))
    assert_close(found, [tdx.demix(*job).signal for job in jobs], atol=0, rtol=0)


def test_threads_leave_the_warning_filters_and_the_global_generator_alone(pool):
    def use(seed):
        operators.Matrix(noise(60, 60, seed=seed).relu().to_sparse())(torch.ones(60))
        return priors.SmallCNN(width=2, seed=1).state_dict()

    expected, filters, state = use(0), list(warnings.filters), torch.get_rng_state()
    assert_close(list(pool.map(use, range(100))), [expected] * 100)
    assert warnings.filters == filters
    assert torch.equal(torch.get_rng_state(), state)


def under_each_default_dtype(make):
    expected = make()
    torch.set_default_dtype(torch.float64)
    try:
        return make(), expected
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("prior", "operator"),
    [
        *((prior, "Gaussian") for prior in [*PROJECTING, "Clustered", "Sparse without k"]),
        *(("Sparse", operator) for operator in LINEAR | NONLINEAR),
    ],
)
def test_a_seeded_sample_ignores_the_default_dtype(prior, operator):
    def draw():
        problem = single(PRIORS[prior](), (LINEAR | NONLINEAR)[operator](SHAPE))
        return problem.sample(3, seed=0, density=0.2, snr=20).y

    assert_close(*under_each_default_dtype(draw), atol=1e-4, rtol=1e-4)


def test_seeded_weights_ignore_the_default_dtype():
    assert_close(
        *under_each_default_dtype(lambda: priors.SmallCNN().state_dict()), check_dtype=False
    )


# What stands in for kernels that some devices lack


@given(st.floats(-2e3, 30))
def test_the_logarithm_of_the_normal_distribution(x):
    point = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    found = _log_cdf(point)
    assert found.item() == pytest.approx(scipy.special.log_ndtr(x), rel=1e-10)
    slopes = [torch.autograd.grad(f, point) for f in (found, torch.special.log_ndtr(point))]
    assert_close(*slopes, rtol=1e-6, atol=1e-12)


@given(st.integers(1, 9), st.floats(-1, 2))
def test_the_median_by_sorting(length, level):
    x = noise(5, length).masked_fill(noise(5, length, seed=1) > level, torch.nan)
    assert_close(median(x, 1), x.nanmedian(1).values, equal_nan=True)
