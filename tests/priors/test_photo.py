"""The shipped prior for photographs, on pictures that it was not trained on."""

from pathlib import Path

import pytest
import torch
from catalogue import error, noise
from skimage import data, restoration
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.metrics import cosine_similarity, psnr

SHAPE = (64, 64)
GREY = torch.tensor(data.camera()[64:320, 128:384] / 255).float().view(64, 4, 64, 4).mean((1, 3))
COLOUR = torch.tensor(data.chelsea()[80:150, 130:220] / 255).float()


@pytest.mark.parametrize(
    "picture", [GREY, COLOUR, COLOUR.movedim(-1, 0)], ids=["grey", "last", "first"]
)
def test_it_denoises_better_than_total_variation_at_its_best(picture):
    noisy = picture + 0.1 * noise(*picture.shape).float()
    axis = None if picture.ndim == 2 else picture.shape.index(3)
    rivals = [
        restoration.denoise_tv_chambolle(noisy.numpy(), w, channel_axis=axis)
        for w in (0.04, 0.07, 0.1)
    ]
    found = priors.Photo(picture.shape).denoise(noisy, 0.1)
    assert psnr(found, picture) > max(psnr(rival, picture) for rival in rivals) + 1


@pytest.mark.parametrize("shape", [(1, 1), (5, 37), (3, 17, 9), (2, 9, 9)])
def test_any_size_units_and_offset(shape):
    prior, x = priors.Photo(shape), noise(*shape).cumsum(-1)
    assert_close(
        prior.denoise(1e4 * x + 3e4, 5e3), 1e4 * prior.denoise(x, 0.5) + 3e4, atol=1, rtol=0
    )


def test_the_weights_are_small_frozen_and_saved_with_a_solver(tmp_path):
    files = list((Path(tdx.__file__).parent / "_weights").glob("*.pt"))
    assert len(files) == 2
    assert all(file.stat().st_size < 4e6 for file in files)
    assert not priors.Photo(SHAPE).denoise(GREY, 0.1).requires_grad
    solver = tdx.ADMM(tdx.Problem({"x": priors.Photo(SHAPE, learnable=True)}), iterations=2)
    solver.problem.components["x"].network.tail.weight.data *= 0.5
    tdx.save(solver, tmp_path / "own.pt")
    assert torch.equal(tdx.load(tmp_path / "own.pt")(GREY).signal, solver(GREY).signal)


SENSORS = {
    "blocks": lambda: (operators.Blocks(noise(64, 256).float() / 16, SHAPE, 16), None),
    "gaps": lambda: (operators.Mask(SHAPE, 2000), None),
    "blur": lambda: (operators.Convolution(SHAPE, torch.ones(5, 5) / 25, boundary="reflect"), None),
    "k-space": lambda: (
        operators.FourierMask(noise(*SHAPE).abs() < 0.02 / torch.fft.fftfreq(64).abs()),
        None,
    ),
    "tanh": lambda: (operators.SubsampledFourier(SHAPE, 800), links.Tanh()),
    "clipped blocks": lambda: (
        operators.Blocks(noise(96, 256).float() / 16, SHAPE, 16),
        links.Clip(-0.7, 0.7),
    ),
    "magnitudes": lambda: (operators.CodedDiffraction(SHAPE, 2), links.Magnitude()),
    "intensities": lambda: (operators.CodedDiffraction(SHAPE, 2), links.Intensity()),
}


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("name", SENSORS)
def test_demix_recovers_a_picture_and_knows_how_well(name):
    problem = tdx.Problem({"x": priors.Photo(SHAPE)}, *SENSORS[name]())
    y = problem.measure(GREY, snr=35, seed=0)
    result = tdx.demix(problem, y)
    assert not result.signal.is_complex()
    assert psnr(result.signal, GREY) > 23
    assert 0.2 < result.error / error(result.signal, GREY) < 5


def test_an_offset_and_units_change_nothing_in_a_solve():
    problem = tdx.Problem({"x": priors.Photo(SHAPE)}, operators.Mask(SHAPE, 2000))
    plain, shifted = (
        tdx.demix(problem, problem(x), iterations=12).signal for x in (GREY, 255 * GREY + 1000)
    )
    assert error((shifted - 1000) / 255, plain) < 0.01


@pytest.mark.parametrize("name", ["blocks", "gaps", "k-space"])
def test_the_start_does_not_magnify_rounding(name):
    """Or a saved solver would answer differently on another machine."""
    problem = tdx.Problem({"x": priors.Photo(SHAPE)}, *SENSORS[name]())
    y, solver = problem(GREY), tdx.ADMM(problem, iterations=2, learnable=True)
    rounded = y * (1 + 2e-7 * noise(*y.shape).float())
    assert error(solver(rounded).signal, solver(y).signal) < 2e-5


def test_one_bit():
    problem = tdx.Problem(
        {"x": priors.Photo(SHAPE)}, operators.SubsampledFourier(SHAPE, 4096), links.Sign()
    )
    centred = GREY - GREY.mean()
    assert cosine_similarity(tdx.demix(problem, problem(centred)).signal, centred) > 0.98


def test_a_photograph_under_spikes():
    spikes = 0.7 * (noise(*SHAPE).float() > 2.4)
    parts = {"photo": priors.Photo(SHAPE), "spikes": priors.Sparse(bases.Identity(SHAPE))}
    problem = tdx.Problem(parts, operators.SubsampledFourier(SHAPE, 2000))
    found = tdx.demix(problem, problem(GREY + spikes)).components
    assert error(found["spikes"], spikes) < 0.4  # the photograph has specks of its own
    assert psnr(found["photo"], GREY) > psnr(GREY + spikes, GREY) + 6


def test_a_complex_picture_needs_phase_and_is_told_so():
    scan = GREY * (3j * torch.linspace(-1, 1, 64) ** 2).exp()
    centre = torch.fft.fftfreq(64).abs() < 0.08
    sensor = operators.FourierMask((noise(*SHAPE) > 0.7) | (centre[:, None] & centre))
    with pytest.warns(RuntimeWarning, match="phase=True"):
        tdx.demix(tdx.Problem({"x": priors.Photo(SHAPE)}, sensor), sensor(scan), iterations=8)
    result = tdx.demix(tdx.Problem({"x": priors.Photo(SHAPE, phase=True)}, sensor), sensor(scan))
    assert error(result.signal, scan) < 0.6 * error(sensor.adjoint(sensor(scan)), scan)
    with pytest.raises(ValueError, match="cannot be nonnegative"):
        priors.Photo(SHAPE, nonnegative=True, phase=True)


def test_positivity_helps_a_lensless_camera_and_does_not_spoil_its_fit():
    scene = torch.nn.functional.pad(GREY[::2, ::2], (16,) * 4)
    caustics = noise(40, 40).float().relu() ** 2
    camera = operators.Mask(SHAPE, 1500) @ operators.Convolution(SHAPE, caustics / caustics.norm())
    y = camera(scene) + 0.02 * noise(1500).float()
    plain, positive = (
        tdx.demix(tdx.Problem({"x": priors.Photo(SHAPE, nonnegative=flag)}, camera), y)
        for flag in (False, True)
    )
    assert plain.signal.min() < 0 <= positive.signal.min()
    assert error(positive.signal, scene) < error(plain.signal, scene)
    assert positive.residual < 1.5 * plain.residual


def test_a_good_enlargement_is_not_called_a_failure():
    binning = operators.Blocks(torch.full((1, 16), 0.25), SHAPE, 4)
    result = tdx.demix(tdx.Problem({"x": priors.Photo(SHAPE)}, binning), binning(GREY))
    assert 0.5 < result.error / error(result.signal, GREY) < 2


def test_noise_stronger_than_the_contrast_is_not_drawn_as_texture():
    faint, blur = 0.5 + 0.3 * GREY, operators.Convolution(SHAPE, torch.ones(3, 3) / 9)
    y = blur(faint) + 0.07 * noise(*SHAPE).float()
    found = tdx.demix(tdx.Problem({"x": priors.Photo(SHAPE)}, blur), y).signal
    assert error(found, faint) < 0.6 * error(y, faint)
