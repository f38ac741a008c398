"""Bases and operators against SciPy, PyWavelets and their definitions."""

import itertools
import sys
import types
from importlib import resources

import numpy as np
import pylops
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import scipy.sparse.linalg
import torch
from catalogue import LINEAR, NONLINEAR, dense, noise
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from torchdemix import bases, operators

shapes = st.lists(st.integers(1, 20), min_size=1, max_size=3).map(tuple)


@given(shapes)
def test_dct_and_fourier(shape):
    x = noise(*shape)
    spectrum = scipy.fft.fftn(x.numpy(), norm="ortho")
    assert_allclose(
        bases.DCT(shape).adjoint(x), scipy.fft.dctn(x.numpy(), norm="ortho"), atol=1e-12
    )
    assert_allclose(bases.Fourier(shape, real=False).adjoint(x), spectrum, atol=1e-12)
    assert_allclose(bases.Fourier(shape).adjoint(x), spectrum.real - spectrum.imag, atol=1e-12)


@given(shapes, st.booleans())
def test_subsampled_fourier_reads_the_dft(shape, signs):
    x = noise(*shape)
    operator = operators.SubsampledFourier(shape, (x.numel() + 1) // 2, signs=signs)
    spectrum = scipy.fft.fftn((x * operator.flips if signs else x).numpy(), norm="ortho").ravel()
    assert_allclose(operator(x), (spectrum.real - spectrum.imag)[operator.rows.numpy()], atol=1e-12)


@pytest.mark.parametrize("n", [4096, 8192, 128 * 75])
def test_folded_fourier_rows_are_orthonormal(n):
    operator, y = operators.SubsampledFourier(n, n // 2), noise(n // 2)
    assert_allclose(operator(operator.adjoint(y)), y, atol=1e-12)
    assert operators.dot_test(operator)


@pytest.mark.parametrize("n", [2, 8, 32, 128, 512])
def test_hadamard_and_noiselets(n):
    assert_allclose(dense(bases.Hadamard(n)), scipy.linalg.hadamard(n) / n**0.5, atol=1e-14)
    noiselets = dense(bases.Noiselet(n))
    assert_allclose(noiselets.abs(), n**-0.5)
    assert_allclose(noiselets @ noiselets, np.eye(n), atol=1e-13)
    assert (noiselets @ dense(bases.Haar(n))).abs().max() == pytest.approx((2 / n) ** 0.5)
    complex_noiselets = np.ones((1, 1))
    while len(complex_noiselets) < n:
        complex_noiselets = np.kron(
            complex_noiselets, np.array([[1 - 1j, 1 + 1j], [1 + 1j, 1 - 1j]]) / 2
        )
    # Each real noiselet is made of one complex noiselet and its conjugate.
    assert ((np.abs(noiselets.numpy() @ complex_noiselets) > 1e-9).sum(1) == 2).all()


@pytest.mark.parametrize("n", [2, 16, 256, 512, 2**13])
def test_haar_vectors_hold_pywavelets_coefficients_in_place(n):
    x = noise(n)
    c, levels = bases.Haar(n).adjoint(x), pywt.wavedec(x.numpy(), "haar", "periodization")
    assert_allclose(c[0], levels[0][0])
    for level, details in enumerate(reversed(levels[1:])):
        assert_allclose(c[2**level :: 2 ** (level + 1)], details, atol=1e-12)
    assert_allclose(bases.Haar(n)(c), x, atol=1e-12)


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize(
    ("name", "shape"),
    [("haar", (16, 32)), ("db4", (64,)), ("coif2", (48, 24)), ("db2", (16, 12, 20))],
)
def test_wavelets_match_pywavelets(name, shape):
    x, basis = noise(*shape), bases.Haar(shape) if name == "haar" else bases.Wavelet(shape, name)
    expected = pywt.coeffs_to_array(pywt.wavedecn(x.numpy(), name, "periodization", basis.levels))[
        0
    ]
    assert_allclose(basis.adjoint(x), expected, atol=1e-10)


def test_short_wavelets_are_orthonormal_or_name_the_deepest_level():
    for shape, levels, deepest in [(2, None, 0), (4, None, 0), (8, 2, 1), ((64, 64), 6, 4)]:
        with pytest.raises(ValueError, match=f"deepest valid level .* is {deepest}"):
            bases.Wavelet(shape, "db4", levels)
    matrix = dense(bases.Wavelet(8, "db4"))
    assert_allclose(matrix.T @ matrix, np.eye(8), atol=1e-12)


def test_the_dual_tree_needs_no_pkg_resources(monkeypatch):
    monkeypatch.setitem(sys.modules, "pkg_resources", None)  # importing it now fails
    assert operators.dot_test(bases.DualTreeWavelet((8, 8)))


def test_gabor_finds_a_tone():
    tone = torch.cos(2 * torch.pi * 10 / 64 * torch.arange(1024.0))
    assert (bases.Gabor(1024, 64).adjoint(tone).abs().argmax(1)[4:-4] == 10).all()


@given(st.integers(1, 5), st.integers(1, 6))
def test_convolution(height, width):
    x, kernel = noise(7, 6), noise(height, width, seed=1)
    expected = scipy.ndimage.convolve(x.numpy(), kernel.numpy(), mode="wrap")
    assert_allclose(operators.Convolution((7, 6), kernel)(x), expected, atol=1e-12)


def test_mask_from_a_tensor():
    x = noise(4, 5)
    assert torch.equal(operators.Mask(x > 0)(x), x[x > 0])


def test_dot_test_catches_a_wrong_adjoint():
    class Wrong(operators.LinearOperator):
        def forward(self, x):
            return x.roll(1, -1)

        adjoint = forward

    with pytest.raises(AssertionError, match="not the adjoint"):
        operators.dot_test(Wrong(16))


def test_refusals_say_what_was_expected():
    with pytest.raises(ValueError, match="between 1 and 16, got 17"):
        operators.SubsampledFourier(16, 17)
    with pytest.raises(ValueError, match="SubsampledFourier"):
        operators.Gaussian(2**20, 2**17)
    with pytest.raises(ValueError, match="64 and 128"):
        bases.Haar(100)
    with pytest.raises(ValueError, match="cannot compose"):
        bases.DCT(8) @ bases.DCT(9)


def test_only_random_looking_matrices_count_as_mixing():
    assert operators.Matrix(noise(50, 100)).mixing
    assert not operators.Matrix(noise(50, 100) + 1).mixing
    assert not operators.Matrix(torch.eye(100)[:50]).mixing


@pytest.mark.parametrize("name", NONLINEAR)
def test_nonlinear_operators(name):
    operator = NONLINEAR[name](6)
    x = 0.3 * noise(2, 6, dtype=torch.complex128 if operator.complex_in else torch.float64)
    assert torch.autograd.gradcheck(operator, x.clone().requires_grad_())
    assert_allclose(operator(x)[1], operator(x[1]), atol=1e-12)
    if name != "Nonlinear":
        assert_allclose((operator.matrix(x) @ x[..., None])[..., 0], operator(x), atol=1e-12)


@pytest.mark.parametrize("kind", ["rank_one", "projector", "gaussian"])
def test_quadratic_forms(kind):
    operator, x = (
        operators.Quadratic(6, 4, kind=kind, complex_in=True),
        noise(6, dtype=torch.complex128),
    )
    factors = operator.factors.transpose(0, 1).to(x.dtype)
    matrices = factors if kind == "gaussian" else factors @ factors.mH
    assert_allclose(operator(x), torch.einsum("i,mij,j->m", x.conj(), matrices, x).real)
    if kind == "projector":
        assert_allclose(matrices @ matrices, 3 * matrices, atol=1e-5)


@pytest.mark.parametrize(("boundary", "mode"), [("zero", "constant"), ("reflect", "mirror")])
@given(height=st.integers(1, 7), width=st.integers(1, 6))
def test_convolution_boundaries_over_channels(boundary, mode, height, width):
    x, kernel = noise(3, 7, 6), noise(height, width, seed=1)
    expected = [scipy.ndimage.convolve(plane, kernel.numpy(), mode=mode) for plane in x.numpy()]
    operator = operators.Convolution(x.shape, kernel, boundary=boundary)
    assert_allclose(operator(x), expected, atol=1e-12)
    assert operators.dot_test(operator)


@given(st.lists(st.integers(9, 30), min_size=1, max_size=3).map(tuple))
def test_wavelets_are_orthonormal_at_any_size(shape):
    basis, x = bases.Wavelet(shape, "db2"), noise(*shape, dtype=torch.complex128)
    assert basis.in_shape == shape
    assert_allclose(basis.adjoint(x).norm(), x.norm())
    assert_allclose(basis(basis.adjoint(x)), x, atol=1e-12)


def test_smooth_signals_of_odd_length_are_sparse_in_wavelets():
    x = torch.sin(2 * torch.pi * torch.arange(1001.0) / 1001)
    c = bases.Wavelet(1001).adjoint(x)
    assert c.square().topk(30).values.sum() > 0.9999 * x.square().sum()


@pytest.mark.parametrize(
    ("basis", "shape"),
    [
        *[(b, (16, 32)) for b in (bases.Haar, bases.Wavelet, bases.DualTreeWavelet)],
        *[(b, (64,)) for b in (bases.Haar, bases.Hadamard, bases.Noiselet, bases.Gabor)],
    ],
)
def test_a_short_first_axis_holds_channels(basis, shape):
    x, whole, single = noise(2, 3, *shape), basis((3, *shape)), basis(shape)
    assert_allclose(whole.adjoint(x), single.adjoint(x))
    assert_allclose(whole(whole.adjoint(x)), single(single.adjoint(x)))


def test_dual_tree_matches_pytorch_wavelets(monkeypatch):
    stand_in = types.ModuleType("pkg_resources")  # which it imports, and setuptools has dropped
    stand_in.resource_stream = lambda package, name: (resources.files(package) / name).open("rb")
    monkeypatch.setitem(sys.modules, "pkg_resources", stand_in)
    from pytorch_wavelets import DTCWTForward

    x = noise(32, 48).float()
    low, bands = DTCWTForward("near_sym_b", "qshift_b", J=3)(x[None, None])
    expected = [torch.view_as_complex(band.contiguous()).flatten() for band in bands]
    found = bases.DualTreeWavelet((32, 48), 3).adjoint(x)
    assert_allclose(found, torch.cat([*expected, low.flatten()]), atol=1e-5)


def test_gabor_gives_irfft_real_end_bins(monkeypatch):
    seen, irfft = [], torch.fft.irfft
    monkeypatch.setattr(torch.fft, "irfft", lambda x, *a, **k: seen.append(x) or irfft(x, *a, **k))
    basis = bases.Gabor(64, 16)
    basis(noise(*basis.in_shape, dtype=torch.complex128))
    assert not seen[0][..., [0, -1]].imag.any()
    assert seen[0][..., 1].imag.all()


def test_the_oversampled_frame_holds_a_tone_between_the_bins():
    tone = torch.exp(2j * torch.pi * 10.25 / 64 * torch.arange(64.0))
    c = bases.Fourier(64, real=False, oversampling=4).adjoint(tone)
    assert c.abs().argmax() == 41
    assert_allclose(c[41].abs(), 4, rtol=1e-5)


def test_k_space_and_diffraction_are_unitary_dfts():
    x, keep = noise(6, 5), noise(6, 5, seed=1) > 0
    assert_allclose(operators.FourierMask(keep)(x), np.fft.fft2(x, norm="ortho")[keep], atol=1e-12)
    coded = operators.CodedDiffraction((6, 5), masks=3)
    masks = np.fft.ifft2(coded(torch.ones(6, 5).double()), norm="ortho")
    assert_allclose(abs(masks), 1)
    assert_allclose(coded(x), np.fft.fft2(masks * x.numpy(), norm="ortho"), atol=1e-12)


@given(st.integers(1, 9), st.integers(1, 9))
def test_blocks_against_a_loop(height, width):
    x, matrix = noise(2, height, width), noise(4, 9, seed=1)
    padded = np.pad(x, ((0, 0), (0, -height % 3), (0, -width % 3)))
    corners = list(itertools.product(range(0, height, 3), range(0, width, 3)))
    expected = [
        [matrix.numpy() @ p[i : i + 3, j : j + 3].ravel() for i, j in corners] for p in padded
    ]
    assert_allclose(operators.Blocks(matrix, x.shape, 3)(x), expected, atol=1e-12)


def test_channel_mix():
    x, matrix = noise(3, 4, 5), noise(2, 3, seed=1)
    assert_allclose(operators.ChannelMix(matrix, x.shape)(x), np.tensordot(matrix, x, 1))
    with pytest.raises(ValueError, match="must start with 3"):
        operators.ChannelMix(matrix, (4, 5))


@pytest.mark.parametrize("name", ["Convolution", "Blocks", "ChannelMix"])
def test_a_spectrum_diagonalises_the_gram_matrix(name):
    operator = LINEAR[name]((7, 5))
    y = noise(2, *operator.out_shape)
    squares, rotate, restore = operator._spectrum(y)
    assert_allclose(restore(squares * rotate(y)).real, operator(operator.adjoint(y)), atol=1e-6)


@pytest.mark.parametrize("kind", [scipy.sparse.csr_array, scipy.sparse.coo_matrix, "torch"])
@pytest.mark.parametrize("learnable", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_sparse_matrices_stay_sparse(kind, learnable, dtype):
    matrix, x = noise(20, 30, dtype=dtype) * (noise(20, 30, seed=1) > 1), noise(3, 30, dtype=dtype)
    operator = operators.Matrix(
        matrix.to_sparse() if kind == "torch" else kind(matrix.numpy()), learnable=learnable
    )
    assert_allclose(operator(x).detach(), x @ matrix.T)
    assert_allclose(operator.adjoint(x[0, :20]).detach(), matrix.mH @ x[0, :20])
    assert max(tensor.numel() for tensor in operator.state_dict().values()) < 300
    assert torch.autograd.gradcheck(operator, x.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_wrapped_operators_have_gradients(dtype):
    matrix, x = noise(5, 6, dtype=dtype), noise(3, 2, 3, dtype=dtype)
    operator = operators.wrap(scipy.sparse.linalg.aslinearoperator(matrix.numpy()), (2, 3))
    assert_allclose(operator(x), x.flatten(1) @ matrix.T)
    assert_allclose(torch.vmap(operator)(x), operator(x))
    assert operators.dot_test(operator)
    assert torch.autograd.gradcheck(operator, x.requires_grad_(), check_forward_ad=True)
    assert operator(x.real.float()).real.dtype == torch.float32


@pytest.mark.parametrize(
    "make",
    [
        lambda: pylops.FirstDerivative((6, 5), axis=0),
        lambda: pylops.signalprocessing.FFT((6, 5)),
        lambda: pylops.signalprocessing.FFT((6, 5), real=True),
    ],
)
def test_pylops_operators_keep_their_shapes(make):
    theirs, x = make(), noise(6, 5)
    operator = operators.wrap(theirs)
    assert_allclose(operator(x), theirs @ x.numpy())
    assert operators.dot_test(operator)


def test_physics_in_deepinvs_manner_is_wrapped():
    class Physics(torch.nn.Module):
        def A(self, x):
            assert x.ndim == 4
            return x[:, :, ::2]

        def A_adjoint(self, y):
            return torch.stack([y, 0 * y], 3).flatten(2, 3)

    with pytest.raises(ValueError, match="channels, height, width"):
        operators.wrap(Physics())
    operator, x = operators.wrap(Physics(), (4, 5)), noise(4, 5)
    assert_allclose(operator(x)[0], x[::2])
    assert operators.dot_test(operator)
