"""Every solver's derivative in each input, against finite differences."""

from dataclasses import replace

import pytest
import torch
from catalogue import SOLVERS, error, noise
from plan_examples import conditioned
from torch import nn
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

N, M = 24, 16
MATRIX, TARGET = noise(M, N) / M**0.5, noise(3, N, seed=1)
X = torch.zeros(3, N).double().index_copy(1, torch.tensor([2, 9, 17]), 1 + noise(3, 3).abs())
Y = X @ MATRIX.T + 0.03 * noise(3, M, seed=2)
DEPTH, EXACT = {"iterations": 4, "tol": 0}, {"iterations": 5000, "tol": 1e-13}


def spikes(matrix=MATRIX, k=3, **options):
    return tdx.Problem({"x": priors.Sparse(bases.Identity(N), k)}, matrix, **options)


def jitter(*shape):
    return 1 + 0.3 * noise(*shape, seed=3).tanh()


def assert_derivative(solve, point, order=1, limit=1e-3):
    """In three directions. A second derivative may be refused instead."""
    first, *directions = noise(4, *point.shape, seed=4)

    def loss(point):
        signal = solve(point).signal
        return (signal - TARGET[:, : signal.shape[1]]).square().sum()

    def slope(point, **options):
        return (torch.autograd.grad(loss(point), point, **options)[0] * first).sum()

    def value(point):
        return loss(point).detach() if order == 1 else slope(point.requires_grad_())

    leaf, refusal = point.clone().requires_grad_(), None
    try:
        gradient = torch.autograd.grad(
            loss(leaf) if order == 1 else slope(leaf, create_graph=True), leaf
        )
    except RuntimeError as raised:
        refusal = str(raised)
    if refusal is not None:
        assert order == 2, refusal
        assert "no second derivative" in refusal
        return
    expected = [(value(point + 1e-6 * v) - value(point - 1e-6 * v)) / 2e-6 for v in directions]
    found = [(gradient[0] * v).sum() for v in directions]
    assert error(torch.stack(found), torch.stack(expected)) < limit


INPUTS = {  # each gives a point, and from it a problem and y
    "y": (Y, lambda y: (spikes(), y)),
    "matrix": (MATRIX, lambda matrix: (spikes(matrix), Y)),
    "dictionary": (
        MATRIX,
        lambda a: (tdx.Problem({"x": priors.Sparse(bases.Dictionary(a), 3)}), Y),
    ),
    "noise": (0.03 * jitter(3, M), lambda level: (spikes(noise=level), Y)),
}


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("varied", INPUTS)
def test_at_a_fixed_depth(name, varied):
    if varied == "noise" and name in ("OneShot", "NlcdLasso"):
        pytest.skip("it ignores the noise")
    if varied == "dictionary" and name == "AMP":
        pytest.skip("it needs an i.i.d.-like operator")
    point, made = INPUTS[varied]

    def solve(point):
        problem, y = made(point)
        return SOLVERS[name](problem, **DEPTH)(y)

    assert_derivative(solve, point)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["DST", "DHT", "NonlinearIHT", "GreedyOLS"])
@pytest.mark.parametrize("link", [links.Identity(), links.LinearPlusSine()])
def test_at_convergence(name, link, order):
    options = EXACT | ({"threshold": 0.05} if name == "DST" else {})
    y = link(Y)
    assert_derivative(
        lambda a: SOLVERS[name](spikes(a, link=link), **options)(y, init={"x": X}), MATRIX, order
    )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("family", ["shares", "support search", "mixture"])
def test_of_demix(family, order):
    """Its searches hold their choice of atoms fixed, so the atoms here are beyond doubt."""
    matrix = conditioned(48, 60, 1).double()[:, : N if family == "shares" else 60]
    x = X / X.sum(1, keepdim=True)
    y = x @ matrix[:, :N].T + 0.01 * matrix.std() * noise(3, 48)

    def solve(a):
        sparse = priors.Sparse(bases.Dictionary(a[:, 5:]))
        parts = {
            "shares": {"x": priors.Simplex(bases.Dictionary(a))},
            "support search": {"x": priors.Sparse(bases.Dictionary(a), 12)},
            "mixture": {"x": sparse, "free": priors.Free(bases.Dictionary(a[:, :5]))},
        }[family]
        result = tdx.demix(tdx.Problem(parts), y)
        return replace(result, signal=result.coefficients["x"][:, :N])

    assert_derivative(solve, matrix, order, limit=0.05 if family == "support search" else 1e-2)


@pytest.mark.parametrize("solver", [tdx.VAMP, tdx.ADMM])
@pytest.mark.parametrize("rows", [M, 60])
def test_through_a_decomposition_whose_singular_values_tie(solver, rows):
    matrix, y = torch.linalg.svd(noise(60, 60)).U[:rows, :N], noise(3, rows, seed=1)
    matrix = matrix if rows > N else torch.linalg.svd(matrix, full_matrices=False).Vh
    parts = {"a": priors.Sparse(bases.Identity(N)), "b": priors.Sparse(bases.DCT(N))}
    assert_derivative(lambda a: solver(tdx.Problem(parts, a), **DEPTH)(y), matrix)


def test_the_lasso_has_the_gradient_of_its_minimum_by_default():
    matrix, y = MATRIX.float(), Y.float().requires_grad_()
    found = tdx.DST(spikes(matrix, None), threshold=0.05)(y).signal
    used = [matrix[:, c != 0] for c in found]
    expected = torch.stack([a @ torch.linalg.solve(a.T @ a, torch.ones(a.shape[1])) for a in used])
    assert error(torch.autograd.grad(found.sum(), y)[0], expected) < 1e-3


def test_a_solve_that_is_cut_short_keeps_the_gradient_of_its_iterations():
    assert_derivative(tdx.DST(spikes(k=None), threshold=0.05, iterations=5), Y)


def test_the_implicit_gradient_works_under_jacrev():
    solver = tdx.DST(spikes(k=None), threshold=0.05, backward="implicit", **EXACT)
    layer = solver.as_layer()
    assert_close(torch.func.jacrev(layer)(Y[0]), torch.autograd.functional.jacobian(layer, Y[0]))


# What a network may predict for each sample

STEERED = {
    "one threshold": (torch.tensor(0.05).double(), lambda t: (spikes(), t, Y)),
    "each sample's threshold": (0.05 * jitter(3, 1), lambda t: (spikes(), t, Y)),
    "each coefficient's": (0.05 * jitter(3, N), lambda t: (spikes(), {"x": t}, Y)),
    "dictionaries": (
        MATRIX * jitter(3, M, N),
        lambda t: (tdx.Problem({"x": priors.Sparse(bases.Dictionary(t))}), 0.05, Y),
    ),
    "blurs": (jitter(3, 5), lambda t: (spikes(operators.Convolution(N, t)), 0.05, X)),
}


@pytest.mark.parametrize("name", STEERED)
def test_what_steers_a_solver_gets_its_gradient(name):
    point, made = STEERED[name]

    def solve(point):
        problem, threshold, y = made(point)
        return tdx.DST(problem, threshold=threshold, **DEPTH)(y)

    assert_derivative(solve, point)


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("solve", [tdx.demix, lambda p, y: tdx.VAMP(p, **DEPTH)(y)])
def test_each_sample_is_solved_with_its_own_dictionary_or_blur(solve):
    def coded(atoms):
        return tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms), 3)})

    def blurred(kernel):
        return spikes(operators.Convolution(N, kernel))

    for make, each in (coded, MATRIX * jitter(3, M, N)), (blurred, noise(3, 5)):
        y = make(each).predict([X])
        alone = [solve(make(own), row).coefficients["x"] for own, row in zip(each, y, strict=True)]
        assert error(solve(make(each), y).coefficients["x"], torch.stack(alone)) < 1e-3


def test_a_weighted_lasso_meets_its_optimality_conditions():
    weights = 0.1 * noise(3, N).relu() + 0.01
    x = tdx.DST(spikes(k=None), threshold=weights, **EXACT)(Y).signal
    correlations = (Y - x @ MATRIX.T) @ MATRIX
    assert_close(correlations[x != 0], (weights * x.sign())[x != 0])
    assert (correlations.abs() <= weights + 1e-9).all()


def test_a_threshold_that_is_a_parameter_acts_and_is_saved(tmp_path):
    net = tdx.DST(spikes(k=None), threshold=nn.Parameter(torch.tensor(0.1).double()), **DEPTH)
    net.threshold.data.fill_(50.0)
    assert not net(Y).signal.any()
    tdx.save(net, tmp_path / "net.pt")
    assert [p.item() for p in tdx.load(tmp_path / "net.pt").parameters()] == [50]


def test_a_threshold_of_the_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"each sample has shape \(batch, 1\)"):
        tdx.DST(spikes(), threshold=torch.ones(3))
    with pytest.raises(ValueError, match=r"batch of shape \(2,\), but y's has shape \(3,\)"):
        tdx.DST(spikes(), threshold=torch.ones(2, 1))(Y)


def test_a_denoiser_may_name_its_noise_level_freely_and_be_flipped():
    class Shifted(nn.Module):
        def forward(self, x, strength):
            return x.roll(1, -1) * strength.view(-1, 1, 1, 1)

    x, prior = noise(2, 4, 6).float(), priors.Denoiser(Shifted(), (4, 6), flips=True)
    assert_close(prior.denoise(x, 2.0), 2 * x.roll(1, -1))
    assert_close(prior._denoise_from(x, torch.tensor(2.0), None, 2)[0], 2 * x.roll(-1, -1))
