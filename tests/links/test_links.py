"""The battery for every link."""

import pickle

import pytest
import torch
from catalogue import INVERTIBLE, KNOWN_LINKS, noise
from torch.testing import assert_close

from torchdemix import links

U, H = 1.5 * noise(200), 1e-6


def slope(fn):
    return (fn(U + H) - fn(U - H)) / (2 * H)


@pytest.mark.parametrize("name", KNOWN_LINKS)
def test_derivative_and_antiderivative_match_finite_differences(name):
    link = KNOWN_LINKS[name]()
    assert_close(link.derivative(U), slope(link), atol=1e-6, rtol=1e-6)
    assert_close(slope(link.antiderivative), link(U), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("name", INVERTIBLE)
def test_inverse_undoes_the_link_and_is_finite_beyond_its_range(name):
    link = INVERTIBLE[name]()
    assert_close(link.inverse(link(U)), U, atol=1e-9, rtol=1e-9)
    assert link.inverse(torch.tensor([-5.0, -1.0, 0.0, 1.0, 5.0])).isfinite().all()
    assert torch.autograd.gradcheck(link.inverse, link(U[:5]).detach().requires_grad_())


@pytest.mark.parametrize("name", KNOWN_LINKS)
def test_dtypes_copies_meta_and_gradients_at_zero(name, device):
    link = KNOWN_LINKS[name]().to(device)
    zero = torch.zeros(3, device=device, requires_grad=True)
    assert link(zero).dtype == torch.float32
    assert torch.autograd.grad(link(zero).sum(), zero)[0].isfinite().all()
    assert torch.equal(pickle.loads(pickle.dumps(link))(zero + 1), link(zero + 1))
    assert link(zero + 1j).isfinite().all()
    assert link.to("meta")(U.to("meta")).is_meta


def test_a_function_knows_its_direction():
    functions = (torch.atan, torch.neg, torch.cos, torch.sigmoid)
    assert [links.Function(fn).direction for fn in functions] == [1, -1, 0, 1]
    assert links.Function(torch.tanh).inverse(torch.tensor([1.2, -3.0])).abs().max() < 12


def test_monotone_rises_whatever_it_learns():
    link = links.Monotone()
    link.log_slopes.data = 3 * noise(16).float()
    assert (link(torch.linspace(-9, 9, 500).double()).diff() > 0).all()


def test_refusals():
    with pytest.raises(ValueError, match="Result.link"):
        links.Unknown()(U)
    with pytest.raises(ValueError, match="low < high"):
        links.Clip(1, 0)
    with pytest.raises(NotImplementedError, match="no inverse"):
        links.Sign().inverse(U)
