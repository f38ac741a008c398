"""Fixed-depth passes with no data to read, under the compiler, and under autocast."""

import pytest
import torch
from catalogue import (
    LINEAR,
    LINKS,
    MODULES,
    NONLINEAR,
    PRIORS,
    SHAPE,
    SOLVERS,
    error,
    mixture,
)
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, priors

every = pytest.mark.parametrize("name", SOLVERS)


def one_of_each():
    """Every solver, prior, link and operator appears at least once."""
    sparse, fourier = PRIORS["Sparse"], LINEAR["SubsampledFourier"]
    for name, solver in MODULES.items():
        yield pytest.param(solver, sparse, fourier, links.Tanh, id=name)
    for name, prior in PRIORS.items():
        solver = tdx.AMP if name in ("Clustered", "Denoiser") else tdx.DST
        yield pytest.param(solver, prior, fourier, links.Identity, id=f"prior {name}")
    for name, link in LINKS.items():
        yield pytest.param(
            tdx.AMP if link().direction else tdx.NonlinearIHT,
            sparse,
            fourier,
            link,
            id=f"link {name}",
        )
    for name, operator in (LINEAR | NONLINEAR).items():
        yield pytest.param(
            tdx.NonlinearIHT, sparse, operator, links.Identity, id=f"operator {name}"
        )


@pytest.mark.parametrize(("solver", "prior", "operator", "link"), list(one_of_each()))
def test_a_pass_on_meta_tensors_never_reads_a_value(solver, prior, operator, link):
    problem = tdx.Problem({"x": prior()}, operator(SHAPE), link())
    net = solver(problem, iterations=2, learnable=True, history=True).to("meta")
    y = torch.empty(3, *problem.operator.out_shape, device="meta", requires_grad=True)
    result = net(y, mask=y > 0)
    assert result.signal.is_meta
    assert result.signal.shape == (3, *SHAPE)
    result.signal.abs().sum().backward()


@pytest.mark.parametrize("name", MODULES)
def test_a_pass_on_fake_cuda_tensors_meets_no_cpu_tensor(name):
    solver = MODULES[name](mixture(link=links.Tanh()), iterations=2, tol=0)
    with FakeTensorMode(), torch.no_grad():
        for module in solver.modules():
            for key, buffer in module.named_buffers(recurse=False):
                setattr(module, key, torch.empty(buffer.shape, dtype=buffer.dtype, device="cuda"))
            for key, weight in module.named_parameters(recurse=False):
                module._parameters[key] = torch.empty(weight.shape, device="cuda")
        assert solver(torch.empty(3, 40, device="cuda")).signal.device.type == "cuda"


@pytest.mark.parametrize("name", [name for name in MODULES if name != "GreedyOLS"])
def test_a_pass_compiles_as_one_graph(name, device):
    torch.compiler.reset()
    components = {"a": priors.Sparse(bases.Haar(64), 2), "b": priors.Sparse(bases.Noiselet(64), 2)}
    problem = tdx.Problem(components, LINEAR["SubsampledFourier"](64), links.Tanh()).to(device)
    net, y = (
        MODULES[name](problem, iterations=2, learnable=True).to(device),
        problem.sample(2, seed=0, rms=1.0).y,
    )
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(y).signal, net(y).signal)


@pytest.mark.parametrize("name", MODULES)
def test_autocast_changes_nothing(name, device):
    problem = mixture(operator=LINEAR["Gaussian"](64)).to(device)
    solver, y = MODULES[name](problem, iterations=4, tol=0), problem.sample(2, seed=0).y
    with torch.autocast(device.type, dtype=torch.bfloat16):
        found = solver(y).signal
    assert error(found, solver(y).signal) < 1e-6


@pytest.mark.parametrize("operator", ["LinearOperator", "Nonlinear"])
def test_autograd_adjoints_work_in_inference_mode(operator):
    problem = tdx.Problem(
        {"x": PRIORS["Sparse"]()}, (LINEAR | NONLINEAR)[operator](SHAPE), links.Monotone()
    )
    y = problem.sample(seed=0).y
    for solver in (tdx.NonlinearIHT(problem, iterations=5), tdx.GreedyOLS(problem)):
        expected = solver(y).signal
        with torch.inference_mode():
            assert_close(solver(y).signal, expected.detach())
