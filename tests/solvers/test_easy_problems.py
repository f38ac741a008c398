"""Problems whose answer is plain to anyone, and so must be to `demix`."""

import numpy as np
import pytest
import torch
from catalogue import error, mixture, noise
from plan_examples import single
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, presets, priors

MATRIX, NOISE = noise(60, 120), 0.05 * noise(60, seed=1)
WEIGHTS = (
    torch.zeros(120).index_put((torch.tensor([3, 40, 77]),), torch.tensor([2, -1, 1.5])).double()
)


def regression(matrix, k=None, noise=None):
    return tdx.Problem(
        {"w": priors.Sparse(bases.Identity(matrix.shape[1]), k)}, matrix, noise=noise
    )


@pytest.mark.parametrize("k", [None, 4, 12])
@pytest.mark.parametrize(
    ("offset", "column", "dtype"),
    [(1e5, 1, torch.float64), (1e10, 1e10, torch.float64), (1e4, 1, torch.float32)],
)
def test_an_offset_leaves_the_slopes(offset, column, dtype, k):
    matrix = torch.cat([MATRIX, torch.full((60, 1), column)], 1).to(dtype)
    result = tdx.demix(regression(matrix, k), (MATRIX @ WEIGHTS + offset + NOISE).to(dtype))
    assert error(result.signal[:120], WEIGHTS) < 0.02
    assert result.signal[120] * column == pytest.approx(offset, abs=0.05)


def test_a_pedestal_leaves_the_peaks():
    problem = mixture(256, None, operator=operators.Identity(256))
    truth = problem.sample(3, seed=0, density=0.02, snr=40, dtype=torch.float64)
    found = tdx.demix(problem, truth.y + 1e5).components["spikes"]
    assert error(found, truth.components["spikes"]) < 0.02


@pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 2), (3, 3), (4, 3), (10, 10), (150, 150)])
def test_a_determined_system_is_solved(m, n):
    matrix, x = noise(m, n), noise(6, n, seed=1)
    result = tdx.demix(regression(matrix, noise=1e-9), x @ matrix.T)
    assert_close(result.signal, x)
    assert result.converged.all()


def test_without_a_stated_noise_the_evidence_tells_dense_from_sparse():
    matrix, x = noise(40, 40), noise(40, seed=1)
    assert_close(tdx.demix(regression(matrix), matrix @ x).signal, x)
    x[3:] = 0
    y = matrix @ x + 0.2 * noise(40, seed=2)
    assert error(tdx.demix(regression(matrix), y).signal, x) < 0.2 * error(matrix.inverse() @ y, x)


@pytest.mark.filterwarnings("ignore:demix")  # how they share it is a guess
@pytest.mark.parametrize("k", [None, 3, 4, 10])
def test_repeated_columns_share_their_weight(k):
    matrix = MATRIX.clone()
    matrix[:, 100], matrix[:, 101] = matrix[:, 3], -2 * matrix[:, 3]
    found = tdx.demix(regression(matrix, k), matrix @ WEIGHTS + NOISE).signal
    assert found[3] + found[100] - 2 * found[101] == pytest.approx(2, abs=0.03)
    assert found[40] == pytest.approx(-1, abs=0.03)


@pytest.mark.filterwarnings("ignore:demix")  # a weak column could hide a large weight
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("k", [None, 3])
def test_columns_may_have_any_units(k, dtype):
    units = torch.logspace(-4, 4, 120).double()
    found = tdx.demix(
        regression((MATRIX * units).to(dtype), k), (MATRIX @ WEIGHTS + NOISE).to(dtype)
    )
    assert error(found.signal * units, WEIGHTS) < 0.02


@pytest.mark.parametrize("solve", [tdx.demix, lambda p, y, **given: tdx.DHT(p)(y, **given)])
def test_a_masked_array_is_masked(solve):
    y, lost, seen = mixture().sample(2, seed=0).y, noise(2, 40) > 1.3, noise(40, seed=1) < 1.5
    masked = np.ma.array(y.masked_fill(lost, -9999).numpy(), mask=lost.numpy())
    assert_close(solve(mixture(), masked).signal, solve(mixture(), y, mask=~lost).signal)
    both = solve(mixture(), masked, mask=seen)
    assert_close(both.signal, solve(mixture(), y, mask=~lost & seen).signal)


@pytest.mark.parametrize(
    ("preset", "shape"),
    [(presets.cartoon, (24, 24)), (presets.stars, (32, 32)), (presets.background, (6, 8, 8))],
)
def test_a_preset_takes_what_is_masked_for_missing(preset, shape):
    values, lost = (
        (100 + 5 * noise(*shape)).numpy().astype("int16"),
        (noise(*shape, seed=1) > 2).numpy(),
    )
    masked = np.ma.array(np.where(lost, np.int16(-9999), values), mask=lost)
    expected = preset(np.where(lost, np.float32("nan"), values))
    assert_close(preset(masked), expected, equal_nan=True)


@pytest.mark.parametrize("link", [links.Tanh(), links.Sigmoid(), links.Clip(), links.Exp()])
def test_measurements_beyond_the_links_range_are_named(link):
    y = 1000 * mixture().sample(seed=0, rms=1.0).y
    with pytest.warns(RuntimeWarning, match=f"beyond the range of {type(link).__name__}"):
        result = tdx.demix(mixture(link=link), y, iterations=20)
    assert result.error > 0.5


# Powers of two scale without rounding, which could take a sample across a threshold's kink.
@pytest.mark.parametrize("scale", [2.0**-40, 2.0**30])
@pytest.mark.parametrize("solver", [tdx.AMP, tdx.VAMP, tdx.ADMM, tdx.DST])
@pytest.mark.parametrize(
    "prior",
    [
        priors.Sparse(bases.DCT(32), 3),
        priors.Sparse(bases.DCT(32), nonnegative=True),
        priors.Clustered(bases.DCT(32)),
        priors.TotalVariation(32, iterations=5),
    ],
)
def test_gradients_do_not_depend_on_the_datas_units(prior, solver, scale):
    net = solver(single(prior, operators.Gaussian(32, 20)), iterations=4, learnable=True)
    x = priors.Sparse(bases.DCT(32), 3)(noise(4, 32).float().relu() ** 4)

    def gradient(scale, dtype=torch.float32):
        loss = (net(scale * net.problem(x).to(dtype)).signal / scale - x).square().mean()
        return torch.cat([g.flatten() for g in torch.autograd.grad(loss, list(net.parameters()))])

    # Data in such units is solved in float64.
    assert error(gradient(scale), gradient(1.0, torch.float64)) < 1e-5
