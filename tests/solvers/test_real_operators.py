"""`demix` and `VAMP` where the operator does not look random."""

import itertools
import math
import warnings

import numpy as np
import pytest
import pywt
import scipy.linalg
import scipy.sparse
import skimage
import torch
from catalogue import LINEAR, dense, error, mixture, noise
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.metrics import cosine_similarity, nmse, psnr
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._message_passing import linear_steps
from torchdemix.solvers._sparse.supports import Supports

M, N = 60, 120


def conditioned(ratio):
    left, _, right = torch.linalg.svd(noise(M, N), full_matrices=False)
    return left * torch.logspace(0, -math.log10(ratio), M, dtype=torch.float64) @ right


def ricker():
    phase = (0.25 * torch.arange(N, dtype=torch.float64)) ** 2
    return torch.tensor(scipy.linalg.toeplitz((1 - 2 * phase) * (-phase).exp()))


MATRICES = {
    "positive": lambda: (noise(M, N) > 0).double(),
    "conditioned": lambda: conditioned(1e3),
    "unequal columns": lambda: noise(M, N) * torch.logspace(-1, 1, N),
    "steps": lambda: torch.ones(N, N, dtype=torch.float64).tril(),
    "ricker": ricker,
    "tall": lambda: noise(3 * N, N) + noise(3 * N, 1, seed=1),
    "complex": lambda: noise(M, N, dtype=torch.complex128) + 1,
}


def spikes(operator, k=None, n=N, **more):
    return tdx.Problem({"x": priors.Sparse(bases.Identity(n), k)}, operator, **more)


def decibels(result, truth):
    return nmse(result.signal, truth.signal, 1, db=True)


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("k", [None, 4])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_hard_matrices_are_solved_exactly(name, k, dtype):
    truth = spikes(MATRICES[name](), 4).sample(5, seed=0, dtype=dtype)
    result = tdx.demix(spikes(MATRICES[name](), k), truth.y)
    assert decibels(result, truth).max() < -60
    assert result.error.max() < 1e-2


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("name", MATRICES)
def test_noisy_answers_are_near_the_oracles_or_say_that_they_are_not(name):
    matrix = MATRICES[name]()
    truth = spikes(matrix, 4).sample(9, seed=1, snr=30, dtype=torch.float64)
    result, oracle = tdx.demix(spikes(matrix), truth.y), torch.zeros_like(truth.signal)
    for found, x, y in zip(oracle, truth.signal, truth.y, strict=True):
        found[x != 0] = torch.linalg.lstsq(matrix[:, x != 0], y).solution
    assert decibels(result, truth).median() < nmse(oracle, truth.signal, 1, db=True).median() + 8
    assert (result.error[decibels(result, truth) > -10] > 0.1).all()


def test_the_search_scores_every_move_as_brute_force_does():
    matrix, y, ridge = noise(12, 7), noise(12, seed=1), 0.3
    y = y / y.norm()

    def evidence(atoms):
        columns = matrix[:, sorted(atoms)]
        covariance = torch.eye(12) + columns @ columns.T / ridge
        fit = -6 * (y @ torch.linalg.solve(covariance, y)).log() - covariance.logdet() / 2
        return float(fit) - math.log(math.comb(7, len(atoms)))

    nowhere, count = torch.zeros(7, dtype=torch.bool), torch.tensor([12.0]).double()
    search = Supports(matrix[None], y[None], count, nowhere.long(), [7], nowhere, 0.0)
    support = torch.isin(torch.arange(7), torch.tensor([1, 4]))
    moves = search._score(support[None], torch.tensor([ridge], dtype=torch.float64), 2)
    for (row, old), new in itertools.product(
        enumerate([*moves.atoms[0].tolist(), None]), [0, 2, 6, 7]
    ):
        atoms = ({1, 4} - {old} | {new}) - {7}
        assert float(moves.gains[0, row, new]) == pytest.approx(evidence(atoms) - evidence({1, 4}))


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("SubsampledFourier", "Orthonormal"),
        ("Convolution", "Diagonal"),
        ("Blocks", "Diagonal"),
        ("Matrix", "Decomposed"),
        ("Matrix complex", "Decomposed"),
        ("Convolution zero", "LinearStep"),
    ],
)
@pytest.mark.parametrize("masked", [False, True])
def test_each_linear_step_solves_its_system(name, kind, masked, monkeypatch):
    if kind == "LinearStep":
        monkeypatch.setattr(linear_steps.matrix, "MAX_ENTRIES", 0)
    monkeypatch.setattr(linear_steps, "TOLERANCE", 1e-10)
    operator = LINEAR[name]((7, 5))
    model = Model(tdx.Problem({"x": priors.Clustered(bases.DCT((7, 5)))}, operator))
    e = operator(noise(1, 7, 5)) + noise(1, *operator.out_shape)
    data = tdx.Data(e, noise(*e.shape, seed=2) < 1 if masked else None)
    step = linear_steps.linear_step(model, data, e, depth=200, early=True, learnt=False)
    assert masked or type(step).__name__ == kind
    numbers = torch.tensor([[2.0], [0.3]], dtype=torch.float64)
    found = step.solve(
        linear_steps.System(data.observed(e), [numbers[0]], numbers[1], data, torch.arange(1))
    )
    seen = data.observed(torch.ones_like(e)).flatten() != 0
    rows = dense(operator @ bases.DCT((7, 5)))[seen]
    inverse = torch.linalg.inv(2 * rows @ rows.mH + 0.3 * torch.eye(len(rows)))
    assert_close(
        found.correlations[0].flatten(), rows.mH @ inverse @ e.flatten()[seen], atol=1e-5, rtol=1e-5
    )
    trace = (rows.mH @ inverse @ rows).trace().real * (1 + e.is_complex())
    assert float(found.traces[0]) == pytest.approx(
        float(trace), rel=0.3 if kind == "LinearStep" else 1e-5
    )


def test_the_svd_is_computed_once_and_follows_the_matrix(monkeypatch):
    calls, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    problem = spikes(noise(M, N) + 1, 4)
    for scale in (None, None, 3):
        if scale:
            problem.operator.matrix[:, ::2] *= scale
        truth = problem.sample(2, seed=0)
        assert error(tdx.VAMP(problem)(truth.y).signal, truth.signal) < 1e-3
    assert len(calls) == 2


@pytest.mark.parametrize("iterative", [False, True])
@pytest.mark.parametrize(
    ("link", "least"),
    [
        (links.Tanh(), 0.999),
        (links.Clip(-1, 1), 0.999),
        (links.Quantize(0.5), 0.99),
        (links.Sign(), 0.9),
        (links.Unknown(), 0.98),
    ],
    ids=str,
)
def test_vamp_takes_every_monotone_link_on_an_ill_conditioned_matrix(
    link, least, iterative, monkeypatch
):
    if iterative:
        monkeypatch.setattr(linear_steps.matrix, "MAX_ENTRIES", 0)
    left, _, right = torch.linalg.svd(noise(200, 256), full_matrices=False)
    operator = operators.Matrix((left * torch.logspace(0, -1, 200) @ right).float())
    sensor = links.Tanh() if isinstance(link, links.Unknown) else link
    truth = mixture(256, 3, link=sensor, operator=operator).sample(3, seed=0, rms=1.0)
    found = tdx.VAMP(mixture(256, 3, link=link, operator=operator))(truth.y).signal
    assert cosine_similarity(found, truth.signal, 1).median() > least


@pytest.mark.filterwarnings("ignore:demix")
def test_the_prior_is_heard_where_any_start_fits_the_magnitudes():
    x = 1 + (torch.arange(256) > 90) - 0.5 * (torch.arange(256) > 200)
    steps = {"x": priors.TotalVariation(256)}
    problem = tdx.Problem(steps, operators.SubsampledFourier(256, 128), links.Magnitude())
    assert tdx.metrics.phase_distance(tdx.demix(problem, problem(x)).signal, x) < 1e-2


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize(
    "operator", [operators.Mask((16, 16), 200), operators.Gaussian((16, 16), 200)]
)
@pytest.mark.parametrize(
    ("prior", "size"),
    [
        (lambda k: priors.Sparse(bases.DCT((16, 16)), k), lambda c: c.count_nonzero((1, 2))),
        (
            lambda k: priors.GroupSparse(bases.DCT((16, 16)), 16, k),
            lambda c: c.any(2).count_nonzero(1),
        ),
        (lambda k: priors.LowRank((16, 16), k), lambda c: torch.linalg.matrix_rank(c, rtol=1e-4)),
    ],
)
def test_whichever_solver_answers_keeps_to_the_priors_limit(operator, prior, size):
    truth = tdx.Problem({"x": prior(3)}, operator).sample(4, seed=0, snr=20)
    result = tdx.demix(tdx.Problem({"x": prior(2)}, operator), truth.y)
    assert (size(result.coefficients["x"]) == 2).all()
    assert (result.error[nmse(result.signal, truth.signal, 2) > 0.1] > 0.1).all()


def test_an_answer_that_spends_its_k_on_the_wrong_atoms_gets_a_second_opinion():
    parts = {b.__name__: priors.Sparse(b(1024), 20) for b in (bases.Haar, bases.DCT)}
    problem = tdx.Problem(parts, operators.SubsampledHadamard(1024, 500))
    truth = problem.sample(128, seed=3, rms=1.0, values="signs")
    assert nmse(tdx.AMP(problem)(truth.y).signal, truth.signal, 1).max() > 1e-3
    assert nmse(tdx.demix(problem, truth.y).signal, truth.signal, 1).max() < 1e-8


def test_demix_separates_coherent_bases_as_often_as_dht():
    parts = {"a": priors.Sparse(bases.Wavelet(256), 4), "b": priors.Sparse(bases.DCT(256), 4)}
    problem = tdx.Problem(parts, operators.SubsampledFourier(256, 160), links.Tanh())
    truth = problem.sample(20, seed=3, rms=1.0)
    ours, dht = (
        (decibels(r, truth) < -50).sum()
        for r in (tdx.demix(problem, truth.y), tdx.DHT(problem)(truth.y))
    )
    assert ours >= dht


def test_dst_lets_coherent_atoms_in():
    problem = spikes(MATRICES["steps"]())
    truth = spikes(MATRICES["steps"](), 4).sample(3, seed=0)
    assert decibels(tdx.DST(problem)(truth.y), truth).median() < -20


@pytest.mark.parametrize(
    "solver", [tdx.DHT, tdx.DST, tdx.AMP, tdx.VAMP, tdx.NonlinearIHT, tdx.GreedyOLS, None]
)
def test_known_unequal_noise_is_used(solver):
    deviation = torch.where(torch.arange(100) % 2 == 0, 0.003, 0.3)
    sensor = operators.Gaussian(N, 100)
    told, untold = spikes(sensor, 3, noise=deviation), spikes(sensor, 3)
    truth = told.sample(4, seed=0, rms=1.0)
    assert (truth.y - told(truth.signal))[:, 1::2].std() == pytest.approx(0.3, rel=0.2)
    errors = [
        error((solver(p)(truth.y) if solver else tdx.demix(p, truth.y)).signal, truth.signal)
        for p in (told, untold)
    ]
    assert errors[0] < 0.2 * errors[1]


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("solver", [tdx.DHT, tdx.AMP, tdx.VAMP, None])
def test_counts_under_exp(solver):
    problem = spikes(operators.Gaussian(400, 200), 5, 400, link=links.Exp(), noise="poisson")
    truth = problem.sample(20, seed=0, rms=1.2)
    assert torch.equal(truth.y, truth.y.round())
    errors = decibels(solver(problem)(truth.y) if solver else tdx.demix(problem, truth.y), truth)
    assert errors.max() < -8
    assert errors.median() < -12


def test_counts_under_a_linear_link_beat_least_squares():
    prior = {"x": priors.Sparse(bases.Identity(N), 5, nonnegative=True)}
    matrix = 30 * noise(300, N).float().relu() ** 3
    counted, plain = tdx.Problem(prior, matrix, noise="poisson"), tdx.Problem(prior, matrix)
    truth = counted.sample(20, seed=0)
    for solve in (tdx.demix, lambda problem, y: tdx.DHT(problem)(y)):
        errors = [decibels(solve(problem, truth.y), truth).median() for problem in (counted, plain)]
        assert errors[0] < errors[1]


def test_bad_noise_is_refused():
    for noise_, message in (
        ("gauss", "'poisson'"),
        (-1.0, "positive"),
        (torch.ones(7), r"\(7,\), expected"),
    ):
        with pytest.raises(ValueError, match=message):
            spikes(operators.Gaussian(N, M), noise=noise_)


def test_a_beam_undoes_a_wrong_first_mode():
    star = operators.StellarPulsation(40, 13)
    x = torch.zeros(40).index_put((torch.tensor([1, 2, 4]),), torch.tensor([0.7, -0.21, 0.063]))
    problem = spikes(star, 3, 40)
    assert error(tdx.demix(problem, star(x)).signal, x) < 1e-3
    assert error(tdx.GreedyOLS(problem)(star(x)).signal, x) > 0.1


def test_total_variation_matches_scikit_image():
    for shape in (40,), (12, 14), (5, 6, 7):
        x = noise(*shape)
        expected = skimage.restoration.denoise_tv_chambolle(
            x.numpy(), 0.3, eps=1e-12, max_num_iter=5000
        )
        assert (
            error(
                priors.TotalVariation(shape, iterations=300).shrink(x, 0.3), torch.tensor(expected)
            )
            < 1e-3
        )
    assert priors.TotalVariation(40, nonnegative=True).shrink(noise(40), 0.3).min() == 0


def test_total_variation_deblurs_with_no_weight_given():
    x = torch.tensor(skimage.data.coins()[30:94, 20:84] / 255).float()
    blur = operators.Convolution(x.shape, torch.ones(5, 5) / 25)
    problem = tdx.Problem({"x": priors.TotalVariation(x.shape)}, blur)
    for sigma, gain in ((0.003, 4), (0.05, 2)):
        y = blur(x) + sigma * noise(64, 64).float()
        assert psnr(tdx.demix(problem, y, iterations=120).signal, x) > psnr(y, x) + gain


def test_the_search_starts_from_as_much_as_vamp_can_find():
    left, _, right = torch.linalg.svd(noise(200, 500), full_matrices=False)
    matrix = left * torch.logspace(0, -4, 200, dtype=torch.float64) @ right
    truth = spikes(matrix, 25, 500).sample(5, seed=3, snr=30, dtype=torch.float64)
    with warnings.catch_warnings(action="ignore"):
        ours = decibels(tdx.demix(spikes(matrix, n=500), truth.y), truth)
    assert ours.mean() < decibels(tdx.VAMP(spikes(matrix, n=500))(truth.y), truth).mean() + 1


def test_an_ecg_loses_little_to_a_sparse_matrix():
    x, rng = torch.tensor(pywt.data.ecg()).float(), np.random.default_rng(0)
    ones = scipy.sparse.csr_array(rng.random((384, 1024)).argsort(0) < 12).astype("f4")
    scores = []
    for operator in (ones, operators.Gaussian(1024, 384)):
        problem = tdx.Problem({"x": priors.Clustered(bases.Wavelet(1024))}, operator)
        scores.append(nmse(tdx.demix(problem, problem(x)).signal, x, db=True))
    assert scores[0] < scores[1] + 1


@pytest.mark.parametrize("maps", [(3, 4, 5, 6), (3, 5, 6)])
def test_k_space_by_frames_and_coils_is_numpys(maps):
    keep, x = noise(4, 5, 6) > 0, noise(2, 4, 5, 6, dtype=torch.complex128)
    coils = noise(*maps, seed=1, dtype=torch.complex128)
    operator = operators.FourierMask(keep, axes=(1, -1), coils=coils.numpy()).half().double()
    weighted = x[:, None] * coils.reshape(3, -1, 5, 6)
    expected = np.fft.fft2(weighted.numpy(), norm="ortho")[:, :, keep.numpy()]
    assert_close(operator(x), torch.tensor(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": (0, -2)}, "different axes"),
        ({"axes": 2}, "has 2"),
        ({"axes": ()}, "different axes"),
        ({"coils": torch.ones(4, 5, 2)}, r"expected \(count, 4, 5\)"),
        ({"coils": torch.ones(4, 5)[None] * torch.nan}, "NaN"),
    ],
)
def test_wrong_axes_and_coils_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        operators.FourierMask(torch.ones(4, 5, dtype=torch.bool), **options)
