"""`demix` with a `Smooth` component, under operators that do not mix."""

import pytest
import torch
from catalogue import error

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix.solvers._message_passing import linear_steps

DRIFT = (7 * torch.linspace(0, 1, 256)).sin()
SPIKES = torch.zeros(256).index_fill(0, torch.arange(10, 256, 23), 3.0)
KERNEL = (-(torch.arange(-8, 9.0) ** 2) / 8).exp()
BLUR = operators.Convolution(256, KERNEL / KERNEL.sum())


def spikes_on_a_drift(operator):
    parts = {"drift": priors.Smooth(256), "spikes": priors.Sparse(bases.Identity(256))}
    return tdx.Problem(parts, operator)


@pytest.mark.parametrize("uneven", ["mean", "rows"])
def test_a_drift_is_recovered_through_a_matrix_that_mixes_badly(uneven):
    matrix = torch.randn(100, 256, generator=torch.Generator().manual_seed(0))
    matrix = matrix + 2 if uneven == "mean" else matrix * torch.logspace(0, -2, 100)[:, None]
    problem = tdx.Problem({"x": priors.Smooth(256)}, matrix)
    result = tdx.demix(problem, problem.measure(DRIFT, snr=40, seed=0))
    assert error(result.signal, DRIFT) < min(0.03, 3 * result.error)


@pytest.mark.filterwarnings("ignore:demix")  # two methods disagree, so the right one is in doubt
@pytest.mark.parametrize("as_matrix", [False, True])
def test_the_noise_that_a_blur_amplifies_is_not_taken_for_drift(as_matrix):
    problem = spikes_on_a_drift(BLUR(torch.eye(256)).T if as_matrix else BLUR)
    truth = DRIFT.index_add(0, torch.tensor([30, 110, 190]), torch.tensor([3.0, -2.0, 2.5]))
    result = tdx.demix(problem, problem.measure(truth, snr=40, seed=0))
    assert error(result.components["drift"], DRIFT) < 0.03
    assert error(result.signal, truth) < min(0.1, 3 * result.error)


def test_blurred_spikes_that_are_dense_enough_to_pass_for_drift_are_not_certified():
    problem = spikes_on_a_drift(BLUR)
    with pytest.warns(RuntimeWarning, match="demix"):
        result = tdx.demix(problem, problem.measure(DRIFT + SPIKES, snr=40, seed=0))
    assert error(result.signal, DRIFT + SPIKES) < 3 * result.error


def test_spikes_in_gaps_count_against_the_spikes_and_not_the_drift():
    problem = spikes_on_a_drift(operators.Mask(256, 128))
    with pytest.warns(RuntimeWarning, match="demix"):
        result = tdx.demix(problem, problem.measure(DRIFT + SPIKES, snr=40, seed=0))
    assert 0.5 < result.error / error(result.signal, DRIFT + SPIKES) < 2
    assert 0.5 < result.component_errors["spikes"] / error(result.components["spikes"], SPIKES) < 2
    assert result.component_errors["drift"] < 0.03


def test_a_long_blurred_trace_is_solved_without_decomposing_a_matrix(monkeypatch):
    monkeypatch.delattr(linear_steps, "thin_svd")
    drift, spikes = (7 * torch.linspace(0, 1, 2048)).sin(), torch.zeros(2048)
    spikes[[300, 1100, 1900]] = torch.tensor([3.0, -2.0, 2.5])
    parts = {"drift": priors.Smooth(2048), "spikes": priors.Sparse(bases.Identity(2048))}
    problem = tdx.Problem(parts, operators.Convolution(2048, KERNEL / KERNEL.sum()))
    result = tdx.demix(problem, problem.measure(drift + spikes, snr=50, seed=0))
    assert error(result.components["drift"], drift) < 0.03
