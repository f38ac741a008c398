"""GeoTIFF, by rasterio."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import ColorInterp
from rasterio.errors import NotGeoreferencedWarning

from torchdemix._core.quiet import ignoring
from torchdemix.files._media import Media, as_floats, check_size, is_fill, quantise
from torchdemix.files._units import unit_in


def read_geotiff(path: Path) -> Media:
    """With the bands last, and their scale and offset applied. Masked pixels are NaN."""
    with ignoring(category=NotGeoreferencedWarning), rasterio.open(path, driver="GTiff") as file:
        check_size(path, (file.count, *file.shape))
        alphas = [i for i in file.indexes[1:] if file.colorinterp[i - 1] == ColorInterp.alpha]
        bands = [i for i in file.indexes if i not in alphas]
        pixels = file.read(bands)  # complex integers come as complex floats
        dtype, values = pixels.dtype, as_floats(path, pixels)
        bits = int(file.tags(1, "IMAGE_STRUCTURE").get("NBITS", 0))
        top = None if dtype.kind in "fc" else float(2**bits - 1 if bits else np.iinfo(dtype).max)
        is_inverted = dtype.kind == "u" and "MINISWHITE" in file.tags(ns="IMAGE_STRUCTURE")
        for plane, band in zip(values, bands, strict=True):
            plane[(file.read_masks(band) == 0) | is_fill(plane, file.nodata, dtype)] = np.nan
            if is_inverted and top:  # as without the georeference
                np.subtract(top, plane, out=plane)
            plane *= file.scales[band - 1]
            plane += file.offsets[band - 1]
        for band in alphas:
            values[:, file.read(band) == 0] = np.nan
        packed = any(file.scales[i - 1] != 1 or file.offsets[i - 1] for i in bands)
        place = {"crs": file.crs or file.gcps[1], "transform": file.transform}
        place |= {"gcps": file.gcps[0] or None, "rpcs": file.rpcs}
        names, colours = ([x[i - 1] for i in bands] for x in (file.descriptions, file.colorinterp))
        general, nodata = file.tags(), file.nodata
        tags = [{k: v for k, v in file.tags(i).items() if "STATISTICS" not in k} for i in bands]
        wavelengths, unit = _wavelengths(file, bands)
        imagery = [file.tags(i, "IMAGERY") for i in bands]
    if is_inverted and nodata is not None:
        nodata = top - nodata
    exact = packed or dtype.kind in "fc"

    def write(target: Path, result: np.ndarray) -> None:
        missing = np.isnan(result := np.atleast_3d(result))
        stored = result.astype(values.dtype) if exact else quantise(result, dtype)
        blank = np.nan if packed or (exact and nodata is None) else nodata
        if blank is not None:
            stored = _mark_missing(stored, missing, blank)
        with _created(target, stored, place, names, blank) as file:
            if ColorInterp.palette not in colours:
                file.colorinterp = colours
            file.update_tags(**general)
            for band, (own, spectral) in enumerate(zip(tags, imagery, strict=True), 1):
                file.update_tags(band, **own)
                file.update_tags(band, "IMAGERY", **spectral)
            if blank is None and missing.any():
                file.write_mask(~missing.all(2))

    def write_layers(target: Path, layers: np.ndarray, names: list[str]) -> None:
        with _created(target, layers, place, names, np.nan) as file:
            file.update_tags(**{k: v for k, v in general.items() if k == "AREA_OR_POINT"})

    return Media(
        np.moveaxis(values, 0, -1) if len(bands) > 1 else values[0],
        "picture",
        path.suffix,
        write,
        exact,
        saturation=None if exact else top,
        axes="YXS" if len(bands) > 1 else "YX",
        notes=["applied its bands' scale and offset"] * packed,
        wavelengths=wavelengths,
        wavelength_unit=unit,
        _write_layers=write_layers,
    )


def _mark_missing(stored: np.ndarray, missing: np.ndarray, nodata: float) -> np.ndarray:
    """Return `stored` with `nodata` exactly where it is `missing`. A valid value that would be read
    as `nodata` moves to the nearest one that is not.
    """
    if stored.dtype.kind in "fc":
        substitute = nodata + max(2e-5 * abs(nodata), 1e-30) * (1 if nodata <= 0 else -1)
    else:
        substitute = nodata + (1 if nodata < np.iinfo(stored.dtype).max else -1)
    stored = np.where(is_fill(stored, nodata, stored.dtype), stored.dtype.type(substitute), stored)
    return np.where(missing, stored.dtype.type(nodata), stored)


def _created(target: Path, cube: np.ndarray, place: dict, names: list, nodata: float | None) -> Any:
    """The open file, which holds the cube."""
    sizes = dict(zip(("height", "width", "count"), cube.shape, strict=True))
    with ignoring(category=NotGeoreferencedWarning):
        file = rasterio.open(
            target,
            "w",
            "GTiff",
            dtype=cube.dtype,
            nodata=nodata,
            alpha="UNSPECIFIED",
            **sizes,
            **place,
        )
    file.write(np.moveaxis(cube, -1, 0))
    for band, name in enumerate(names, 1):
        file.set_band_description(band, name or "")
    return file


def _wavelengths(file: Any, bands: list[int]) -> tuple[np.ndarray | None, str | None]:
    """As GDAL states them itself, or carries them over from ENVI."""

    def stated(band: int) -> str:
        tags = {k.lower(): v for k, v in (file.tags() | file.tags(band)).items()}
        if microns := file.tags(band, "IMAGERY").get("CENTRAL_WAVELENGTH_UM"):
            return f"{microns} um"
        if "wavelength" in tags:
            return f"{tags['wavelength']} {tags.get('wavelength_units', '')}"
        return name if unit_in(name := file.descriptions[band - 1] or "") else ""

    texts = list(map(stated, bands))
    numbers = [re.fullmatch(r"(?:.*\()?(\d[\d.e+-]*) ?[^\d(]*(-1)?\)?", text) for text in texts]
    if not all(numbers):
        return None, None
    return np.array([float(number[1]) for number in numbers if number]), unit_in(texts[0])
