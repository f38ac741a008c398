"""`presets.unmix`, its command, and ENVI files."""

import csv
import warnings
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from astropy.io import fits
from catalogue import noise
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter1d
from spectral.io import envi

import torchdemix as tdx
from torchdemix import bases, files, presets, priors
from torchdemix.cli import main

RANDOM = np.random.default_rng(0)
LIBRARY = 0.5 + 0.45 * np.tanh(3 * gaussian_filter1d(RANDOM.normal(size=(30, 60)), 3))
MATERIALS, WAVELENGTHS = LIBRARY[:3], np.linspace(400, 990, 60)
SHARES = RANDOM.dirichlet(np.full(3, 0.7), (12, 10))
NOISE = 0.002 * RANDOM.normal(size=(12, 10, 60))
CUBE = SHARES @ MATERIALS + NOISE
MAP = "UTM, 1, 1, 500000, 4100000, 20, 20, 10, North, WGS-84"


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rmse(found, truth=SHARES):
    return float(np.sqrt(np.nanmean((np.asarray(found) - truth) ** 2)))


def test_known_materials_with_gaps_dead_bands_and_blank_pixels():
    cube = CUBE.copy()
    cube[0, 0], cube[1, 1], cube[2, 2, ::3], cube[..., 7], cube[..., 9] = (
        np.nan,
        0,
        np.nan,
        0,
        np.nan,
    )
    with warnings.catch_warnings(action="error"):
        parts = {name: x.numpy() for name, x in presets.unmix(cube, MATERIALS).items()}
    blank = np.isnan(parts["abundances"]).any(2)
    assert blank.nonzero()[0].tolist() == [0, 1]
    assert rmse(parts["abundances"]) < 0.003
    whole = parts["abundances"] @ parts["endmembers"] + parts["residual"]
    np.testing.assert_allclose(whole[3:, :, 10:], cube[3:, :, 10:])
    assert np.isnan(parts["residual"][..., [7, 9]]).all()


def albedo(r):
    return 1 - (((1 + 3 * r) ** 0.5 - 2 * r) / (1 + 4 * r)) ** 2


LAWS = {
    "Hapke": lambda a, e: (w := a @ albedo(e)) / (1 + 2 * (1 - w) ** 0.5) ** 2,
    "bilinear": lambda a, e: a @ e + ((a @ e) ** 2 - a**2 @ e**2) / 2,
    "a sensor's curve": lambda a, e: np.tanh(1.5 * a @ e),
}


@pytest.mark.parametrize("law", LAWS)
def test_a_mixing_law_is_named_and_then_learnt(law):
    y = (LAWS[law](SHARES, MATERIALS) + NOISE)[:3]
    with pytest.warns(RuntimeWarning, match="nonlinear=True"):
        linear = presets.unmix(y, MATERIALS)
    learnt = presets.unmix(y, MATERIALS, nonlinear=True)
    assert rmse(learnt["abundances"], SHARES[:3]) < min(
        0.015, rmse(linear["abundances"], SHARES[:3]) / 3
    )
    assert learnt["residual"].std() < 0.004


def test_demix_does_not_take_a_smooth_residual_for_noise():
    problem = tdx.Problem({"x": priors.Simplex(bases.Identity(3))}, MATERIALS.T)
    for law in (np.matmul, LAWS["Hapke"]):
        result = tdx.demix(problem, law(SHARES, MATERIALS) + NOISE)
        true = np.linalg.norm(result.signal.numpy() - SHARES, axis=2) / np.linalg.norm(
            SHARES, axis=2
        )
        assert 1 / 3 < float(result.error.median()) / np.median(true) < 3


def test_a_library_gives_the_materials_of_the_scene_and_denoises_their_maps():
    shares = SHARES[:4, :4].repeat(8, 0).repeat(8, 1)
    cube = shares @ MATERIALS + 0.03 * np.random.default_rng(1).normal(size=(32, 32, 60))
    found = presets.unmix(cube, LIBRARY)["abundances"]
    assert found[..., 3:].mean() < 1e-3
    assert rmse(found[..., :3], shares) < 0.8 * rmse(
        presets.unmix(cube, MATERIALS)["abundances"], shares
    )


@pytest.mark.parametrize("shade", [0, 0.4])
def test_only_their_number(shade):
    source = np.random.default_rng(2)
    shares = source.dirichlet(np.full(3, 0.3), 400)
    y = shares @ MATERIALS * source.uniform(1 - shade, 1 + shade, (400, 1))
    parts = presets.unmix(y + 0.002 * source.normal(size=y.shape), 3)
    unit = [
        torch.nn.functional.normalize(torch.as_tensor(x)) for x in (MATERIALS, parts["endmembers"])
    ]
    best, order = (unit[0] @ unit[1].T).max(1)
    assert best.min() > 0.9999
    assert rmse(parts["abundances"][:, order], shares) < 0.03


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((CUBE, MATERIALS.T), r"\(count, 60\)"),
        ((CUBE, 0), "from 1 to 59"),
        ((CUBE, 3, True), "needs the materials"),
        ((CUBE * np.nan, 3), "hold nothing"),
        ((CUBE + 0j, 3), "real spectra"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        presets.unmix(*arguments)


def write_envi(stored, interleave="bsq", offset=0, extra="", stem="scene"):
    """By hand, from the format's description."""
    code = {"u1": 1, "i2": 2, "f4": 4, "f8": 5, "u2": 12}[stored.dtype.str[1:]]
    order = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}[interleave.lower()]
    Path(f"{stem}.img").write_bytes(b"x" * offset + stored.transpose(order).tobytes())
    lines, samples, bands = stored.shape
    Path(f"{stem}.hdr").write_bytes(
        f"ENVI\r\nsamples = {samples}\r\nlines = {lines}\r\nbands = {bands}\r\n"
        f"Header Offset = {offset}\r\n"
        f"data type = {code}\r\ninterleave = {interleave}\r\nwavelength units = µm\r\n"
        f"byte order = {int(stored.dtype.str[0] == '>')}\r\n{extra}".encode("latin-1")
    )


@settings(max_examples=20, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    st.sampled_from(["bsq", "BIL", "Bip"]),
    st.sampled_from(["u1", "<i2", ">i2", ">u2", ">f4", "<f8"]),
    st.integers(0, 9),
    st.sampled_from(["scene.hdr", "scene.img"]),
)
def test_envi_in_any_layout_is_read_and_written(interleave, dtype, offset, name):
    stored = np.arange(24).reshape(2, 3, 4).astype(dtype)
    extra = "reflectance scale factor = 10\ndata ignore value = 5\n"
    extra += "bbl = {1, 1,\n 0, 1}\nwavelength = {4,5,6,7}"
    write_envi(stored, interleave, offset, extra)
    media, expected = (
        files.read(name),
        np.where((stored == 5) | (stored % 4 == 2), np.nan, stored / 10),
    )
    np.testing.assert_allclose(media.values, expected, rtol=1e-6)
    assert media.wavelengths.tolist() == [4, 5, 6, 7]
    media.write(Path("copy.hdr"), media.values)
    np.testing.assert_array_equal(files.read("copy.hdr").values, media.values)
    assert "wavelength units = µm" in Path("copy.hdr").read_text("utf-8")


def test_a_damaged_envi_file_is_named():
    write_envi(CUBE.astype("f4"), extra="wavelength = {1, 2}")
    with pytest.raises(ValueError, match="'wavelength' has 2 entries for 60"):
        files.read("scene.hdr")
    Path("scene.img").write_bytes(b"short")
    with pytest.raises(ValueError, match="28,800 bytes, but scene.img has 5"):
        files.read("scene.hdr")
    Path("scene.img").unlink()
    with pytest.raises(ValueError, match="only a header"):
        files.read("scene.hdr")


def write_materials(wavelengths=WAVELENGTHS, unit=1):
    columns = [wavelengths / unit, *(np.interp(wavelengths, WAVELENGTHS, x) for x in MATERIALS)]
    np.savetxt(
        "m.csv", np.c_[*columns], delimiter=",", header="wavelength,soil,grass,water", comments=""
    )


def table(path):
    with open(path) as file:
        return list(csv.reader(file))


def test_the_command_keeps_the_map_and_resamples_the_materials(capsys):
    extra = f"map info = {{{MAP}}}\nwavelength = {{{','.join(map(str, WAVELENGTHS))}}}"
    write_envi(CUBE.astype("f4"), "bil", extra=extra)
    write_materials(np.linspace(1000, 425, 300), unit=1000)
    command = ["unmix", "scene.hdr", "--materials", "m.csv", "--out", "parts"]
    assert main(command) == 0
    said = capsys.readouterr().err
    assert "micrometres to nanometres" in said
    assert "3 lie beyond its range" in said
    shares = envi.read_envi_header("parts/abundances.hdr")
    assert (shares["band names"], shares["map info"]) == (
        ["soil", "grass", "water"],
        MAP.split(", "),
    )
    assert rmse(envi.open("parts/abundances.hdr").open_memmap(interleave="bip")) < 0.01
    assert np.nanstd(files.read("parts/residual.hdr").values) < 0.004
    assert table("parts/endmembers.csv")[0] == ["wavelength", "soil", "grass", "water"]
    assert Path("parts/overview.png").stat().st_size > 10_000
    assert main(command) == 1
    assert "exists" in capsys.readouterr().err


@pytest.mark.parametrize("layout", ["columns", "falling", "rows", "bare"])
def test_the_command_takes_a_table_either_way(layout):
    y, names = CUBE[0], [f"s{i}" for i in range(10)]
    order = slice(None, None, -1 if layout == "falling" else 1)
    rows = [["nm", *names], *np.c_[WAVELENGTHS, y.T][order].tolist()]
    rows = {"rows": zip(*rows, strict=True), "bare": y.tolist()}.get(layout, rows)
    with open("y.csv", "w", newline="") as file:
        csv.writer(file).writerows(rows)
    write_materials()
    assert main(["unmix", "y.csv", "--materials", "m.csv", "--out", "parts"]) == 0
    header, *found = table("parts/abundances.csv")
    assert header == ["name", "soil", "grass", "water"]
    assert found[1][0] == ("spectrum 2" if layout == "bare" else "s1")
    assert rmse(np.array(found)[:, 1:].astype(float), SHARES[0]) < 0.005


@pytest.mark.parametrize("suffix", [".tif", ".fits", ".npy"])
def test_the_command_writes_other_cubes_in_their_format(suffix):
    planes, scale = np.moveaxis(CUBE, 2, 0).astype("f4"), (33550, "d", 3, (20.0, 20.0, 0.0), True)
    tifffile.imwrite(
        "cube.tif", planes, planarconfig="separate", photometric="minisblack", extratags=[scale]
    )
    fits.writeto("cube.fits", planes, fits.Header({"CRVAL1": 12.5, "CRVAL3": 400}))
    np.save("cube.npy", CUBE)
    write_materials()
    assert main(["unmix", f"cube{suffix}", "--materials", "m.csv", "--out", "parts"]) == 0
    shares = files.read(f"parts/abundances{suffix}").values
    assert rmse(np.moveaxis(shares, 0, 2) if suffix == ".fits" else shares) < 0.005
    assert (
        files.read(f"parts/residual{suffix}").values.shape
        == files.read(f"cube{suffix}").values.shape
    )
    if suffix == ".fits":
        header = fits.getheader("parts/abundances.fits")
        assert (header["CRVAL1"], header.get("CRVAL3"), header["LAYER2"]) == (12.5, None, "grass")
    if suffix == ".tif":
        with tifffile.TiffFile("parts/abundances.tif") as tiff:
            assert tiff.pages[0].tags[33550].value == (20, 20, 0)


@pytest.mark.parametrize("material_count", [11, 40])
def test_unmix_keeps_material_of_one_pixel(material_count):
    materials, abundances = (
        noise(material_count, 100).abs().float(),
        torch.zeros(64, 64, material_count),
    )
    abundances[..., :3] = noise(64, 64, 3).softmax(2)
    abundances[50, 50] *= 0.5
    abundances[50, 50, 9], abundances[50, 50, 6] = 0.3, 0.2
    cube = abundances @ materials + 0.01 * noise(64, 64, 100, seed=1).float()
    actual = presets.unmix(cube, materials)["abundances"]
    assert (actual[50, 50] - abundances[50, 50]).abs().max() < 0.02
    assert actual.flatten(0, 1).any(0).sum() == 5


def test_unmix_tells_known_narrow_line_from_spike():
    materials, abundances = noise(3, 60).abs().float(), torch.zeros(1000, 3)
    materials[2] = materials[0] + 3 * torch.eye(60)[20]
    abundances[:, :2], abundances[700] = noise(1000, 2).softmax(1), torch.eye(3)[2]
    spectra = abundances @ materials + 0.005 * noise(1000, 60, seed=1).float()
    spectra[300, 40] += 3
    with pytest.warns(RuntimeWarning, match="1 values are spikes"):
        actual = presets.unmix(spectra, materials)["abundances"]
    assert (actual - abundances).abs().max() < 0.02


@pytest.mark.parametrize("sum_to_one", [False, True])
def test_blind_unmix_endmembers_are_nonnegative(sum_to_one):
    time, bands = torch.arange(66.0), torch.arange(120.0)
    reactant, intermediate = (-time / 15).exp(), 2 * ((-time / 30).exp() - (-time / 15).exp())
    concentrations = torch.stack([reactant, intermediate, 1 - reactant - intermediate], 1)
    materials = (-(((bands - torch.tensor([[30], [50], [80]])) / 12) ** 2)).exp()
    spectra = concentrations @ materials + 0.002 * noise(66, 120).float()
    result = presets.unmix(spectra, 3, sum_to_one=sum_to_one)
    assert result["endmembers"].min() >= 0
    assert result["residual"].std() < 0.0025
