"""The battery for every basis and linear operator."""

import copy
import pickle

import pytest
import torch
from catalogue import BASES, LINEAR, NONLINEAR, ORTHONORMAL, RANDOM, TIGHT, built, dense, noise
from torch.testing import assert_close

from torchdemix import operators

EVERY = {f"bases.{name}": make for name, make in BASES.items()} | LINEAR
every = pytest.mark.parametrize("name", EVERY)
SHAPES = [1, 3, 29, 100, (25, 31), 64, (16, 8)]
REFUSALS = "nearest|takes 1-D|takes pictures"


def is_unfit(name, shape):
    if "DualTree" in name or name == "Blocks":
        return isinstance(shape, int)
    if "Gabor" in name:
        return not isinstance(shape, int)
    if "Wavelet" in name:
        return shape in (1, 3)  # shorter than the filter
    dyadic = any(word in name for word in ("Haar", "Hadamard", "Noiselet"))
    return dyadic and shape not in (1, 64, (16, 8))


def draw(operator, *leading, dtype=torch.float64):
    return noise(
        *leading, *operator.in_shape, dtype=dtype.to_complex() if operator.complex_in else dtype
    )


@every
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_any_size_has_an_exact_adjoint_or_is_refused(name, shape, device):
    def works():
        operator = EVERY[name](shape).to(device)
        x = draw(operator, 2).to(device)
        y = operator(x)
        z = noise(*y.shape, seed=1, dtype=y.dtype).to(device)
        assert operator.adjoint(z).shape == x.shape
        assert_close(
            (y.conj() * z).real.sum(),
            (x.conj() * operator.adjoint(z)).real.sum(),
            atol=1e-11,
            rtol=1e-12,
        )

    if is_unfit(name, shape):
        with pytest.raises(ValueError, match=REFUSALS):
            EVERY[name](shape)
    else:
        works()


@every
def test_adjoint_of_edge_impulses_is_the_transpose_and_autograds_product(name):
    operator = built(name, EVERY)
    x = draw(operator).requires_grad_()
    for index in (0, -1):
        impulse = torch.zeros_like(operator(x)).contiguous()
        impulse.view(-1)[index] = 1
        assert_close(operator.adjoint(impulse), torch.autograd.grad(operator(x), x, impulse)[0])
        assert_close(operator.adjoint(impulse).flatten().real, dense(operator)[index].real)


@pytest.mark.parametrize("name", ORTHONORMAL | TIGHT)
def test_round_trip_survives_changes_of_dtype(name):
    basis = built(name, BASES).half().float().double()
    x = noise(*basis.out_shape)
    assert (basis(basis.adjoint(x)) - x).abs().max() < 1e-12
    assert abs(basis.adjoint(x).norm() - x.norm()) < 1e-12


@every
def test_float32_stays_float32_under_any_default(name):
    torch.set_default_dtype(torch.float64)
    try:
        operator = built(name, EVERY)
        y = operator(draw(operator, dtype=torch.float32))
        assert y.real.dtype == operator.adjoint(y).real.dtype == torch.float32
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "name", [name for name in EVERY if "Gabor" not in name and "DualTree" not in name]
)
def test_complex_adjoints_conjugate(name):
    operator = built(name, EVERY)
    y = noise(*operator.out_shape, dtype=torch.complex128)
    assert_close(operator.adjoint(y).flatten(), dense(operator, y.dtype).mH @ y.flatten())


@every
@pytest.mark.parametrize("leading", [(), (0,), (2, 3)], ids=str)
def test_leading_dimensions(name, leading):
    operator = built(name, EVERY)
    x = draw(operator, *leading)
    y = operator(x)
    assert y.shape == leading + operator.out_shape
    assert operator.adjoint(y).shape == x.shape
    if leading == (2, 3):
        assert_close(y[1, 2], operator(x[1, 2]))
        assert_close(torch.vmap(operator)(x), y)


@pytest.mark.parametrize("name", EVERY | NONLINEAR)
def test_copies_meta_and_the_global_generator(name):
    state = torch.get_rng_state()
    operator = built(name, EVERY | NONLINEAR)
    x = draw(operator, 2)
    for twin in (pickle.loads(pickle.dumps(operator)), copy.deepcopy(operator)):
        assert torch.equal(twin(x), operator(x))
    assert torch.equal(state, torch.get_rng_state())
    assert operator.to("meta")(x.to("meta")).is_meta
    for module in operator.modules():
        assert not any(isinstance(value, torch.Tensor) for value in vars(module).values())


@pytest.mark.parametrize("name", RANDOM | NONLINEAR)
def test_state_dict_carries_the_randomness(name):
    first, second = ((RANDOM | NONLINEAR)[name](32, seed) for seed in (0, 1))
    x = draw(first)
    assert name not in RANDOM or not torch.equal(first(x), second(x))
    second.load_state_dict(first.state_dict())
    assert torch.equal(first(x), second(x))


@pytest.mark.parametrize("name", RANDOM)
def test_random_rows_have_unit_norm(name):
    assert dense(RANDOM[name](256)).square().sum(1).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("name", ORTHONORMAL | TIGHT)
def test_autocast_and_reduced_precision_do_not_touch_transforms(name, device):
    basis = built(name, BASES).to(device)
    x = noise(*basis.out_shape).float().to(device)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, dtype=torch.bfloat16):
            assert (basis(basis.adjoint(x)) - x).abs().max() < 1e-5
    finally:
        torch.set_float32_matmul_precision("highest")


@every
def test_dot_test_and_wrong_shapes(name):
    operator = built(name, EVERY)
    assert operators.dot_test(operator)
    with pytest.raises(ValueError, match=r"\(5, 5\), expected"):
        operator.adjoint(torch.zeros(5, 5))
