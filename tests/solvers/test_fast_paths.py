"""The bare first try of `demix`, and `compile=True`."""

import functools

import pytest
import torch
from catalogue import SOLVERS, dense, error, mixture, noise
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.solvers._engine import compiling
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.state import Data
from torchdemix.solvers._message_passing.amp import AMP
from torchdemix.solvers._sparse import kept_atoms, phase


def easy(n=512):
    parts = {"a": priors.Sparse(bases.Haar(n), 3), "b": priors.Sparse(bases.Noiselet(n), 3)}
    return tdx.Problem(parts, operators.SubsampledFourier(n, 200), links.LinearPlusSine())


def test_exact_and_plentiful_measurements_need_no_message_passing(monkeypatch):
    monkeypatch.delattr(AMP, "step")
    truth = easy().sample(4, seed=0, rms=1.5)
    result = tdx.demix(easy(), truth.y)
    assert result.converged.all()
    assert error(result.components["a"], truth.components["a"]) < 2e-5
    rounding = torch.finfo(torch.float32).eps  # no estimate is below it, though an answer may be
    ratio = result.error / tdx.metrics.nmse(result.signal, truth.signal, 1).sqrt().clamp(rounding)
    assert ((ratio > 0.5) & (ratio < 2)).all()
    for x in (result.signal, *result.components.values(), *result.coefficients.values()):
        (x * torch.ones((), requires_grad=True)).sum().backward()  # no inference tensor would do


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("kind", [operators.Gaussian, operators.SubsampledHadamard])
def test_a_small_problem_ends_as_soon_as_its_atoms_are_found(kind, nonnegative):
    parts = {
        b.__name__: priors.Sparse(b((16, 32)), 3, nonnegative) for b in (bases.Identity, bases.DCT)
    }
    problem = tdx.Problem(parts, kind((16, 32), 250))
    truth = problem.sample(2, seed=0, values="signs", dtype=torch.float64)
    result = tdx.demix(problem, truth.y, tol=1e-12)
    assert result.iterations.max() <= 3
    assert_close(result.coefficients, truth.coefficients, atol=1e-11, rtol=0)


@pytest.mark.parametrize("kind", [bases.Haar, bases.Hadamard, bases.Noiselet, bases.DCT])
@pytest.mark.parametrize("shape", [2, 64, 2048, (32, 32), (3, 8, 8)])
@pytest.mark.parametrize("k", [1, 4, 40])
def test_chosen_atoms_are_those_columns_of_the_dense_matrix(kind, shape, k):
    basis = kind(shape)
    matrix = dense(basis)
    places = noise(3, len(matrix)).argsort(1)[:, :k]
    places[0] = torch.arange(places.shape[1]) * max(1, len(matrix) // 64) % len(matrix)  # wide ones
    columns, weights, x = matrix.T[places], noise(*places.shape), noise(3, *basis.shape, seed=1)
    atoms = basis._atoms(places, x)
    assert_close(atoms.combine(weights), (weights[:, None] @ columns).view_as(x))
    assert_close(atoms.correlate(x), (columns @ x.flatten(1)[..., None])[..., 0])


@pytest.mark.parametrize("kind", [bases.Haar, bases.Hadamard, bases.Noiselet])
@pytest.mark.parametrize(("n", "k"), [(2**15, 100), (2**15, 120), (2**17, 200)])
def test_many_chosen_atoms_agree_with_the_whole_transform(kind, n, k):
    basis, weights, x = kind(n), noise(3, k), noise(3, n, seed=1)
    places = noise(3, n).argsort(1)[:, :k]
    atoms = basis._atoms(places, x)
    assert_close(atoms.combine(weights), basis(torch.zeros_like(x).scatter(1, places, weights)))
    assert_close(atoms.correlate(x), basis.adjoint(x).gather(1, places))


@pytest.mark.parametrize("few", [0, 2**30])
def test_both_ways_of_fitting_atoms_give_the_least_squares(few, monkeypatch):
    monkeypatch.setattr(kept_atoms, "FEW_ENTRIES", few)
    problem, places = easy(), [torch.tensor([[0, 64, 9]]), torch.tensor([[5, 300, 511]])]
    pairs = zip(problem.priors, places, strict=True)
    columns = torch.cat([dense(problem.operator @ p.basis)[:, at[0]] for p, at in pairs], 1)
    y = noise(1, 6) @ columns.T + 1e-9 * noise(1, 200)
    weights, rest, _ = kept_atoms.fit(
        Model(problem), places, y.new_zeros(1, 6), y, 0 * y, y.new_zeros(1)
    )
    # Iterations stop once the noise is all that is left, a few of its deviations from the optimum.
    assert_close(weights[0], torch.linalg.lstsq(columns, y[0]).solution, atol=5e-9, rtol=0)
    assert_close(rest, y - weights @ columns.T, atol=1e-12, rtol=0)


@pytest.mark.parametrize("values", ["signs", "gaussian"])
def test_a_large_batch_is_finished_on_its_atoms_whenever_each_sample_finds_them(
    values, monkeypatch
):
    monkeypatch.delattr(AMP, "step")
    truth = easy(1024).sample(200, seed=0, rms=1.5, values=values, dtype=torch.float64)
    result = tdx.demix(easy(1024), truth.y, tol=1e-10)
    assert result.iterations.median() <= 4
    assert_close(result.coefficients, truth.coefficients, atol=1e-8, rtol=0)
    true = tdx.metrics.nmse(result.signal, truth.signal, 1).sqrt()
    ratio = result.error / true.clamp(min=torch.finfo(true.dtype).eps)  # no less is ever claimed
    assert ((ratio > 0.5) & (ratio < 2)).float().mean() > 0.8


@pytest.mark.parametrize("snr", [None, 30])
def test_a_table_of_measured_atoms_gives_each_sample_the_answer_that_it_gets_alone(snr):
    problem = easy(1024)
    y = problem.sample(200, seed=0, rms=1.5, snr=snr, dtype=torch.float64).y
    for _ in range(2):
        alone = torch.stack([tdx.demix(problem, each).signal for each in y[:8]])
        assert_close(tdx.demix(problem, y).signal[:8], alone, atol=1e-4, rtol=0)
        problem.operator = easy(1024).operator @ bases.DCT(1024)  # the table must follow
        y = problem.sample(200, seed=1, rms=1.5, snr=snr, dtype=torch.float64).y


@pytest.mark.parametrize("change", ["double", "half", "rounded"])
def test_the_fit_keeps_its_precision_whatever_the_problem_is_cast_to(change, request):
    truth = easy(1024).sample(100, seed=0, rms=1.5)
    if change == "rounded":
        torch.set_float32_matmul_precision("medium")
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    found = tdx.demix(
        easy(1024) if change == "rounded" else getattr(easy(1024), change)(), truth.y
    ).signal
    assert found.dtype == torch.float32
    assert error(found, truth.signal) < 2e-5


def test_an_atom_that_two_bases_share_does_not_upset_the_fit():
    parts = {b.__name__: priors.Sparse(b(512), 2) for b in (bases.Haar, bases.DCT)}
    problem = tdx.Problem(parts, operators.SubsampledFourier(512, 200))
    x = 0.1 + bases.Haar(512)(torch.eye(512)[7]) + bases.DCT(512)(torch.eye(512)[300])
    assert error(tdx.demix(problem, problem(x)).signal, x) < 1e-4


@pytest.mark.filterwarnings("error")
def test_noisy_and_empty_samples_go_on_without_changing_the_others():
    problem = easy()
    truth = problem.sample(3, seed=0, rms=1.5)
    y = truth.y.clone()
    y[1], y[2] = problem.measure(truth.signal[1], snr=30, seed=0), 0
    found = tdx.demix(problem, y).signal
    assert_close(found[0], tdx.demix(problem, y[0]).signal)
    assert error(found[1], truth.signal[1]) < 1.2 * error(
        AMP(problem)(y[1]).signal, truth.signal[1]
    )
    assert not found[2].any()


@pytest.fixture
def graphs(monkeypatch):
    """The graphs that reach the compiler, which then runs them as they are."""
    seen = []

    def backend(graph, inputs):
        seen.append(graph)
        return graph

    step = torch.compile(compiling._step, dynamic=False, fullgraph=True, backend=backend)
    monkeypatch.setattr(compiling, "_compiled", lambda: step)
    torch.compiler.reset()
    return seen


@pytest.mark.parametrize("name", ["DHT", "DST", "AMP", "VAMP", "ADMM"])
def test_one_graph_serves_all_layers_calls_and_batch_sizes(name, graphs):
    problem = easy()
    y = problem.sample(4, seed=0, rms=1.5, dtype=torch.float64).y
    for batch in (y[0], y, y[:2]):
        found, expected = (SOLVERS[name](problem, iterations=30, compile=c)(batch) for c in (1, 0))
        assert_close(found.signal, expected.signal)
    assert len(graphs) == 1


def test_one_graph_serves_demix(graphs):
    y = easy().sample(100, seed=0, rms=1.5, dtype=torch.complex64).y  # real ones end in a fit
    for batch in (y[0], y, y[:2]):
        assert tdx.demix(easy(), batch, compile=True).converged.all()
    assert len(graphs) == 1


@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
def test_one_graph_serves_training(backward, graphs):
    problem, found = easy(), []
    for options in ({"compile": True, "backward": backward}, {}):
        net = tdx.DST(problem, iterations=4, learnable=True, **options)
        for size in (3, 2):
            net(problem.sample(size, seed=0, rms=1.5).y).signal.square().sum().backward()
        found.append([p.grad for p in net.parameters()])
    assert_close(*found, rtol=1e-3, atol=1e-3)
    assert len(graphs) == 1


def test_inductor_gives_the_same_answers():
    problem = easy()
    truth = problem.sample(3, seed=1, rms=1.5)
    for rows, stance in ((0, "default"), (slice(None), "fail_on_recompile")):
        with torch.compiler.set_stance(stance):
            found = tdx.demix(problem, truth.y[rows], compile=True)
        assert torch.equal(found.iterations, tdx.demix(problem, truth.y[rows]).iterations)
        assert error(found.signal, truth.signal[rows]) < 2e-5
    assert not compiling._unable


def test_without_a_compiler_it_warns_once_and_runs_eagerly(monkeypatch):
    def missing(graph, inputs):
        raise RuntimeError("No working C++ compiler found")

    broken = functools.partial(torch.compile, compiling._step, backend=missing)
    monkeypatch.setattr(compiling, "_compiled", broken)
    monkeypatch.setattr(compiling, "_unable", set())
    y = mixture().sample(seed=0).y
    with pytest.warns(RuntimeWarning, match="runs eagerly.*C\\+\\+ compiler") as caught:
        found = tdx.DST(mixture(), compile=True)(y)
    assert len(caught) == 1
    assert_close(found.signal, tdx.DST(mixture())(y).signal)


def test_compiling_is_a_choice_of_the_run_and_is_not_saved(tmp_path):
    solver = tdx.DST(mixture(), compile=True)
    tdx.save(solver, tmp_path / "solver.pt")
    assert not tdx.load(tmp_path / "solver.pt").compiled
    assert solver.transfer(operators.Gaussian(64, 30)).compiled


@pytest.mark.parametrize(
    "operator", [operators.Gaussian(24, 12), operators.CodedDiffraction(24, 1)]
)
def test_phase_starts_are_scored_as_the_dense_matrix_would(operator):
    problem = tdx.Problem({"x": priors.Sparse(bases.DCT(24), 2)}, operator, links.Magnitude())
    output = operator(noise(2, 24))
    squares, intensities = dense(operator @ bases.DCT(24)).abs() ** 2, output.flatten(1).abs() ** 2
    expected = (intensities - intensities.mean(1, keepdim=True)) @ squares / squares.sum(0)
    assert_close(phase._alignment(problem, Data(output.abs()), output), expected)


def test_phase_retrieval_looks_at_a_bounded_number_of_measurements(monkeypatch):
    monkeypatch.setattr(phase, "SETTINGS", phase.Settings(rows=128))
    parts = {"x": priors.Sparse(bases.DCT(1024), 3)}
    problem = tdx.Problem(parts, operators.SubsampledFourier(1024, 400), links.Magnitude())
    truth = problem.sample(3, seed=0)
    assert (
        tdx.metrics.phase_distance(tdx.demix(problem, truth.y).signal, truth.signal, 1).max() < 1e-3
    )
