"""Every class under what torch users do to a module: transforms, averaging, devices, export."""

import copy
import io

import onnxruntime
import pytest
import torch
from catalogue import (
    BASES,
    ITERATIVE,
    KNOWN_LINKS,
    LINEAR,
    MODULES,
    NETWORKS,
    NONLINEAR,
    PRIORS,
    SHAPE,
    SOLVERS,
    built,
    error,
    mixture,
    noise,
)
from torch import nn
from torch.optim import swa_utils
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix._core import precision

OPERATORS = {f"bases.{name}": make for name, make in BASES.items()} | LINEAR | NONLINEAR
pytestmark = pytest.mark.filterwarnings("ignore")


def problems():
    """Every prior, link and operator at least once."""
    sparse, fourier = PRIORS["Sparse"], LINEAR["SubsampledFourier"]
    for name, prior in PRIORS.items():
        yield pytest.param(lambda p=prior: tdx.Problem({"x": p()}, fourier(SHAPE)), id=name)
    for name, link in KNOWN_LINKS.items():
        yield pytest.param(
            lambda g=link: tdx.Problem({"x": sparse()}, fourier(SHAPE), g()), id=f"link {name}"
        )
    for name in OPERATORS:

        def make(name=name):
            operator = built(name, OPERATORS)
            if name.startswith("bases."):
                return tdx.Problem({"x": priors.Sparse(operator, 2)})
            return tdx.Problem({"x": priors.Sparse(bases.Identity(operator.in_shape), 2)}, operator)

        yield pytest.param(make, id=name)


every_problem = pytest.mark.parametrize("make", list(problems()))


def network(problem):
    smooth = isinstance(problem.operator, operators.LinearOperator) and problem.link.direction
    return (tdx.DST if smooth else tdx.NonlinearIHT)(problem, iterations=2, learnable=True)


def measured(problem, *batch):
    return problem(0.5 * noise(*batch, *problem.shape)).detach()


@every_problem
def test_functional_transforms_agree_with_autograd(make):
    problem = make().double()
    layer, y = network(problem).as_layer(), measured(problem, 2)
    nudge = noise(*y.shape, seed=1, dtype=y.dtype)
    assert_close(torch.vmap(layer)(y[:, None])[:, 0], layer(y))
    x, tangent = torch.func.jvp(layer, (y,), (nudge,))
    weights = noise(*x.shape, seed=2, dtype=x.dtype)
    gradient = torch.autograd.grad(layer(y.requires_grad_()), y, weights)[0]
    assert_close(torch.func.vjp(layer, y)[1](weights)[0], gradient)
    expected = (gradient.conj() * nudge).real.sum()
    assert_close((weights.conj() * tangent).real.sum(), expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", [*ITERATIVE, *NETWORKS])
def test_every_solver_trains_through_vmap(name):
    problem = mixture(link=links.Tanh())
    net, y = MODULES[name](problem, iterations=2, learnable=True), measured(problem, 3)
    plain, mapped = (
        torch.autograd.grad(f(y).square().sum(), list(net.parameters()), materialize_grads=True)
        for f in (net.as_layer(), torch.vmap(net.as_layer()))
    )
    assert_close(mapped, plain)


@every_problem
@pytest.mark.parametrize(
    "rule", [{}, {"multi_avg_fn": swa_utils.get_ema_multi_avg_fn(0.9)}], ids=["mean", "EMA"]
)
def test_weight_averaging_keeps_the_model(make, rule):
    net = network(make())
    averaged = swa_utils.AveragedModel(net, use_buffers=True, **rule)
    for _ in range(3):
        averaged.update_parameters(net)
    y = measured(net.problem, 2)
    assert torch.equal(averaged(y).signal, net(y).signal)


class Watch(TorchDispatchMode):
    """Collects the operations that `wrong(operation, tensors, keywords)` objects to."""

    def __init__(self, wrong):
        super().__init__()
        self.wrong, self.found = wrong, []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        output = op(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, kwargs, output)) if isinstance(x, torch.Tensor)]
        if self.wrong(op, tensors, kwargs or {}):
            self.found.append(op)
        return output


@every_problem
def test_a_pass_on_another_device_meets_no_host_tensor(make):
    net = network(make()).to("meta")
    y = torch.empty(2, *net.problem.operator.out_shape, device="meta")
    net(y)  # torch sets up its forward mode on the host, once
    with Watch(lambda op, tensors, _: any(x.is_cpu and x.ndim for x in tensors)) as watch:
        net(y)
    assert not watch.found


@every_problem
def test_single_precision_needs_no_float64_where_a_device_lacks_it(make, monkeypatch):
    monkeypatch.setattr(precision, "has_float64", lambda device: False)
    problem = make()
    y = problem(noise(2, *problem.shape).float())
    solvers = [network(problem)]
    if (
        problem.link.direction
        and getattr(problem.operator, "mixing", False)
        and solvers[0].problem.priors[0]._shrinks
    ):
        solvers.append(tdx.AMP(problem, iterations=2, tol=0))

    def computes_in_float64(op, tensors, _):
        wide = any(x.dtype in (torch.float64, torch.complex128) and x.ndim for x in tensors)
        return wide and op is not torch.ops.aten._to_copy.default  # index tables, on a CPU

    with Watch(computes_in_float64) as watch:
        for solver in solvers:
            assert solver(y).signal.isfinite().all()
    assert not watch.found


def seeded():
    yield from (
        lambda make=make: make((4, 8))
        for make in (
            *[
                LINEAR[n]
                for n in (
                    "Mask",
                    "Gaussian",
                    "Rademacher",
                    "SubsampledFourier",
                    "SubsampledHadamard",
                    "CodedDiffraction",
                )
            ],
            *NONLINEAR.values(),
        )
    )
    yield from (
        lambda name=name: built(name, BASES)
        for name in BASES
        if name not in ("Dictionary", "Filters")
    )
    yield from (
        PRIORS[name]
        for name in (
            "GroupSparse",
            "Manifold",
            "Denoiser",
            "Photo",
            "UnionOfSubspaces",
            "Translates",
        )
    )
    yield from KNOWN_LINKS.values()
    yield lambda: bases.Dictionary(bases.DCT(8))


@pytest.mark.parametrize("make", list(seeded()))
def test_modules_build_under_a_default_device(make):
    def draws_elsewhere(op, tensors, keywords):
        return keywords.get("generator") is not None and not tensors[-1].is_cpu

    with torch.device("meta"), Watch(draws_elsewhere) as watch:
        module = make()
    assert not watch.found
    assert all(x.is_meta for x in (*module.parameters(), *module.buffers()))


def test_modules_build_from_parts_on_another_device():
    there, mixer = torch.empty(4, 8, device="meta"), nn.Linear(2, 8, device="meta")
    for module in (
        bases.Dictionary(bases.DCT(8).to("meta")),
        operators.Matrix(there),
        operators.Convolution((4, 8), there),
        operators.LipschitzPerturbation((4, 8), 5, centre=there),
        priors.Manifold(mixer, [(0, 1), (0, 1)], points=9),
        priors.Translates(there),
        priors.UnionOfSubspaces([there]),
        links.Function(nn.PReLU(device="meta")),
    ):
        assert all(x.is_meta for x in (*module.parameters(), *module.buffers()))


def test_seeded_draws_are_the_same_under_a_default_device():
    problem = mixture()
    expected = problem.sample(2, seed=0, snr=20).y
    with torch.device("meta"):
        assert torch.equal(problem.sample(2, seed=0, snr=20).y, expected)


@pytest.mark.parametrize("name", [n for n in OPERATORS if n not in NONLINEAR])
def test_no_float32_product_or_convolution_is_left_to_tf32(name):
    def rounded(op, tensors, _):
        product = op.__name__.split(".")[0] in ("mm", "bmm", "addmm", "mv")
        single = tensors and tensors[0].dtype in (torch.float32, torch.complex64)
        return "convolution" in op.__name__ or (product and single and not tensors[0].is_sparse_csr)

    operator = built(name, OPERATORS)
    y = noise(2, *operator.out_shape).float()
    torch.set_float32_matmul_precision("high")
    try:
        with Watch(rounded) as watch:
            assert operator(operator.adjoint(y)).real.dtype == torch.float32
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not watch.found


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_half_precision_model_gets_its_own_dtype_back(dtype):
    problem = mixture(link=links.Tanh())
    layer, y = tdx.DST(problem, iterations=2, learnable=True).as_layer(), measured(problem, 3)
    found = copy.deepcopy(layer).to(dtype)(y.to(dtype))
    assert found.dtype == dtype
    assert error(found.double(), layer(y)) < 0.05


def trained(solver, problem):
    net = solver(problem, iterations=2, learnable=True).eval()
    for parameter in net.parameters():
        parameter.data += 0.1 * noise(*parameter.shape).float()
    return net


@pytest.mark.parametrize("name", ["DST", "DHT", "AMP", *NETWORKS])
def test_an_exported_solver_is_saved_and_takes_any_batch(name):
    parts = {"a": priors.Sparse(bases.Haar(64), 2), "b": priors.Sparse(bases.Noiselet(64), 2)}
    problem = tdx.Problem(parts, operators.SubsampledFourier(64, 40), links.Tanh())
    net, file = trained(MODULES[name], problem), io.BytesIO()
    y = problem.sample(7, seed=0, rms=1.0).y
    program = torch.export.export(net, (y[:3],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.export.save(program, file)
    file.seek(0)
    loaded = torch.export.load(file).module()
    for batch in (y, y[:1]):
        assert_close(loaded(batch).signal, net(batch).signal)


@pytest.mark.parametrize(
    ("solver", "basis", "operator"),
    [
        (tdx.DST, bases.DCT, operators.SubsampledFourier),
        (tdx.AMP, bases.Wavelet, operators.Gaussian),
    ],
)
def test_onnx_runtime_gives_the_same_answers(solver, basis, operator):
    problem = tdx.Problem({"x": priors.Sparse(basis(16))}, operator(16, 10), links.Tanh())
    layer, y = trained(solver, problem).as_layer().eval(), measured(problem, 5).float()
    batch = ({0: torch.export.Dim("batch")},)
    model = torch.onnx.export(layer, (y[:3],), dynamic_shapes=batch, verbose=False).model_proto
    session = onnxruntime.InferenceSession(model.SerializeToString())
    assert error(torch.tensor(session.run(None, {"y": y.numpy()})[0]), layer(y)) < 1e-4


def test_a_compiled_solver_gives_the_same_gradients():
    torch.compiler.reset()
    problem = mixture(link=links.Tanh())
    net, y = trained(tdx.DST, problem), problem.sample(4, seed=0, rms=1.0).y
    plain, compiled = (
        torch.autograd.grad(f(y).signal.square().sum(), list(net.parameters()))
        for f in (net, torch.compile(net, backend="aot_eager", fullgraph=True))
    )
    assert_close(compiled, plain)


@pytest.mark.parametrize("name", ["DST", "DHT", "AMP"])
def test_a_trained_network_moves_to_another_size(name):
    net = trained(SOLVERS[name], mixture(link=links.Monotone()))
    expected = SOLVERS[name](
        mixture(128, m=70, link=links.Monotone()), iterations=2, learnable=True
    )
    for mine, learnt in zip(expected.parameters(), net.parameters(), strict=True):
        mine.data = learnt.data
    y = noise(3, 70)
    for target in (operators.SubsampledFourier(128, 70), mixture(128, m=70, link=links.Monotone())):
        assert_close(net.transfer(target)(y).signal, expected(y).signal)
    assert net.problem.shape == (64,)


def test_a_prior_of_fixed_size_says_that_it_cannot_move():
    net = tdx.DST(tdx.Problem({"x": PRIORS["Translates"]()}), learnable=True)
    with pytest.raises(ValueError, match=r"Translates cannot take shape \(8, 8\)"):
        net.transfer(operators.Gaussian((8, 8), 20))


@pytest.mark.parametrize("name", [*(n for n in SOLVERS if n != "GreedyOLS"), "demix"])
def test_each_sample_may_have_its_own_matrix(name):
    def solve(matrix, y):
        problem = mixture(operator=operators.Matrix(matrix))
        return tdx.demix(problem, y) if name == "demix" else SOLVERS[name](problem)(y)

    matrices, x = noise(3, 48, 64) / 8, mixture().sample(3, seed=0, dtype=torch.float64).signal
    y = (matrices @ x[..., None])[..., 0]
    alone = torch.stack([solve(*pair).signal for pair in zip(matrices, y, strict=True)])
    assert error(solve(matrices, y).signal, alone) < 1e-3
    with pytest.raises(ValueError, match="each of 3 samples"):
        solve(matrices, y[:2])
