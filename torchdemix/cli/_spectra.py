"""Find the spectra, and their wavelengths, in a file of any layout."""

from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchdemix._core.atomic import write_csv
from torchdemix.cli._inputs import say
from torchdemix.files import Media

RANK, CLEARLY = 6, 3.0  # directions, and the factor by which they span another axis better
SAMPLES = 2000  # lines along an axis, that are enough to tell


class Spectra(NamedTuple):
    values: np.ndarray  # with the bands last
    wavelengths: np.ndarray | None = None
    names: list[str] | None = None
    axis: int = -1  # of the bands in the file
    unit: str | None = None  # of the wavelengths

    def labels(self, kind: str) -> list[str]:
        return self.names or [f"{kind} {index + 1}" for index in range(len(self.values))]

    @property
    def abscissa(self) -> tuple[str, np.ndarray]:
        if self.wavelengths is None:
            return "band", np.arange(self.values.shape[-1]) + 1
        return "wavenumber" if self.unit == "cm-1" else "wavelength", self.wavelengths

    def write(self, path: Path) -> None:
        """As CSV, in rows or in columns as they came."""
        (title, axis), names, down = self.abscissa, self.labels("spectrum"), self.axis == 0
        header, labels, rows = (names, axis, self.values.T) if down else (axis, names, self.values)
        lines = ([label, *row] for label, row in zip(labels, rows, strict=True))
        write_csv(path, [title if down else "name", *header], lines)


def spectra_in(
    path: Path, media: Media, axis: int | None = None, bands: Collection[int] = ()
) -> Spectra:
    """Without an `axis`, the numbers of `bands` that are expected may tell which it is."""
    values = media.values
    if media.kind in ("sound", "video") or values.ndim > 3:
        raise ValueError(f"{path} is no cube or table of spectra: it holds shape {values.shape}")
    if axis is not None and not -values.ndim <= axis < values.ndim:
        raise ValueError(f"--bands-axis {axis}: {path} has shape {values.shape}")
    if values.ndim == 3:
        axis = _axis_of_cube(path, media, bands) if axis is None else axis
        found = Spectra(np.moveaxis(values, axis, -1), media.wavelengths, None, axis)
    elif media.axes or media.kind == "picture":
        raise ValueError(f"{path} holds a picture of one band, and no spectra")
    elif media.suffix == ".hdr":
        found = Spectra(values, media.wavelengths, media.row_labels)
    else:
        found = _in_table(path, media, axis, bands)
    fitting = found.wavelengths is not None and len(found.wavelengths) == found.values.shape[-1]
    return (
        found._replace(unit=media.wavelength_unit) if fitting else found._replace(wavelengths=None)
    )


def _axis_of_cube(path: Path, media: Media, bands: Collection[int]) -> int:
    values = media.values
    if media.axes:
        return next(index for index, axis in enumerate(media.axes) if axis not in "YX")
    if media.wavelengths is not None:
        return media.band_axis
    fitting = [axis for axis in (2, 0, 1) if values.shape[axis] in bands]
    if len(fitting) != 1:
        left = [_beyond_few_directions(values, axis) for axis in range(3)]
        if CLEARLY * min(left) < left[2] < np.inf:
            other = int(np.argmin(left))
            raise ValueError(
                f"{path} has shape {values.shape}, and its spectra seem to run along axis {other}, "
                f"not the last axis; pass --bands-axis {other}, or --bands-axis -1"
            )
    axis = fitting[0] if len(fitting) == 1 else 2
    say(f"{path.name}: took axis {axis} for its {values.shape[axis]} bands; see --bands-axis")
    return axis


def _beyond_few_directions(cube: np.ndarray, axis: int) -> float:
    """What is left of the lines along this axis. A few materials span spectra, and no row."""
    lines = np.moveaxis(cube, axis, -1)
    stride = 1 + int((lines.shape[0] * lines.shape[1] / SAMPLES) ** 0.5)
    lines = np.nan_to_num(lines[::stride, ::stride].reshape(-1, cube.shape[axis]).astype(float))
    if min(lines.shape) < 3 * RANK:
        return np.inf
    squares = np.linalg.svd(lines, compute_uv=False) ** 2
    return float(np.sqrt(squares[RANK:].sum() / (squares.sum() or 1) + 1e-8))


def _in_table(path: Path, media: Media, axis: int | None, bands: Collection[int]) -> Spectra:
    values, columns, rows = media.values, media.column_labels, media.row_labels
    table = values.reshape(len(values), -1)
    named_columns = columns and not rows and len(table) > len(columns)
    long_enough = table.shape[1] not in bands and len(table) in bands  # only the columns are
    down = media.band_axis == 0 or (media.wavelengths is None and (named_columns or long_enough))
    if values.ndim == 1:
        in_a_row = media.wavelengths is not None and media.band_axis == -1
        names = rows if in_a_row or len(columns or ()) > 1 else columns
        found = Spectra(values[None], media.wavelengths, names, -1 if in_a_row else 0)
    elif down if axis is None else axis % 2 == 0:
        found = Spectra(table.T, media.wavelengths, columns, 0)
    else:
        found = Spectra(table, media.wavelengths, rows)
    (count, length), place = found.values.shape, "column" if found.axis == 0 else "row"
    ends = found.wavelengths
    span = "" if ends is None else f", from {ends[0]:g} to {ends[-1]:g}"
    say(f"{path.name}: took each of {count} {place}s for a spectrum of {length} bands{span}")
    return found
