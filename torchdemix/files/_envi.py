"""ENVI's cubes and spectral libraries: a text header, beside a file of raw numbers."""

import gzip
import html
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from spectral.io import envi

from torchdemix._core.quiet import ignoring
from torchdemix.files._media import Media, as_floats, check_size, is_fill
from torchdemix.files._sniff import text_of
from torchdemix.files._units import unit_in

DATA_SUFFIXES = ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip", ".sli", ".hyspex", ""
ORDERS = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}  # of lines, samples and bands
# These describe the stored numbers, which change.
STALE = {"reflectance scale factor", "default stretch", "file compression"}
STALE |= {f"data {of}{kind} values" for of in ("", "reflectance ") for kind in ("gain", "offset")}
OF_BANDS = ("wavelength", "wavelength units", "fwhm", "bbl", "band names", "default bands")


def header_of(path: Path) -> Path | None:
    """The one that lies beside a file of raw numbers."""
    path = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    beside = (
        path.with_name(stem + end) for stem in (path.name, path.stem) for end in (".hdr", ".HDR")
    )
    return next(filter(Path.is_file, beside), None)


def data_of(path: Path) -> Path:
    ends = [*DATA_SUFFIXES, *map(str.upper, DATA_SUFFIXES)]
    ends += [end + ".gz" for end in ends]
    if found := next(filter(Path.is_file, (path.with_name(path.stem + end) for end in ends)), None):
        return found
    raise ValueError(f"{path} is only a header; its numbers belong in {path.stem}.img beside it")


def _fields(path: Path) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, ignoring(category=UserWarning):
        plain = Path(folder, "plain.hdr")  # the library reads it in the locale's encoding
        text = text_of(path.read_bytes()).lstrip().replace("&", "&amp;")
        plain.write_bytes(text.encode("ascii", "xmlcharrefreplace"))
        fields = {"byte order": "0", "interleave": "bsq"} | envi.read_envi_header(str(plain))
    envi.check_compatibility(fields)
    return {
        k: html.unescape(v) if isinstance(v, str) else list(map(html.unescape, v))
        for k, v in fields.items()
    }


def _per_band(path: Path, fields: dict[str, Any], name: str, bands: int) -> np.ndarray | None:
    if name not in fields:
        return None
    values = np.array([float(x) for x in np.atleast_1d(fields[name]) if x])
    if len(values) != bands:
        raise ValueError(f"{path}: {name!r} has {len(values)} entries for {bands} bands")
    return values


def read_envi(path: Path) -> Media:
    """With the bands last and the scale factors applied. Bad bands and ignored values are NaN."""
    header, data = (
        (path, data_of(path)) if path.suffix.lower() == ".hdr" else (header_of(path), path)
    )
    assert header is not None
    fields = _fields(header)
    layout, interleave = envi.gen_params(fields), fields["interleave"].lower()
    if interleave not in ORDERS:
        raise ValueError(f"{path}: the interleave must be bsq, bil or bip, got {interleave!r}")
    shape, order = (layout.nrows, layout.ncols, layout.nbands), ORDERS[interleave]
    check_size(path, shape)
    needed = layout.offset + int(np.prod(shape)) * np.dtype(layout.dtype).itemsize
    if data.suffix.lower() == ".gz" or fields.get("file compression") == "1":
        with gzip.open(data) as file:
            raw = np.frombuffer(file.read(needed), np.uint8)
    else:
        raw = np.memmap(data, mode="r") if data.stat().st_size else np.zeros(0, np.uint8)
    if len(raw) < needed:
        raise ValueError(f"{path} describes {needed:,} bytes, but {data.name} has {len(raw):,}")
    stored = raw[layout.offset : needed].view(layout.dtype).reshape([shape[a] for a in order])
    stored = stored.transpose(np.argsort(order))
    library = fields.get("file type", "").lower() == "envi spectral library"
    values = np.array(
        stored[..., 0] if library else stored, as_floats(path, stored[:0]).dtype, order="C"
    )
    notes, bands = [], values.shape[-1]

    if "data ignore value" in fields:
        for line in values:
            line[is_fill(line, float(fields["data ignore value"]), stored.dtype)] = np.nan
    kind = "data reflectance" if "data reflectance gain values" in fields else "data"
    if (gains := _per_band(path, fields, f"{kind} gain values", bands)) is not None:
        values *= gains
    if (offsets := _per_band(path, fields, f"{kind} offset values", bands)) is not None:
        values += offsets
    if (factor := float(fields.get("reflectance scale factor", 1))) not in (0, 1):
        values /= factor
        notes.append(f"divided by its reflectance scale factor, {factor:g}")
    if (good := _per_band(path, fields, "bbl", bands)) is not None and not good.all():
        values[..., good == 0] = np.nan
        notes.append(f"its {int((good == 0).sum())} bad bands count as missing")

    kept = {k: v for k, v in fields.items() if k not in (*STALE, "data ignore value")}

    def write(target: Path, result: np.ndarray) -> None:
        _write(target, result[..., None] if library else result, kept, order)

    def write_layers(target: Path, layers: np.ndarray, names: list[str]) -> None:
        others = {k: v for k, v in kept.items() if k not in OF_BANDS}
        _write(target, layers, others | {"band names": names}, order)

    return Media(
        values,
        "array",
        ".hdr",
        write,
        axes=None if library else "YXS",
        notes=notes,
        row_labels=fields.get("spectra names") if library else None,
        wavelengths=_per_band(path, fields, "wavelength", bands),
        wavelength_unit=unit_in(fields.get("wavelength units", "")),
        _write_layers=None if library else write_layers,
    )


def _write(target: Path, cube: np.ndarray, fields: dict[str, Any], order: tuple[int, ...]) -> None:
    kind = np.result_type(cube.dtype, np.float32).newbyteorder("<")
    fields = fields | dict(zip(("lines", "samples", "bands"), cube.shape, strict=True))
    fields |= {"header offset": 0, "byte order": 0, "data type": envi.dtype_to_envi[kind.char]}

    def plain(value: Any) -> str:
        """The library would put spaces into a coordinate system, which GDAL then ignores."""
        if isinstance(value, list):
            value = "{" + ",".join(x.translate(str.maketrans(",{}", ";()")) for x in value) + "}"
        return str(value).replace("&", "&amp;").encode("ascii", "xmlcharrefreplace").decode()

    envi.write_envi_header(str(target), {name: plain(value) for name, value in fields.items()})
    target.write_text(html.unescape(target.read_text()), "utf-8")
    with target.with_suffix(".img").open("wb") as file:
        for plane in cube.transpose(order):
            file.write(np.ascontiguousarray(plane, kind).tobytes())
