"""A replayed graph gives the eager answer: on a card if there is one, or else on the stand-in."""

import contextlib
import functools
import gc
import subprocess
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import torch
from catalogue import ITERATIVE, LINKS, MODULES, PRIORS, SHAPE, error, mixture, noise
from cuda_graphs import GraphGpu
from plan_examples import EXAMPLES, spikes
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torchdemix as tdx
from torchdemix import bases, links, operators, presets, priors
from torchdemix.solvers._graphs import cache, capture

REAL = torch.cuda.is_available()
pytestmark = [
    pytest.mark.gpu,
    pytest.mark.skipif(not torch.version.cuda, reason="even the stand-in needs a CUDA build"),
    pytest.mark.filterwarnings("ignore:demix"),
]


@contextlib.contextmanager
def card(**options):
    """Yield the device and a mock that counts the replays. No capture may fail inside CUDA."""
    replay, begin = capture.Graph.replay, capture.capture

    @contextlib.contextmanager
    def checked_capture(*args, **kwargs):
        try:
            with begin(*args, **kwargs) as graph:
                yield graph
        except Exception as error:
            replays.failures.append(error)
            raise

    with (
        contextlib.nullcontext() if REAL else GraphGpu(**options) as gpu,
        mock.patch.object(capture.Graph, "replay", autospec=True, side_effect=replay) as replays,
        mock.patch.object(capture, "capture", checked_capture),
        mock.patch(
            "threading.enumerate", return_value=[threading.main_thread()]
        ),  # xdist has others
    ):
        replays.gpu, replays.failures = gpu, []
        try:
            yield torch.device("cuda") if REAL else gpu.device, replays
        finally:
            cache._caches.clear()
            replays.reset_mock()
        assert not replays.failures


@pytest.fixture
def replays():
    with card() as (_, replays), torch.no_grad():
        yield replays


def assert_same(found, expected):
    found, expected = (
        [x.cpu() for x in tree_leaves(r) if x is not None] for r in (found, expected)
    )
    assert_close(found, expected, atol=1e-6, rtol=1e-4 if REAL else 1e-6, equal_nan=True)


def assert_replays(make, problem, y, replays):
    problem, y = problem.to("cuda"), y.to("cuda")
    solver, eager = (make(problem, graph=graph).to("cuda") for graph in (True, False))
    for each in y, y.flip(0) * 0.9:
        assert_same(solver(each), eager(each))
    assert replays.call_count


def measured(problem, batch=3, seed=0):
    return problem.sample(batch, seed=seed, snr=30).y


@pytest.mark.parametrize("options", [{"tol": 1e-3, "iterations": 10}, {"tol": 0, "iterations": 3}])
@pytest.mark.parametrize("name", [name for name in MODULES if name != "GreedyOLS"])
def test_each_solver(name, options, replays):
    problem = mixture(link=links.Tanh())
    make = functools.partial(MODULES[name], history=True, **options)
    assert_replays(make, problem, measured(problem), replays)


def test_greedy_ols_runs_eagerly(replays):
    problem = spikes(operators.Gaussian(64, 30), 3)
    y = measured(problem).to("cuda")
    solvers = [tdx.GreedyOLS(problem.to("cuda"), graph=graph) for graph in (True, False)]
    assert_same(*(solver(y) for solver in solvers))


@pytest.mark.parametrize(
    "name", [name for name in LINKS if name not in ("Function", "Monotone", "Intensity")]
)
def test_each_link(name, replays):
    y = measured(mixture(link=LINKS["Tanh" if name == "Unknown" else name]()))
    make = functools.partial(tdx.VAMP, iterations=5)
    assert_replays(make, mixture(link=LINKS[name]()), y, replays)


@pytest.mark.parametrize("name", PRIORS)
def test_each_prior(name, replays):
    """Those that fit by autograd cannot run on the stand-in."""
    if name in ("Manifold", "Translates free") and not REAL:
        pytest.skip("needs autograd")
    problem = tdx.Problem({"x": PRIORS[name]()}, operators.SubsampledFourier(SHAPE, 20))
    make = functools.partial(tdx.DST, iterations=5)
    assert_replays(make, problem, noise(2, 20).float(), replays)


ONE_OF_EACH_FAMILY = [
    "quasi-linear",
    "a photograph, gaps",
    "magnitudes",
    "shares",
    "low rank, gaps",
    "the same in noise",
    "a dictionary",
    "templates",
]


@pytest.mark.parametrize("name", [*EXAMPLES] if REAL else ONE_OF_EACH_FAMILY)
def test_demix_persistent_graphs_follow_new_data(name):
    problem, y = EXAMPLES[name]()
    with card() as (device, _), torch.no_grad():
        problem, y = problem.to(device), y.to(device)
        for each in y, 0.9 * y:
            actual = tdx.demix(problem, each, iterations=8, graph=True)
        assert_same(actual.signal, tdx.demix(problem, each, iterations=8, graph=False).signal)


@pytest.mark.parametrize("name", [name for name in ITERATIVE if name != "GreedyOLS"])
def test_default_captures_long_loop_for_one_call(name, replays):
    problem = mixture(link=links.Tanh())
    y, problem = measured(problem).to("cuda"), problem.to("cuda")
    default, eager = (
        MODULES[name](problem, iterations=40, tol=0, graph=graph).to("cuda")
        for graph in (None, False)
    )
    assert_same(default(y), eager(y))
    assert replays.call_count
    graph = weakref.ref(replays.call_args.args[0])
    replays.reset_mock()
    gc.collect()
    assert graph() is None


def test_default_skips_user_code_and_other_threads(replays):
    y = noise(2, 30).float().to("cuda")
    for link, threads in (Gain(), 1), (None, 2):
        solver = tdx.DST(spikes(operators.Gaussian(64, 30), 3, link), iterations=40, tol=0)
        with mock.patch("threading.enumerate", lambda n=threads: [threading.main_thread()] * n):
            solver.to("cuda")(y)
    assert not replays.call_count


def make_papers_problem(size, link):
    components = {
        "a": priors.Sparse(bases.Haar(size), 4),
        "b": priors.Sparse(bases.Noiselet(size), 4),
    }
    return tdx.Problem(components, operators.SubsampledFourier(size, size // 32 + 200), link)


@pytest.mark.parametrize("size", [512, 2**16])
@pytest.mark.parametrize("snr", [None, 40])
def test_demix_fast_pursuit_matches_cpu(size, snr):
    problem = make_papers_problem(size, links.Tanh())
    samples = [problem.sample(3, seed=seed, values="signs", rms=1.0, snr=snr) for seed in range(2)]
    expected = [tdx.demix(problem, sample.y) for sample in samples]
    with card() as (device, replays), torch.no_grad():
        problem = problem.to(device)
        for sample, cpu in zip(samples, expected, strict=True):
            actual = tdx.demix(problem, sample.y.to(device), graph=True)
            assert actual.method == "pursuit"
            assert actual.converged.all()
            limit = 1e-5 if snr is None else 0.2 * error(cpu.signal, sample.signal)
            assert error(actual.signal.cpu(), cpu.signal) < limit
            if snr:
                assert_close(actual.error.cpu(), cpu.error, atol=0, rtol=0.5)
        assert replays.call_count


def test_demix_fast_pursuit_hands_on_unsettled_samples(replays):
    problem = spikes(operators.Gaussian(256, 120), 4)
    y = problem.sample(3, seed=0, values="signs", snr=40).y
    y[1], y[2, 0] = noise(120), torch.nan
    with pytest.warns(RuntimeWarning, match="1 of 3 samples hold NaN"):
        result = tdx.demix(problem.to("cuda"), y.to("cuda"), graph=True)
    assert result.status.tolist()[::2] == [tdx.Status.CONVERGED, tdx.Status.NONFINITE]
    assert result.error[0] < 0.01 < 0.3 < result.error[1]


@pytest.mark.skipif(REAL, reason="only the stand-in counts")
@pytest.mark.parametrize(("graph", "launch_count", "sync_count"), [(True, 20, 2), (False, 120, 3)])
def test_demix_launch_and_sync_counts(graph, launch_count, sync_count, replays):
    problem = make_papers_problem(512, links.LinearPlusSine())
    y, problem = problem.sample(seed=0).y.to("cuda"), problem.to("cuda")
    tdx.demix(problem, y, graph=graph)
    replays.gpu.syncs.clear(), replays.gpu.launches.clear()
    tdx.demix(problem, y, graph=graph)
    assert replays.gpu.syncs.total() <= sync_count
    assert replays.gpu.launches.total() <= launch_count


def test_demix_persistent_graph_follows_matrix_update(replays):
    atoms = torch.linalg.qr(noise(64, 64)).Q.float()
    problem = spikes(operators.Gaussian(64, 40), 2)
    sample, problem = problem.sample(2, seed=0, values="signs"), problem.to("cuda")
    for matrix in problem.operator.matrix.cpu().clone(), problem.operator.matrix.cpu() @ atoms:
        problem.operator.matrix.copy_(matrix)
        result = tdx.demix(problem, (sample.signal @ matrix.T).to("cuda"), graph=True)
        assert result.method == "pursuit"
        assert error(result.signal.cpu(), sample.signal) < 1e-5


class Gain(links.Link):
    _staircase = False  # which spares the survey, for which the stand-in has no autograd

    def __init__(self):
        super().__init__()
        self.gain = 1.0

    def forward(self, u):
        return SETTINGS["gain"] * self.gain * u

    def derivative(self, u):
        return self(torch.ones_like(u))

    def inverse(self, y):
        return y / self.derivative(y)


SETTINGS = {"gain": 1.0}
CHANGES = {
    "a write": lambda s: s.problem.operator.matrix.mul_(1.2),
    "a new matrix": lambda s: setattr(s.problem.operator, "matrix", -s.problem.operator.matrix),
    "a new operator": lambda s: setattr(
        s.problem, "operator", operators.Gaussian(64, 30, 1).to("cuda")
    ),
    "a parameter": lambda s: s.steps.table.add_(0.2),
    "a new parameter": lambda s: setattr(s.steps, "table", torch.nn.Parameter(s.steps.table - 0.2)),
    "an option": lambda s: setattr(s, "step_size", 0.5),
}
PYTHON_CHANGES = {
    "a write through data": lambda s: s.problem.operator.matrix.data.copy_(noise(30, 64) / 8),
    "an attribute": lambda s: setattr(s.problem.link, "gain", 1.3),
    "a global": lambda s: SETTINGS.update(gain=1.3),
    "k": lambda s: setattr(s.problem.components["x"], "k", 5),
}


@pytest.mark.parametrize(
    ("graph", "change"), [*((True, x) for x in CHANGES), *((None, x) for x in PYTHON_CHANGES)]
)
@pytest.mark.parametrize("kind", [tdx.DHT, tdx.VAMP])
def test_change_between_calls_is_followed(kind, graph, change, replays, monkeypatch):
    monkeypatch.setitem(SETTINGS, "gain", 1.0)
    problem = spikes(operators.Gaussian(64, 30), 3, Gain())
    solver = kind(problem, iterations=3, learnable=True, graph=graph).to("cuda")
    y = noise(2, 30).float().to("cuda")
    before = [solver(y) for _ in range(3)][-1].signal
    assert bool(replays.call_count) == bool(graph)
    (CHANGES | PYTHON_CHANGES)[change](solver)
    actual = [solver(y) for _ in range(3)]
    solver.graph = False
    assert_same(actual, [solver(y)] * 3)
    assert not torch.equal(actual[0].signal, before)


def test_masks_dtypes_and_sizes_get_their_own_answers_which_are_not_overwritten(replays):
    problem, y = mixture().to("cuda"), noise(4, 40).to("cuda")
    calls = [(y, None), (y, y > -1), (y, y < 1), (y, y[0] > -1), (y.float(), None), (y[:3], None)]
    found, expected = (
        [
            tdx.DST(problem, iterations=6, graph=graph)(y, mask=mask)
            for y, mask in [*calls, (-y, None)]
        ]
        for graph in (True, False)
    )
    assert_same(found, expected)


def test_graphs_are_per_stream_and_shared_by_threads(replays):
    solver, y = tdx.DST(mixture(), iterations=2, tol=0, graph=True).to("cuda"), noise(40).to("cuda")
    expected, stream = solver(y), torch.cuda.Stream()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream) if REAL else mock.patch.object(replays.gpu, "stream", stream):
        assert_same([solver(y), solver(y)], [expected] * 2)

    def in_a_thread():
        with contextlib.nullcontext() if REAL else GraphGpu() as gpu, torch.no_grad():
            if gpu:
                gpu.stream, gpu.storages = replays.gpu.stream, replays.gpu.storages
            return solver(y)

    with ThreadPoolExecutor(1) as pool:
        assert_same(pool.submit(in_a_thread).result(), expected)
    assert len({call.args[0] for call in replays.call_args_list}) == 2


class Own(tdx.Solver):
    def __init__(self, problem, change, **options):
        super().__init__(problem, iterations=12, **options)
        self.change = change

    def step(self, state, data, layer):
        pulls = self.problem.back_project(data.y - state.output)
        moved = [c + self.change(p, layer) for c, p in zip(state.coefficients, pulls, strict=True)]
        return self.advance(state, moved, data)


def test_a_users_solver_may_branch_on_its_layer(replays):
    make = functools.partial(Own, change=lambda p, layer: p * [0.1, 0.2, 0.3][layer % 3])
    assert_replays(make, mixture(), noise(2, 40), replays)


@pytest.mark.parametrize(
    "change",
    [
        lambda p, layer: p / (5 + float(p.abs().max())),
        lambda p, layer: p * torch.tensor([0.2], device=p.device),
    ],
)
def test_uncapturable_user_step_raises_and_recovers(change, replays):
    problem, y = mixture().to("cuda"), noise(2, 40).to("cuda")
    with pytest.raises(ValueError, match="Own cannot be replayed as a CUDA graph"):
        Own(problem, change, graph=True)(y)
    replays.failures.clear()
    assert_same(Own(problem, change)(y), Own(problem, change, graph=False)(y))
    assert torch.randn(2, device="cuda").isfinite().all()


def test_graphs_are_bounded_and_freed_with_solver(replays, monkeypatch):
    monkeypatch.setattr(cache, "MAX_GRAPH_COUNT", 3)
    solver = tdx.DST(mixture(), iterations=1, tol=0, graph=True).to("cuda")
    for batch in range(1, 7):
        solver(noise(batch, 40).to("cuda"))
    assert [len(x.graphs) for x in cache._caches[solver].values()] == [3]
    problem = weakref.ref(solver.problem)
    del solver
    gc.collect()
    assert problem() is None
    assert not cache._caches


@pytest.mark.skipif(not REAL, reason="the stand-in has neither cuBLAS nor cuFFT")
def test_persistent_graph_survives_cleared_library_caches(replays):
    dense = spikes(operators.Gaussian(8192, 512), 5)
    fourier = tdx.Problem({"x": priors.Sparse(bases.DCT(30011), 5)}, operators.Mask(30011, 9000))
    for problem in dense, fourier:
        y = measured(problem, 4).to("cuda")
        solver = tdx.DST(problem, iterations=4, tol=0, graph=True).to("cuda")
        expected = solver(y)
        torch.cuda.synchronize()
        torch._C._cuda_clearCublasWorkspaces()
        torch.backends.cuda.cufft_plan_cache.clear()
        torch.cuda.empty_cache()
        for length in 997, 1200, 20011, 40009:
            torch.fft.rfft(torch.ones(3, length, device="cuda"))
        sentinels = [torch.full((2**23,), 7.0, device="cuda") for _ in range(8)]
        assert_same([solver(y), solver(y)], [expected] * 2)
        assert all((x == 7).all() for x in sentinels)


@pytest.mark.skipif(not REAL, reason="the stand-in has no memory pools")
def test_default_returns_graph_memory(replays):
    solver = tdx.DST(mixture(), iterations=40, tol=0).to("cuda")
    y, reserved = noise(2, 40).float().to("cuda"), []
    for _ in range(6):
        solver(y)
        reserved.append(torch.cuda.memory_reserved())
    assert replays.call_count
    assert reserved[-1] == reserved[2]


def training():
    """Two passes before one backward pass, and a step of the optimiser between the rounds."""

    def gradients(net, ys):
        found = []
        for y in ys:
            loss = net(y).signal.square().sum() + net(y.flip(0) / 2).signal.sum()
            found += torch.autograd.grad(loss, [y, *net.parameters()])
            with torch.no_grad():
                for parameter in net.parameters():
                    parameter += 0.01
        return found

    def own(link=None, **options):
        return mixture(link=link, operator=operators.Gaussian(64, 40, **options))

    jobs = [
        *((name, mixture, {}) for name in ("DHT", "NlcdLasso", "VAMP", "ADMM", "LISTA free")),
        ("DST", lambda: own(links.Monotone(), learnable=True), {}),
        ("AMP", lambda: own(LINKS["Function"]()), {}),
        *[("DST", mixture, {"backward": "checkpoint"})] * REAL,  # the stand-in cannot recompute
    ]
    with card(backward=True) as (device, replays):
        ys = [noise(3, 40, seed=seed).float().to(device).requires_grad_() for seed in (0, 1)]
        for name, make, options in jobs:
            nets = [
                MODULES[name](make(), iterations=2, learnable=True, graph=graph, **options)
                for graph in (True, False)
            ]
            replays.reset_mock()
            found, expected = ([x.cpu() for x in gradients(net.to(device), ys)] for net in nets)
            assert_close(found, expected, atol=1e-3, rtol=1e-3, msg=lambda m, n=name: f"{n}: {m}")
            assert replays.call_count >= 4
        net = tdx.DST(mixture(link=links.Tanh()), iterations=2, learnable=True, graph=True)
        with pytest.raises(RuntimeError, match="no second derivative"):
            torch.autograd.grad(net.to(device)(ys[0]).signal.sum(), ys[0], create_graph=True)
        converging = [tdx.DST(mixture(), threshold=0.1, graph=graph) for graph in (True, False)]
        levels = torch.tensor([[0.1], [0.2], [0.3]]).to(device).requires_grad_()
        steered = [
            tdx.DST(mixture(), threshold=levels, iterations=3, tol=0, graph=graph)
            for graph in (True, False)
        ]
        for nets, x in (converging, ys[0]), (steered, levels):
            found, expected = (
                torch.autograd.grad(net.to(device)(ys[0]).signal.square().sum(), x)[0].cpu()
                for net in nets
            )
            assert expected.any()
            assert_close(found, expected, atol=1e-3, rtol=1e-2)


def test_a_training_step_has_the_eager_gradients():
    command = [
        sys.executable,
        "-c",
        "from devices import test_graphs; test_graphs.training()",
    ]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == 0


@pytest.mark.parametrize("name", ["cartoon", "declip", *["baseline"] * REAL])
def test_preset_replays_within_call(name, replays):
    image = noise(64, 64).cumsum(0).float().to("cuda")
    x = image if name == "cartoon" else image.flatten().clamp(-5, 5)
    run = functools.partial(getattr(presets, name), x, *[8000] * (name == "declip"))
    actual = run()
    assert replays.call_count
    with mock.patch("threading.enumerate", return_value=[threading.main_thread()] * 2):
        assert_same(actual, run())
