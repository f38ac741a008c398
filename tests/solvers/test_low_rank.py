"""Robust PCA and completion with nothing given, and low rank by patches."""

import warnings

import pytest
import torch
from catalogue import error, noise
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

SHAPE = (60, 70)


def chance(shape, share, seed):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed)) < share


def scene(shape=SHAPE, rank=3, share=0.1, seed=0, dtype=torch.float32):
    left, right = (
        noise(side, rank, seed=2 * seed + i, dtype=dtype) for i, side in enumerate(shape)
    )
    return left @ right.mH, 10 * noise(*shape, seed=seed + 99, dtype=dtype) * chance(
        shape, share, seed
    )


def problem_for(shape=SHAPE, operator=None, link=None, rank=None, k=None, **options):
    parts = {
        "low": priors.LowRank(shape, rank),
        "outliers": priors.Sparse(bases.Identity(shape), k),
    }
    return tdx.Problem(parts, operator, link, **options)


def rank_of(x):
    return int(torch.linalg.matrix_rank(x, rtol=1e-5))


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.sampled_from([SHAPE, (400, 24), (24, 400)]),
    st.integers(1, 3),
    st.sampled_from([0.0, 0.05, 0.12]),
    st.sampled_from([torch.float32, torch.float64, torch.complex64]),
    st.integers(0, 1000),
)
def test_the_rank_and_the_outliers_are_found(shape, rank, share, dtype, seed):
    low, outliers = scene(shape, rank, share, seed, dtype)
    result = tdx.demix(problem_for(shape), low + outliers)
    found = result.components
    assert result.converged
    assert rank_of(found["low"]) == rank
    assert error(found["low"], low) < 1e-5
    assert_close(found["outliers"], outliers, atol=1e-3, rtol=0)
    assert result.component_errors["low"] < 1e-3


def test_each_matrix_of_a_batch_has_its_own_rank():
    lows, outliers = map(
        torch.stack, zip(*(scene(rank=r, seed=r) for r in (0, 1, 6, 2)), strict=True)
    )
    y = (lows + outliers) * torch.tensor([1, 1e4, 1e-4, torch.nan])[:, None, None]
    with pytest.warns(RuntimeWarning, match="1 of 4 samples hold NaN"):
        result = tdx.demix(problem_for(), y)
    assert [rank_of(x) for x in result.components["low"][:3]] == [0, 1, 6]
    assert_close(result.components["outliers"][0], outliers[0])
    assert error(result.components["low"][2], 1e-4 * lows[2]) < 1e-5


def test_in_noise_it_is_as_good_as_knowing_the_rank_and_the_outliers():
    low, outliers = scene((150, 150), share=0.15)
    result = tdx.demix(problem_for(low.shape), low + outliers + 0.05 * noise(150, 150).float())
    oracle = 0.05 * (3 * (300 - 3) / 0.85) ** 0.5 / low.norm()
    assert rank_of(result.components["low"]) == 3
    assert error(result.components["low"], low) < 1.15 * oracle
    for name, truth in {"low": low, "outliers": outliers}.items():
        assert 0.7 < result.component_errors[name] / error(result.components[name], truth) < 1.4


def test_short_noisy_rows_do_not_raise_the_rank():
    low, outliers = scene((500, 20), share=0.05)
    result = tdx.demix(problem_for(low.shape), low + outliers + 0.1 * noise(500, 20).float())
    assert rank_of(result.components["low"]) == 3


@pytest.mark.parametrize("robust", [False, True])
def test_gaps_may_be_a_mask_or_an_operator(robust):
    low, outliers = scene(share=0.08 * robust)
    seen, parts = chance(SHAPE, 0.6 if robust else 0.35, 5), dict(problem_for().components)
    parts = parts if robust else {"low": parts["low"]}
    y = low + outliers
    with warnings.catch_warnings(action="ignore"):  # of the outliers in the gaps
        masked = tdx.demix(tdx.Problem(parts), y.masked_fill(~seen, torch.nan), mask=seen)
        measured = tdx.demix(tdx.Problem(parts, operators.Mask(seen)), y[seen])
    assert max(error(result.components["low"], low) for result in (masked, measured)) < 2e-5


def test_a_row_that_was_not_seen_counts_as_error():
    low, seen = scene()[0], torch.arange(60)[:, None] > 1
    result = tdx.demix(tdx.Problem({"low": priors.LowRank(SHAPE)}), low, mask=seen)
    assert 0.5 < result.error / error(result.signal, low) < 2


@pytest.mark.parametrize("kind", ["ill-conditioned", "uneven rows", "blocks of ones", "offset"])
def test_matrices_that_are_not_gaussian(kind):
    low, outliers = scene()
    if kind == "ill-conditioned":
        low = noise(60, 4).float() * torch.logspace(0, -3, 4) @ noise(4, 70, seed=1).float()
    elif kind == "uneven rows":
        low = low * noise(60, 1, seed=3).float().mul(0.7).exp()
    elif kind == "blocks of ones":
        low = (torch.arange(60)[:, None] % 3 == torch.arange(70) % 3).float()
        outliers = (1 - 2 * low) * chance(SHAPE, 0.04, 0)
    else:
        low = low + 300
    assert error(tdx.demix(problem_for(), low + outliers).components["low"], low) < 2e-5


def test_a_rank_and_a_count_are_caps():
    y = sum(scene())
    assert rank_of(tdx.demix(problem_for(rank=10), y).components["low"]) == 3
    with pytest.warns(RuntimeWarning, match="not recovered"):
        found = tdx.demix(problem_for(rank=2, k=7), y).components
    assert rank_of(found["low"]) == 2
    assert found["outliers"].count_nonzero() == 7


def test_it_takes_no_large_decomposition(monkeypatch):
    sides = []

    def watched(function):
        return lambda x, *args, **options: (
            sides.append(min(x.shape[-2:])) or function(x, *args, **options)
        )

    for name in ("svd", "svdvals", "eigh", "qr"):
        monkeypatch.setattr(torch.linalg, name, watched(getattr(torch.linalg, name)))
    tdx.demix(problem_for(), sum(scene()) + 0.3 * noise(*SHAPE).float())
    assert 0 < max(sides) <= 16


def test_the_gradient_is_that_of_finite_differences():
    low, outliers = scene((20, 24), 2, 0.04, dtype=torch.float64)
    y, along, weights = low + outliers, noise(20, 24, seed=7), noise(20, 24, seed=8)

    def loss(y):
        return (tdx.demix(problem_for(y.shape), y).components["low"] * weights).sum()

    # The best fit of rank 2 to the sound entries, by alternating exactly.
    def exact(y):
        x = low
        for _ in range(200):
            left, values, right = torch.linalg.svd(torch.where(outliers == 0, y, x))
            x = left[:, :2] * values[:2] @ right[:2]
        return (x * weights).sum()

    (gradient,) = torch.autograd.grad(loss(y.requires_grad_()), y)
    slope = (exact(y.detach() + 1e-6 * along) - exact(y.detach() - 1e-6 * along)) / 2e-6
    assert float((gradient * along).sum()) == pytest.approx(float(slope), rel=1e-4)


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize(
    "measure",
    [
        lambda s: (None, links.Tanh()),
        lambda s: (None, links.Exp()),
        lambda s: (None, links.Clip(-0.8, 0.8)),
        lambda s: (None, links.Quantize(0.1)),
        lambda s: (operators.Gaussian(s, 600), None),
        lambda s: (operators.FourierMask(chance(s, 0.6, 1)), None),
    ],
)
def test_under_other_operators_and_links_it_is_no_worse_than_dst(measure):
    low, outliers = (0.3 * x for x in scene((32, 32), 2, 0.04))
    problem = problem_for((32, 32), *measure((32, 32)))
    y = problem(low + outliers / 2)
    ours, rival = (
        error(r.components["low"], low) for r in (tdx.demix(problem, y), tdx.DST(problem)(y))
    )
    assert ours < max(1.01 * rival, 1e-4)


def test_a_block_of_outliers_is_named_as_doubtful():
    low, outliers = scene(share=0.02)
    outliers[:9, :9] = 15
    with pytest.warns(RuntimeWarning, match="split is doubtful.*'outliers'"):
        result = tdx.demix(problem_for(), low + outliers)
    assert result.error < 1e-4
    assert result.component_errors["low"] > 0.3


@pytest.mark.parametrize("shape", [(6, 9, 10), (5, 11)])
def test_patches_are_shrunk_one_by_one(shape):
    x = noise(2, *shape)
    found = priors.LowRank(shape, rank=1, patch=4).project(x)
    for where in [(slice(4, 8),) * (len(shape) - 1), (slice(8, None),) * (len(shape) - 1)]:
        patch = x[(1, slice(None), *where)]
        left, values, right = torch.linalg.svd(patch.flatten(1))
        expected = values[0] * left[:, :1] @ right[:1]
        assert_close(found[(1, slice(None), *where)], expected.view_as(patch))


def test_patches_recover_a_series_whose_regions_change_in_their_own_ways():
    courses = noise(12, 4, 4).float().cumsum(0).repeat_interleave(8, 1).repeat_interleave(8, 2)
    series = courses * (2 + noise(32, 32, seed=1).float().tanh())
    sensor = operators.FourierMask(chance(series.shape, 0.4, 0), axes=(-2, -1))
    with warnings.catch_warnings(action="ignore"):
        whole, patches = (
            error(
                tdx.demix(tdx.Problem({"x": prior}, sensor), sensor(series), iterations=48).signal,
                series,
            )
            for prior in (priors.LowRank(series.shape), priors.LowRank(series.shape, patch=8))
        )
    assert patches < 0.6 * whole
