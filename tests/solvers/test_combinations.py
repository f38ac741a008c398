"""Every solver, prior, link and operator together: each works, or is refused when built."""

import itertools
import os
import re
import zlib

import pytest
import torch
from catalogue import (
    INVERTIBLE,
    LINEAR,
    LINKS,
    NONLINEAR,
    PRIORS,
    PROJECTING,
    ROUGH,
    SHAPE,
    SOLVERS,
    bump,
    noise,
)
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import links, operators, priors

OPERATORS = LINEAR | NONLINEAR
# The whole product takes most of an hour. TORCHDEMIX_SWEEP=1 runs it; otherwise a fixed share.
ONE_IN = int(os.environ.get("TORCHDEMIX_SWEEP", 32))
MESSAGE_PASSING = {"AMP", "VAMP", "ADMM", "demix"}


def solve(solver, problem, y, init=None, **options):
    if solver == "demix":
        return tdx.demix(problem, y, init=init, **options)
    return SOLVERS[solver](problem, **options)(y, init=init)


def allowed_by(name, prior):
    """Two signals that suit the prior, and their coefficients."""
    if name in (*PROJECTING, "Free") or "sparse" in prior.traits:
        truth = tdx.Problem({"x": prior}).sample(2, seed=0, density=0.1)
        return truth.signal, truth.coefficients
    signal = torch.stack([bump(), bump().roll(2, 1)])
    return signal, {"x": prior.basis.adjoint(signal)}


def residual_of(output, link, y):
    difference, y = (x.flatten(1).abs().double() for x in (link(output) - y, y))
    return (difference.norm(dim=1) / y.norm(dim=1)).to(output.real.dtype)


def check_the_answers(solver, problem, link, signal, coefficients):
    sensor = links.Tanh() if link == "Unknown" else problem.link
    y = sensor(problem.operator(signal))
    result = solve(solver, problem, y, iterations=2)
    assert result.signal.shape == signal.shape
    assert result.signal.isfinite().all()
    expected = residual_of(problem.operator(result.signal), result.link or problem.link, y)
    if solver == "demix" and link == "Sign":
        # A sample that was solved again by itself has its own rounding, and so its own signs of 0.
        outputs = torch.stack([problem.operator(x) for x in result.signal])
        alone = residual_of(outputs, problem.link, y)
        expected = torch.where(torch.isclose(result.residual, alone), alone, expected)
    finite = y.flatten(1).isfinite().all(1)  # Exp of a quadratic can overflow
    assert torch.equal(result.status != tdx.Status.NONFINITE, finite)
    sound = (result.status != tdx.Status.DIVERGED) & y.flatten(1).any(1) & finite
    assert_close(result.residual[sound], expected[sound], atol=1e-4, rtol=1e-3)

    # Without noise the truth is a fixed point. A posterior mean has one only if y pins the link's
    # input down, and a picture prior goes on smoothing it. So does `demix` under `Smooth`, where it
    # takes the flat end of any spectrum for noise.
    fixed = solver not in MESSAGE_PASSING or link in INVERTIBLE
    random = link in INVERTIBLE and getattr(problem.operator, "mixing", False)
    prior = problem.priors[0]
    smooths = "spatial" in prior.traits or (solver == "demix" and isinstance(prior, priors.Smooth))
    if fixed and solver not in ROUGH and not smooths:
        # Measured anew, as an output of zero may round to either side of a link's jump.
        y = sensor(problem.operator(prior(coefficients["x"])))
        kept = solve(solver, problem, y, coefficients, iterations=2)
        near = (kept.signal - signal).flatten(1).norm(dim=1) < 1e-2 * signal.flatten(1).norm(
            dim=1
        ).square().mean().sqrt()
        assert (near | admits_failure(kept))[finite].all()
    elif random:
        found = solve(solver, problem, y, iterations=12)
        sure = ~admits_failure(found)
        assert not sure.any() or alike(found.signal[sure], signal[sure]) > 0.1


def admits_failure(result):
    return (result.status == tdx.Status.DIVERGED) | (result.error > 0.3)


def alike(found, signal):
    return float(tdx.metrics.cosine_similarity(found.real, signal))


@pytest.mark.filterwarnings("ignore:.*(diverged|not recovered)")
@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("solver", [*SOLVERS, "demix"])
def test_answers_rightly_or_is_refused_when_built(solver, prior):
    component, sensors = PRIORS[prior](), {name: make(SHAPE) for name, make in OPERATORS.items()}
    truth = allowed_by(prior, component)
    for link, operator in itertools.product(LINKS, OPERATORS):
        case = f"{solver}, {prior}, {link}, {operator}"
        if zlib.crc32(case.encode()) % ONE_IN:
            continue
        problem, reason = tdx.Problem({"x": component}, sensors[operator], LINKS[link]()), None
        try:
            if solver == "demix":
                tdx.demix(problem, torch.ones(problem.operator.out_shape), iterations=0, tol=0)
            else:
                SOLVERS[solver](problem, iterations=2)
        except ValueError as refusal:
            reason = str(refusal)
        if reason is not None:
            assert re.search("; .*(" + "|".join([*SOLVERS, "demix"]) + ")", reason), case
            continue
        try:
            with torch.no_grad():
                check_the_answers(solver, problem, link, *truth)
        except Exception as failure:
            raise AssertionError(f"{case}: {failure}") from failure


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("solver", ["DST", "AMP", "VAMP", "ADMM"])
def test_works_as_a_network_wherever_it_works_classically(solver, prior):
    problem = tdx.Problem({"x": PRIORS[prior]()}, operators.Gaussian(SHAPE, 40))
    try:
        SOLVERS[solver](problem)
    except ValueError:
        with pytest.raises(ValueError, match="; "):
            SOLVERS[solver](problem, learnable=True)
        return
    y = problem(noise(2, *SHAPE).float()).detach().requires_grad_()
    SOLVERS[solver](problem, iterations=2, learnable=True)(y).signal.square().sum().backward()
    assert y.grad.isfinite().all()
