"""What every reader returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchdemix.files._memory import require_memory

Read = TypeVar("Read")
Loaders = dict[str, Callable[[], Any]]  # by name; each gives an array or a SciPy sparse matrix

MAX_VALUES = 2**30


@dataclass
class Media:
    """The numbers in a file, and the way to write others like them.

    Attributes:
        values: Floats in the file's units, NaN where missing. Colour and audio channels come
            last, and frames first.
        kind: `"picture"`, `"sound"`, `"video"`, or `"array"` if the format does not say.
        suffix: Of the files that `write` makes; empty for a folder of frames.
        write: `write(path, values)` keeps the format, its header and the sample rate.
        exact: Whether the format holds any float. If not, `write` rounds and clips.
        rate: Samples or frames per second.
        saturation: The value at which the sensor or the format saturates.
        planes_first: Whether a third axis comes before the picture's, as in a FITS cube.
        axes: A letter for each axis, if the file names them: `YX` for the picture's, `S` for its
            colours, `T` for time, and so on.
        notes: What the reader chose or left out, for the user to know.
        row_labels: Of a table with an index, time or label column.
        column_labels: Of a table with a header.
        wavelengths: Or wavenumbers or energies, of the bands, if the file gives them.
        band_axis: The axis of `values` that they belong to.
        wavelength_unit: `"nm"`, `"um"`, `"mm"`, `"angstrom"`, `"cm-1"` or `"eV"`, if it is stated.
    """

    values: np.ndarray
    kind: str
    suffix: str
    write: Callable[[Path, np.ndarray], None]
    exact: bool = True
    rate: float | None = None
    saturation: float | None = None
    planes_first: bool = False
    axes: str | None = None
    notes: list[str] = field(default_factory=list)
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    wavelengths: np.ndarray | None = None
    band_axis: int = -1
    wavelength_unit: str | None = field(default=None, kw_only=True)
    # Writes any number of named float layers, last, on the same map.
    _write_layers: Callable[[Path, np.ndarray, list[str]], None] | None = field(
        default=None, repr=False
    )
    _mosaic: bool = field(default=False, repr=False)  # whether it says that it is a Bayer frame


def decoded(path: Path, reader: Callable[..., Read], *options: object) -> Read:
    """`reader(path, *options)`, with any failure as a `ValueError` that names the file."""
    try:
        return reader(path, *options)
    except (FileNotFoundError, PermissionError, MemoryError):
        raise
    except Exception as error:  # each decoder has its own exceptions for a damaged file
        if type(error) is ValueError and str(path) in str(error):
            raise
        kind = path.suffix.lstrip(".").upper() or "frames"
        raise ValueError(f"{path} cannot be read as {kind}: {error}") from error


def check_size(path: Path, shape: Sequence[int]) -> None:
    """Called with the shape from a header, before anything is decoded."""
    if math.prod(shape) > MAX_VALUES:
        raise ValueError(
            f"{path} holds {math.prod(shape):,} values and the limit is {MAX_VALUES:,}; "
            "crop or split it"
        )
    if not math.prod(shape):
        raise ValueError(f"{path} holds no data")
    require_memory(path, math.prod(shape))


def as_floats(path: Path, array: np.ndarray) -> np.ndarray:
    """In native byte order, and in single precision unless that would round the values."""
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds {array.dtype}, not numbers")
    return np.asarray(array, np.result_type(array.dtype.newbyteorder("="), np.float32), order="C")


def is_fill(values: np.ndarray, fill: Any, stored: np.dtype) -> np.ndarray:
    """Where they are a no-data value, or one of several. Headers round those of floats."""
    found = np.zeros(values.shape, bool)
    for each in () if fill is None else np.atleast_1d(fill).astype(float):
        margin = 1e-5 * abs(each) * (stored.kind == "f" and not (abs(each) < 1e7 and each % 1 == 0))
        found |= (values.real >= each - margin) & (values.real <= each + margin)
    return found


def quantise(values: np.ndarray, dtype: np.dtype | type) -> np.ndarray:
    limits = np.iinfo(dtype)
    return np.nan_to_num(values).round().clip(limits.min, limits.max).astype(dtype)
