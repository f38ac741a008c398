"""Sparse coding on the Gram matrix, long batches, and the fast plan in noise."""

import numpy as np
import pytest
import torch
from catalogue import dense, error, mixture, noise
from hypothesis import given
from hypothesis import strategies as st
from plan_examples import conditioned, ricker, single
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.solvers._demixing import demix as _demix
from torchdemix.solvers._engine import blocks
from torchdemix.solvers._engine import solver as engine
from torchdemix.solvers._engine.inputs import prepare
from torchdemix.solvers._sparse import gram


def tensors(result):
    return {name: x for name, x in vars(result).items() if name != "method"}


def coding(atoms, k, **options):
    return single(priors.Sparse(bases.Dictionary(atoms, **options), k), None)


def by_brute_force(matrix, y, k):
    chosen = []

    def fit(atoms):
        return np.linalg.lstsq(matrix[:, atoms], y)[0]

    for _ in range(k):
        others = [[*chosen, atom] for atom in range(matrix.shape[1]) if atom not in chosen]
        chosen = min(others, key=lambda atoms: np.linalg.norm(matrix[:, atoms] @ fit(atoms) - y))
    weights = np.zeros(matrix.shape[1], y.dtype)
    weights[chosen] = fit(chosen)
    return weights


@given(st.integers(0, 10**6), st.integers(1, 4), st.booleans(), st.booleans())
def test_greedy_choices_are_those_of_brute_force(seed, k, is_complex, masked):
    dtype = torch.complex128 if is_complex else torch.float64
    matrix = (noise(14, 18, seed=seed, dtype=dtype) + 1) * noise(18, seed=seed + 1).exp()
    y, seen = noise(14, seed=seed + 2, dtype=dtype), torch.arange(14) >= 3 * masked
    found = tdx.GreedyOLS(coding(matrix, k))(y, mask=seen if masked else None).coefficients["x"]
    assert_close(found.numpy(), by_brute_force(matrix[seen].numpy(), y[seen].numpy(), k))


@pytest.mark.parametrize("options", [{}, {"tol": 0.3}, {"iterations": 3}, {"history": True}])
@pytest.mark.parametrize("deviations", [0.02, noise(40).exp() / 50])
def test_the_gram_matrix_gives_the_result_of_fitting_each_candidate(
    deviations, options, monkeypatch
):
    problem = tdx.Problem(mixture().components, operators.Gaussian(64, 40), noise=deviations)
    y = problem.sample(3, seed=0, dtype=torch.float64).y
    fast = tdx.GreedyOLS(problem, **options)(y)
    monkeypatch.setattr(gram, "applies", lambda *_: False)
    assert_close(tensors(fast), tensors(tdx.GreedyOLS(problem, **options)(y)), equal_nan=True)


def test_greedy_gradients_match_finite_differences():
    def codes(y, atoms):
        return tdx.GreedyOLS(coding(atoms, 3))(y).coefficients["x"]

    inputs = noise(2, 7).requires_grad_(), noise(7, 9, seed=1).requires_grad_()
    assert torch.autograd.gradcheck(codes, inputs)


def test_coherent_atoms_keep_their_digits_in_single_precision():
    atoms = (1 + 0.02 * noise(50, 3)).float()
    found = tdx.GreedyOLS(coding(atoms, 3), tol=1e-7)(atoms @ torch.tensor([1.0, -2, 3]))
    assert error(found.coefficients["x"], torch.tensor([1.0, -2, 3])) < 2e-5


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("tol", [0, 1e-5])
@pytest.mark.parametrize("m", [8, 30])
def test_more_steps_than_the_atoms_rank_do_no_harm(m, tol, graph):
    atoms = (noise(m, 8) @ noise(8, 60, seed=1)).float()
    y = (noise(200, 60, seed=2).float() @ atoms.T).requires_grad_(graph)
    assert tdx.GreedyOLS(coding(atoms, 12), tol=tol)(y).residual.max() < 1e-4


def test_autocast_does_not_reach_the_stages():
    problem, y = coding(noise(64, 128).float(), 4), noise(5, 64, seed=1).float()
    with pytest.warns(RuntimeWarning, match="not recovered"), torch.autocast("cpu"):
        inside = tdx.demix(problem, y).signal
    with pytest.warns(RuntimeWarning, match="not recovered"):
        assert torch.equal(inside, tdx.demix(problem, y).signal)


@pytest.mark.parametrize("prior", [priors.Sparse, priors.Simplex])
def test_an_atom_that_is_not_finite_is_named(prior):
    atoms = bases.Dictionary(noise(20, 4).index_fill(0, torch.tensor([3]), torch.nan))
    with pytest.raises(ValueError, match="a basis holds NaN"):
        tdx.demix(single(prior(atoms), None), noise(20))


def test_demix_codes_noisy_signals_as_well_as_greedy_selection_and_knows_its_error():
    problem = coding(torch.nn.functional.normalize(noise(64, 256).float(), dim=0), 6)
    truth = problem.sample(400, seed=0, snr=25)
    assert tdx.select_solver(problem) == "GreedyOLS"
    result, greedy = tdx.demix(problem, truth.y), tdx.GreedyOLS(problem)(truth.y)
    assert error(result.signal, truth.signal) <= error(greedy.signal, truth.signal)
    assert (result.coefficients["x"] != 0).sum(1).max() == 6
    ratio = result.error / tdx.metrics.nmse(result.signal, truth.signal, 1).sqrt()
    assert ((ratio > 0.5) & (ratio < 2)).float().mean() > 0.8


@pytest.mark.parametrize("matrix", [ricker(100).double(), conditioned(60, 150, 3).double()])
def test_demix_is_not_misled_where_greedy_choice_is(matrix):
    problem = single(priors.Sparse(bases.Identity(matrix.shape[1]), 3), matrix)
    truth = problem.sample(100, seed=1, values="signs", snr=50, dtype=torch.float64)

    def failures(result):
        return int((tdx.metrics.nmse(result.signal, truth.signal, 1) > 0.01).sum())

    assert failures(tdx.GreedyOLS(problem)(truth.y)) > 10
    assert failures(tdx.demix(problem, truth.y)) <= 3  # neighbours in the first can be ambiguous


@pytest.mark.filterwarnings("ignore:demix")
def test_a_samples_answer_does_not_depend_on_its_batch():
    problem = coding(ricker(64).double(), 4)
    y = problem.sample(12, seed=0, snr=20, dtype=torch.float64).y
    alone = torch.stack([tdx.demix(problem, row).signal for row in y])
    assert_close(tdx.demix(problem, y).signal, alone)


@pytest.fixture
def block_sizes(monkeypatch):
    """Blocks of about eight samples."""
    sizes = []
    monkeypatch.setattr(blocks, "CACHED_BYTES", 1)
    for caller in _demix, engine:
        monkeypatch.setattr(caller, "prepare", lambda m, g: sizes.append(len(g.y)) or prepare(m, g))
    return sizes


@pytest.mark.filterwarnings("ignore:.*NaN")
@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize(
    "solve", [tdx.demix, lambda p, y, history, **k: tdx.DHT(p, history=history)(y, **k)]
)
def test_blocks_give_the_whole_batchs_result(solve, graph, block_sizes, monkeypatch):
    problem = mixture()
    y = problem.sample(3, 9, seed=0, dtype=torch.float64).y
    y[1, 1, 20] = torch.nan
    given = {"mask": noise(9, 40) < 1.5, "init": {"waves": 0.01 * noise(64)}, "history": True}
    pieces = solve(problem, y.requires_grad_(graph), **given)
    assert block_sizes == [9, 9, 9]
    monkeypatch.undo()
    whole = solve(problem, y, **given)
    assert_close(tensors(pieces), tensors(whole), equal_nan=True)
    assert set(pieces.method.split(", ")) == set(whole.method.split(", "))
    assert pieces.signal.requires_grad == graph


def test_one_bar_counts_the_samples_and_one_warning_all_failures(block_sizes, capsys):
    y = mixture().sample(24, seed=0).y.index_fill(0, torch.tensor([0, 23]), torch.nan)
    with pytest.warns(RuntimeWarning, match="2 of 24 samples") as caught:
        tdx.demix(mixture(), y, progress=True)
    assert len(caught) == 1
    bars = capsys.readouterr().err
    assert "0/24" in bars
    assert "AMP" not in bars


def test_a_callback_and_a_network_see_the_whole_batch(block_sizes):
    y = mixture().sample(24, seed=0).y
    tdx.DHT(mixture(), callback=lambda *_: None)(y)
    tdx.DHT(mixture(), learnable=True)(y)
    assert block_sizes == [24, 24]


def test_a_long_batch_is_neither_changed_nor_shared():
    problem = single(priors.Sparse(bases.Identity(512), 500), None)
    y = noise(200, 512).numpy()
    before = y.copy()
    for solver in (
        tdx.OneShot(problem),
        tdx.DST(problem, iterations=0),
        tdx.VAMP(problem, iterations=1),
    ):
        solver(y).signal.zero_()
    np.testing.assert_array_equal(y, before)


def on_the_true_support(problem, truth):
    matrices = {name: dense(prior.basis) for name, prior in problem.components.items()}
    atoms, operator, fits = torch.cat(list(matrices.values()), 1), dense(problem.operator), []
    for weights, y in zip(torch.cat(list(truth.coefficients.values()), 1), truth.y, strict=True):
        used, link = atoms[:, weights != 0], problem.link
        matrix, weights = operator @ used, weights[weights != 0].double()
        for _ in range(6):
            slopes, misfit = link.derivative(matrix @ weights)[:, None], y - link(matrix @ weights)
            weights = weights + torch.linalg.lstsq(slopes * matrix, misfit).solution
        fits.append(used @ weights)
    return torch.stack(fits)


@pytest.mark.parametrize("options", [{}, {"step": None}])  # the fast plan, and that of AMP
@pytest.mark.parametrize(("link", "snr"), [(links.LinearPlusSine(), 30), (links.Tanh(), 50)])
def test_a_curved_link_costs_little_beside_knowing_the_support(link, snr, options):
    problem = mixture(512, 3, 200, link)
    truth = problem.sample(16, seed=0, values="signs", rms=1.5, snr=snr)
    found, best = tdx.demix(problem, truth.y, **options).signal, on_the_true_support(problem, truth)
    assert error(found, truth.signal) < 10 ** (0.3 / 20) * error(best, truth.signal)


@pytest.mark.parametrize("stated", [None, 0.01])
@pytest.mark.parametrize("batch", [1, 100])  # by the matrix of the kept atoms, and without it
def test_a_little_noise_needs_no_second_solver(batch, stated, monkeypatch):
    plain = mixture(512, 3, 200, links.LinearPlusSine())
    problem = tdx.Problem(plain.components, plain.operator, plain.link, stated)
    truth = problem.sample(batch, seed=0, values="signs", rms=1.5, snr=40)
    monkeypatch.delattr(tdx.AMP, "start")
    result = tdx.demix(problem, truth.y)
    assert result.converged.all()
    assert 0.5 < result.error.mean() / error(result.signal, truth.signal) < 2
