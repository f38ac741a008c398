"""Each Numba kernel gives the answer of the torch code whose twin it is."""

import runpy
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from catalogue import noise
from plan_examples import ricker, single
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix._kernels import operation, ops
from torchdemix._kernels.numba import threads
from torchdemix._kernels.numba.jit import jit
from torchdemix.solvers._sparse.supports import Supports

pytest.importorskip("numba")
both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@pytest.fixture
def twins(monkeypatch):
    """Calls a function with the kernels and without, and makes sure that one was used."""

    def call(kernel, function):
        used, twin = [], operation.Operation.twin
        monkeypatch.setattr(
            operation.Operation, "twin", lambda op, kind: used.append(op.name) or twin(op, kind)
        )
        monkeypatch.setenv(operation.SWITCH, "1")
        fast = function()
        assert kernel in used
        used.clear()
        monkeypatch.setenv(operation.SWITCH, "0")
        plain = function()
        assert not used
        return fast, plain

    return call


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def coding(m=30, atoms=70, k=4):
    return tdx.GreedyOLS(single(priors.Sparse(bases.Dictionary(noise(m, atoms)), k), None))


@both_precisions
@pytest.mark.parametrize("n", [1024, 2048])
@pytest.mark.parametrize(
    ("make", "forward", "adjoint"),
    [
        (bases.Haar, "haar", "haar"),
        (bases.Hadamard, "walsh", "walsh"),
        (bases.Noiselet, "walsh", "walsh"),
        (lambda n: operators.SubsampledFourier(n, 77), "read_bins", "write_bins"),
        (lambda n: operators.SubsampledFourier(n + 1, 77), "read_bins", "write_bins"),
    ],
)
def test_transforms(twins, make, forward, adjoint, n, dtype):
    transform = make(n)
    x, y = (noise(*shape, 3).to(dtype).T for shape in (transform.in_shape, transform.out_shape))
    assert_close(*twins(forward, lambda: transform(x)))
    assert_close(*twins(adjoint, lambda: transform.adjoint(y)))


@pytest.mark.parametrize("make", [bases.Haar, bases.Noiselet])
def test_the_operators_have_first_and_second_derivatives(make):
    basis, x = make(1024).double(), noise(2, 1024).requires_grad_()
    if make is bases.Haar:
        op, rest = ops.haar, (basis.block.wide, basis.top.wide, True)
    else:
        op, rest = ops.walsh, (basis.walsh.block.wide, basis.flips)
    assert "torchdemix" in op(x, *rest).grad_fn.name()
    assert torch.autograd.gradcheck(lambda x: op(x, *rest), x, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: op(x, *rest) ** 2, x, fast_mode=True)


def test_a_damaged_table_is_refused_and_not_followed():
    operator = operators.SubsampledFourier(1024, 77)
    operator.bins.wide[3] = 1e6
    with pytest.raises(IndexError, match="tables"):
        operator.adjoint(torch.ones(77))


@both_precisions
@pytest.mark.parametrize(("m", "atoms", "tol"), [(30, 70, 1e-5), (30, 70, 0.8), (260, 130, 1e-5)])
def test_greedy_least_squares(twins, m, atoms, tol, dtype):
    parts = {
        "signed": priors.Sparse(bases.Dictionary(noise(m, atoms) * noise(atoms, seed=1)), 3),
        "positive": priors.Sparse(bases.Dictionary(noise(m, atoms, seed=2)), 2, nonnegative=True),
    }
    problem, y = tdx.Problem(parts), noise(21, m, seed=3).to(dtype)
    y[0], y[1] = 0, parts["signed"].basis.atoms[:, 5]
    fast, plain = twins("greedy", lambda: tdx.GreedyOLS(problem, tol=tol)(y))
    assert_close(fast.coefficients, plain.coefficients, atol=1e-4, rtol=1e-4)
    assert torch.equal(fast.iterations, plain.iterations)


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("atoms", [4, 20])
def test_active_set(twins, atoms, masked):
    kinds = {"a": priors.Simplex, "b": priors.NonNegative, "c": priors.Simplex}
    parts = {
        name: kind(bases.Dictionary(noise(40, atoms, seed=seed) + 1))
        for seed, (name, kind) in enumerate(kinds.items())
    }
    y, mask = noise(30, 40, seed=9) + 3, noise(30, 40, seed=8) < 1 if masked else None
    fast, plain = twins("active_set", lambda: tdx.demix(tdx.Problem(parts), y, mask=mask))
    assert_close(fast.coefficients, plain.coefficients)


@pytest.mark.parametrize(("limits", "positive"), [([60], 0), ([3], 0), ([2, 3], 25)])
def test_support_search(twins, limits, positive):
    matrix = torch.nn.functional.normalize(ricker(60).double()[:40] + 0.1 * noise(40, 60), dim=0)
    x = noise(40, 60, seed=1) * (noise(40, 60, seed=2) > 1.5)
    y = torch.nn.functional.normalize(x @ matrix.T + 0.05 * noise(40, 40, seed=3), dim=1)
    index, count = torch.arange(60), torch.full((40,), 40.0).double()
    rules = (index >= 25) * (len(limits) - 1), limits, index < positive
    banned = noise(40, 60, seed=4) > 1.3
    search = Supports(matrix[None], y, count, *rules, 1e-14, matrix.T @ matrix, banned)
    fast, plain = twins("climb", lambda: search.improve(*search.nothing()))
    assert fast.size.max() > 2
    assert_close(fast, plain, atol=1e-6, rtol=1e-6)


def test_threads_share_the_samples_and_report_failures(two_threads):
    meeting, spans = threading.Barrier(2, timeout=60), {}

    def kernel(first, last):
        if threading.get_ident() not in spans:
            spans[threading.get_ident()] = []
            meeting.wait()
        spans[threading.get_ident()] += range(first, last)

    threads.run(kernel, 100, 10**6)
    assert len(spans) == 2
    assert sorted(sample for own in spans.values() for sample in own) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        threads.run(lambda *_: 1 / 0, 100, 10**6)


def test_solves_may_run_side_by_side(two_threads):
    solver, batches = coding(), noise(4, 2000, 30).float()
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(solver, batches))
    for y, result in zip(batches, results, strict=True):
        assert torch.equal(result.signal, solver(y).signal)


def coded(rows):
    return coding()(torch.stack(rows)).signal


@pytest.mark.skipif(sys.platform != "linux", reason="only there are workers forked")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_forked_workers_solve_after_their_parent_has(two_threads):
    y = noise(2000, 30).float()
    expected = coded(list(y))
    loader = torch.utils.data.DataLoader(
        y, 1000, num_workers=1, collate_fn=coded, timeout=60, multiprocessing_context="fork"
    )
    assert torch.equal(torch.cat(list(loader)), expected)


def test_a_back_end_is_neither_imported_with_the_package_nor_needed():
    code = """
import sys, torch, torchdemix as tdx
problem = tdx.Problem({"x": tdx.priors.Sparse(tdx.bases.Haar(1024), 2)})
assert not {"numba", "triton"} & set(sys.modules)
sys.modules["numba"] = None
truth = problem.sample(seed=0)
assert torch.allclose(tdx.GreedyOLS(problem)(truth.y).signal, truth.signal, atol=1e-5)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("fault", ["empty", "damaged", "unwritable"])
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_faulty_cache_costs_only_a_compilation(fault, suffix, tmp_path):
    (source := tmp_path / "kernel.py").write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(source), run_name=__name__)["double"]
    first = jit(function)
    assert first(3) == 6
    (cached,) = Path(first._cache.cache_path).glob(f"kernel*{suffix}")
    cached.unlink()
    cached.mkdir() if fault == "unwritable" else cached.write_bytes(b"x" * (fault == "damaged"))
    assert jit(function)(3) == 6
