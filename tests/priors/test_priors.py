"""The battery for every prior, and projections against brute force."""

import itertools
import pickle

import numpy as np
import pytest
import torch
from catalogue import PRIORS, PROJECTING, SHAPE, bump, error, noise
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, priors


@pytest.mark.parametrize("name", PROJECTING)
def test_projection_is_idempotent_and_nearer_than_any_member(name, device):
    prior, x = PROJECTING[name]().to(device), noise(3, *SHAPE).to(device)
    once = prior.project(x)
    assert_close(prior.project(once), once, atol=1e-6, rtol=1e-6)
    members = tdx.Problem({"x": prior}).sample(50, seed=0, dtype=torch.float64).signal
    members = prior.basis.adjoint(members)
    assert_close(prior.project(members), members, atol=1e-5, rtol=1e-5)
    distances = (x[:, None] - members).flatten(2).norm(dim=2).amin(1)
    assert (
        (x - once).flatten(1).norm(dim=1) <= distances + 1e-2 * (name == "Manifold") + 1e-9
    ).all()


@pytest.mark.parametrize("name", PRIORS)
def test_shrinkage_batches_copies_and_has_finite_gradients(name):
    state = torch.get_rng_state()
    prior = PRIORS[name]()
    shape = prior.basis.in_shape
    x = torch.stack([noise(*shape), torch.zeros(shape), 1 * (noise(*shape, seed=2) > 1)])
    x = x.float().requires_grad_()
    shrunk = prior.shrink(x, 0.3)
    assert shrunk.dtype == torch.float32
    assert_close(shrunk[0], prior.shrink(x[0], 0.3), atol=1e-4, rtol=1e-4)
    assert_close(pickle.loads(pickle.dumps(prior)).shrink(x, 0.3), shrunk)
    gradient = torch.autograd.grad((shrunk * noise(*shape, seed=1)).sum(), x)[0]
    assert gradient.isfinite().all()
    assert gradient[0].any()
    assert prior.shrink(x[:0], 0.3).shape == (0, *shape)
    assert torch.equal(state, torch.get_rng_state())
    assert prior.to("meta").shrink(x.to("meta"), 0.3).is_meta


@pytest.mark.parametrize("name", PRIORS)
def test_one_samples_nan_spares_the_others(name):
    prior = PRIORS[name]()
    x = noise(2, *prior.basis.in_shape)
    x[1].view(-1)[0] = torch.nan
    assert_close(prior.shrink(x, 0.3)[0], prior.shrink(x[0], 0.3), atol=1e-5, rtol=1e-5)


@given(st.integers(1, 9000), st.floats(0, 1), st.sampled_from([1, 3, 10**9]))
def test_hard_thresholding_keeps_the_largest_even_with_ties(n, share, levels):
    x, k = (noise(2, n) * levels).round(), round(n * share**4)
    kept = priors.Sparse(bases.Identity(n), k).project(x)
    assert ((kept != 0).sum(1) <= k).all()
    assert ((kept == x) | (kept == 0)).all()
    assert_close(kept.abs().sum(1), x.abs().sort(descending=True).values[:, :k].sum(1))


def test_complex_coefficients_count_by_magnitude():
    kept = priors.Sparse(bases.Identity(3), 1).project(torch.tensor([3j, 1, -2]))
    assert kept.tolist() == [3j, 0, 0]


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("soft", [0, 1, -3]),
        ("hard", [0, 2, -4]),
        ("garrote", [0, 1.5, -3.75]),
        ("learnable", [0, 1.5, -3.75]),
    ],
)
def test_shrinkage_rules(kind, expected):
    threshold = torch.tensor(1.0, requires_grad=True)
    shrunk = priors.Sparse(bases.Identity(3), shrinkage=kind).shrink(
        torch.tensor([0.5, 2, -4]), threshold
    )
    assert shrunk.tolist() == pytest.approx(expected)
    assert torch.autograd.grad(shrunk[1], threshold)[0] < 0


def test_groups_against_brute_force():
    x, labels = noise(9), torch.tensor([5, 5, 1, 1, 1, 7, 9, 9, 7])
    options = [
        x * torch.isin(labels, torch.tensor(pair))
        for pair in itertools.combinations([1, 5, 7, 9], 2)
    ]
    best = min(options, key=lambda option: (option - x).norm())
    assert_close(priors.GroupSparse(bases.Identity(9), labels, k=2).project(x), best)


def test_translates_against_brute_force():
    x, prior = noise(*SHAPE), priors.Translates(bump())
    shift = min(
        itertools.product(range(4), range(8)), key=lambda s: (bump().roll(s, (0, 1)) - x).norm()
    )
    assert_close(prior.project(x), bump().roll(shift, (0, 1)).double())


@pytest.mark.parametrize("shape", [(6, 9), (9, 6)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_low_rank_matches_the_svd_with_exact_gradients(shape, dtype):
    x, prior = noise(*shape, dtype=dtype).requires_grad_(), priors.LowRank(shape, 2)
    u, s, vh = np.linalg.svd(x.detach().numpy(), full_matrices=False)
    assert_close(prior.project(x).detach().numpy(), u[:, :2] * s[:2] @ vh[:2])
    assert_close(prior.shrink(x, 0.5).detach().numpy(), u * np.maximum(s - 1.5, 0) @ vh)
    assert (
        error(
            prior.project(x.to(torch.complex64 if x.is_complex() else torch.float32)),
            prior.project(x),
        )
        < 1e-5
    )
    assert torch.autograd.gradcheck(prior.project, x)
    assert torch.autograd.gradcheck(lambda x: prior.shrink(x, 0.5), x)


def test_subpixel_shift_and_amplitude_are_reported():
    def pulse(centre):
        return torch.exp(-((torch.arange(200.0) - centre) ** 2) / 50)

    problem = tdx.Problem(
        {"pulse": priors.Translates(pulse(100), free_amplitude=True, subpixel=True)}
    )
    result = tdx.SPIN(problem)(-2.5 * pulse(117.3))
    assert result.coefficients["pulse"].tolist() == pytest.approx([17.3, -2.5], abs=1e-3)


def test_manifold_finds_a_chirp():
    time = torch.linspace(0, 1, 256)

    def chirp(p):
        return torch.cos(2 * torch.pi * (p[0] * time + p[1] * time**2))

    prior = priors.Manifold(chirp, [(5, 15), (0, 10)], points=2500)
    problem = tdx.Problem(
        {"chirp": prior, "spikes": priors.Sparse(bases.Identity(256), 3)},
        tdx.operators.Gaussian(256, 90),
    )
    spikes = problem.sample(seed=0).components["spikes"]
    result = tdx.demix(problem, problem(chirp([8.37, 4.21]) + spikes))
    assert result.coefficients["chirp"].tolist() == pytest.approx([8.37, 4.21], abs=1e-3)


def test_clustered_keeps_a_weak_coefficient_among_strong_ones():
    c = torch.tensor([0, 0.9, 0, 0, 3, 0.9, 3, 0])
    shrunk = priors.Clustered(bases.Identity(8)).shrink(c, 1.0)
    assert shrunk[1] == 0
    assert shrunk[5] == pytest.approx(0.9 * (1 - 3 / (18 + 0.81)))


@pytest.mark.parametrize("name", ["Sparse", "Clustered"])
def test_the_denoisers_slope_is_its_divergence(name):
    prior = getattr(priors, name)(bases.Identity(4000))
    x = noise(1, 4000) + 6 * noise(1, 4000, seed=1) * (torch.arange(4000) % 400 < 30)
    variance, belief = torch.ones(1).double(), torch.tensor([[0.07, 36.0]]).double()
    probes = noise(40, 4000, seed=2).sign()
    denoised = prior._estimate(x, variance, belief, 0)
    moved = prior._estimate(
        x + 1e-6 * probes, variance.expand(40), belief.expand(40, 2), 0
    ).estimate
    assert float(denoised.slope) == pytest.approx(
        float(((moved - denoised.estimate) * probes).mean() / 1e-6), rel=0.05
    )


def test_refusals():
    with pytest.raises(ValueError, match="between 0 and 8, got 9"):
        priors.Sparse(bases.DCT(8), 9)
    with pytest.raises(ValueError, match=r"\(8,\).*\(9,\)"):
        tdx.Problem({"a": priors.Sparse(bases.DCT(8)), "b": priors.Sparse(bases.DCT(9))})
    with pytest.raises(TypeError, match="must be a prior"):
        tdx.Problem({"a": bases.DCT(8)})
