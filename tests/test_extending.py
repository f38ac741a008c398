"""Users' own operators, links, priors and solvers, and their subclasses of ours."""

import pytest
import torch
from catalogue import (
    INVERTIBLE,
    ITERATIVE,
    LINEAR,
    PRIORS,
    SHAPE,
    SOLVERS,
    dense,
    error,
    mixture,
    noise,
)
from torch import nn
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

DENOISING = ["DST", "QuasiLinearIST", "AMP", "VAMP", "ADMM"]


def solver_of(name, problem, **options):
    if name == "demix":
        return lambda y: tdx.demix(problem, y, **options)
    return SOLVERS[name](problem, **options)


class Learnt(operators.LinearOperator):
    def __init__(self):
        super().__init__(64, 40)
        self.w = nn.Parameter(noise(40, 64) / 8)

    def forward(self, x):
        return x @ self.w.T


class LearntWithAdjoint(Learnt):
    def adjoint(self, y):
        return y @ self.w


class Gain(links.Link):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(0.7, dtype=torch.float64))

    def forward(self, u):
        return (self.gain * u).asinh()


class GainWithDerivative(Gain):
    def derivative(self, u):
        return self.gain / (1 + (self.gain * u) ** 2).sqrt()


@pytest.mark.parametrize("name", ITERATIVE)
@pytest.mark.parametrize("functional", [False, True])
def test_autograd_supplies_the_gradients_of_written_adjoints(name, functional):
    y = mixture(operator=Learnt(), link=Gain()).sample(3, seed=0, snr=20, dtype=torch.float64).y

    def gradients(operator, link):
        layer = SOLVERS[name](mixture(operator=operator, link=link), iterations=2, tol=0).as_layer()

        def loss(parameters):
            return torch.func.functional_call(layer, parameters, y).square().sum()

        parameters = dict(layer.named_parameters())
        if functional:
            return list(torch.func.grad(loss)(parameters).values())
        return list(
            torch.autograd.grad(loss(parameters), list(parameters.values()), materialize_grads=True)
        )

    assert_close(gradients(Learnt(), Gain()), gradients(LearntWithAdjoint(), GainWithDerivative()))


def test_a_parameterless_operator_builds_no_graph():
    problem = mixture(operator=LINEAR["LinearOperator"](64), link=links.Function(torch.asinh))
    assert not tdx.NonlinearIHT(problem, iterations=2)(noise(64)).signal.requires_grad


def test_an_objective_works_in_inference_mode():
    solver = tdx.ProjectedGradient(mixture(), lambda u, y: (u * y - y * y).square(), iterations=3)
    expected = solver(noise(2, 40)).signal
    with torch.inference_mode():
        assert_close(solver(noise(2, 40)).signal, expected)


class Codes(links.Link):
    """A falling three-bit converter, which puts out its codes."""

    def forward(self, u):
        return (4 - 2 * u).floor().clamp(0, 7)


@pytest.mark.parametrize(
    "link",
    [
        Codes,
        lambda: links.Function(lambda u: (2 * u).round() / 2),
        lambda: links.Function(lambda u: (u > 0.3).float()),
    ],
)
def test_a_users_quantiser_is_solved_like_ours(link):
    problem = mixture(256, 3, 200, link())
    truth = problem.sample(4, seed=0, rms=1.0)
    found = tdx.demix(problem, truth.y).signal
    assert tdx.metrics.cosine_similarity(found, truth.signal, 1).min() > 0.95
    with pytest.raises(ValueError, match="needs a link with a slope"):
        tdx.NonlinearIHT(problem)


@pytest.mark.parametrize(
    "base",
    [
        *(type(make()) for name, make in INVERTIBLE.items() if name != "Function"),
        links.Sign,
        links.Clip,
        links.Magnitude,
    ],
)
@pytest.mark.parametrize("name", ["AMP", "NonlinearIHT", "demix"])
def test_a_links_new_forward_outdates_what_it_inherits(base, name):
    class Mine(base):
        def forward(self, u):
            return -3 * u.asinh()

    problem = mixture(link=Mine())
    truth = problem.sample(2, seed=0, rms=1.0)
    with torch.no_grad():
        assert error(solver_of(name, problem)(truth.y).signal, truth.signal) < 1e-3


@pytest.mark.parametrize("base", [operators.SubsampledFourier, operators.Gaussian, operators.Mask])
def test_an_operators_new_forward_outdates_its_adjoint(base):
    class Mine(base):
        def forward(self, x):
            return 3 * super().forward(x.cumsum(-1))

    operator = Mine(16, 8)
    assert not operator.orthonormal_rows
    assert_close(operator.adjoint(noise(8)), dense(operator).T @ noise(8))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", [*DENOISING, "demix"])
@pytest.mark.parametrize("method", ["project", "shrink", "denoise"])
@pytest.mark.parametrize("base", ["Sparse", "GroupSparse", "Clustered", "LowRank"])
def test_an_override_of_a_prior_is_honoured(name, method, base):
    prior = PRIORS[base]()
    kind = type(prior)

    def boxed(self, c, *level):
        return (getattr(kind, method)(self, c, *level) if level else c).clamp(-0.1, 0.1)

    prior.__class__ = type("Boxed", (kind,), {method: boxed})
    problem = tdx.Problem({"x": prior}, LINEAR["Gaussian"](SHAPE))
    truth = torch.zeros(SHAPE)
    truth[0, :2] = 0.3
    y = problem(prior(truth))
    found = solver_of(name, problem, iterations=30)(y).coefficients["x"]
    assert 0 < found.abs().max() < 0.1001


class Soft(priors.Prior):
    def shrink(self, c, threshold):
        return c.sgn() * (c.abs() - threshold).relu()


class Garrote(priors.Prior):
    def denoise(self, noisy, sigma):
        return noisy * (1 - (2 * sigma) ** 2 / (noisy**2 + 1e-20)).relu()


@pytest.mark.parametrize("name", [*DENOISING, "demix"])
@pytest.mark.parametrize("prior", [Soft, Garrote])
def test_shrink_or_denoise_alone_is_enough(name, prior):
    sensor = operators.SubsampledFourier(256, 128)
    truth = tdx.Problem({"x": priors.Sparse(bases.DCT(256), 6)}, sensor).sample(2, seed=0)
    problem = tdx.Problem({"x": prior(bases.DCT(256))}, sensor)
    assert error(solver_of(name, problem)(truth.y).signal, truth.signal) < 0.02


@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize(
    "layout",
    [lambda shape: (), lambda shape: (2, *[1] * len(shape)), lambda shape: shape],
    ids=["number", "per sample", "per entry"],
)
def test_sigma_may_be_a_number_or_a_tensor(name, layout):
    prior = PRIORS[name]()
    x, shape = noise(2, *prior.basis.in_shape).float(), layout(prior.basis.in_shape)
    sigma = torch.full(shape, 0.3) if shape else 0.3
    assert_close(prior.denoise(x, sigma)[1], prior.denoise(x[1], 0.3), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    "prior",
    [
        priors.Sparse(bases.Identity((40, 50))),
        priors.Clustered(bases.Identity((40, 50))),
        priors.GroupSparse(bases.Identity((40, 50)), 10),
        priors.LowRank((40, 50)),
        priors.TotalVariation((40, 50)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_denoising_removes_most_of_the_noise(prior):
    x = torch.zeros(40, 50, dtype=torch.float64)
    x[10:20, 20:30] = 1
    noisy = x + 0.1 * noise(40, 50)
    assert error(prior.denoise(noisy, 0.1), x) < 0.5 * error(noisy, x)


class ISTA(tdx.Solver):
    def __init__(self, problem, threshold=0.01, **options):
        super().__init__(problem, **options)
        self.threshold, self.thresholds = threshold, self.schedule()

    def step(self, state, data, layer):
        gradients = self.problem.back_project(data.weighted(state.output - data.y))
        levels = self.thresholds.scale([self.threshold] * len(gradients), layer)
        moved = zip(self.problem.priors, state.coefficients, gradients, levels, strict=True)
        return self.advance(state, [p.shrink(c - g / 2, t / 2) for p, c, g, t in moved], data)


def test_a_users_solver_stops_unrolls_and_saves(tmp_path):
    problem = mixture(k=None)
    y = mixture().sample(3, seed=0, dtype=torch.float64).y
    result = ISTA(problem, iterations=5000, tol=1e-10)(y)
    assert result.converged.all()
    assert len(result.iterations.unique()) > 1
    assert result.error.isnan().all()
    assert_close(
        result.signal, tdx.DST(problem, threshold=0.01, tol=1e-12)(y).signal, atol=1e-6, rtol=0
    )
    net = ISTA(problem, learnable=True)
    net(y).signal.square().sum().backward()
    assert net.thresholds.table.grad.all()
    tdx.save(net, tmp_path / "own.pt")
    assert_close(tdx.load(tmp_path / "own.pt")(y).signal, net(y).signal)
