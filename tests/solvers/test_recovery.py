"""What `demix` and `AMP` recover, at sizes that run quickly."""

from functools import partial

import pytest
import torch
from catalogue import INVERTIBLE, bump, error, mixture, noise

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.metrics import cosine_similarity, nmse, phase_distance


def cosines(result, truth):
    return cosine_similarity(result.signal, truth.signal, 1)


@pytest.mark.parametrize("solver", [tdx.DHT, tdx.DST, tdx.AMP, tdx.NonlinearIHT])
@pytest.mark.parametrize("link", INVERTIBLE)
def test_every_invertible_link(solver, link):
    problem = mixture(256, 4, 128, INVERTIBLE[link]())
    truth = problem.sample(4, seed=0, rms=0.8)
    with torch.no_grad():
        assert error(solver(problem)(truth.y).signal, truth.signal) < 5e-3


def test_amp_needs_fewer_measurements_than_dht():
    problem = mixture(4096, 20, 200, links.LinearPlusSine())
    truth = problem.sample(10, seed=0, rms=1.5)
    amp, dht = (int((cosines(s(problem)(truth.y), truth) > 0.99).sum()) for s in (tdx.AMP, tdx.DHT))
    assert amp >= 9
    assert dht < amp


def test_dst_does_not_stop_while_its_threshold_still_falls():
    problem = tdx.Problem({"x": priors.Sparse(bases.Identity(80), 1)}, operators.Gaussian(80, 20))
    truth = problem.sample(20, seed=0)
    result = tdx.QuasiLinearIST(problem, decay=0.95)(truth.y)
    assert nmse(result.signal, truth.signal, 1).median() < 1e-5


def test_demix_tries_again_when_the_coefficients_are_of_one_size():
    problem = mixture(8192, 12, 195)
    truth = problem.sample(12, seed=0, values="signs")
    first, retried = (
        cosines(r, truth) > 0.99 for r in (tdx.AMP(problem)(truth.y), tdx.demix(problem, truth.y))
    )
    assert (retried | ~first).all()
    assert retried.sum() >= first.sum() + 2


def test_amp_estimates_k():
    truth = mixture(2048, 10, 200).sample(5, seed=0)
    assert error(tdx.demix(mixture(2048, None, 200), truth.y).signal, truth.signal) < 1e-3


@pytest.mark.parametrize(
    ("link", "snr", "least"),
    [
        (links.Sign(), None, 0.98),
        (links.Sign(), 8, 0.96),
        (links.Clip(-0.5, 1), None, 0.9999),
        (links.Clip(-0.5, 1), 20, 0.995),
        (links.Quantize(1.0), None, 0.998),
        (links.Quantize(1.0), 15, 0.99),
        (links.Tanh(), 20, 0.995),
    ],
    ids=str,
)
def test_amp_uses_the_likelihood(link, snr, least):
    problem = mixture(2048, 10, 700, link)
    truth = problem.sample(5, seed=0, rms=1.5, snr=snr)
    result = tdx.demix(problem, truth.y)
    assert result.converged.all()
    assert cosines(result, truth).mean() > least
    assert all((c != 0).sum(1).max() <= 10 for c in result.coefficients.values())


def test_amp_survives_bits_flipped_by_noise_before_the_sign():
    problem = mixture(2048, 10, 1200, links.Sign())
    truth = problem.sample(5, seed=0, rms=1.0)
    y = (problem.operator(truth.signal) + 0.4 * noise(5, 1200).float()).sign()
    assert cosines(tdx.demix(problem, y), truth).mean() > 0.96


@pytest.mark.parametrize("fn", [torch.exp, lambda u: u**3 + u, lambda u: 5 + u.tanh()])
def test_an_unknown_link_is_fitted(fn):
    truth = mixture(2048, 10, 500, links.Function(fn)).sample(3, seed=0, rms=1.0)
    problem = mixture(2048, 10, 500, links.Unknown())
    result = tdx.demix(problem, truth.y)
    assert cosines(result, truth).min() > 0.999
    assert error(result.link(problem.operator(result.signal)), truth.y) < 0.1
    assert (result.link.outputs.diff() >= 0).all()


def test_clustered_amp_beats_dht_on_a_photograph():
    from skimage import data

    image, shape = torch.as_tensor(data.camera()[::4, ::4] / 255).float(), (128, 128)
    sensor = operators.SubsampledFourier(shape, 3000), links.Tanh()
    scores = []
    for prior, solver in (
        (priors.Clustered, tdx.AMP),
        (lambda basis: priors.Sparse(basis, 200), tdx.DHT),
    ):
        problem = tdx.Problem(
            {"a": prior(bases.Identity(shape)), "b": prior(bases.DCT(shape))}, *sensor
        )
        scores.append(tdx.metrics.psnr(solver(problem)(problem(image)).signal, image))
    assert scores[0] > scores[1] + 2


def test_demix_falls_back_where_amp_fails():
    operator = operators.Matrix((noise(60, 128) + 0.5).float())
    operator.mixing = True  # a false promise: the entries' mean breaks message passing
    problem = mixture(128, 1, operator=operator)
    truth = problem.sample(2, 2, seed=0)
    truth.y[0, 0] = 0
    with pytest.warns(RuntimeWarning, match="diverged"):
        assert not tdx.AMP(problem, step=1)(truth.y).converged.all()
    result = tdx.demix(problem, truth.y, step=1, history=True)
    assert result.converged.all()
    assert nmse(result.signal, truth.signal, 1).flatten()[1:].median() < 1e-6


def test_shift_search_with_few_measurements():
    wide = torch.nn.functional.pad(bump(), (0, 24, 0, 28))
    problem = tdx.Problem(
        {
            "a": priors.Translates(wide),
            "b": priors.Translates(wide - wide.roll(2, 1), free_amplitude=True),
        },
        operators.Gaussian((32, 32), 60),
    )
    truth = problem.sample(10, seed=0)
    assert (nmse(tdx.demix(problem, truth.y).signal, truth.signal, 2) < 1e-6).sum() >= 9


@pytest.mark.parametrize(
    "operator", [None, operators.SubsampledFourier((40, 40), 900)], ids=["all", "Fourier"]
)
def test_low_rank_plus_sparse(operator):
    problem = tdx.Problem(
        {"l": priors.LowRank((40, 40), rank=2), "s": priors.Sparse(bases.Identity((40, 40)), 40)},
        operator,
    )
    truth = problem.sample(seed=0).components
    truth["l"] /= truth["l"].std()  # hard: outliers no larger than the other entries
    assert (
        error(tdx.demix(problem, problem(sum(truth.values()))).components["l"], truth["l"]) < 1e-3
    )


@pytest.mark.parametrize("link", [links.Magnitude(), links.Intensity()], ids=str)
@pytest.mark.parametrize(
    ("dtype", "k"), [(torch.float32, 3), (torch.complex64, 3), (torch.float32, None)], ids=str
)
def test_phase_retrieval_of_a_mixture(link, dtype, k):
    operator = operators.Matrix(noise(140, 200, dtype=dtype) / 200**0.5)
    truth = mixture(200, 3, link=link, operator=operator).sample(4, seed=0)
    result = tdx.demix(mixture(200, k, link=link, operator=operator), truth.y)
    assert phase_distance(result.signal, truth.signal, 1).max() < 1e-2
    assert result.error.max() < 1e-2


@pytest.mark.parametrize(
    ("basis", "operator"),
    [
        (bases.Identity(128), operators.SubsampledFourier(128, 80)),
        (bases.Identity(128), operators.SubsampledHadamard(128, 80)),
        (bases.DCT(128), operators.FourierMask(torch.ones(128, dtype=torch.bool))),
    ],
    ids=["shifts", "dyadic shifts", "signs of cosines"],
)
def test_magnitudes_that_fit_another_signal_too_are_not_trusted(basis, operator):
    problem = tdx.Problem({"x": priors.Sparse(basis, 4)}, operator, links.Magnitude())
    truth = problem.sample(12, seed=0)
    with pytest.warns(RuntimeWarning, match="probably not recovered"):
        result = tdx.demix(problem, truth.y)
    wrong = phase_distance(result.signal, truth.signal.to(result.signal), 1) > 0.3
    assert wrong.any()
    assert (result.error[wrong] > 0.3).all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", ["rank_one", "projector", "gaussian"])
def test_greedy_phase_retrieval(kind, is_complex):
    problem = tdx.Problem(
        {"x": priors.Sparse(bases.Identity(20), 2)},
        operators.Quadratic(20, 24, kind=kind, complex_in=is_complex),
    )
    x = torch.zeros(20, dtype=torch.complex64 if is_complex else torch.float32)
    x[3], x[11] = 50, 20j if is_complex else -20
    assert phase_distance(tdx.GreedyOLS(problem, screen=5)(problem(x)).signal, x) < 1e-4


def test_greedy_with_p_1_ignores_outliers():
    problem = mixture(32, 1, 28)
    truth = problem.sample(seed=0, values="signs")
    truth.y[:2] += 3
    assert error(tdx.GreedyOLS(problem, p=1)(truth.y).signal, truth.signal) < 0.02
    assert error(tdx.GreedyOLS(problem)(truth.y).signal, truth.signal) > 0.2


@pytest.mark.parametrize(
    "basis", [bases.Gabor(256, 32), bases.LocalDCT(256, 16)], ids=["Gabor", "LocalDCT"]
)
@pytest.mark.parametrize("solver", [lambda p: partial(tdx.demix, p), tdx.DST], ids=["demix", "DST"])
def test_redundant_bases_beside_real_ones(basis, solver):
    problem = tdx.Problem(
        {"a": priors.Sparse(basis, 2), "b": priors.Sparse(bases.Identity(256), 2)},
        operators.SubsampledFourier(256, 160),
    )
    truth = problem.sample(3, seed=0, values="signs")
    result = solver(problem)(truth.y)
    assert result.signal.dtype == torch.float32
    assert cosines(result, truth).median() > 0.98
