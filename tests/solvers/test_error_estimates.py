"""How honest `Result.error` is."""

import warnings

import pytest
import skimage
import torch
from catalogue import error, mixture, noise
from test_real_operators import decibels, spikes

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.metrics import cosine_similarity, nmse
from torchdemix.solvers._message_passing import linear_steps


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize(("m", "snr"), [(70, None), (110, None), (300, None), (300, 30), (300, 10)])
@pytest.mark.parametrize("k", [None, 15])
def test_the_error_is_known_within_a_factor_of_two_on_random_operators(m, snr, k):
    truth = mixture(2048, 15, m, links.Tanh()).sample(20, seed=0, rms=1.0, snr=snr)
    result = tdx.demix(mixture(2048, k, m, links.Tanh()), truth.y)
    ratio = (result.error + 1e-4) / (nmse(result.signal, truth.signal, 1).sqrt() + 1e-4)
    assert ((ratio > 0.5) & (ratio < 2)).float().mean() >= 0.8


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("solve", [tdx.demix, lambda problem, y: tdx.VAMP(problem)(y)])
@pytest.mark.parametrize("k", [3, 7])
@pytest.mark.parametrize(
    "operator",
    [
        operators.SubsampledFourier(256, 120),
        operators.Gaussian(256, 120),
        operators.Matrix(noise(120, 256)),
        operators.Mask(256, 120),
    ],
)
def test_what_too_small_a_k_leaves_out_counts_as_error(operator, k, solve):
    right, wrong = (tdx.Problem({"x": priors.Sparse(bases.DCT(256), n)}, operator) for n in (10, k))
    truth = right.sample(8, seed=0, snr=40)
    result = solve(wrong, truth.y)
    ratio = result.error / nmse(result.signal, truth.signal, 1).sqrt()
    assert ((ratio > 0.5) & (ratio < 2)).all()


@pytest.mark.filterwarnings("ignore:demix")
def test_magnitudes_that_are_poorly_explained_are_not_called_good():
    operator = operators.Gaussian(128, 300)
    right, wrong = (
        tdx.Problem({"x": priors.Sparse(bases.Identity(128), k)}, operator, links.Magnitude())
        for k in (8, 7)
    )
    truth = right.sample(6, seed=0, values="signs")
    result = tdx.demix(wrong, truth.y)
    assert result.residual.min() > 0.2
    assert result.error.min() > 0.1


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize(
    ("prior", "operator", "link"),
    [
        (priors.Clustered, operators.Gaussian(256, 100), links.Magnitude()),
        (priors.Clustered, operators.Identity(256), links.Magnitude()),
        (priors.Clustered, operators.SubsampledFourier(256, 100, signs=False), links.Sign()),
        (priors.Sparse, operators.SubsampledFourier(256, 100), links.Sign()),
        (priors.Sparse, operators.SubsampledFourier(256, 100), links.Tanh()),
    ],
)
def test_a_fit_with_more_numbers_than_measurements_is_not_called_good(prior, operator, link):
    problem, x = tdx.Problem({"x": prior(bases.DCT(256))}, operator, link), noise(6, 256).float()
    result = tdx.demix(problem, problem(x))
    assert cosine_similarity(result.signal, x, 1).abs().max() < 0.9
    assert result.error.min() > 0.1


@pytest.mark.parametrize("share", [0.1, 0.25, 0.5])
def test_the_error_on_a_picture_is_known_even_where_amp_goes_on_to_fit_y_exactly(share):
    x = torch.tensor(skimage.transform.resize(skimage.data.camera(), (64, 64))).float()
    operator = operators.SubsampledFourier((64, 64), int(share * 4096))
    problem = tdx.Problem({"x": priors.Clustered(bases.Wavelet((64, 64)))}, operator)
    result = tdx.demix(problem, problem(x))
    assert 0.5 < result.error / error(result.signal, x) < 2


def test_demix_warns_when_it_fails():
    problem = mixture(1024, 40, 60)
    with pytest.warns(RuntimeWarning, match="of 3 samples were probably not recovered"):
        tdx.demix(problem, problem.sample(3, seed=0).y)


@pytest.mark.filterwarnings("ignore:demix")
def test_a_smeared_answer_is_not_called_good(monkeypatch):
    monkeypatch.setattr(linear_steps.matrix, "MAX_ENTRIES", 0)
    blur = operators.Convolution(400, torch.exp(-(torch.arange(-20.0, 21) ** 2) / 50))
    truth = spikes(blur, 60, 400).sample(2, seed=0, snr=50)
    result = tdx.demix(spikes(blur, None, 400), truth.y, iterations=100)
    assert decibels(result, truth).min() > -10
    assert result.error.min() > 0.1


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("snr", [None, 30])
@pytest.mark.parametrize("n", [200, 10_000])
def test_spikes_in_a_masks_gaps_count_as_error(n, snr):
    problem = spikes(operators.Mask(n, n // 2), 20, n)
    truth = problem.sample(4, seed=0, snr=snr)
    result = tdx.demix(problem, truth.y)
    assert decibels(result, truth).min() > -10
    assert result.error.min() > 0.3


def test_coefficients_behind_weak_columns_count_as_error():
    matrix = noise(100, 250) * torch.logspace(-1.5, 1, 250)
    problem = spikes(matrix, None, 250)
    truth = spikes(matrix, 12, 250).sample(8, seed=0, snr=30, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore"):
        result = tdx.demix(problem, truth.y)
    assert (20 * result.error.log10() - decibels(result, truth)).median().abs() < 4


@pytest.mark.parametrize("solver", [tdx.AMP, tdx.VAMP])
def test_an_answer_of_zero_to_measurements_that_are_not_is_wholly_wrong(solver):
    class Nothing(priors.Prior):
        def denoise(self, noisy, sigma):
            return 0 * noisy

    problem = tdx.Problem({"x": Nothing(bases.Identity(64))}, operators.Gaussian(64, 32))
    result = solver(problem)(torch.stack([torch.ones(32), torch.zeros(32)]))
    assert result.error.tolist() == pytest.approx([1, 0], abs=1e-3)


@pytest.mark.parametrize("snr", [None, 40])
def test_no_spike_is_in_a_gap_once_all_k_have_been_found(snr):
    x, seen = torch.zeros(400), torch.arange(400) % 4 > 0
    x[[9, 50, 171, 333]] = torch.tensor([1.0, -2, 1.5, 1])

    def claimed(k):
        problem = tdx.Problem({"x": priors.Sparse(bases.Identity(400), k)})
        with warnings.catch_warnings(action="ignore"):
            return tdx.demix(problem, problem.measure(x, snr=snr, seed=0), mask=seen).error

    assert claimed(4) < 0.01
    assert claimed(5) > 0.3
    assert claimed(None) > 0.3


@pytest.mark.parametrize("snr", [None, 40])
def test_a_sensor_that_is_saturated_throughout_certifies_nothing(snr):
    matrix, x = (noise(300, 2000) > 0).float() / 40, 1 + (torch.arange(2000) > 700).float()
    problem = tdx.Problem({"x": priors.TotalVariation(2000)}, matrix, links.Clip(-1.5, 1.5))
    with pytest.warns(RuntimeWarning, match="probably not recovered"):
        tdx.demix(problem, problem.measure(x, snr=snr, seed=0), iterations=30)


def test_under_a_nonlinear_operator_the_residual_tells_the_error():
    operator = operators.LipschitzPerturbation(100, 60, 0, 0.1)
    problem = tdx.Problem({"x": priors.Sparse(bases.Identity(100), 3)}, operator)
    truth = problem.sample(20, seed=0, snr=30)
    result = tdx.demix(problem, truth.y)
    assert 0.5 < (result.error / nmse(result.signal, truth.signal, 1).sqrt()).median() < 2


@pytest.mark.parametrize("link", [links.Sign(), links.Quantize(0.02)])
def test_an_exact_fit_of_steps_is_not_taken_for_an_exact_answer(link):
    shares = noise(4, 300).float().mul(4).softmax(1)
    prior = priors.Simplex(bases.Identity(300))
    problem = tdx.Problem({"x": prior}, operators.Gaussian(300, 3000), link)
    result = tdx.demix(problem, problem(shares))
    true = (2 - 2 * torch.cosine_similarity(result.signal, shares)).sqrt()
    assert ((result.error > true / 3) & (result.error < 3 * true)).all()


def test_an_atom_that_its_basis_drops_is_not_in_a_gap():
    x = (torch.arange(480.0) * torch.pi / 12).sin() ** 3
    problem = tdx.Problem({"x": priors.Periodic(480, 24)}, operators.Mask(480, 400))
    result = tdx.demix(problem, problem.measure(x, snr=40, seed=0))
    assert 0.3 < result.error / error(result.signal, x) < 3


@pytest.mark.filterwarnings("error")
def test_a_users_sign_is_not_taken_for_a_saturated_sensor():
    prior, link = priors.Sparse(bases.DCT(128), 3), links.Function(lambda u: (u > 0).to(u))
    problem = tdx.Problem({"x": prior}, operators.Gaussian(128, 600), link)
    truth = problem.sample(4, seed=0, rms=1.0)
    assert cosine_similarity(tdx.demix(problem, truth.y).signal, truth.signal) > 0.99
