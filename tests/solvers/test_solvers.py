"""The battery for every solver."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import torch
from catalogue import (
    EXACT,
    ITERATIVE,
    MODULES,
    ROUGH,
    SOLVERS,
    dense,
    error,
    mixture,
    noise,
)
from torch.multiprocessing.reductions import StorageWeakRef
from torch.testing import assert_close
from torch.utils import _pytree
from torch.utils._python_dispatch import TorchDispatchMode

import torchdemix as tdx
from torchdemix import Status, bases, links, operators, priors

every = pytest.mark.parametrize("name", SOLVERS)
exact = pytest.mark.parametrize("name", EXACT)
iterative = pytest.mark.parametrize("name", ITERATIVE)


def drawn(problem, *batch, dtype=torch.float64):
    return problem.sample(*batch, seed=3, values="signs", rms=1.0, dtype=dtype)


@exact
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64], ids=str)
def test_recovers_each_component(name, dtype, device):
    problem = mixture(128, 2, 80, links.LinearPlusSine()).to(device)
    truth, state = drawn(problem, 3, dtype=dtype), torch.get_rng_state()
    result = SOLVERS[name](problem)(truth.y)
    assert result.converged.all()
    assert result.signal.dtype == dtype
    assert all(error(result.components[q], truth.components[q]) < 2e-3 for q in truth.components)
    assert_close(
        result.residual, (problem(result.signal) - truth.y).norm(dim=1) / truth.y.norm(dim=1)
    )
    assert torch.equal(state, torch.get_rng_state())


@every
def test_samples_are_solved_as_if_alone(name):
    problem = mixture()
    solver, y = SOLVERS[name](problem, history=True), drawn(problem, 2).y
    batch = torch.stack([y[0], 1000 * y[1], 0 * y[0]])
    together = solver(batch)
    for index, sample in enumerate(batch):
        alone = solver(sample)
        assert_close(together.signal[index], alone.signal, atol=1e-6 * float(sample.norm()), rtol=0)
        assert (together.iterations[index], together.status[index]) == (
            alone.iterations,
            alone.status,
        )
        assert_close(together.history[index, : len(alone.history)], alone.history)


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("leading", [(0,), (10,), (16,), (2, 3), (2, 0)], ids=str)
def test_leading_dimensions(name, leading):
    problem = mixture(16, 1, 10)
    y, solver = noise(*leading, 10), MODULES[name](problem, iterations=3)
    result = solver(y)
    assert result.signal.shape == result.coefficients["waves"].shape == (*leading, 16)
    assert result.status.shape == result.residual.shape == result.iterations.shape == leading
    if y.numel():
        assert_close(result.signal.view(-1, 16)[-1], solver(y.view(-1, 10)[-1]).signal)


@every
@pytest.mark.parametrize("at_solution", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_nothing_to_do(name, at_solution, dtype):
    problem = mixture(link=links.Tanh())
    truth = drawn(problem, dtype=dtype)
    at_solution = at_solution and name not in ROUGH
    y = (truth.y * at_solution).requires_grad_()
    result = SOLVERS[name](problem)(y, init=truth.coefficients if at_solution else None)
    assert result.converged
    assert result.iterations <= 2
    assert_close(result.signal, truth.signal * at_solution, atol=1e-4, rtol=0)
    assert torch.autograd.grad(result.signal.sum() + 0 * y.sum(), y)[0].isfinite().all()


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("tol", [0, 1e-5])
def test_nan_and_inf_are_flagged_once_and_spare_the_rest(name, tol):
    problem = mixture()
    solver, y = MODULES[name](problem, tol=tol, iterations=8), drawn(problem, 3).y
    y[0, 0], y[2, 5] = torch.nan, torch.inf
    with pytest.warns(RuntimeWarning, match="2 of 3 samples hold NaN") as caught:
        result = solver(y)
    assert len(caught) == 1
    assert (result.status == Status.NONFINITE).tolist() == [True, False, True]
    assert_close(result.signal[1], solver(y[1]).signal)


@every
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_the_default_step_ignores_scale(name, scale):
    matrix = dense(operators.Gaussian(64, 48), torch.float32)
    plain, scaled = (mixture(operator=operators.Matrix(s * matrix)) for s in (1, scale))
    y = drawn(plain, dtype=torch.float32).y
    assert error(SOLVERS[name](scaled)(scale * y).signal, SOLVERS[name](plain)(y).signal) < 2e-3


@pytest.mark.parametrize(
    "name", [name for name in ITERATIVE if name != "NlcdLasso"]
)  # its ball is bounded
@pytest.mark.parametrize("link", [links.Identity(), links.Tanh()], ids=str)
@pytest.mark.parametrize("tol", [0, 1e-5])
def test_a_huge_step_diverges_to_a_finite_output(name, link, tol):
    problem = mixture(link=link)
    options = {"threshold": 1e-3} if name in ("DST", "QuasiLinearIST") else {}
    with pytest.warns(RuntimeWarning, match="step=100"):
        result = SOLVERS[name](problem, step=100, tol=tol, iterations=40, **options)(
            drawn(problem, dtype=torch.float32).y
        )
    assert result.status == Status.DIVERGED
    assert result.signal.isfinite().all()


@every
def test_y_beyond_the_links_range(name):
    problem = mixture(128, 2, 100, links.Tanh())
    truth = problem.sample(seed=1, values="signs", rms=1.5, snr=20)
    assert truth.y.abs().max() > 1
    cosine = tdx.metrics.cosine_similarity(SOLVERS[name](problem)(truth.y).signal, truth.signal)
    assert cosine > (0.75 if name in ROUGH else 0.9)


@exact
def test_masked_entries_are_ignored(name):
    problem = mixture(128, 2, 110)
    truth, mask = drawn(problem, 2), noise(2, 110) < 0.7
    result = SOLVERS[name](problem)(truth.y.masked_fill(~mask, torch.nan), mask=mask)
    assert error(result.signal, truth.signal) < 2e-3


@pytest.mark.parametrize("name", [name for name in MODULES if name != "GreedyOLS"])
def test_gradients_match_finite_differences(name):
    problem = mixture(16, 1, 12, links.LinearPlusSine())
    y = problem.sample(seed=2, rms=1.0, snr=20, dtype=torch.float64).y.requires_grad_()
    solver = MODULES[name](problem, iterations=3, tol=0)
    assert torch.autograd.gradcheck(lambda y: solver(y).signal, y, fast_mode=True)


def test_greedy_passes_gradients_through_its_values():
    problem = mixture(16, 1, 12)
    y = problem.sample(seed=2, snr=30, dtype=torch.float64).y.requires_grad_()
    assert torch.autograd.gradcheck(lambda y: tdx.GreedyOLS(problem)(y).signal, y, fast_mode=True)


@pytest.mark.parametrize("name", MODULES)
def test_copies_and_default_dtype(name):
    problem = mixture()
    solver, y = (
        MODULES[name](problem, learnable=True, iterations=3),
        drawn(problem, dtype=torch.float32).y,
    )
    expected = solver(y).signal
    torch.set_default_dtype(torch.float64)
    try:
        for twin in (pickle.loads(pickle.dumps(solver)), copy.deepcopy(solver).double()):
            assert_close(twin(y).signal, expected)
    finally:
        torch.set_default_dtype(torch.float32)


class PeakMemory(TorchDispatchMode):
    """Counts the tensors that are alive at once."""

    def __init__(self):
        super().__init__()
        self.alive, self.peak = set(), 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        output = func(*args, **(kwargs or {}))
        if isinstance(output, torch.Tensor) and output.numel() >= 40:
            self.alive = {ref for ref in self.alive if not ref.expired()}
            self.alive.add(StorageWeakRef(output.untyped_storage()))
            self.peak = max(self.peak, len(self.alive))
        return output


@pytest.mark.parametrize("name", ["DHT", "AMP"])
def test_memory_does_not_grow_with_iterations(name):
    problem, peaks = mixture(), []
    for iterations in (10, 500):
        with PeakMemory() as memory:
            SOLVERS[name](problem, iterations=iterations, tol=0)(noise(40))
        peaks.append(memory.peak)
    assert 5 < peaks[1] <= peaks[0] + 2


@iterative
def test_depth_history_callback_and_path(name, capsys):
    problem, seen = mixture(), []
    y = problem.sample(2, seed=0, snr=20).y
    solver = SOLVERS[name](
        problem,
        iterations=5,
        tol=0,
        history=True,
        progress=True,
        callback=lambda i, r: seen.append(i),
    )
    result = solver(y)
    assert seen == [1, 2, 3, 4, 5]
    assert result.iterations.tolist() == [5, 5]
    assert result.history.shape == (2, 5)
    assert name in capsys.readouterr().err
    assert_close(solver.path(y)[-1].signal, result.signal)


def test_result_is_a_pytree_with_a_short_repr():
    problem = mixture()
    result = tdx.demix(problem, drawn(problem, 3).y)
    first = _pytree.tree_map_only(torch.Tensor, lambda x: x[0], result)
    assert torch.equal(first.components["waves"], result.components["waves"][0])
    assert "3 CONVERGED" in repr(result)
    assert len(repr(result)) < 120


def test_demix_takes_awkward_numpy_arrays():
    problem = mixture()
    truth = drawn(problem)
    y = truth.y.numpy()
    for array in (y.astype(">f8"), y[::-1].copy()[::-1], y.astype(">f4")):
        assert error(tdx.demix(problem, array).signal, truth.signal) < 1e-3
    assert (
        error(tdx.demix(problem, np.round(5000 * y).astype(">i2")).signal, 5000 * truth.signal)
        < 1e-3
    )


@every
def test_bad_calls_say_what_was_expected(name):
    solver = SOLVERS[name](mixture())
    with pytest.raises(ValueError, match=r"\(39,\), expected \(..., 40\)"):
        solver(torch.zeros(39))
    with pytest.raises(ValueError, match="spikes.*got.*stars"):
        solver(torch.zeros(40), init={"stars": torch.zeros(64)})
    with pytest.raises(ValueError, match=r"mask has shape \(7,\)"):
        solver(torch.zeros(40), mask=torch.ones(7, dtype=torch.bool))
    with pytest.raises(ValueError, match="step must be a positive"):
        SOLVERS[name](mixture(), step=-1)


@pytest.mark.parametrize("n", [1, 3, 29, (25, 31)], ids=str)
def test_odd_sizes(n):
    problem = tdx.Problem({"x": priors.Sparse(bases.DCT(n), 1)})
    truth = problem.sample(seed=0)
    with warnings.catch_warnings(action="error"):
        for name in ("OneShot", "DHT", "DST", "SPIN", "GreedyOLS"):
            assert error(SOLVERS[name](problem)(truth.y).signal, truth.signal) < 1e-3, name


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "frame", [bases.Gabor(64, 16), bases.DualTreeWavelet((8, 8), 1)], ids=["1-D", "2-D"]
)
def test_a_real_frame_refuses_complex_measurements(solver, frame):
    problem = tdx.Problem({"x": priors.Sparse(frame, 2)}, operators.Gaussian(frame.shape, 40))
    with pytest.raises(ValueError, match="takes real signals"):
        SOLVERS[solver](problem)(1j * noise(40).float())
