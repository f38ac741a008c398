"""`learn` finds atoms, pulses and links from y alone; and the `Smooth` prior."""

import numpy as np
import pytest
import torch
from catalogue import error, mixture, noise
from scipy.signal import correlate
from torch.nn.functional import normalize
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix._learning.dictionary import ByMessagePassing

ATOMS = normalize(noise(16, 20).float(), dim=0)


def chance(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def sparse_signals(count=600, atoms=ATOMS):
    drawn = tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms), 2)})
    return 3 * drawn.sample(count, seed=0, dtype=atoms.dtype).signal


def unknown(prior=priors.Sparse, operator=None, link=None, like=ATOMS):
    basis = bases.Dictionary(noise(*like.shape, seed=9, dtype=like.dtype), learnable=True)
    return tdx.Problem({"x": prior(basis)}, operator, link)


def cosines(problem, atoms=ATOMS):
    found = normalize(problem.components["x"].basis.atoms.detach(), dim=0)
    return (normalize(atoms, dim=0).mH @ found).abs().amax(1)


@pytest.mark.parametrize(
    ("operator", "link", "seen"),
    [
        (None, None, 1),
        (None, None, 0.7),
        (noise(600, 12, 16).float() / 4, None, 1),
        (operators.Gaussian(16, 32), None, 1),
        (None, links.Clip(-0.7, 0.7), 1),
        (None, links.Tanh(), 1),
    ],
    ids=["plain", "gaps", "a matrix each", "a tall matrix", "clipped", "tanh"],
)
@pytest.mark.filterwarnings("ignore:demix")
def test_the_atoms_are_found(operator, link, seen):
    problem, x = unknown(operator=operator, link=link), sparse_signals()
    y = problem(x + 0.03 * noise(*x.shape).float())
    result = tdx.learn(problem, y, mask=chance(*y.shape) < seen if seen < 1 else None)
    assert (cosines(problem) > 0.99).float().mean() >= 0.9
    assert ((result.signal - x).norm(dim=1) / x.norm(dim=1)).median() < 0.1


@pytest.mark.filterwarnings("ignore:demix")
def test_uneven_singular_values_do_not_pass_for_signals_that_are_alike():
    size = len(ATOMS)
    left, _, right = torch.linalg.svd(noise(2 * size, size).float(), full_matrices=False)
    problem = unknown(operator=left * torch.logspace(0, -1.3, size) @ right)
    tdx.learn(problem, problem.measure(sparse_signals(), snr=40, seed=0))
    assert (cosines(problem) > 0.99).float().mean() >= 0.9


@pytest.mark.filterwarnings("ignore:demix")
def test_the_last_atom_is_found_too():
    complete = 0
    for seed in range(8):
        atoms = normalize(noise(16, 20, seed=seed + 1).float(), dim=0)
        problem, x = unknown(), sparse_signals(1200, atoms=atoms)
        tdx.learn(problem, x + 0.02 * noise(*x.shape).float())
        complete += cosines(problem, atoms).min() > 0.99
    assert complete >= 7


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("kind", ["complex", "few", "uneven sizes"])
def test_other_kinds_of_dictionary(kind):
    atoms = {"complex": noise(12, 14, dtype=torch.complex64), "few": noise(40, 6).float()}.get(
        kind, ATOMS
    )
    x = sparse_signals(atoms=atoms) * (noise(600, 1).float().exp() if kind == "uneven sizes" else 1)
    problem = unknown(like=atoms)
    tdx.learn(problem, problem.measure(x, snr=30, seed=0))
    assert (cosines(problem, atoms) > 0.99).float().mean() >= 0.9


@pytest.mark.filterwarnings("ignore:demix")
def test_patches_get_better_atoms_than_cosines():
    from skimage import data

    picture = torch.tensor(data.camera()[::2, ::2] / 255).float()
    patches = picture.unfold(0, 5, 4).unfold(1, 5, 4).reshape(-1, 25)
    problem = unknown(lambda basis: priors.Sparse(basis, 3), like=torch.empty(25, 40))
    tdx.learn(problem, patches[::2])
    fixed = tdx.Problem({"x": priors.Sparse(bases.Dictionary(bases.DCT((5, 5)), 25), 3)})
    ours, rival = (
        error(tdx.GreedyOLS(p)(patches[1::2]).signal, patches[1::2]) for p in (problem, fixed)
    )
    assert ours < 0.95 * rival


def test_it_is_seeded_and_leaves_a_problem_like_any_other(tmp_path):
    y, state = sparse_signals(300) + 0.03 * noise(300, 16).float(), torch.get_rng_state()
    problem, twin = unknown(), unknown()
    result = tdx.learn(problem, y.view(3, 100, 16).numpy())
    tdx.learn(twin, y)
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(problem.state_dict(), twin.state_dict())
    assert result.signal.shape == (3, 100, 16)
    tdx.save(net := tdx.DST(problem, iterations=3, learnable=True), tmp_path / "net.pt")
    assert_close(tdx.load(tmp_path / "net.pt")(y).signal, net(y).signal)
    net(y).signal.sum().backward()
    assert problem.components["x"].basis.matrix.grad.norm() > 0


def test_the_users_atoms_are_a_start_and_keep_their_order():
    basis = bases.Dictionary(ATOMS + 0.05 * noise(16, 20, seed=1).float(), learnable=True)
    tdx.learn(
        tdx.Problem({"x": priors.Sparse(basis)}), sparse_signals() + 0.03 * noise(600, 16).float()
    )
    assert (ATOMS * basis.atoms).sum(0).min() > 0.99


def test_a_fit_that_has_not_settled_says_so(monkeypatch):
    monkeypatch.setattr(ByMessagePassing, "rounds", 20)
    with pytest.warns(RuntimeWarning, match="not settled after 20"):
        assert not tdx.learn(unknown(), sparse_signals(100)).converged.any()


def test_an_interruption_leaves_the_problem_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ByMessagePassing, "_recycle", interrupt)
    problem = unknown()
    with pytest.raises(KeyboardInterrupt):
        tdx.learn(problem, sparse_signals(100))
    assert_close(problem.state_dict(), unknown().state_dict())


@pytest.mark.parametrize(
    ("prior", "seen"), [(priors.Simplex, 1), (priors.Simplex, 0.7), (priors.NonNegative, 1)]
)
def test_mixtures_without_a_pure_one(prior, seen):
    atoms, shares = 0.2 + chance(30, 3), -chance(1500, 3, seed=1).log()
    shares = shares[(shares / shares.sum(1, keepdim=True)).amax(1) < 0.85]
    shares = shares / shares.sum(1, keepdim=True) if prior is priors.Simplex else shares
    problem, y = (
        unknown(prior, like=atoms),
        shares @ atoms.T + 0.003 * noise(len(shares), 30).float(),
    )
    tdx.learn(problem, y, mask=chance(*y.shape) < seen if seen < 1 else None)
    assert cosines(problem, atoms).min() > 0.9997
    if prior is priors.Simplex:  # which fixes their size too
        assert torch.cdist(atoms.T, problem.components["x"].basis.atoms.T).amin(1).max() < 0.1


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize(
    ("count", "size", "shape"), [(1, (10,), (1500,)), (2, (10,), (2, 1500)), (1, (4, 4), (48, 48))]
)
def test_pulses_are_found_on_a_drift(count, size, shape):
    pulses = normalize(noise(count, *size).float().flatten(1)).view(count, *size)
    events = (chance(count, *shape) < 0.012) * (1 + chance(count, *shape, seed=1))
    clean = bases.Filters(pulses, shape)(events)
    y = clean + 5 + torch.linspace(0, 7, shape[-1]).sin() + 0.02 * noise(*shape).float()
    basis = bases.Filters(
        noise(count, *(n * 3 // 2 + 1 for n in size), seed=5).float(), shape, True
    )
    result = tdx.learn(tdx.Problem({"x": priors.Sparse(basis), "drift": priors.Smooth(shape)}), y)
    for pulse in pulses.numpy():
        assert max(np.abs(correlate(pulse, f)).max() for f in basis.atoms.detach().numpy()) > 0.99
    assert error(result.components["x"], clean) < 0.15


def test_a_link_is_found_under_sparse_signals():
    def problem(link, k=None):
        return tdx.Problem(
            {"x": priors.Sparse(bases.DCT(512), k)}, operators.Gaussian(512, 300), link
        )

    truth = problem(links.Function(lambda u: 7 + u + 5 * u.tanh()), 10).sample(
        seed=0, rms=1.2, snr=50
    )
    result = tdx.learn(learnt := problem(links.Monotone()), truth.y)
    assert tdx.metrics.cosine_similarity(result.signal, truth.signal) > 0.999
    assert error(learnt(result.signal), truth.y) < 0.02


def both(first, second):
    return tdx.Problem({"a": priors.Sparse(first), "b": priors.Sparse(second)})


FILTERS = priors.Sparse(bases.Filters(torch.ones(1, 3), 16, True))


@pytest.mark.parametrize(
    ("problem", "message"),
    [
        (mixture(16, m=16), "nothing in the problem is learnable"),
        (
            unknown(operator=operators.Matrix(torch.eye(16), learnable=True)),
            "operator.matrix of Matrix",
        ),
        (unknown(priors.Clustered), "Dictionary of 'x' under Clustered"),
        (unknown(link=links.Magnitude()), "monotone link"),
        (unknown(priors.Simplex, link=links.Monotone()), "cannot tell a Monotone"),
        (tdx.Problem({"x": FILTERS}, link=links.Monotone()), "beside Filters"),
        (both(*(bases.Dictionary(ATOMS, learnable=True) for _ in "ab")), "one basis at a time"),
    ],
)
def test_what_cannot_be_learnt_is_refused_by_name(problem, message):
    with pytest.raises(ValueError, match=message):
        tdx.learn(problem, torch.ones(50, 16))


@pytest.mark.parametrize("value", [0, torch.nan])
def test_empty_measurements_are_refused(value):
    with pytest.raises(ValueError, match="nothing to learn from"):
        tdx.learn(unknown(), torch.full((50, 16), float(value)))


@pytest.mark.parametrize("seen", [1, 0.7])
def test_demix_takes_peaks_off_a_baseline_whose_ends_do_not_meet(seen):
    time, mask = torch.linspace(0, 1, 1000), chance(1000) < seen
    baseline, peaks = 100 + 8 * time**2 + (15 * time).sin(), (chance(1000, seed=1) < 0.02) * 2.0
    parts = {
        "peaks": priors.Sparse(bases.Identity(1000), nonnegative=True),
        "drift": priors.Smooth(1000),
    }
    result = tdx.demix(tdx.Problem(parts), baseline + peaks + 0.05 * noise(1000).float(), mask=mask)
    assert error(result.components["peaks"], peaks * mask) < 0.06
    assert (result.components["drift"] - baseline).std() < 0.025
    assert 0.3 < result.component_errors["peaks"] / error(result.components["peaks"], peaks) < 3


def test_smooth_denoises_nearly_as_well_as_the_true_spectrum():
    sizes = 100 / (1 + torch.arange(2000.0) / 5) ** 2
    c = sizes * noise(4, 2000).float()
    noisy = c + 0.1 * noise(4, 2000, seed=1).float()
    oracle = noisy * sizes**2 / (sizes**2 + 0.01)
    assert error(priors.Smooth(2000).denoise(noisy, 0.1), c) < 1.15 * error(oracle, c)


@pytest.mark.filterwarnings("error")
def test_a_dictionary_is_learnt_from_signals_without_any_noise():
    source = torch.Generator().manual_seed(0)
    atoms, start = normalize(torch.randn(2, 32, 32, generator=source), dim=1)
    x = torch.randn(1000, 32, generator=source) * (torch.rand(1000, 32, generator=source) < 0.1)
    learnt = bases.Dictionary(start, learnable=True)
    result = tdx.learn(tdx.Problem({"x": priors.Sparse(learnt)}), x @ atoms.T)
    assert (atoms.T @ learnt.atoms).abs().amax(1).median() > 0.9999
    assert result.residual.quantile(0.95) < 0.005
