"""`LISTA` against its papers' recursions."""

import numpy as np
import pytest
import torch
from catalogue import NETWORKS, dense, error, mixture, noise
from numpy.testing import assert_allclose
from plan_examples import spikes

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

M, N = 12, 24


def perturbed(net):
    for seed, parameter in enumerate(net.double().parameters()):
        parameter.data += (0.2 if parameter.numel() < 10 else 5) * noise(
            *parameter.shape, seed=seed
        )
    return net


def analytic_weights(matrix):
    """Each column minimises |M^T w| subject to m_i . w = 1, by its Lagrange system."""
    gram, columns = matrix @ matrix.T, []
    for atom in matrix.T:
        system = np.block([[gram, atom[:, None]], [atom[None], np.zeros((1, 1))]])
        columns.append(np.linalg.solve(system, np.eye(len(system))[-1])[:-1])
    return np.stack(columns)


@pytest.mark.parametrize("weights", ["free", "coupled", "analytic"])
@pytest.mark.parametrize("selected", [0, 12])
def test_the_layers_are_the_papers(weights, selected):
    problem = spikes(operators.Gaussian(N, M), None)
    net = perturbed(tdx.LISTA(problem, weights=weights, selected=selected, iterations=3, step=0.6))
    matrix, y = dense(problem.operator).numpy(), noise(M).numpy()
    w, x = analytic_weights(matrix), np.zeros(N)
    size, entry = np.sqrt(np.mean((w @ y) ** 2)), np.sqrt(np.mean(w**2))
    for k in range(3):
        step, factor = (np.exp(s.table[k].item()) for s in (net.steps, net.thresholds))
        w_k = 0.6 * step * w
        u_k = w_k + (
            net._settings.gentle * entry * net.of_y[k].detach().numpy().T if net.of_y else 0
        )
        if weights == "free":
            own = net._settings.gentle / N**0.5 * net.of_x[k - 1].detach().numpy().T if k else 0
            z = u_k @ y + (np.eye(N) - w_k @ matrix + own) @ x
        else:
            z = x + u_k @ (y - matrix @ x)
        threshold = net._settings.first_threshold * net._settings.decay**k * 0.6 * size * factor
        x = np.sign(z) * np.maximum(abs(z) - threshold, 0)
        trusted = np.argsort(-abs(z))[: int(np.ceil(selected * (k + 1) / 11))]
        x[trusted] = z[trusted] * (x[trusted] != 0)
    assert x.any()
    assert_allclose(net(torch.tensor(y)).signal.detach(), x, atol=1e-5)


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.parametrize("link", [links.Identity(), links.LinearPlusSine()], ids=str)
def test_untrained_it_is_as_good_as_its_classical_twin(name, link):
    problem = mixture(64, 2, link=link, operator=operators.Gaussian(64, 48))
    truth = problem.sample(64, seed=0, rms=1.0)
    found, twin = (
        error(solver(problem, iterations=12, tol=0)(truth.y).signal, truth.signal)
        for solver in (NETWORKS[name], tdx.DST)
    )
    assert found < 1.3 * twin


@pytest.mark.parametrize("name", NETWORKS)
def test_a_gap_is_not_taken_for_a_zero(name):
    problem, mask = mixture(operator=operators.Gaussian(64, 48)), noise(48) < 1.3
    truth, net = problem.sample(64, seed=0), NETWORKS[name](problem, iterations=16)
    told, untold = (net(truth.y * mask, mask=known).signal for known in (mask, None))
    assert error(told, truth.signal) < 0.6 * error(untold, truth.signal)


def test_only_the_analytic_form_follows_another_matrix():
    problem, other = spikes(operators.Gaussian(N, M), 2), operators.Gaussian(40, 20, seed=1)
    y, net = noise(3, 20).float(), tdx.LISTA(problem, weights="analytic")
    assert torch.equal(
        net(y, operator=other).signal, tdx.LISTA(spikes(other, 2), weights="analytic")(y).signal
    )
    with pytest.raises(ValueError, match="learnt for one matrix.*'analytic'"):
        tdx.LISTA(problem, weights="coupled")(y[:, :M], operator=operators.Gaussian(N, M, seed=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "dense"}, "one of"),
        ({"learnable": False}, "always learnable"),
        ({"selected": 1000}, "between 0 and 128"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tdx.LISTA(mixture(), **options)


def test_what_it_cannot_hold_is_refused():
    for problem in mixture(2**16, m=1000), tdx.Problem({"x": priors.Sparse(bases.Gabor(64, 8))}):
        with pytest.raises(ValueError, match="a real matrix that fits in memory; use DST"):
            tdx.LISTA(problem)
