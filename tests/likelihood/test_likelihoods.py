"""Any link and any noise."""

import math

import numpy as np
import pytest
import torch
from catalogue import EXACT, NOISES, SOLVERS, error, mixture, noise
from hypothesis import given
from hypothesis import strategies as st
from plan_examples import ricker, single, spikes
from scipy import integrate, optimize, stats
from torch.nn.functional import normalize
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, noises, operators, priors
from torchdemix._learning.dictionary import ByMessagePassing
from torchdemix._likelihood.channel import Rows
from torchdemix._likelihood.likelihood import Likelihood
from torchdemix._likelihood.quadrature import Quadrature
from torchdemix._reproductions import barbier

pytestmark = pytest.mark.filterwarnings("ignore:demix")


class Laplace(noises.Noise):
    def log_prob(self, y, mean, scale):
        return -(y - mean).abs() / scale - (2 * scale).log()


class Speckle(noises.Noise):
    """Gamma noise that multiplies the mean."""

    def log_prob(self, y, mean, scale):
        shape = scale**-2
        return shape * ((shape * y / mean).log() - y / mean) - y.log() - shape.lgamma()


def with_outliers(y, share=0.05):
    wild = noise(*y.shape, seed=5).argsort() < share * y.shape[-1]
    return y + (5 * y.std() * noise(*y.shape, seed=6).sign() * wild).to(y), ~wild


def under(noise, problem):
    return tdx.Problem(problem.components, problem.operator, problem.link, noise)


@given(st.floats(-1e3, 1e3), st.floats(0.1, 10))
def test_a_modulo_is_in_range_and_a_whole_number_of_periods_away(u, period):
    y = float(links.Modulo(period)(torch.tensor(u, dtype=torch.float64)))
    assert -period / 2 <= y < period / 2
    assert (u - y) / period == pytest.approx(round((u - y) / period), abs=1e-9)


def test_the_quadrature_gives_scipys_posterior_mean():
    problem = tdx.Problem(
        {"x": priors.Sparse(bases.Identity(3))}, None, links.Function(torch.sin), 0.3
    )
    y, mean, likelihood = noise(1, 3).sin(), noise(1, 3, seed=1), Likelihood(problem)
    rows, channel = Rows.of(tdx.Data(y), likelihood, y), Quadrature(likelihood)
    score, information, _ = channel.read(mean, y.new_ones(1, 1), rows, channel.start(rows)[1])

    def moment(power, y, mean):
        def density(u):
            return u**power * stats.norm.pdf(u, mean) * stats.norm.pdf(y, math.sin(u), 0.3)

        return integrate.quad(density, -9, 9)[0]

    expected = [moment(1, *pair) / moment(0, *pair) for pair in np.stack([y[0], mean[0]], 1)]
    assert (mean + score * information)[0].tolist() == pytest.approx(expected, abs=0.05)


class WideModulo(links.Link):
    direction = 0  # it turns back only beyond the inputs that are surveyed

    def forward(self, u):
        return torch.remainder(u + 150, 300)


FOLDING = {
    "magnitude": links.Magnitude,
    "modulo": lambda: links.Modulo(3.0),
    "a cosine": lambda: links.Function(torch.cos),
    "a cubic": lambda: links.Function(lambda u: u**3 - 2 * u),
    "a wide modulo": WideModulo,
}


@pytest.mark.parametrize("name", FOLDING)
def test_many_entries_are_found_under_any_link_with_nothing_told(name):
    problem = spikes(operators.Gaussian(300, 400), None, FOLDING[name]())
    truth = problem.sample(3, seed=0, density=0.2, rms=100.0 if "wide" in name else 1.0)
    result = tdx.demix(problem, truth.y)
    assert tdx.metrics.phase_distance(result.signal, truth.signal, 1).median() < 2e-3
    assert "message passing" in result.method or "AMP" in result.method


@pytest.mark.parametrize(
    ("function", "inverse"),
    [(torch.log, torch.exp), (torch.sqrt, torch.square), (torch.atanh, torch.tanh)],
)
def test_a_limited_domain_ends_at_scipys_least_squares(function, inverse):
    atoms, link = noise(60, 3).exp().clamp(max=9) / 30, links.Function(function)
    y = function(atoms @ atoms.new_tensor([0.5, 1.0, 0.2])) + 0.01 * noise(60, seed=1)
    assert_close(link.inverse(y), inverse(y))
    best = optimize.least_squares(lambda x: function(atoms @ torch.tensor(x)) - y, np.ones(3)).x
    problem = single(priors.NonNegative(bases.Identity(3)), atoms, link)
    for result in tdx.demix(problem, y), tdx.SPIN(problem, tol=1e-8)(y):
        assert result.signal.tolist() == pytest.approx(best, abs=1e-3)
        assert float(result.residual) == pytest.approx(error(problem(result.signal), y))


@pytest.mark.parametrize(
    ("law", "peer"),
    [
        (noises.Gaussian(2.0), stats.norm(5, 2)),
        (noises.StudentT(3, 2.0), stats.t(3, 5, 2)),
        (Laplace(2.0), stats.laplace(5, 2)),
        (Speckle(0.5), stats.gamma(4, scale=5 / 4)),
    ],
)
def test_densities_and_draws_are_scipys(law, peer):
    problem = tdx.Problem({"x": priors.NonNegative(bases.Identity(4000))}, noise=law)
    y = problem.measure(mean := torch.full((4000,), 5.0, dtype=torch.float64), seed=0)
    assert stats.kstest(y, peer.cdf).pvalue > 0.01
    assert_close(law.log_prob(y, mean, law.scale.double()), torch.tensor(peer.logpdf(y)))


@pytest.mark.parametrize("law", [noises.StudentT(3), noises.StudentT(3, 0.3), Speckle()])
def test_a_regression_ends_at_scipys_maximum_likelihood(law):
    atoms = noise(200, 3).exp()
    y = atoms.sum(1) * (0.2 * noise(200, seed=1)).exp()

    def cost(p):
        x, scale = torch.tensor(p[:3]), torch.tensor(p[3]).exp() if law.scale is None else law.scale
        return -float(law.log_prob(y, atoms @ x, scale.double()).sum())

    best = optimize.minimize(cost, [1, 1, 1, -1.0], method="Nelder-Mead").x[:3]
    found = tdx.demix(
        tdx.Problem({"x": priors.NonNegative(bases.Identity(3))}, atoms, noise=law), y
    )
    assert found.signal.tolist() == pytest.approx(best, abs=0.01)


SYSTEMS = {
    "i.i.d.": lambda: spikes(operators.Gaussian(200, 120), 6, links.Tanh()),
    "complex": lambda: spikes(noise(80, 100, dtype=torch.complex64), 4),
    "coherent": lambda: spikes(ricker(150), 4),
    "low rank": lambda: single(priors.LowRank((12, 12), 1), operators.Gaussian((12, 12), 200)),
    "nonlinear": lambda: spikes(operators.LipschitzPerturbation(60, 80, 0, 0.1), 3),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_students_t_is_nearly_as_good_as_knowing_the_outliers(name):
    truth = (plain := SYSTEMS[name]()).sample(3, seed=0, snr=40, values="signs", rms=0.5)
    y, sound = with_outliers(truth.y)
    result = tdx.demix(under(noises.StudentT(), plain), y)
    told = error(tdx.demix(plain, y, mask=sound).signal, truth.signal)
    assert error(result.signal, truth.signal) < 1.6 * told
    assert_close(result.residual, tdx.Data(y).misfit(plain(result.signal)))
    assert not (result.error > 0.05).any()


@pytest.mark.parametrize("name", [name for name in EXACT if name != "ADMM"])
def test_each_solver_takes_a_users_noise(name):
    plain = spikes(operators.Gaussian(64, 100), 3)
    truth = plain.sample(seed=0, snr=40, values="signs")
    y = with_outliers(truth.y)[0]
    found, naive = (
        SOLVERS[name](p, tol=1e-4, iterations=60)(y).signal
        for p in (under(Laplace(), plain), plain)
    )
    assert error(found, truth.signal) < error(naive, truth.signal) / 4


def test_learning_resists_outliers(monkeypatch):
    monkeypatch.setattr(ByMessagePassing, "rounds", 100)
    atoms = normalize(noise(24, 12), dim=0).float()
    y = (noise(600, 12, seed=1) * (noise(600, 12, seed=2) > 1)).float() @ atoms.T
    learnt = bases.Dictionary(noise(24, 12, seed=3).float(), learnable=True)
    problem = tdx.Problem({"x": priors.Sparse(learnt)}, noise=noises.StudentT())
    with torch.no_grad():
        tdx.learn(problem, with_outliers(y + 0.01 * noise(600, 24).float(), 0.03)[0])
    assert (atoms.T @ learnt.atoms).abs().amax(1).median() > 0.995


def test_a_cameras_gain_and_read_noise_weigh_the_measurements():
    atoms, x = 400 * noise(200, 5).sigmoid() ** 6, 0.2 + noise(50, 5, seed=1).sigmoid()
    problem = tdx.Problem(
        {"x": priors.NonNegative(bases.Identity(5))}, atoms, noise=noises.Poisson(4, 3)
    )
    y, weights = problem.measure(x, seed=0), (4 * x @ atoms.T + 9).rsqrt()
    assert float(((y - x @ atoms.T) * weights).std()) == pytest.approx(1, abs=0.03)
    best = torch.linalg.lstsq(weights[..., None] * atoms, (weights * y)[..., None]).solution[..., 0]
    assert error(tdx.demix(problem, y).signal, x) < 1.05 * error(best, x)


@pytest.mark.parametrize("shape", [(3, 1), (3, 40)])
@pytest.mark.parametrize(
    "solve", [tdx.demix, lambda p, y: tdx.VAMP(p)(y), lambda p, y: tdx.DST(p, iterations=20)(y)]
)
def test_a_noise_level_for_each_sample_gives_the_answers_of_each_alone(shape, solve):
    levels, plain = 0.01 * noise(*shape).exp(), mixture(link=links.Tanh())
    y = under(levels, plain).sample(3, seed=0, dtype=torch.float64).y
    alone = [solve(under(level, plain), row).signal for level, row in zip(levels, y, strict=True)]
    assert_close(solve(under(levels, plain), y).signal, torch.stack(alone), atol=1e-6, rtol=0)
    with pytest.raises(ValueError, match="noise has shape"):
        solve(under(levels, plain), y[:2])


@pytest.mark.parametrize("law", [*NOISES.values(), Laplace])
def test_a_noise_is_saved(law, tmp_path):
    solver, y = (
        tdx.DST(under(law(), mixture()), iterations=3, learnable=True),
        noise(2, 40).float().abs(),
    )
    tdx.save(solver, tmp_path / "solver.pt")
    assert_close(tdx.load(tmp_path / "solver.pt")(y).signal, solver(y).signal)
    solver(y).signal.square().sum().backward()
    assert solver.steps.table.grad.abs().min() > 0


def test_defaults_that_are_spelt_out_change_nothing():
    problem = single(priors.Sparse(bases.DCT(256), 6), operators.Gaussian(256, 128))
    x = problem.sample(4, seed=0).signal
    defaults = {"tol": 1e-5, "step": None, "iterations": None, "callback": None, "tied": False}
    for y in problem(x), problem(x + 3000):
        assert torch.equal(tdx.demix(problem, y).signal, tdx.demix(problem, y, **defaults).signal)


def test_a_noisy_sample_does_not_depend_on_its_batch():
    problem = mixture(2048, 8, 400, links.LinearPlusSine())
    y = problem.sample(12, seed=0, rms=1.5, snr=25, dtype=torch.float64).y
    alone = torch.stack([tdx.demix(problem, row).signal for row in y])
    assert_close(tdx.demix(problem, y).signal, alone, atol=1e-8, rtol=0)


class Largest(priors.Prior):
    def __init__(self, basis, k, bound=math.inf):
        super().__init__(basis)
        self.count, self.bound = k, bound

    def project(self, c):
        return (c * (c.abs() >= c.abs().topk(self.count).values[..., -1:])).clamp(max=self.bound)


def test_a_users_prior_is_not_replaced_by_a_similar_one():
    y = spikes(ricker(), 10).sample(3, seed=0, snr=40).y
    result = tdx.demix(single(Largest(bases.Identity(300), 10, 0.1), ricker()), y, iterations=5)
    assert result.signal.max() <= 0.1


@pytest.mark.parametrize(
    ("link", "expected"),
    [("identity", (0.208, 0.356)), ("ReLU", (0.335, 0.591)), ("magnitude", (0.526, 0.588))],
)
def test_state_evolution_gives_the_published_thresholds(link, expected):
    """Those of Baker, Aubin, Krzakala and Zdeborová, "Tree-AMP"."""
    found = [barbier.state_evolution_threshold(link, density) for density in (0.1, 0.2)]
    assert found == pytest.approx(expected, abs=0.01)
