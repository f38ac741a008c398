import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from torchdemix._core.quiet import ignoring
from torchdemix.files._media import Media, as_floats, check_size

# These describe the stored numbers, which change.
STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
SPECTRAL = re.compile(r"BUNIT|WCSAXES|C(TYPE|RVAL|RPIX|DELT|UNIT)[34]|(CD|PC)([34]_\d|\d_[34])")
BAYER = re.compile("[RGB]{4}|TRUE", re.I)
WCS_TABLES = ("WCSDVARR", "D2IMARR", "WCS-TAB")  # extensions that a header's coordinates refer to


def read_fits(path: Path, key: str | None = None) -> Media:
    """Results go to the primary HDU, with the image's header and the tables of its WCS."""
    with (
        ignoring(category=fits.verify.VerifyWarning),
        fits.open(path, memmap=False, uint=False) as hdus,
    ):
        hdu, notes = _choose(path, hdus, key)
        check_size(path, hdu.shape)
        header = _printable(hdu.header)
        level = _saturation(header)
        values = as_floats(path, hdu.data)
        header.strip()
        if hdu is not hdus[0]:
            header.extend(_printable(hdus[0].header), unique=True)
        named = {*WCS_TABLES, *(str(name).upper() for name in header["PS*_0"].values())}
        tables = [other.copy() for other in hdus[1:] if other.name in named]
    for name in STALE:
        header.remove(name, ignore_missing=True, remove_all=True)
    level = header["SATURATE"] if _is_level(header.get("SATURATE")) else level

    def write(target: Path, result: np.ndarray) -> None:
        image = fits.PrimaryHDU(result.reshape(values.shape).astype(values.dtype), header)
        fits.HDUList([image, *tables]).writeto(target, output_verify="silentfix+ignore")

    def write_layers(target: Path, layers: np.ndarray, names: list[str]) -> None:
        flat = fits.Header([card for card in header.cards if not SPECTRAL.fullmatch(card.keyword)])
        flat.extend((f"LAYER{i}", ascii(name)[1:-1]) for i, name in enumerate(names, 1))
        image = fits.PrimaryHDU(np.moveaxis(layers, -1, 0), flat)
        fits.HDUList([image, *tables]).writeto(target, output_verify="silentfix+ignore")

    suffix = path.suffix if path.suffix.lower() in (".fits", ".fit", ".fts") else ".fits"
    pattern = str(header.get("BAYERPAT", header.get("COLORTYP", ""))).strip()
    squeezed = values.squeeze()
    axes = "Q" * (squeezed.ndim - 2) + "YX" if squeezed.ndim > 1 else None
    return Media(
        squeezed,
        "array",
        suffix,
        write,
        True,
        None,
        level,
        True,
        axes,
        notes,
        wavelengths=(
            nanometres := _wavelengths(header, len(squeezed)) if squeezed.ndim == 3 else None
        ),
        band_axis=-1 if nanometres is None else 0,
        wavelength_unit=None if nanometres is None else "nm",
        _write_layers=write_layers,
        _mosaic=bool(BAYER.fullmatch(pattern)) and (squeezed.ndim == 2 or len(squeezed) != 3),
    )


def _wavelengths(header: fits.Header, count: int) -> np.ndarray | None:
    """In nanometres, if the third axis is spectral and astropy can follow it."""
    if not str(header.get("CTYPE3", "")).startswith(("WAVE", "AWAV", "FREQ", "WAVN", "ENER")):
        return None
    with contextlib.suppress(ValueError, KeyError), ignoring(category=AstropyWarning):
        axis = WCS(header).sub([3])
        values = axis.pixel_to_world_values(np.arange(count)) * axis.wcs.cunit[0]
        return values.to_value("nm", units.spectral()) if "CUNIT3" in header else None
    return None


def _choose(path: Path, hdus: fits.HDUList, key: str | None) -> tuple[Any, list[str]]:
    images = {
        index: hdu
        for index, hdu in enumerate(hdus)
        if hdu.is_image and len(hdu.shape) > 0 and 0 not in hdu.shape and hdu.name not in WCS_TABLES
    }
    if not images:
        raise ValueError(f"{path} holds no image")
    titles = {index: f"{index} {hdu.name}".strip() for index, hdu in images.items()}
    listing = ", ".join(titles.values())
    if key is not None:
        wanted = str(key).upper().replace(", ", ",")
        images = {
            i: h for i, h in images.items() if wanted in (str(i), h.name, f"{h.name},{h.ver}")
        }
        if not images:
            raise ValueError(f"{path} has no image {key!r}; its images are {listing}")
    first = next(iter(images))
    note = f"took extension {titles[first]} of {listing}; choose another with --key"
    return images[first], [note] * (len(images) > 1)


def _printable(header: fits.Header) -> fits.Header:
    """A copy with spaces for control characters, which are forbidden but which programs write."""
    # A card's `image` would check it first, and raise.
    texts = [getattr(card, "_image", None) or card.image for card in header.cards]
    return fits.Header([fits.Card.fromstring(re.sub(r"[^ -~]", " ", text)) for text in texts])


def _is_level(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value > 0


def _saturation(header: fits.Header) -> float | None:
    """The largest value that an integer image can hold."""
    bits, scale = header["BITPIX"], header.get("BSCALE", 1)
    if bits < 0 or scale <= 0:
        return None
    return float((255 if bits == 8 else 2 ** (bits - 1) - 1) * scale + header.get("BZERO", 0))
