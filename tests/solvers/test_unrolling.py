"""Networks under other operators, at other depths, and with parts for each layer."""

import copy
from pathlib import Path

import pytest
import scipy.ndimage
import torch
from catalogue import ITERATIVE, SOLVERS, error, mixture, noise
from hypothesis import given
from hypothesis import strategies as st
from plan_examples import single, spikes
from torch import nn
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

FIXTURES = Path(__file__).parents[1] / "fixtures"


def trained(net):
    for seed, parameter in enumerate(net.parameters()):
        parameter.data += 0.1 * noise(*parameter.shape, seed=seed).float()
    return net


def coherent():
    return single(priors.Sparse(bases.Dictionary(noise(32, 64).abs().float()), 3), None)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("name", ITERATIVE)
@pytest.mark.parametrize("make", [coherent, lambda: mixture(256, 5, 128, links.Tanh())])
def test_untrained_it_is_about_as_good_as_as_many_iterations(name, make):
    problem = make()
    if name == "AMP" and make is coherent:
        problem = single(problem.priors[0], operators.Gaussian(32, 24))  # it must mix
    truth = problem.sample(64, seed=0, rms=1.0)
    net, classical = (
        error(SOLVERS[name](problem, iterations=8, **how)(truth.y).signal, truth.signal)
        for how in ({"learnable": True}, {"tol": 0})
    )
    assert net < 1.25 * classical


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("name", ["dst_coherent", "iht", "dst_whitened"])
def test_a_network_from_before_the_safeguards_keeps_its_answers(name, tmp_path):
    y, expected = torch.load(FIXTURES / "descent_answers_v2.pt")[name]
    old = tdx.load(FIXTURES / f"{name}_v2.pt")
    tdx.save(old, tmp_path / "again.pt")
    fresh = type(old)(
        copy.deepcopy(old.problem),
        iterations=4,
        learnable=True,
        **({"whiten": True} if "whitened" in name else {}),
    )
    fresh.load_state_dict(torch.load(FIXTURES / f"{name}_v2.pt")["state"])
    for net in (old, tdx.load(tmp_path / "again.pt"), fresh, copy.deepcopy(old).double().float()):
        assert_close(net(y).signal, expected, atol=1e-3, rtol=1e-3)
    if "whitened" not in name:
        assert_close(old(y, operator=old.problem.operator).signal, expected, atol=1e-3, rtol=1e-3)
    fresh._safeguards = torch.ones(())
    assert error(fresh(y).signal, expected) > 1e-2


def test_layers_beyond_the_trained_ones_are_classical():
    y = mixture().sample(4, seed=0).y
    short, long = (tdx.DHT(mixture(), iterations=n, learnable=True, step=0.5) for n in (3, 6))
    long.steps.table.data[:3], long.momenta.table.data[:2] = (
        trained(short).steps.table,
        short.momenta.table,
    )
    short.iterations = 6
    assert_close(short(y).signal, long(y).signal)


@pytest.mark.parametrize("kind", [tdx.DST, tdx.NlcdLasso, tdx.ADMM, tdx.LISTA])
def test_a_network_that_would_lose_by_more_layers_stops_at_its_own(kind):
    net, y = trained(kind(mixture(), iterations=3, learnable=True)), mixture().sample(4, seed=0).y
    expected, net.iterations = net(y).signal, 6
    with pytest.warns(RuntimeWarning, match="3 learnt layers, and stops there"):
        assert_close(net(y).signal, expected)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_call_with_another_operator_is_a_solver_built_for_it(name, as_matrix):
    other, y = operators.Gaussian(128, 70, seed=1), noise(3, 70).float()
    other = other.matrix if as_matrix else other
    net, built = (
        trained(SOLVERS[name](problem, iterations=2, learnable=True))
        for problem in (
            mixture(link=links.Monotone()),
            mixture(
                128, link=links.Monotone(), operator=operators.Matrix(other) if as_matrix else other
            ),
        )
    )
    found, expected = net(y, operator=other).signal, built(y).signal
    assert_close(found, expected)
    pairs = (found, net), (expected, built)
    assert_close(
        *(
            torch.autograd.grad(x.square().sum(), [*s.parameters()], materialize_grads=True)
            for x, s in pairs
        )
    )
    assert net.problem.shape == (64,)


@pytest.mark.parametrize(
    "make",
    [
        lambda shape: priors.Photo(shape, learnable=True),
        lambda shape: priors.Denoiser([priors.SmallCNN(width=2, seed=s) for s in (0, 1)], shape),
        lambda shape: priors.Sparse(
            bases.Filters(noise(2, 3, 3).float(), shape, True), shrinkage="learnable"
        ),
    ],
)
def test_a_prior_at_another_size_shares_its_parameters(make):
    other, y = operators.Mask((12, 20), 100), noise(100).float()
    net, built = (
        tdx.DST(single(make(sensor.in_shape), sensor), iterations=2, learnable=True)
        for sensor in (operators.Mask((8, 8), 30), other)
    )
    for mine, theirs in zip(net.parameters(), built.parameters(), strict=True):
        theirs.data = mine.data.mul_(1.02)
    net(y, operator=other).signal.square().sum().backward()
    built(y).signal.square().sum().backward()
    assert_close(*([p.grad for p in solver.problem.parameters()] for solver in (net, built)))


def test_a_gradient_reaches_the_matrix_of_a_call_and_a_transfer_is_independent():
    net, matrix = tdx.DST(mixture(), iterations=2, learnable=True).double(), noise(9, 64)
    assert torch.autograd.gradcheck(
        lambda m: net(noise(9), operator=m).signal, matrix.requires_grad_(), fast_mode=True
    )
    net.transfer(matrix.detach()).steps.table.data += 1
    assert not net.steps.table.any()


@pytest.mark.parametrize("change", ["replaced", "written to", "learnt"])
@pytest.mark.parametrize(
    "kind",
    [lambda p: tdx.DST(p, learnable=True, whiten=True), lambda p: tdx.LISTA(p, weights="analytic")],
)
def test_what_was_derived_from_the_operator_follows_it(change, kind):
    net = kind(spikes(operators.Gaussian(24, 12, learnable=change == "learnt"), 2))
    other, y = operators.Gaussian(24, 12, seed=1), noise(3, 12).float()
    net(y)
    if change == "replaced":
        net.problem.operator = other
    else:
        net.problem.operator.matrix.detach().copy_(other.matrix)
    assert_close(net(y).signal, kind(spikes(other, 2))(y).signal)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=2), st.integers(0, 3), st.booleans())
def test_filters_sum_scipys_convolutions(size, room, channels):
    filters, shape = noise(3, *size), (2,) * channels + tuple(s + room for s in size)
    codes = noise(3, *shape, seed=1)
    expected = sum(
        scipy.ndimage.convolve(code, kernel[None] if channels else kernel, mode="wrap")
        for code, kernel in zip(codes.numpy(), filters.numpy(), strict=True)
    )
    assert_close(bases.Filters(filters, shape)(codes), torch.tensor(expected))


def test_learnt_filters_are_used_at_unit_norm_and_bad_ones_are_refused():
    basis = bases.Filters(5 * noise(2, 3), 8, learnable=True)
    assert_close(basis(torch.eye(16).double().view(16, 2, 8)).norm(dim=1), torch.ones(16).double())
    for filters in (
        noise(3),
        noise(2, 9),
        noise(2, 3, 3),
        noise(0, 3),
        noise(2, 3, dtype=torch.cfloat),
    ):
        with pytest.raises(ValueError, match="expected real filters"):
            bases.Filters(filters, 8)


def test_a_layer_gives_coefficients():
    net, y = tdx.DST(mixture(), iterations=2, learnable=True), noise(3, 40)
    assert_close(net.as_layer("waves", coefficients=True)(y), net(y).coefficients["waves"])
    with pytest.raises(ValueError, match="needs the name of one of"):
        net.as_layer(coefficients=True)


class Noting(nn.Module):
    def __init__(self, name, calls):
        super().__init__()
        self.name, self.calls = name, calls

    def forward(self, x):
        self.calls.append(self.name)
        return x / 2


class NotingWithSigma(Noting):
    def forward(self, x, sigma):
        return super().forward(x)


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(
    ("name", "kind", "expected"),
    [
        ("DST", NotingWithSigma, "abcc"),
        ("ADMM", NotingWithSigma, "abcc"),
        ("AMP", NotingWithSigma, "aabbcccc"),
        ("VAMP", NotingWithSigma, "aabbcccc"),
        ("SPIN", Noting, "abcc"),
    ],
)
def test_each_layer_calls_its_own_network(name, kind, expected):
    calls = []
    prior = priors.Denoiser([kind(letter, calls) for letter in "abc"], 16)
    SOLVERS[name](single(prior, operators.Gaussian(16, 8)), iterations=4, tol=0, step=0.5)(noise(8))
    assert "".join(calls) == expected


def test_networks_that_disagree_about_sigma_are_refused():
    with pytest.raises(ValueError, match="all of a Denoiser's networks"):
        priors.Denoiser([Noting("a", []), NotingWithSigma("b", [])], 16)


def test_the_plot_of_layers_shows_what_they_use():
    net = trained(tdx.DST(mixture(), iterations=3, learnable=True, step=0.5, threshold=0.1))
    steps, thresholds = (
        torch.tensor([line.get_ydata().tolist() for line in axis.lines])
        for axis in tdx.plot.layers(net, noise(5, 40).float()).axes
    )
    used = 0.5 * net.steps.table.exp().T
    assert_close(steps[0::2], used)
    assert_close(thresholds[0::2], 0.1 * used * net.thresholds.table.exp().T)
    assert_close(
        (steps[1::2], thresholds[1::2]), (torch.full((2, 3), 0.5), torch.full((2, 3), 0.05))
    )
    with pytest.raises(ValueError, match="no steps or thresholds"):
        tdx.plot.layers(tdx.OneShot(mixture()), noise(40))


def test_message_passing_keeps_its_gradient_in_float32_at_high_snr():
    sensor = operators.Gaussian(500, 250, unit_columns=True)
    problem = tdx.Problem({"x": priors.Sparse(bases.Identity(500))}, sensor)
    signal, gradients = problem.sample(64, seed=4, density=0.1).signal, []
    for dtype in (torch.float32, torch.float64):
        net, x = tdx.VAMP(problem, iterations=16, learnable=True).to(dtype), signal.to(dtype)
        tdx.metrics.nmse(net(problem(x)).signal, x, db=True).backward()
        gradients.append(torch.cat([p.grad.flatten() for p in net.parameters()]).float())
    assert (gradients[0] - gradients[1]).norm() < 0.005 * gradients[1].norm()
