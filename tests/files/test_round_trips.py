"""Values, bands and headers survive reading and writing."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import rasterio
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

from torchdemix import files

pytestmark = pytest.mark.usefixtures("in_scratch")
CUBE = np.random.default_rng(0).integers(1, 255, (4, 6, 7))


def write_geotiff(cube, dtype, imagery=(), **options):
    transform = rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)
    with rasterio.open(
        "a.tif", "w", "GTiff", 7, 6, len(cube), "EPSG:32633", transform, dtype, **options
    ) as file:
        file.write(cube)
        for band, microns in enumerate(imagery, 1):
            file.update_tags(band, "IMAGERY", CENTRAL_WAVELENGTH_UM=microns)
    return files.read("a.tif")


def write_and_read(media, values):
    media.write(Path("b.tif"), values)
    return files.read("b.tif")


def test_geotiff_keeps_near_infrared_band_and_wavelengths():
    microns = [0.65, 0.55, 0.45, 0.85]
    media = write_geotiff(
        CUBE.astype("u1"), "uint8", microns, photometric="RGB", alpha="UNSPECIFIED"
    )
    copy = write_and_read(media, media.values)
    assert_array_equal(copy.values, np.moveaxis(CUBE, 0, -1))
    assert_allclose(copy.wavelengths, microns)


@pytest.mark.parametrize(
    ("dtype", "nodata"),
    [("uint16", 0), ("uint8", 255), ("int16", -9), ("float32", 0), ("float32", -9999)],
)
def test_geotiff_writes_nodata_only_where_missing(dtype, nodata):
    media = write_geotiff(CUBE.astype(dtype), dtype, nodata=nodata, photometric="MINISBLACK")
    values = media.values.copy()
    values[0], values[1, 2, 3] = nodata, np.nan
    assert_allclose(write_and_read(media, values).values, values, atol=1)


def test_geotiff_reads_complex_integers():
    cube = (CUBE[:1] - 1j * CUBE[1:2]).astype("c8")
    media = write_geotiff(cube, "complex_int16")
    assert_array_equal(write_and_read(media, media.values).values, cube[0])


def test_miniswhite_tiff_ignores_sidecar():
    tifffile.imwrite("a.tif", CUBE[0].astype("u1"), photometric="miniswhite")
    Path("a.tif.aux.xml").write_text("<PAMDataset></PAMDataset>")
    media = files.read("a.tif")
    assert_array_equal(media.values, 255 - CUBE[0])
    assert_array_equal(write_and_read(media, media.values).values, media.values)


@pytest.mark.parametrize(("text", "missing_count"), [("none", 0), ("3", 1), (np.bytes_("3.0"), 1)])
def test_hdf5_text_missing_value(text, missing_count):
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", data=np.arange(6, dtype="i2")).attrs["missing_value"] = text
    assert np.isnan(files.read("a.h5").values).sum() == missing_count


@pytest.mark.parametrize("row_count", [12, 2000])
@pytest.mark.parametrize(
    "name", ["Wellenlänge (µm)", "Temp (°C)", "Intensité", "Größe", "Coût (€)", "Señal"]
)
def test_cp1252_header_is_decoded(name, row_count):
    rows = "".join(f"{400 + i},{np.sin(i):.4f},{np.cos(i):.4f}\r\n" for i in range(row_count))
    Path("a.csv").write_bytes(f"nm,{name},b\r\n{rows}".encode("cp1252"))
    assert files.read("a.csv").column_labels == [name, "b"]
