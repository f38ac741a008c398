"""Scenes and libraries that would mislead `presets.unmix`."""

import pytest
import torch
from catalogue import error, noise

from torchdemix import presets

MATERIALS, SHARES = noise(3, 60).float().sigmoid(), (2 * noise(900, 3, seed=1)).float().softmax(1)
SCENE = SHARES @ MATERIALS + 0.005 * noise(900, 60, seed=2).float()
LIBRARY = torch.cat([MATERIALS, noise(27, 60, seed=3).float().sigmoid()])


def angles(found):
    cosines = torch.cosine_similarity(MATERIALS[:, None], found.nan_to_num(), dim=2)
    return cosines.amax(1).clamp(max=1).acos().rad2deg()


def test_a_material_too_many_is_left_blank():
    with pytest.warns(RuntimeWarning, match="3 materials explain"):
        found = presets.unmix(SCENE, 5)
    assert angles(found["endmembers"]).max() < 1
    assert found["endmembers"][3:].isnan().all()
    assert not found["abundances"][:, 3:].any()


@pytest.mark.parametrize("copies", [1, 2])
def test_an_entry_that_a_library_repeats_is_kept(copies):
    found = presets.unmix(SCENE, torch.cat([LIBRARY, *[MATERIALS[:1]] * copies]))["abundances"]
    found[:, 0] += found[:, 30:].sum(1)
    assert error(found[:, :3], SHARES) < 0.02


@pytest.mark.parametrize("height", [3, 65535])
def test_a_spike_spoils_no_pixel_and_becomes_no_material(height):
    scene = SCENE.clone()
    scene[5, 7] += height
    with pytest.warns(RuntimeWarning, match="1 values are spikes"):
        known, blind = presets.unmix(scene, LIBRARY), presets.unmix(scene, 3)
    assert (known["abundances"][:, :3] - SHARES).abs().max() < 0.03
    assert angles(blind["endmembers"]).max() < 1


def test_concentrations_need_not_sum_to_one():
    amounts = SHARES * noise(900, 1, seed=4).float().mul(1.5).exp()
    scene = amounts @ MATERIALS + 0.005 * noise(900, 60).float()
    assert error(presets.unmix(scene, MATERIALS, sum_to_one=False)["abundances"], amounts) < 0.01
    assert angles(presets.unmix(scene, 3, sum_to_one=False)["endmembers"]).max() < 3
    for materials in MATERIALS, 3:
        with pytest.warns(RuntimeWarning, match="sum_to_one=False"):
            presets.unmix(scene, materials)


def test_the_abundances_have_error_bars():
    found = presets.unmix(SCENE, MATERIALS, std=True)
    assert (
        0.85 < ((found["abundances"] - SHARES).abs() < 1.645 * found["std"]).float().mean() < 0.95
    )


def test_a_scene_in_flux_units_gives_the_same_shares():
    found, usual = presets.unmix(SCENE * 1e-17, 3), presets.unmix(SCENE, 3)
    assert error(found["abundances"], usual["abundances"]) < 1e-2
    assert error(found["endmembers"] * 1e17, usual["endmembers"]) < 1e-2


def test_a_fill_value_that_no_header_declares_is_blank():
    scene = SCENE.clone()
    scene[:50] = -9999
    with pytest.warns(RuntimeWarning, match="50 spectra are -9999"):
        found = presets.unmix(scene, 3)
    assert found["abundances"][:50].isnan().all()
    assert angles(found["endmembers"]).max() < 1
