"""The datasets of an HDF5 file, by their paths."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from torchdemix.files._media import Loaders, as_floats, check_size, is_fill

SUFFIXES = ".h5", ".hdf5", ".hdf", ".nxs"
FILLS = "_FillValue", "missing_value"


def loaders(path: Path) -> Loaders:
    """Links, which could lead to other files, are not followed."""
    names: list[str] = []

    def collect(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biufc" and item.shape:
            names.append(name)

    with h5py.File(path) as file:
        file.visititems(collect)
    return {name: partial(_load, path, name) for name in names}


def _load(path: Path, name: str) -> np.ndarray:
    """Packed numbers are unpacked by the attributes of the CF conventions."""
    with h5py.File(path) as file:
        dataset = file[name]
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{path} keeps {name} in other files; save a copy that holds it")
        check_size(path, dataset.shape)
        stored, attributes = dataset[()], dict(dataset.attrs)
    fills = [x for name in FILLS for x in _parse_numbers(attributes.get(name, ()))]
    scale, offset = map(attributes.get, ("scale_factor", "add_offset"))
    blank = is_fill(stored, fills, stored.dtype) if fills else None
    if "true" in str(attributes.get("_Unsigned")).lower() and stored.dtype.kind == "i":
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    if blank is None and scale is None and offset is None:
        return stored
    values = as_floats(path, stored)
    values = values if blank is None else np.where(blank, np.nan, values)
    values *= 1 if scale is None else scale
    values += 0 if offset is None else offset
    return values


def _parse_numbers(attribute: Any) -> Iterator[float]:
    """Yield its numbers, also those stored as text. A word such as "none" marks no value."""
    for value in np.ravel(attribute):
        with suppress(ValueError, TypeError):
            yield float(value)


def units_of(path: Path, name: str) -> str:
    with h5py.File(path) as file:
        units = file[name].attrs.get("units", "")
    return units.decode(errors="replace") if isinstance(units, bytes) else str(units)


def save(target: Path, name: str, values: np.ndarray) -> None:
    with target.open("w+b") as raw, h5py.File(raw, "w") as file:
        file[name] = values
