"""Solvers as layers."""

import pytest
import torch
from catalogue import (
    ITERATIVE,
    LINEAR,
    MODULES,
    NETWORKS,
    PRIORS,
    SHAPE,
    SOLVERS,
    error,
    mixture,
    noise,
)
from torch import nn
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

iterative = pytest.mark.parametrize("name", ITERATIVE)


def gradients(net, y):
    loss = (net(y).signal * noise(*net.problem.shape, seed=5)).sum()
    learnt = {key: p for key, p in net.named_parameters() if p.requires_grad}
    return dict(zip(learnt, torch.autograd.grad(loss, list(learnt.values())), strict=True))


@iterative
@pytest.mark.parametrize("tied", [False, True])
def test_every_parameter_gets_a_gradient(name, tied):
    problem = mixture(link=links.Tanh())
    net = SOLVERS[name](problem, iterations=4, learnable=True, tied=tied)
    assert net.steps.table.shape == (1 if tied else 4, 2)
    for key, gradient in gradients(net, problem.sample(8, seed=0, rms=1.0, snr=20).y).items():
        assert gradient.isfinite().all(), key
        assert (gradient != 0).all(), key


@iterative
def test_an_untrained_network_is_the_classical_solver(name):
    problem = mixture()
    y, options = problem.sample(4, seed=0).y, {"iterations": 5, "step": 0.5, "tol": 0}
    assert_close(
        SOLVERS[name](problem, learnable=True, **options)(y).signal,
        SOLVERS[name](problem, **options)(y).signal,
    )


@pytest.mark.parametrize("name", [*ITERATIVE, *NETWORKS])
def test_training_lowers_the_error_on_other_signals(name):
    problem = mixture(link=links.Tanh())
    net, test = (
        MODULES[name](problem, iterations=3, learnable=True),
        problem.sample(200, seed=99, rms=1.0),
    )
    before, optimizer = (
        error(net(test.y).signal, test.signal),
        torch.optim.Adam(net.parameters(), 0.03),
    )
    for seed in range(25):
        batch = problem.sample(64, seed=seed, rms=1.0)
        optimizer.zero_grad()
        tdx.metrics.nmse(net(batch.y).signal, batch.signal).backward()
        optimizer.step()
    # Untrained, VAMP is already close to the posterior mean.
    assert error(net(test.y).signal, test.signal) < (0.99 if name == "VAMP" else 0.98) * before


@pytest.mark.parametrize("prior", PRIORS)
def test_every_prior_passes_gradients(prior):
    problem = tdx.Problem({"x": PRIORS[prior]()}, LINEAR["Gaussian"](SHAPE))
    for key, gradient in gradients(
        tdx.DST(problem, iterations=3, learnable=True), noise(4, 16).float()
    ).items():
        assert gradient.isfinite().all(), key
        assert gradient.any(), key


@pytest.mark.parametrize("solver", [tdx.DST, tdx.AMP])
def test_the_problems_own_parts_learn(solver):
    components = {
        "atoms": priors.Sparse(
            bases.Dictionary(bases.DCT(32), learnable=True),
            shrinkage="learnable" if solver is tdx.DST else "soft",
        ),
        "rest": priors.Denoiser(priors.SmallCNN(1, width=4, depth=1), 32),
    }
    problem = tdx.Problem(components, operators.Gaussian(32, 24, learnable=True), links.Monotone())
    found = gradients(solver(problem, iterations=3, learnable=True), noise(4, 24).float())
    assert sum(key.startswith("problem") for key in found) >= 6
    assert all(gradient.isfinite().all() and gradient.any() for gradient in found.values())


@pytest.mark.parametrize("name", [*ITERATIVE, *NETWORKS])
def test_checkpointing_gives_the_same_gradients(name):
    problem = mixture(link=links.Tanh())
    y = problem.sample(2, seed=0, snr=20).y
    plain, thrifty = (
        MODULES[name](problem, iterations=4, learnable=True, backward=b)
        for b in ("unrolled", "checkpoint")
    )
    assert_close(gradients(thrifty, y), gradients(plain, y))


def saved_bytes(net, y):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.nbytes) or x, lambda x: x
    ):
        net(y)
    return sum(sizes)


def test_what_each_backward_mode_stores():
    problem = mixture()
    y = problem.sample(8, seed=0, snr=20).y
    stored = {
        (mode, depth): saved_bytes(
            tdx.DST(problem, iterations=depth, learnable=True, tied=True, backward=mode), y
        )
        for mode in ("unrolled", "checkpoint", "implicit")
        for depth in (10, 40)
    }
    assert stored["implicit", 40] == stored["implicit", 10]
    assert stored["checkpoint", 40] < stored["unrolled", 40] / 3


@pytest.mark.parametrize(
    ("solver", "options"),
    [(tdx.DST, {"threshold": 0.05}), (tdx.DHT, {})],
)
def test_implicit_gradients_match_finite_differences(solver, options):
    problem = mixture(256, 2, 64, links.LinearPlusSine())
    y = problem.sample(2, seed=0, snr=20, dtype=torch.float64).y.requires_grad_()
    net = solver(problem, tol=1e-12, iterations=600, backward="implicit", **options)
    weights, nudge = noise(2, 256), 1e-6 * noise(2, 64, seed=1)
    gradient = torch.autograd.grad((net(y).signal * weights).sum(), y)[0]
    with torch.no_grad():
        difference = ((net(y + nudge).signal - net(y - nudge).signal) * weights).sum() / 2
    assert float((gradient * nudge).sum()) == pytest.approx(float(difference), rel=1e-3)


def test_implicit_parameter_gradients_match_deep_unrolling():
    problem = mixture(32, 2, 24)
    y = problem.sample(2, seed=0, snr=20, dtype=torch.float64).y
    options = {"threshold": 0.05, "step": 0.5, "iterations": 600, "learnable": True, "tied": True}
    implicit, unrolled = (
        gradients(tdx.DST(problem, backward=b, **options), y) for b in ("implicit", "unrolled")
    )
    assert_close(implicit["thresholds.table"], unrolled["thresholds.table"], atol=1e-5, rtol=1e-4)


def test_a_solver_goes_into_sequential():
    problem = mixture()
    solver, x = tdx.DST(problem, iterations=3, learnable=True), problem.sample(2, seed=0).signal
    assert_close(nn.Sequential(problem, solver.as_layer())(x), solver(problem(x)).signal)
    assert_close(
        nn.Sequential(problem, solver.as_layer("waves"))(x), solver(problem(x)).components["waves"]
    )
    with pytest.raises(ValueError, match="no component 'stars'"):
        solver.as_layer("stars")
