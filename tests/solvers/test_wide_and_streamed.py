"""Dictionaries too wide for a Gram matrix, and learning from a stream."""

import pytest
import torch
from catalogue import error, noise
from torch.nn.functional import normalize
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchdemix as tdx
from torchdemix import bases, priors
from torchdemix.solvers._engine import matrix


def coded(atoms, k, learnable=False, **options):
    return tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms, None, learnable), k, **options)})


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_a_wide_dictionary_gives_the_least_squares_on_the_true_atoms(
    nonnegative, gaps, monkeypatch
):
    monkeypatch.setattr(matrix, "gram_of", None)
    atoms = (noise(200, 6000) * noise(6000, seed=1).exp()).float()
    unit = coded(normalize(atoms, dim=0), 6, nonnegative=nonnegative)
    truth, seen = (
        unit.sample(8, seed=0, values="signs", snr=30),
        noise(8, 200) > (-1 if gaps else -9),
    )
    solver = tdx.GreedyOLS(coded(atoms, 6, nonnegative=nonnegative))
    found = solver(truth.y, mask=seen if gaps else None).coefficients["x"]
    assert torch.equal(found != 0, truth.coefficients["x"] != 0)
    for c, y, rows in zip(found, truth.y, seen, strict=True):
        fit = torch.linalg.lstsq(atoms[rows][:, c != 0].double(), y[rows].double()).solution
        assert_close(c[c != 0], fit.float(), rtol=1e-3, atol=0)


def test_demix_codes_in_a_wide_dictionary_and_stops_at_an_exact_fit():
    atoms = normalize(noise(128, 70_000).float(), dim=0)
    truth = coded(atoms, 3).sample(4, seed=0, values="signs")
    result = tdx.demix(coded(atoms, 10), truth.y)
    assert result.method.startswith("GreedyOLS")
    assert torch.equal(result.coefficients["x"].abs() > 1e-4, truth.coefficients["x"] != 0)
    assert result.error.max() < 1e-4


ATOMS = normalize(noise(16, 20).float(), dim=0)
SIGNALS = coded(ATOMS, 2).sample(40_960, seed=0, snr=30).y


def learner(k=2):
    return coded(noise(16, 20, seed=1).float(), k, learnable=True)


def share_found(problem):
    return ((ATOMS.T @ problem.priors[0].basis.atoms).abs().amax(1) > 0.99).float().mean()


@pytest.mark.parametrize("k", [2, None])
def test_atoms_are_learnt_from_a_data_loader(k):
    problem, batches = learner(k), DataLoader(TensorDataset(SIGNALS.view(-1, 64, 16)), 4)
    assert tdx.learn(problem, batches, progress=True).signal.shape[1:] == (16,)
    assert share_found(problem) >= 0.8


def test_a_stream_that_is_resumed_from_a_saved_state_gives_the_same_atoms():
    whole, first, second, batches = learner(), learner(), learner(), SIGNALS[:8192].split(512)
    tdx.learn(whole, iter(batches))
    tdx.learn(first, batches[:6])
    second.load_state_dict(first.state_dict())
    tdx.learn(second, batches[6:])
    assert error(*(problem.priors[0].basis.atoms for problem in (second, whole))) < 1e-2


def test_a_stream_of_nothing_is_named():
    with pytest.raises(ValueError, match="no finite sample"):
        tdx.learn(learner(), iter([SIGNALS[:4] * torch.nan]))


def test_atoms_are_learnt_in_any_units():
    one, small = learner(None), learner(None)
    tdx.learn(one, SIGNALS[:1200])
    tdx.learn(small, 2.0**-56 * SIGNALS[:1200])
    assert share_found(small) == share_found(one) >= 0.9


def test_a_burst_does_not_become_the_pulse():
    time, n = torch.arange(12.0), 2048
    pulse = bases.Filters(normalize((time.sin() * (-time / 4).exp())[None]), n)
    clean = pulse((noise(1, n) > 2).float())
    y = clean + 0.02 * noise(n, seed=1).float()
    y[1000:1020] += 50 * noise(20).float()
    filters = bases.Filters(noise(1, 24).float(), n, learnable=True)
    with pytest.warns(RuntimeWarning, match="one burst"):
        result = tdx.learn(tdx.Problem({"events": priors.Sparse(filters)}), y)
    spectra = [torch.fft.rfft(x.atoms[0].detach(), 64).abs() for x in (filters, pulse)]
    assert error(*spectra) < 0.1
    assert result.signal.shape == (n,)


@pytest.mark.parametrize("rows", [0, 30_000, slice(25_600, 25_856), slice(0, None, 50)])
def test_stream_learning_ignores_huge_outliers(rows):
    problem, signals = learner(), SIGNALS.clone()
    signals[rows] = 1e4 * noise(*signals[rows].shape, seed=2).float()
    tdx.learn(problem, iter(signals.split(256)))
    assert share_found(problem) >= 0.8
