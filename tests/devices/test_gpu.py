"""The same answers on a GPU: a real one if there is any, and otherwise the stand-in."""

import contextlib
import copy
import functools
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torchgen
from catalogue import (
    ITERATIVE,
    LINEAR,
    MODULES,
    NETWORKS,
    NONLINEAR,
    SOLVERS,
    error,
    mixture,
    noise,
)
from gpu import Gpu
from plan_examples import EXAMPLES, NEED_AUTOGRAD, spikes
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import operators, presets
from torchdemix._kernels.decompositions import thin_svd
from torchdemix._learning.loop import Learner
from torchdemix.solvers._engine import matrix

REAL = torch.cuda.is_available()
CLOSE = 1e-2 if REAL else 1e-4  # a real one rounds differently
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.version.cuda, reason="even the stand-in needs a CUDA build"),
    pytest.mark.filterwarnings("ignore:demix"),
]
counted = pytest.mark.skipif(REAL, reason="only the stand-in counts")


@contextlib.contextmanager
def cuda(**options):
    """In deterministic mode, which refuses some kernels."""
    torch._C._set_deterministic_algorithms(True)  # the public call imports Inductor too
    try:
        with contextlib.nullcontext() if REAL else Gpu(**options) as gpu, torch.no_grad():
            yield gpu
    finally:
        torch._C._set_deterministic_algorithms(False)


@functools.cache
def missing_on_mps():
    """By torch's own table of kernels."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = table.read_text("utf-8").split("\n- func: ")[1:]
    on_cuda, on_mps = (
        {re.match(r"\w+", e)[0] for e in entries if re.search(rf"^    .*\b{key}\b.*:", e, re.M)}
        for key in ("CUDA", "MPS")
    )
    return on_cuda - on_mps


def assert_runs_on_mps(gpu):
    if not REAL and torch.__version__ >= "2.14":  # only the stand-in lists its kernels
        assert not missing_on_mps() & set(gpu.launches)


@contextlib.contextmanager
def never_waiting(gpu):
    if not REAL:
        gpu.syncs.clear()
        yield
        assert not gpu.syncs
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@contextlib.contextmanager
def launching(gpu, name, least):
    """More than so many calls of this operation on the device."""
    if not REAL:
        yield
        assert gpu.launches[name] > least
        return
    with torch.profiler.profile() as profile:
        yield
    calls = [e for e in profile.events() if e.name == f"aten::{name}" and e.device_time_total]
    assert len(calls) > least


@pytest.mark.parametrize("name", [name for name in EXAMPLES if name not in NEED_AUTOGRAD])
def test_each_plan_gives_the_cpus_answer(name):
    problem, y = EXAMPLES[name]()
    expected = tdx.demix(problem, y, iterations=40)
    with cuda() as gpu:
        found = tdx.demix(problem.to("cuda"), y.to("cuda"), iterations=40)
        assert found.signal.is_cuda
        signal, claimed, status = found.signal.cpu(), found.error.cpu(), found.status.cpu()
    if REAL and expected.error > 0.3:
        assert claimed > 0.1  # a failure need not be the same one
        return
    assert error(signal, expected.signal) < CLOSE
    assert_close(claimed, expected.error, atol=CLOSE, rtol=10 * CLOSE, equal_nan=True)
    assert torch.equal(status >= tdx.Status.DIVERGED, expected.status >= tdx.Status.DIVERGED)
    if not REAL:  # a card's rounding may decide whether the last iteration converged
        assert torch.equal(status, expected.status)
    assert_runs_on_mps(gpu)


def with_autograd():
    def gradients(name, device):
        net = MODULES[name](mixture().to(device), iterations=3, learnable=True)
        loss = net(noise(3, 40).to(device)).signal.square().sum()
        return [x.cpu() for x in torch.autograd.grad(loss, list(net.parameters()))]

    def solved(name, device):
        problem, y = EXAMPLES[name]()
        return tdx.demix(problem.to(device), y.to(device)).signal.cpu()

    jobs = [
        *((gradients, name) for name in [*ITERATIVE, *NETWORKS]),
        *((solved, n) for n in NEED_AUTOGRAD),
    ]
    with contextlib.nullcontext() if REAL else Gpu(backward=True) as gpu:
        found = [job(name, "cuda" if REAL else gpu.device) for job, name in jobs]
    assert_close(found, [job(name, "cpu") for job, name in jobs], atol=CLOSE, rtol=CLOSE)


def test_gradients_and_the_plans_that_need_them_give_the_cpus_answer():
    command = [sys.executable, "-c", "from devices import test_gpu; test_gpu.with_autograd()"]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == 0


def sky():
    picture = 100 + noise(48, 48).float()
    for down, across in (10, 30), (35, 12):
        squares = (torch.arange(48)[:, None] - down) ** 2 + (torch.arange(48) - across) ** 2
        picture += 200 * (-squares / 3).exp()
    return picture


def tone():
    return torch.sin(0.17 * torch.arange(3000)) + 0.3 * torch.sin(0.41 * torch.arange(3000))


PRESETS = {
    "unmix": lambda: (
        noise(32, 32, 2).float().softmax(2) @ noise(12, 30).float()[:2]
        + 0.01 * noise(32, 32, 30, seed=1).float(),
        noise(12, 30).float(),
    ),
    "baseline": lambda: (sky()[10] + torch.arange(48.0),),
    "stars": lambda: (sky(),),
    "cartoon": lambda: (sky(),),
    "background": lambda: (sky()[:16, :16] + noise(6, 16, 16).float(),),
    "tonal": lambda: (tone(), 8000),
    "declip": lambda: (tone().clamp(-0.9, 0.9), 8000),
}


@pytest.mark.parametrize("name", [name for name in presets.__all__ if name != "clipping_levels"])
@pytest.mark.parametrize("given", ["the device", "data on it"])
def test_each_preset_gives_the_cpus_answer(name, given):
    preset, (x, *rest) = getattr(presets, name), PRESETS[name]()
    expected = preset(x, *rest)
    with cuda() as gpu, launching(gpu, "mul", 5):
        by_option = given == "the device"
        found = preset(x, *rest, device="cuda") if by_option else preset(x.to("cuda"), *rest)
        parts = list(found.values()) if isinstance(found, dict) else [found]
        assert all(part.is_cuda != by_option for part in parts)
        parts = [part.cpu() for part in parts]
    expected = list(expected.values()) if isinstance(expected, dict) else [expected]
    assert error(*(torch.cat([x.flatten() for x in each]) for each in (parts, expected))) < CLOSE
    assert_runs_on_mps(gpu)


@pytest.mark.parametrize("name", ITERATIVE)
def test_history_path_and_iterations_are_the_cpus(name):
    solver = SOLVERS[name](mixture(), iterations=50, tol=1e-3, history=True)
    y = solver.problem.sample(3, seed=0, snr=30, dtype=torch.float64).y
    expected, length = solver(y), len(solver.path(y))
    with cuda():
        found = solver.to("cuda")(y.to("cuda"))
        history, iterations = found.history.cpu(), found.iterations.cpu()
        assert len(solver.path(y.to("cuda"))) == length
    assert_close((history, iterations), (expected.history, expected.iterations))


class IllConditioned(operators.LinearOperator):
    def __init__(self, n=2048, m=640):
        super().__init__(n, m)
        self.right = operators.SubsampledFourier(n, m)
        self.left = operators.SubsampledFourier(m, m, seed=1)
        self.register_buffer("values", torch.logspace(0, -2, m))

    def forward(self, x):
        return self.left(self.values * self.right(x))

    def adjoint(self, y):
        return self.right.adjoint(self.values * self.left.adjoint(y))


def test_an_inner_solve_is_cut_short_neither_on_a_gpu_nor_by_compiling(monkeypatch):
    monkeypatch.setattr(matrix, "MAX_ENTRIES", 0)  # as if too large for a decomposition
    problem = spikes(IllConditioned(), 75)
    truth = problem.sample(1, seed=0)
    assert error(tdx.VAMP(problem, compile=True)(truth.y).signal, truth.signal) < 1e-4
    with cuda():
        found = tdx.VAMP(problem.to("cuda"), iterations=30)(truth.y.to("cuda")).signal.cpu()
    assert error(found, truth.signal) < 1e-3


@pytest.mark.parametrize("name", [n for n in LINEAR | NONLINEAR if n != "Matrix sparse"])
def test_operators_stay_exact_under_tf32(name, tf32):
    operator, x = (LINEAR | NONLINEAR)[name]((8, 8)), noise(4, 8, 8).float() / 8
    expected = operator(x.double())
    with cuda(tf32=True):
        found = operator.to("cuda")(x.to("cuda")).cpu()
    assert error(found, expected) < 1e-5


@pytest.mark.parametrize("home", ["cpu", "cuda"])
def test_transfer_leaves_the_callers_operator_where_it_is(home):
    with cuda():
        net = tdx.DST(spikes(operators.Gaussian(16, 8), 2).to("cuda"), learnable=True)
        operator = operators.Gaussian(32, 16).to(home)
        moved = net.transfer(operator)
        assert all(x.is_cuda for x in (*net.parameters(), *moved.state_dict().values()))
        assert operator.matrix.device.type == home


def test_stars_recovers_where_it_is_asked_to_and_moves_nothing():
    operator, y = operators.SubsampledFourier((24, 24), 300), noise(300).float()
    before = copy.deepcopy(operator.state_dict())
    with cuda() as gpu, launching(gpu, "convolution", 100):  # the star network alone takes 60
        assert presets.stars(y, operator=operator, device="cuda")["stars"].is_cpu
    assert_close(operator.state_dict(), before)


@pytest.mark.parametrize("name", ["OneShot", "DHT", "DST", "AMP", "VAMP", "ADMM", *NETWORKS])
def test_a_fixed_depth_pass_never_waits(name):
    net, y = MODULES[name](mixture(), learnable=True), noise(3, 40).float()
    with cuda() as gpu:
        net, y = net.to("cuda"), y.to("cuda")
        net(y)  # each kernel is checked at its first use
        with never_waiting(gpu):
            net(y)


@pytest.fixture
def tf32():
    torch.set_float32_matmul_precision("high")
    yield
    assert torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("highest")


def test_robust_pca_stays_exact_under_tf32(tf32):
    low = (noise(60, 2) @ noise(2, 60, seed=1)).float()
    y, spikes = low + 9 * (noise(60, 60) > 1.7), tdx.priors.Sparse(tdx.bases.Identity((60, 60)))
    problem = tdx.Problem({"low": tdx.priors.LowRank((60, 60)), "spikes": spikes})
    with cuda(tf32=True):
        result = tdx.demix(problem.to("cuda"), y.to("cuda"))
        assert int(result.iterations) < 25
        assert error(result.components["low"].cpu(), low) < 1e-5


def test_stars_stay_exact_under_cudnns_tf32():
    expected = presets.stars(30 * sky())["stars"]
    with cuda(tf32=True):
        assert error(presets.stars(30 * sky(), device="cuda")["stars"], expected) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(1, 30, 4), (9, 6, 20), (3000, 3, 3), (140, 33, 40)])
def test_batched_decompositions_are_lapacks(shape, dtype):
    matrices = noise(*shape, dtype=dtype)
    matrices[0, :, 0] = matrices[0, :, 1]
    with cuda():
        left, values, right = (x.cpu() for x in thin_svd(matrices.to("cuda")))
    assert_close(values, torch.linalg.svdvals(matrices), atol=1e-5, rtol=1e-5)
    assert_close(left * values[:, None] @ right, matrices, atol=1e-5, rtol=1e-5)


def test_many_patches_are_decomposed_in_bounded_memory():
    prior, x = tdx.priors.LowRank((3, 512, 512), patch=2), noise(3, 512, 512).float()
    with cuda():
        found = prior.shrink(x.to("cuda"), 0.5).cpu()
    assert error(found, prior.shrink(x, 0.5)) < 1e-5


def test_counts_go_beyond_32_bits():
    problem = tdx.Problem({"x": tdx.priors.NonNegative(tdx.bases.Identity(4000))}, noise="poisson")
    with cuda():
        y = problem.measure(torch.full((4000,), 1e12, dtype=torch.float64).to("cuda")).cpu()
    assert abs(y.mean() - 1e12) < 1e5
    assert y.std() == pytest.approx(1e6, rel=0.1)


@pytest.mark.skipif(not REAL, reason="the stand-in serves one thread")
def test_the_first_solves_may_come_from_several_threads():
    code = (
        "import concurrent.futures, plan_examples, torchdemix as tdx\n"
        "problem, y = (x.to('cuda') for x in plan_examples.EXAMPLES['robust PCA']())\n"
        "list(concurrent.futures.ThreadPoolExecutor(8).map(tdx.demix, [problem] * 8, [y] * 8))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1]).returncode == 0
    )


@counted
def test_the_stand_in_refuses_mixed_devices():
    with cuda(), pytest.raises(RuntimeError, match="on one device"):
        torch.ones(2, device="cuda") + torch.ones(2)


@pytest.mark.filterwarnings("ignore:learn")
@pytest.mark.parametrize("kind", ["dictionary", "alike", "filters", "simplex", *["law"] * REAL])
def test_learning_stays_on_the_device(kind, monkeypatch):
    """The last needs autograd, which the stand-in lacks."""
    for learner in Learner.__subclasses__():
        monkeypatch.setattr(learner, "start_count", 2)
        monkeypatch.setattr(
            learner, "rounds", learner.trial_rounds + 1 + 10 * (kind in ("dictionary", "alike"))
        )
    atoms = noise(12, 3 if kind in ("simplex", "law") else 14).float()
    basis = tdx.bases.Dictionary(atoms, learnable=kind != "law")
    basis = tdx.bases.Filters(atoms[:1, :4], 12, True) if kind == "filters" else basis
    prior = tdx.priors.Simplex if kind in ("simplex", "law") else tdx.priors.Sparse
    problem = tdx.Problem({"x": prior(basis)}, link=tdx.links.Monotone() if kind == "law" else None)
    y = problem.sample(60, seed=0, density=0.2, snr=30).y + 3 * (kind == "alike")
    expected = tdx.learn(copy.deepcopy(problem), y)
    with cuda():
        found = tdx.learn(problem.to("cuda"), y.to("cuda"))
        assert found.signal.is_cuda
        assert error(found.signal.cpu(), expected.signal) < 100 * CLOSE
