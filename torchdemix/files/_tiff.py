"""TIFF, with the axes and descriptions of ImageJ and OME."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from torchdemix.files import _pictures
from torchdemix.files._media import Media, as_floats, check_size, quantise

SUFFIXES = ".tif", ".tiff"
GEO_TAGS = 33550, 33922, 34264, 34735, 42112, 42113  # the map, GDAL's metadata and no-data value
SIDECARS = ".tfw", ".tifw", ".wld", ".tif.aux.xml", ".tif.msk", ".tiff.aux.xml", ".tiff.msk"
ALPHA = tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA
# What ImageJ's description says of the stored array, which the writer works out again.
IMAGEJ_LAYOUT = (
    "ImageJ",
    "images",
    "channels",
    "slices",
    "frames",
    "hyperstack",
    "min",
    "max",
    "Ranges",
)


def read_tiff(path: Path, key: str | None = None) -> Media:
    """In the file's own order of axes, but with colours last and without alpha."""
    with tifffile.TiffFile(path) as tiff:
        if key is None and _is_geographic(path, tiff):
            from torchdemix.files._geotiff import read_geotiff  # GDAL takes a moment to load

            return read_geotiff(path)
        chosen, notes = _choose(path, tiff, key)
        page: Any = chosen[0].keyframe
        check_size(path, (len(chosen), *chosen[0].shape))
        axes, options = "I" * (len(chosen) > 1) + chosen[0].axes, _description(tiff, page)
        single, photometric = set(axes) <= set("YXS"), page.photometric.name
        # In a stack or at 16 bits, a palette only colours measured values for display.
        painted = photometric == "PALETTE" and page.bitspersample <= 8 and not tiff.is_imagej
        if single and (painted or photometric == "SEPARATED"):
            pixels, orientation = _pictures.decode(path)[0], 1  # Pillow turns a TIFF upright itself
            axes, extras, photometric = "YXS", [2] * (pixels.shape[2] == 4), "RGB"
        else:
            pixels = (
                np.stack([s.asarray() for s in chosen]) if len(chosen) > 1 else chosen[0].asarray()
            )
            orientation = int(page.tags.valueof(_pictures.ORIENTATION, 1))
            extras = list(page.extrasamples)
        stated = np.max(page.tags.valueof("MaxSampleValue", 0))
        bits = 8 if photometric == "RGB" and painted else _bits(tiff, page)
        if photometric == "PALETTE":
            options["colormap"] = page.colormap
    if "S" in axes:
        pixels, axes = np.moveaxis(pixels, axes.index("S"), -1), axes.replace("S", "") + "S"
    pixels = pixels * np.uint8(255) if pixels.dtype == bool else pixels
    top = _saturation(pixels.dtype, bits)
    if photometric == "MINISWHITE" and pixels.dtype.kind == "u":
        pixels = pixels.dtype.type(top) - pixels
    pixels, alpha, stored_axes = _pictures.upright(pixels, orientation if single else 1), None, axes
    if extras and extras[-1] in ALPHA:
        pixels, alpha = _pictures.without_alpha(pixels)
        axes = axes[: pixels.ndim]
    dtype, values = pixels.dtype.newbyteorder("="), as_floats(path, pixels)
    exact = dtype.kind in "fc"

    def write(target: Path, result: np.ndarray) -> None:
        stored = (
            result.astype(np.result_type(dtype, np.float32)) if exact else quantise(result, dtype)
        )
        grey = "palette" if "colormap" in options and not options.get("imagej") else "minisblack"
        tifffile.imwrite(
            target,
            _pictures.with_alpha(stored, alpha),
            photometric="rgb" if photometric in ("RGB", "YCBCR") else grey,
            planarconfig="contig" if "S" in stored_axes else None,
            extrasamples=extras or None,
            **{**options, "metadata": {**options["metadata"], "axes": stored_axes}},
        )

    def write_layers(target: Path, layers: np.ndarray, names: list[str]) -> None:
        layout: Any = "contig" if layers.shape[-1] > 1 else None
        described = {"layers": names}
        tifffile.imwrite(
            target,
            layers,
            photometric="minisblack",
            planarconfig=layout,
            metadata=described,
        )

    if top is not None and pixels.max() > top:  # the stated bits are the upper ones
        top = _saturation(dtype, 0)
    if top is not None and max(1, pixels.max() - 1) < stated < top and not painted:
        top = float(stated)
    kind = "picture" if single else "array"
    return Media(
        values,
        kind,
        path.suffix,
        write,
        exact,
        None,
        top,
        not single,
        axes,
        notes,
        _write_layers=write_layers,
        _mosaic=photometric == "CFA",
    )


def _is_geographic(path: Path, tiff: tifffile.TiffFile) -> bool:
    """A cube's alpha band, like a mask, marks where there are no data."""
    page: Any = tiff.pages[0]
    if len(tiff.series[0].pages) > 1:
        return False
    masked = len(tiff.pages) > 1 and getattr(tiff.pages[1], "is_mask", False)
    masked |= (
        page.samplesperpixel > 4
        and page.photometric.name == "MINISBLACK"
        and any(x in ALPHA for x in page.extrasamples)
    )
    beside = any(path.with_suffix(suffix).exists() for suffix in SIDECARS)
    return masked or beside or any(code in page.tags for code in GEO_TAGS)


def _bits(tiff: tifffile.TiffFile, page: Any) -> int:
    """Of the sensor: OME stores 12 bits in 16, and says so."""
    if stated := re.search(r'SignificantBits="(\d+)"', tiff.ome_metadata or ""):
        return int(stated[1])
    return page.bitspersample if isinstance(page.bitspersample, int) else 0


def _saturation(dtype: np.dtype, bits: int) -> float | None:
    if dtype.kind in "fc":
        return None
    fewer = dtype.kind == "u" and 1 < bits < 8 * dtype.itemsize
    return float(2**bits - 1 if fewer else np.iinfo(dtype).max)


def _choose(path: Path, tiff: tifffile.TiffFile, key: str | None) -> tuple[list[Any], list[str]]:
    """Pages appended one by one each form a series; those of one shape are one stack."""
    series = tiff.series
    listing = ", ".join(
        f"{index} {s.name or ''} {s.shape}".replace("  ", " ") for index, s in enumerate(series)
    )
    if key is not None:
        chosen = [s for index, s in enumerate(series) if key in (str(index), s.name)][:1]
        if not chosen:
            raise ValueError(f"{path} has no series {key!r}; it holds {listing}")
        return chosen, []
    first = max(series, key=lambda s: s.size)
    chosen = (
        [first]
        if tiff.is_ome
        else [s for s in series if (s.shape, s.dtype) == (first.shape, first.dtype)]
    )
    note = f"took the series of shape {first.shape} from {listing}; choose another with --key"
    return chosen, [note] * (len(chosen) < len(series))


def _description(tiff: tifffile.TiffFile, page: Any) -> dict[str, Any]:
    """What describes the pixels, as options of `tifffile.imwrite`."""
    options: dict[str, Any] = {"metadata": {}}
    if "XResolution" in page.tags and min(page.resolution) > 0:
        options |= {"resolution": page.resolution, "resolutionunit": page.resolutionunit}
    if tiff.is_imagej and len(tiff.series) == 1:
        described = tiff.imagej_metadata or {}
        options |= {
            "imagej": True,
            "metadata": {k: v for k, v in described.items() if k not in IMAGEJ_LAYOUT},
        }
    elif tiff.is_ome:
        image = _listed(tifffile.xml2dict(tiff.ome_metadata or "")["OME"]["Image"])[0]
        pixels = image["Pixels"]
        metadata = {
            k: v for k, v in pixels.items() if k.startswith(("PhysicalSize", "TimeIncrement"))
        }
        names = [channel.get("Name") for channel in _listed(pixels.get("Channel", []))]
        if names and None not in names:
            metadata["Channel"] = {"Name": list(map(str, names))}
        options |= {"ome": True, "metadata": metadata}
    return options


def _listed(value: Any) -> list:
    return value if isinstance(value, list) else [value]
