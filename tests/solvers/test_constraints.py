"""`NonNegative`, `Simplex` and `Sparse(nonnegative=True)`, against SciPy and quadrature."""

import numpy as np
import pytest
import scipy.optimize
import torch
from catalogue import EXACT, SOLVERS, error, noise
from hypothesis import given
from hypothesis import strategies as st
from plan_examples import single
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

pytestmark = pytest.mark.filterwarnings("ignore:demix")
both_priors = pytest.mark.parametrize("prior", [priors.NonNegative, priors.Simplex])


def fitted(prior, atoms, y, link=None, noise=None, mask=None):
    problem = tdx.Problem({"x": prior(bases.Dictionary(atoms))}, link=link, noise=noise)
    return tdx.demix(problem, y, mask=mask)


def by_scipy(loss, count, prior):
    sums = [{"type": "eq", "fun": lambda x: x.sum() - 1}] * (prior is priors.Simplex)
    settings = {"bounds": [(0, None)] * count, "constraints": sums, "tol": 1e-14}
    start = np.full(count, 1 / count)
    return scipy.optimize.minimize(
        lambda x: float(loss(torch.tensor(x))), start, method="SLSQP", **settings
    ).x


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 20), st.sampled_from([0, 5]))
def test_the_misfit_is_that_of_nnls(seed, m, count, shared):
    atoms, y = (noise(m, count, seed=seed) + shared) * 10 ** noise(count, seed=seed + 1), noise(m)
    x = fitted(priors.NonNegative, atoms, y).coefficients["x"]
    assert x.min() >= 0
    assert (atoms @ x - y).norm() <= scipy.optimize.nnls(atoms, y)[1] + 1e-6


@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 20), st.sampled_from([0, 1, 1e3]))
def test_shares_meet_the_conditions_of_optimality(seed, m, count, size):
    atoms, y = noise(m, count, seed=seed).abs(), size * noise(m, seed=seed + 1)
    atoms[:, 0], atoms[:, -1] = 0, atoms[:, count // 2]  # shade, and a twin
    result = fitted(priors.Simplex, atoms, y)
    x = result.coefficients["x"]
    slopes = atoms.T @ (atoms @ x - y)
    assert result.converged
    assert x.min() >= 0
    assert x.sum() == pytest.approx(1)
    assert x @ slopes - slopes.min() < 1e-7 * (1 + size)


@given(st.integers(0, 10**6), st.sampled_from([1e-3, 1, 1e12]))
def test_the_projection_onto_the_simplex_is_the_nearest_point(seed, size):
    c = size * noise(2, 3, seed=seed)
    x = priors.Simplex(bases.Identity((2, 3))).project(c)
    assert x.min() >= 0
    assert x.sum() == pytest.approx(1)
    assert ((c - x) * x).sum() >= (c - x).max() - 1e-12 * (1 + size)


@both_priors
@pytest.mark.parametrize(
    "link",
    [links.Identity(), links.Tanh(), links.Clip(-0.6, 0.6), links.Function(lambda u: -u - u**3)],
)
def test_any_monotone_link_mask_and_unequal_noise(prior, link):
    atoms, deviations, seen = noise(40, 5), 0.02 * noise(40, seed=1).exp(), noise(40, seed=2) < 1
    y = link(atoms @ torch.tensor([0.6, 0, 0.3, 0.1, 0]).double() + deviations * noise(40, seed=3))
    expected = by_scipy(
        lambda x: ((link(atoms @ x) - y) / deviations)[seen].square().sum() / 1e4, 5, prior
    )
    found = fitted(prior, atoms, y.masked_fill(~seen, 9), link, deviations, seen)
    assert_close(found.coefficients["x"].numpy(), expected, atol=2e-5, rtol=0)


@both_priors
def test_counts_get_their_likeliest_weights(prior):
    atoms = 30 * noise(60, 4).square() + 5
    y = torch.poisson(atoms[:, :2].mean(1), torch.Generator().manual_seed(0))
    expected = by_scipy(lambda x: (atoms @ x - y * (atoms @ x).log()).sum() / 1e4, 4, prior)
    found = fitted(prior, atoms, y, noise="poisson").coefficients["x"]
    assert_close(found.numpy(), expected, atol=1e-4, rtol=0)


@both_priors
def test_steps_are_solved_too(prior):
    problem = single(prior(bases.Identity(6)), noise(200, 6).float(), links.Quantize(0.5))
    truth = problem.sample(3, seed=0)
    assert error(tdx.demix(problem, truth.y).signal, truth.signal) < 0.05


@both_priors
@pytest.mark.parametrize("link", [links.Identity(), links.Tanh()])
def test_gradients_match_finite_differences(prior, link):
    def shares(y, atoms):
        problem = single(prior(bases.Dictionary(atoms)), None, link)
        return tdx.demix(problem, y, tol=1e-12).coefficients["x"]

    atoms = noise(7, 4)
    y = link(atoms @ torch.tensor([0.7, -0.3, 0.4, 0.2]).double()) + 0.05 * noise(7, seed=1)
    assert (shares(y, atoms) > 0).sum() == 3
    assert torch.autograd.gradcheck(
        shares, (y.requires_grad_(), atoms.requires_grad_()), eps=1e-4, atol=1e-4
    )


@both_priors
def test_the_estimated_error_follows_the_conditioning(prior):
    matrix = (noise(50, 6) + 5).float()
    problem = single(prior(bases.Identity(6)), matrix)
    truth = problem.sample(200, seed=0, snr=50)
    result = tdx.demix(problem, truth.y)
    assert 0.7 < result.error.mean() / error(result.signal, truth.signal) < 1.4


def test_shares_that_y_does_not_determine_are_not_certified():
    problem = single(priors.Simplex(bases.Identity(100)), noise(20, 100).float())
    assert tdx.demix(problem, problem.sample(8, seed=0).y).error.min() > 0.3


def test_an_exact_fit_is_certified_only_where_it_is_the_only_one():
    matrix = noise(20, 60)
    matrix[:, 1] = (matrix[:, 2] + matrix[:, 3]) / 2
    x = torch.zeros(2, 60).double()
    x[0, [5, 9]] = x[1, [2, 3]] = 0.5
    errors = tdx.demix(single(priors.Simplex(bases.Identity(60)), matrix), x @ matrix.T).error
    assert errors[0] < 1e-6
    assert errors[1] > 0.3


@both_priors
@pytest.mark.parametrize("name", sorted(set(EXACT) - {"GreedyOLS"}))
def test_every_iterative_solver_keeps_the_constraint_and_finds_the_signal(name, prior):
    problem = single(prior(bases.DCT(32)), operators.Gaussian(32, 64))
    truth = problem.sample(2, seed=0, density=0.4)
    found = SOLVERS[name](problem)(truth.y).coefficients["x"]
    assert_close(problem.priors[0].project(found), found)
    assert error(found, truth.coefficients["x"]) < 0.01


def test_a_dark_pixel_still_gets_shares():
    problem = single(priors.Simplex(bases.Dictionary(noise(20, 4).abs())), None)
    for result in (tdx.demix(problem, torch.zeros(20)), tdx.SPIN(problem)(torch.zeros(20))):
        assert result.converged
        assert result.coefficients["x"].sum() == pytest.approx(1)


def test_the_nonnegative_posterior_matches_quadrature():
    prior, noisy = priors.Sparse(bases.Identity(9), 2, True), torch.linspace(-3, 5, 9).double()
    density, slab, variance = 2 / 9, 4.0, 0.3
    x = torch.linspace(0, 14, 100_001).double()[:, None]
    weights = (-(x**2) / (2 * slab) - (noisy - x) ** 2 / (2 * variance)).exp()
    weights *= density * 2 / (2 * torch.pi * slab) ** 0.5
    mass = torch.trapezoid(weights, x, dim=0) + (1 - density) * (-(noisy**2) / (2 * variance)).exp()
    mean, square = (torch.trapezoid(weights * x**p, x, dim=0) / mass for p in (1, 2))
    belief = torch.tensor([[density, slab]]).double()
    found = prior._estimate_nonnegative(noisy[None], torch.tensor([variance]).double(), belief)
    assert_close(found.estimate[0], mean, atol=1e-6, rtol=1e-6)
    assert_close(found.slope[0], (square - mean**2).mean() / variance, atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("solver", [tdx.AMP, tdx.VAMP])
def test_knowing_the_signs_saves_measurements_but_older_networks_stay_as_they_were(solver):
    knowing, plain = (
        single(priors.Sparse(bases.Identity(400), 40, signs), operators.Gaussian(400, 85))
        for signs in (True, False)
    )
    truth = knowing.sample(16, seed=0)

    def recovered(problem):
        return int(
            (tdx.metrics.nmse(solver(problem)(truth.y).signal, truth.signal, 1) < 1e-4).sum()
        )

    assert recovered(knowing) >= recovered(plain) + 4
    old, twin = (solver(problem, learnable=True) for problem in (knowing, plain))
    for net in (old, twin):
        net.load_state_dict({k: v for k, v in net.state_dict().items() if k != "_safeguards"})
    assert_close(old.path(truth.y)[0].signal.amax(1), twin.path(truth.y)[0].signal.amax(1))


@pytest.mark.parametrize("link", [None, links.Function(lambda u: 1 * u)])
@pytest.mark.parametrize("solve", [tdx.demix, lambda problem, y: tdx.GreedyOLS(problem)(y)])
def test_a_negative_weight_is_not_merely_cut_off(solve, link):
    matrix = noise(100, 5)
    matrix[:, 2] = matrix[:, 0] + 0.5 * matrix[:, 2]
    y = matrix @ torch.tensor([2, 1, -1.5, 1, 0]).double() + 0.01 * noise(100, seed=1)
    found = solve(single(priors.Sparse(bases.Identity(5), 5, True), matrix, link), y).signal
    assert found.min() >= 0
    assert (matrix @ found - y).norm() < 1.02 * scipy.optimize.nnls(matrix, y)[1]
