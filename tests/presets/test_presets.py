import itertools
import math

import numpy as np
import pytest
import torch
from catalogue import error, noise
from hypothesis import given
from hypothesis import strategies as st
from samples import CHORD, RATE, TIME
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.restoration import denoise_tv_chambolle

from torchdemix import operators, presets
from torchdemix.metrics import psnr
from torchdemix.presets import _declip, _sound, _stars
from torchdemix.presets._pieces import in_pieces


def sky(sigma):
    points = np.zeros((96, 96), np.float32)
    points[15::22, 12::24] = 2 * math.pi * sigma**2
    rows, columns = np.ogrid[:96, :96]
    glow = (
        0.3
        + np.exp(-((rows - 40) ** 2 + (columns - 50) ** 2) / 900)
        + 0.003 * noise(96, 96).numpy()
    )
    return torch.as_tensor(gaussian_filter(points, sigma)), torch.as_tensor(glow).float()


@pytest.mark.parametrize("sigma", [0.9, 1.3, 2.5])
def test_stars_of_any_width_in_any_units(sigma):
    stars, glow = sky(sigma)
    parts = presets.stars(1e-12 * (stars + glow))
    assert error(1e12 * parts["stars"], stars) < 0.2
    assert error(1e12 * parts["diffuse"], glow) < 0.05


def test_stars_fill_in_missing_and_saturated_pixels():
    stars, glow = field(3.5, [6.0] * 9, 96)[0].sum(0), sky(1.5)[1]
    picture = (stars + glow).clamp(max=2.6)
    picture[60:64, 30:34] = torch.nan
    parts = presets.stars(picture, saturation=2.6, fwhm=3.5)
    assert error(parts["diffuse"][60:64, 30:34], glow[60:64, 30:34]) < 0.1
    assert float(parts["stars"].sum() / stars.sum()) == pytest.approx(1, abs=0.15)
    assert presets.stars(picture, fwhm=3.5)["stars"].sum() < 0.8 * stars.sum()


def test_cartoon_beats_total_variation():
    scene, brick = data.camera()[60:252, 150:342] / 255, data.brick()[:192, :192] / 255
    picture = scene + 0.6 * (brick - brick.mean())
    rival = max(
        psnr(denoise_tv_chambolle(picture, weight), scene) for weight in (0.03, 0.1, 0.2, 0.4)
    )
    assert psnr(presets.cartoon(picture)["cartoon"], scene) > rival + 1


def test_background_beats_the_temporal_median_under_changing_light():
    background = data.camera()[::12, ::12] / 255 * np.linspace(0.5, 1, 30)[:, None, None]
    video = background.copy()
    for index, frame in enumerate(video):
        frame[10:17, index : index + 7] = 1
    rival = psnr(np.broadcast_to(np.median(video, 0), video.shape), background)
    assert psnr(presets.background(video)["background"], background) > rival + 10


def test_tonal_splits_a_chord_from_clicks_in_stereo():
    clicks = torch.zeros(RATE)
    clicks[500::1700] = 2
    parts = presets.tonal(torch.stack([CHORD + clicks, CHORD], 1), RATE)
    assert error(parts["tonal"][400:-400, 0], CHORD[400:-400]) < 0.03
    assert error(parts["transient"][400:-400, 0], clicks[400:-400]) < 0.3


@pytest.mark.parametrize(("low", "high"), [(-0.5, 0.25), (-math.inf, 0.5)])
def test_declip_finds_the_levels_and_touches_only_the_peaks(low, high, monkeypatch):
    monkeypatch.setattr(_sound, "PIECE", 0.6)
    monkeypatch.setattr(_sound, "OVERLAP", 0.2)
    clipped = CHORD.clamp(low, high)
    assert presets.clipping_levels(clipped) == [(low, high)]
    restored = presets.declip(clipped, RATE)
    assert torch.equal(restored[clipped == CHORD], CHORD[clipped == CHORD])
    assert error(restored, CHORD) < 0.15 * error(clipped, CHORD)


@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("frequency", [30, 100, 441.3])
def test_clean_tones_are_not_taken_for_clipped(bits, frequency):
    tone = (0.8 * torch.sin(2 * math.pi * frequency * TIME) * 2 ** (bits - 1)).round()
    assert presets.clipping_levels(tone) == [(-math.inf, math.inf)]


@given(st.integers(1, 200), st.integers(1, 200))
def test_pieces_blend_to_exactly_the_whole(height, width):
    x = noise(2, height, width)
    assert (
        in_pieces(lambda piece: {"x": piece}, x, [40, 64], [8, 16], None, False)["x"] - x
    ).abs().max() < 1e-5


@pytest.mark.parametrize("shape", [(1, 1), (2, 7), (25, 31, 3)])
@pytest.mark.parametrize("value", [0.0, 7.0])
def test_tiny_and_constant_inputs(shape, value):
    picture = torch.full(shape, value)
    for parts in (
        presets.stars(picture),
        presets.cartoon(picture),
        presets.background(picture.expand(5, *shape)),
    ):
        assert (sum(parts.values()) - value).abs().max() < 0.05
    assert torch.equal(presets.declip(picture.flatten(), RATE), picture.flatten())


def test_four_frames_are_enough_for_a_background():
    still = 150 + 50 * noise(32, 48).float().sigmoid()
    video = still.repeat(4, 1, 1)
    for index, frame in enumerate(video):
        frame[8:14, 7 * index : 7 * index + 6] += 40
    misses = (presets.background(video)["background"] - still).abs()
    assert misses.median() < 0.5
    assert misses.max() < 20  # half the patches' contrast


@pytest.mark.parametrize("kind", ["strays", "offset", "dither", "16-bit dither"])
def test_the_clipping_level_is_found_on_untidy_recordings(kind):
    clipped, expected = CHORD.clamp(-0.5, 0.5), np.array([-0.5, 0.5])
    if kind == "strays":
        clipped[[100, 2000, 5000]] = torch.tensor([0.51, 0.9, -0.6])
    elif kind == "offset":
        clipped, expected = clipped + 0.7, expected + 0.7
    elif kind == "dither":
        clipped = clipped + 2e-4 * noise(RATE).float()
    else:
        clipped = (clipped * 2**15 + 0.5 * noise(RATE).float()).round() / 2**15
    assert presets.clipping_levels(clipped)[0] == pytest.approx(expected, abs=3e-3)


def test_a_level_given_by_hand_is_used():
    rough = CHORD.clamp(-0.5, 0.5) + 0.005 * noise(RATE).float()
    assert error(presets.declip(rough, RATE, level=0.48), CHORD) < 0.2 * error(rough, CHORD)
    with pytest.raises(ValueError, match="level must be positive"):
        presets.declip(rough, RATE, level=-1)


def test_short_syllables_get_shorter_windows_than_held_notes():
    gliding = torch.sin(2 * math.pi * (300 * TIME + 3 * torch.sin(2 * math.pi * 6 * TIME)))
    assert _declip._best_windows(gliding, RATE)[0] < _declip._best_windows(CHORD, RATE)[0]


def field(fwhm, peaks, size=128):
    rows, columns = torch.arange(size)[:, None], torch.arange(size)
    places = itertools.product(torch.linspace(20.3, size - 20.6, 3), repeat=2)
    squares = [(rows - row) ** 2 + (columns - column) ** 2 for row, column in places]
    profiles = [(1 + 0.757 * square / fwhm**2) ** -4 for square in squares]  # Moffat's
    return torch.stack([peak * p for peak, p in zip(peaks, profiles, strict=True)]), squares


@pytest.mark.parametrize("fwhm", [1.4, 3, 8])
def test_stars_keep_their_flux_over_many_decades_and_leave_no_holes(fwhm):
    each, squares = field(fwhm, torch.logspace(1.8, 4.5, 9), 192)
    parts = presets.stars(500 + each.sum(0) + noise(192, 192).float())
    apertures = [square < (2 * fwhm + 2) ** 2 for square in squares]
    ratios = torch.stack([parts["stars"][a].sum() / each.sum(0)[a].sum() for a in apertures])
    assert (ratios - 1).abs().max() < 0.05
    assert parts["stars"].min() >= 0
    assert (parts["diffuse"] - 500).abs().max() < 6


@pytest.mark.parametrize("fwhm", [2, 5])
def test_faint_stars_get_the_wings_that_the_bright_ones_show(fwhm):
    each, squares = field(fwhm, [25] * 7 + [3e3, 1e4], 192)
    found = presets.stars(500 + each.sum(0) + noise(192, 192).float())["stars"]
    apertures = sum(square < (3 * fwhm) ** 2 for square in squares[:7]) > 0
    assert found[apertures].sum() / each.sum(0)[apertures].sum() == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("flaw", ["dead pixel", "dead column", "zero border", "NaN border"])
def test_flaws_of_the_detector_make_no_stars_and_no_holes(flaw):
    picture = 1000 + 3 * noise(64, 64).float()
    where = {"dead pixel": (30, 30), "dead column": (slice(None), 30)}.get(flaw, slice(12))
    picture[where] = torch.nan if flaw == "NaN border" else 0
    parts = presets.stars(picture)
    assert parts["stars"].max() < 10
    assert (parts["diffuse"] - 1000).abs().max() < 10


@pytest.mark.parametrize("unit", [1e-24, 1, 1e24])
def test_an_empty_sky_has_no_haze_of_stars_in_any_units(unit):
    picture = noise(128, 128).float()
    assert presets.stars(unit * picture)["stars"].mean() / unit < 0.003
    picture[60:62, 60:62] += 100
    assert presets.stars(unit * picture)["stars"].sum() / unit == pytest.approx(400, rel=0.15)


def test_stars_among_few_photons():
    truth = field(3, torch.linspace(10, 30, 9))[0].sum(0)
    parts = presets.stars(torch.poisson(truth + 0.1, torch.Generator().manual_seed(0)))
    assert float(parts["stars"].sum() / truth.sum()) == pytest.approx(1, abs=0.15)
    assert float(parts["diffuse"].mean()) == pytest.approx(0.1, abs=0.06)


def test_planes_do_not_affect_each_other_and_pieces_leave_no_seams(monkeypatch):
    plane = field(3, [50] * 9, 320)[0].sum(0) + noise(320, 320).float()
    alone = presets.stars(plane)
    assert torch.equal(
        presets.stars(torch.stack([100 * plane, plane], 2))["stars"][..., 1], alone["stars"]
    )
    monkeypatch.setattr(_stars, "PIECE", 224)
    assert (presets.stars(plane)["diffuse"] - alone["diffuse"]).abs().max() < 0.5


def test_stars_from_compressed_measurements():
    stars, glow = sky(1.3)
    operator = operators.SubsampledFourier((96, 96), 2000)
    parts = presets.stars(operator(stars + glow), operator=operator)
    assert error(parts["stars"], stars) < 0.25
    assert error(parts["diffuse"], glow) < 0.05
