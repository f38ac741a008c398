"""Mixtures of unlike components, baselines and seasons, and their error bars."""

import warnings

import numpy as np
import pytest
import torch
from catalogue import dense, error, noise
from hypothesis import given
from hypothesis import strategies as st
from plan_examples import conditioned
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, noises, operators, presets, priors

N = 256
TIME = torch.arange(float(N))
ATOMS, PULSE = noise(N, 8).float().abs(), (TIME.sin() * (-TIME / 8).exp())
SHARES = torch.tensor([0.4, 0.3, 0.2, 0.1, 0, 0, 0, 0])


def at(places, values, n=N):
    return torch.zeros(n).index_put((torch.tensor(places),), torch.tensor(values))


PARTS = {
    "steps": (lambda: priors.TotalVariation(N), at([0, 70, 160], [1.0, -1.5, 1.2]).cumsum(0)),
    "waves": (lambda: priors.Sparse(bases.DCT(N)), bases.DCT(N)(at([9, 40, 99], [7.0, -6, 8]))),
    "spikes": (lambda: priors.Sparse(bases.Identity(N)), at([20, 101, 222], [2.0, -2.5, 2])),
    "groups": (lambda: priors.GroupSparse(bases.Identity(N), 4), at([8, 9, 10, 11], [2.0] * 4)),
    "shares": (lambda: priors.Simplex(bases.Dictionary(ATOMS)), ATOMS @ SHARES),
    "pulse": (lambda: priors.Translates(2 * PULSE), 2 * PULSE.roll(130)),
    "drift": (lambda: priors.Smooth(N), (TIME * torch.pi * 3 / N + 0.02).cos()),
    "season": (lambda: priors.Periodic(N, 11.5), (TIME * 2 * torch.pi / 11.5).sin() ** 3),
}


def mixed(names, operator=None, link=None, **options):
    priors_ = {name: PARTS[name][0]() for name in names}
    return tdx.Problem(priors_, operator, link, **options), {n: PARTS[n][1] for n in names}


def worst(result, truth):
    return max(error(result.components[name], x) for name, x in truth.items())


@pytest.mark.parametrize(
    ("names", "link"),
    [
        (("steps", "waves", "spikes"), links.Identity()),
        (("steps", "season"), links.Quantize(0.2)),
        (("shares", "groups", "pulse"), links.Sigmoid()),
        (("drift", "pulse"), links.Clip(-1, 1)),
        (("shares", "waves"), links.Exp()),
    ],
)
def test_unlike_components_come_apart_and_know_their_errors(names, link):
    problem, truth = mixed(names, operators.Gaussian(N, 160), link)
    result = tdx.demix(problem, problem.measure(sum(truth.values()), snr=40, seed=0))
    assert result.method == "marginal likelihood"
    assert worst(result, truth) < 0.05
    for name in set(names) - {"pulse"}:  # which is exact
        assert 0.2 < result.component_errors[name] / error(result.components[name], truth[name]) < 5


@pytest.mark.parametrize(("link", "m"), [(links.Sign(), 800), (links.Magnitude(), 500)])
def test_they_come_apart_under_a_link_that_loses_the_size_or_the_sign(link, m):
    problem, truth = mixed(("groups", "waves"), operators.Gaussian(N, m), link)
    result = tdx.demix(problem, problem(sum(truth.values())))
    for name, x in truth.items():
        assert abs(tdx.metrics.cosine_similarity(result.components[name], x)) > 0.99


@pytest.mark.parametrize("names", [("pulse", "waves"), ("shares", "waves")])
@pytest.mark.parametrize("seed", range(3))
def test_positive_weights_settle_the_sign_that_magnitudes_leave_open(names, seed):
    problem, truth = mixed(names, operators.Gaussian(N, 4 * N, seed=seed), links.Magnitude())
    assert worst(tdx.demix(problem, problem(sum(truth.values()))), truth) < 1e-3


@pytest.mark.parametrize("unit", [1e-12, 1e-6, 1e6])
def test_a_shift_is_found_in_any_units(unit):
    problem = tdx.Problem({"pulse": priors.Translates(unit * PULSE)})
    assert tdx.demix(problem, unit * PULSE.roll(187)).coefficients["pulse"] == 187


def test_a_low_rank_is_found_beside_a_dictionary_without_its_rank():
    low, atoms = (noise(16, 2) @ noise(2, 16, seed=1)).float(), noise(N, 60, seed=2).float()
    parts = {
        "low": priors.LowRank((16, 16)),
        "few": priors.Sparse(bases.Dictionary(atoms, (16, 16))),
    }
    problem, few = tdx.Problem(parts, conditioned(220, N, 1)), atoms[:, 3:6].sum(1).view(16, 16)
    assert worst(tdx.demix(problem, problem(low + few)), {"low": low, "few": few}) < 1e-4


def test_a_sample_does_not_depend_on_its_batch():
    problem, truth = mixed(("steps", "waves"), operators.Gaussian(N, 100))
    signals = torch.stack([sum(truth.values()), truth["steps"] * 1e3, 0 * TIME])
    y = problem.measure(signals, snr=30, seed=0)
    with warnings.catch_warnings(action="ignore"):
        together = tdx.demix(problem, y).signal
        alone = torch.stack([tdx.demix(problem, row).signal for row in y])
    assert_close(together, alone, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("n", [200, 3000])
@pytest.mark.parametrize("prior", [priors.NonNegative, priors.Free])
def test_the_units_of_the_atoms_change_nothing(prior, n):
    for unit in 1e-4, 1e4:
        atoms = unit * noise(n, 8).float().abs()
        x, spikes = atoms @ SHARES, unit * at([5, 50, 90], [3.0] * 3, n)
        parts = {"x": prior(bases.Dictionary(atoms)), "spikes": priors.Sparse(bases.Identity(n))}
        result = tdx.demix(tdx.Problem(parts), x + spikes + 0.003 * unit * noise(n, seed=1).float())
        assert_close(result.coefficients["x"], SHARES, atol=3e-3, rtol=0)


@pytest.mark.parametrize("shape", [(2000,), (64, 64)])
def test_a_large_mixture_comes_apart(shape):
    n, steps = int(np.prod(shape)), torch.zeros(shape)
    steps[tuple(slice(side // 4, side // 2) for side in shape)] = 2
    few = at([150, 700, 1333, 1900], [15.0, -12, 14, 16], n).view(shape)
    truth = {"steps": steps, "waves": bases.DCT(shape)(few), "spikes": few.flip(0)}
    parts = {
        "steps": priors.TotalVariation(shape),
        "waves": priors.Sparse(bases.DCT(shape)),
        "spikes": priors.Sparse(bases.Identity(shape)),
    }
    problem = tdx.Problem(parts, operators.SubsampledFourier(shape, n // 2))
    assert (
        worst(tdx.demix(problem, problem.measure(sum(truth.values()), snr=40, seed=0)), truth)
        < 0.05
    )


# Baselines and seasons


def peaks(width, n=1000):
    t = torch.arange(float(n))
    return sum(10 * (-2.773 * ((t - centre) / width) ** 2).exp() for centre in (130, 420, 610, 850))


@pytest.mark.parametrize(("width", "told"), [(1, None), (8, None), (25, None), (25, 150)])
def test_a_baseline_leaves_peaks_alone(width, told):
    drift = 5 * (torch.arange(1000) / 300).sin()
    found = presets.baseline(1e4 + peaks(width) + drift + 0.05 * noise(1000).float(), told)
    assert error(found["peaks"], peaks(width)) < 0.04
    assert error(found["baseline"] - 1e4, drift) < 0.03


def test_peaks_that_cover_half_of_a_trace_are_not_its_noise():
    t, places = torch.arange(1000.0), torch.tensor([180, 232, 340, 440, 500, 680, 775, 880.0])
    peaks = (6 * (-(((t - places[:, None]) / 16) ** 2)).exp()).sum(0)
    drift = 5 * (t / 330 + 2.4).sin()
    found = presets.baseline(peaks + drift + 0.05 * noise(1000).float())
    assert error(found["peaks"], peaks) < 0.05


def test_a_baseline_runs_through_gaps_and_a_blank_trace_stays_blank():
    drift = (torch.arange(600) / 150).sin()
    y = torch.stack([300 + drift + 0.03 * noise(600).float(), drift * torch.nan])
    y[0, 400:440] = torch.nan
    found = presets.baseline(y)
    assert (found["baseline"][0] - 300 - drift)[400:440].abs().max() < 0.04
    assert found["peaks"][0, 400:440].isnan().all()
    assert found["baseline"][1].isnan().all()


def test_a_width_bounds_the_wavelengths_and_is_checked():
    c = priors.Smooth(200, width=20).denoise(100 * noise(200).float(), 0.0)
    assert c.nonzero().max() == 20
    with pytest.raises(ValueError, match="width must be a positive"):
        priors.Smooth(200, width=0)


@given(st.integers(4, 70), st.floats(0, 1))
def test_the_harmonics_are_cosines_and_sines_of_the_period(n, share):
    basis = priors.Periodic(n, period := 2 + share * (n - 2)).basis
    turns = 2 * np.pi * np.arange(n)[:, None] * np.arange(1, int(period // 2) + 1) / period
    expected = np.stack([np.cos(turns), np.sin(turns)], 2).reshape(n, -1) * (2 / n) ** 0.5
    assert_close(dense(basis), torch.tensor(expected))
    assert operators.dot_test(basis)


def test_a_hidden_year_is_filled_in_beside_outliers():
    weeks = torch.arange(900.0)
    turns, trend = (
        weeks * 2 * torch.pi / (year := 365.25 / 7),
        320 + weeks / 40 + (weeks / 500) ** 2,
    )
    clean, seen = trend + 3 * turns.sin() + (2 * turns).cos(), (weeks - 600).abs() > 26
    y = clean + at([30, 333, 801], [3.0, -3, 3], 900) + 0.2 * noise(900).float()
    parts = {
        "trend": priors.Smooth(900),
        "season": priors.Periodic(900, year),
        "outliers": priors.Sparse(bases.Identity(900)),
    }
    found = tdx.demix(tdx.Problem(parts), y, mask=seen).components
    assert (found["trend"] + found["season"] - clean)[~seen].abs().max() < 0.3
    assert (found["outliers"].abs() > 1.5).nonzero().flatten().tolist() == [30, 333, 801]


# Error bars


def test_the_deviations_of_a_regression_are_those_of_least_squares():
    design, y = noise(60, 4) * torch.tensor([1, 1e-3, 10, 1]), noise(3, 60, seed=1)
    result = tdx.demix(tdx.Problem({"x": priors.Free(bases.Dictionary(design))}), y, std=True)
    fit = torch.linalg.lstsq(design, y.T).solution.T
    variance = (y - fit @ design.T).square().sum(1, keepdim=True) / 56
    assert_close(result.coefficients["x"], fit, rtol=1e-3, atol=0)
    expected = (variance * torch.linalg.inv(design.T @ design).diagonal()).sqrt()
    assert_close(result.std["x"], expected, rtol=1e-2, atol=0)


@pytest.mark.parametrize("kind", ["sparse", "shares", "outliers"])
def test_ninety_per_cent_intervals_cover(kind):
    prior = priors.Simplex(bases.Dictionary(ATOMS[:64])) if kind == "shares" else None
    problem = tdx.Problem(
        {"x": prior or priors.Sparse(bases.DCT(128), 5)},
        None if prior else operators.Gaussian(128, 80),
        links.Tanh() if kind == "sparse" else None,
        noises.StudentT() if kind == "outliers" else None,
    )
    truth = problem.sample(60, seed=0, snr=35, rms=None if prior else 1.0)
    result, c = tdx.demix(problem, truth.y, std=True), truth.coefficients["x"]
    covered = (result.coefficients["x"] - c).abs() <= 1.645 * result.std["x"]
    assert 0.8 < covered[c != 0].float().mean() < 0.96


@pytest.mark.parametrize(
    ("prior", "cause"),
    [
        (lambda: priors.TotalVariation((8, 8)), "TotalVariation has no normal posterior"),
        (lambda: priors.Translates(PULSE), "are shifts"),
        (lambda: priors.Sparse(bases.DCT(2**13)), "too large"),
    ],
)
def test_a_family_without_error_bars_says_so(prior, cause):
    with pytest.raises(ValueError, match=f"cannot give std=True.*{cause}"):
        tdx.demix(problem := tdx.Problem({"x": prior()}), torch.ones(problem.shape), std=True)


# No confident wrong answer


def test_a_spike_deep_in_a_curved_link_is_exact_or_in_doubt():
    prior = priors.Sparse(bases.Identity(N), 3)
    problem, x = tdx.Problem({"x": prior}, link=links.Tanh()), at([10, 50, 90], [4, -2, 1.5])
    assert error(tdx.demix(problem, problem(x)).signal, x) < 1e-3
    for link in links.Tanh(), links.Clip(-3, 3):
        problem, x = tdx.Problem({"x": prior}, link=link), at([10, 50, 90], [30, -2, 1.5])
        with pytest.warns(RuntimeWarning, match="demix"):
            result = tdx.demix(problem, problem(x))
        assert error(result.signal, x) < 3 * result.error


@pytest.mark.parametrize("overlap", [0, 1])
def test_completion_from_blocks_that_share_too_little_is_not_certified(overlap):
    low, seen = noise(60, 3) @ noise(3, 50, seed=1), torch.block_diag(*[torch.ones(30, 25)] * 2) > 0
    seen[:overlap] = True
    with pytest.warns(RuntimeWarning, match="not recovered"):
        result = tdx.demix(tdx.Problem({"x": priors.LowRank((60, 50))}), low, mask=seen)
    assert 0.2 < error(result.signal, low) < 3 * result.error


def test_the_zeros_of_a_users_operator_are_no_measurements():
    keep, x = noise(32, 32) > 0, noise(32, 32).float().cumsum(0).cumsum(1)

    class Gaps(operators.LinearOperator):
        def forward(self, x):
            return x * keep

    result = tdx.demix(tdx.Problem({"x": priors.TotalVariation(x.shape)}, Gaps(x.shape)), x * keep)
    assert 0.3 < result.error / error(result.signal, x) < 3


def test_an_estimate_is_not_far_below_what_the_residual_proves():
    class Unit(torch.nn.Module):
        def forward(self, x, sigma):
            return x.clamp(0, 40)

    problem = tdx.Problem({"x": priors.Denoiser(Unit(), (8, 8))}, operators.Mask((8, 8), 50))
    with pytest.warns(RuntimeWarning, match="not recovered"):
        result = tdx.demix(problem, problem(200 + 10 * noise(8, 8).float()))
    assert result.error > result.residual / 2 > 0.3


def test_data_in_physical_units_give_the_same_answer():
    problem = tdx.Problem({"x": priors.LowRank((20, 20))}, operators.Mask((20, 20), 300))
    y = problem((noise(20, 2) @ noise(2, 20, seed=1)).float())
    assert error(tdx.demix(problem, 1e-17 * y).signal * 1e17, tdx.demix(problem, y).signal) < 1e-4
