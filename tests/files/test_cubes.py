"""What cubes and libraries state beside their numbers: gaps, scales, wavelengths and names."""

import csv
import gzip
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import scipy.io
import soundfile
import tifffile
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

from torchdemix import files
from torchdemix.cli import main
from torchdemix.files import _memory

pytestmark = [pytest.mark.usefixtures("in_scratch"), pytest.mark.filterwarnings("ignore:Dataset")]
NM, RNG = np.linspace(400, 2450, 60), np.random.default_rng(0)
SHARES = RNG.dirichlet([0.5] * 3, (20, 24))
PLACE = rasterio.Affine(30, 0, 500_000, 0, -30, 4_000_000)


def materials(nm=NM):
    return np.stack([0.3 + 0.25 * np.sin(nm / width) for width in (90, 170, 400)])


CUBE = (SHARES @ materials() + 0.002 * RNG.standard_normal((20, 24, 60))).astype("f4")


def write_rows(name, rows):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows(rows)
    return name


def library(nm=NM, axis=None, title="wavelength", names=("leaf", "_soil", "$rock$")):
    rows = np.c_[nm if axis is None else axis, materials(nm).T]
    return write_rows("library.csv", [[title, *names], *rows.tolist()])


def envi(cube=CUBE, more="", raw="a.img", pack=bytes):
    Path(raw).write_bytes(pack(cube.astype("<f4").tobytes()))
    Path("a.hdr").write_text(
        "ENVI\nlines = 20\nsamples = 24\nbands = 60\ndata type = 4\ninterleave = bip\n"
        f"wavelength units = Nanometers\nwavelength = {{{', '.join(map(str, NM))}}}\n{more}"
    )
    return "a.hdr"


def geotiff(cube, **options):
    sizes = dict(zip(("height", "width", "count"), cube.shape, strict=True))
    file = rasterio.open(
        "a.tif",
        "w",
        "GTiff",
        dtype=cube.dtype,
        transform=PLACE,
        crs="EPSG:32611",
        **sizes,
        **options,
    )
    file.write(np.moveaxis(cube, -1, 0))
    return file


def shares_from(scene, given, *more):
    assert main(["unmix", scene, "--materials", given, "--out", "o", *more]) == 0
    path = next(p for p in Path("o").glob("abundances.*") if p.suffix != ".img")
    found = files.read(path).values
    return np.moveaxis(found, 0, -1) if path.suffix == ".fits" else found


def test_a_geotiffs_scale_and_wavelengths_are_used_and_not_handed_on():
    with geotiff(np.round(1e4 * (CUBE + 0.1)).astype("u2")) as file:
        file.scales, file.offsets = [1e-4] * 60, [-0.1] * 60
        for band, nm in enumerate(NM, 1):
            file.update_tags(band, wavelength=nm / 1000, wavelength_units="µm")
    assert_allclose(
        shares_from("a.tif", library(np.arange(350.0, 2500)), "--std"), SHARES, atol=0.02
    )
    with rasterio.open("o/abundances.tif") as file, rasterio.open("o/residual.tif") as residual:
        assert (file.scales, file.descriptions) == ((1, 1, 1), ("leaf", "_soil", "$rock$"))
        assert (file.transform, file.crs.to_epsg(), file.tags(1)) == (PLACE, 32611, {})
        assert residual.read().std() * residual.scales[0] < 0.004
    assert 1e-4 < np.median(files.read("o/std.tif").values) < 1e-2


@pytest.mark.parametrize("how", ["mask", "alpha", "GeoTIFF", "ENVI", "HDF5"])
def test_missing_pixels_are_nan(how):
    cube, seen = CUBE.copy(), np.indices((20, 24))[0] >= 4
    cube[~seen], rounded = np.finfo("f4").min, -3.40282e38
    name = {"ENVI": "a.hdr", "HDF5": "a.h5"}.get(how, "a.tif")
    if how == "mask":
        with geotiff(CUBE) as file:
            file.write_mask(seen)
    elif how == "alpha":
        options = {"photometric": "minisblack", "planarconfig": "contig"}
        tifffile.imwrite(name, np.dstack([CUBE, seen]), extrasamples=[0] * 59 + [2], **options)
    elif how == "GeoTIFF":
        geotiff(cube, nodata=rounded).close()
    elif how == "ENVI":
        envi(cube, f"data ignore value = {rounded}")
    else:
        with h5py.File(name, "w") as file:
            file.create_dataset("y", data=cube).attrs["missing_value"] = rounded
    assert_array_equal(files.read(name).values, np.where(seen[..., None], CUBE, np.nan))


@pytest.mark.parametrize("suffix", [".h5", ".mat", ".npz", ".fits"])
def test_wavelengths_tell_the_axis_of_the_bands(suffix):
    arrays = {"cube": np.moveaxis(CUBE, -1, 0), "wavelength": NM}
    if suffix == ".h5":
        with h5py.File("a.h5", "w") as file:
            file.update(arrays)
    elif suffix == ".fits":
        axis = {"CTYPE3": "WAVE", "CUNIT3": "um", "CRPIX3": 1, "CRVAL3": 0.4, "CDELT3": 2.05 / 59}
        fits.writeto("a.fits", arrays["cube"], fits.Header(axis))
    else:
        scipy.io.savemat("a.mat", arrays) if suffix == ".mat" else np.savez("a.npz", **arrays)
    assert_allclose(shares_from(f"a{suffix}", library(np.arange(350.0, 2500))), SHARES, atol=0.02)


def test_bands_on_another_axis_are_named_and_then_taken(capsys):
    np.save("a.npy", np.moveaxis(CUBE, -1, 0))
    assert main(["unmix", "a.npy", "--materials", "3", "--out", "o"]) == 1
    assert "--bands-axis 0" in capsys.readouterr().err
    assert shares_from("a.npy", "3", "--bands-axis", "0").shape == SHARES.shape


def test_a_library_in_wavenumbers_is_converted_and_its_gaps_are_not_bridged(capsys):
    nm = 1e7 / np.linspace(25500, 4000, 3000)
    nm = nm[abs(nm - 1400) > 200]
    found = shares_from(envi(), library(nm, 1e7 / nm, "Wavenumber (cm-1)"))
    assert_allclose(found, SHARES, atol=0.02)
    assert "wavenumbers to nanometres" in (said := capsys.readouterr().err)
    assert "lie in its gaps" in said


def test_a_library_in_percent_is_named(capsys):
    shares_from(envi(CUBE / 100), library())
    assert "such as percent" in capsys.readouterr().err


@pytest.mark.parametrize("raw", ["a.img.gz", "a.pix"])
def test_envi_may_be_gzipped_or_named_freely_and_has_reflectance_gains(raw):
    gains = f"data reflectance gain values = {{{','.join(['0.5'] * 60)}}}"
    envi(2 * CUBE, gains, raw, gzip.compress if raw.endswith("gz") else bytes)
    assert_allclose(files.read(raw).values, CUBE)


@pytest.mark.parametrize("names", [["a", "#2 pit", "b", "#4"], ["#1", "#2"], ["a", "b\nc", "d"]])
def test_a_name_stays_a_name(names):
    rows = [[name, *row] for name, row in zip(names, CUBE[0].tolist(), strict=False)]
    assert files.read(write_rows("a.csv", [["name", *NM], *rows])).row_labels == names


@pytest.mark.parametrize(("suffix", "mark"), [(".sed", "\t"), (".sig", "  ")])
def test_field_spectra_are_text(suffix, mark):
    lines = [mark.join(f"{x:.4f}" for x in row) for row in np.c_[NM, materials().T]]
    Path(f"a{suffix}").write_text("Instrument: field\nData:\n" + "\n".join(lines))
    assert_allclose(files.read(f"a{suffix}").wavelengths, NM, atol=1e-3)


def test_a_title_in_a_legacy_code_page_is_read():
    rows = "\n".join(f"{nm:.1f};{x:.3f}" for nm, x in zip(NM, materials()[0], strict=True))
    Path("a.csv").write_bytes(f"Длина волны;Коэффициент отражения\n{rows}".encode("cp1251"))
    assert files.read("a.csv").column_labels == ["Коэффициент отражения"]


def test_hdf5_may_mark_its_integers_as_unsigned():
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("y", data=np.array([-1, 3], "i1")).attrs["_Unsigned"] = "true"
    assert files.read("a.h5").values.tolist() == [255, 3]


def test_a_long_field_name_is_written_back():
    scipy.io.savemat("a.mat", {"s": {"x" * 40: CUBE[0]}}, long_field_names=True)
    files.read("a.mat").write(Path("b.mat"), CUBE[0])
    assert_array_equal(files.read("b.mat", key="s." + "x" * 40).values, CUBE[0])


def test_a_wav_keeps_its_channel_mask():
    soundfile.write("a.wav", CUBE[0, :, :4], 8000, format="WAVEX")
    raw = bytearray(Path("a.wav").read_bytes())
    raw[40:44] = mask = struct.pack("<I", 0x603)
    Path("a.wav").write_bytes(raw)
    (media := files.read("a.wav")).write(Path("b.wav"), media.values)
    assert Path("b.wav").read_bytes()[40:44] == mask


def test_a_tiffs_largest_sample_value_is_its_saturation():
    tifffile.imwrite("a.tif", np.eye(4, dtype="u2"), extratags=[(281, "H", 1, 4095, True)])
    assert files.read("a.tif").saturation == 4095


def test_a_containers_limit_counts_in_either_version(monkeypatch):
    Path("limit").write_text("1000\n")
    monkeypatch.setattr(_memory, "CONTAINER_LIMITS", ("absent", "limit"))
    assert _memory.available() == 0


def test_the_baseline_command_keeps_a_tables_layout():
    t = np.arange(400.0)
    peak = 10 * np.exp(-(((t - 150) / 5) ** 2))
    y = peak + np.stack([t / 100, 5 - t / 80]) + 0.02 * RNG.standard_normal((2, 400))
    write_rows("a.csv", [["Raman shift", "$a$", "_b"], *np.c_[200 + t, y.T].tolist()])
    assert main(["baseline", "a.csv", "--out", "o"]) == 0
    found = files.read("o/corrected.csv")
    assert found.column_labels == ["$a$", "_b"]
    assert_allclose(found.values.T, [peak] * 2, atol=0.15)
    assert Path("o/overview.png").stat().st_size > 10_000


def test_a_bad_out_is_reported_before_solving(capsys, monkeypatch):
    monkeypatch.setattr("torchdemix.presets.unmix", None)
    Path("file").touch()
    assert main(["unmix", envi(), "--materials", "3", "--out", "file/o"]) == 1
    assert "cannot write to" in capsys.readouterr().err
