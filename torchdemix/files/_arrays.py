"""NPY files, and those that hold arrays by name. Pickled objects are never loaded."""

import re
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import scipy.sparse

from torchdemix.files import _hdf5, _matlab, _tensors
from torchdemix.files._media import Loaders, Media, as_floats, check_size
from torchdemix.files._units import unit_in

WAVELENGTHS = re.compile(r"(^|[./])(wave_?(length|number)s?|wvl|wl)(_?[a-z]{2})?$", re.I)


def _load_npy(path: Path, file: IO[bytes]) -> np.ndarray:
    version = np.lib.format.read_magic(file)
    header = (
        np.lib.format.read_array_header_1_0
        if version == (1, 0)
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)
    if dtype.hasobject:
        raise ValueError(
            f"{path} holds Python objects; a pickle is never loaded, so save plain arrays"
        )
    check_size(path, shape)
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _load_member(path: Path, name: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(f"{name}.npy") as file:
        return _load_npy(path, file)


def _npz_loaders(path: Path) -> Loaders:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
    if {"format", "shape", "data"} <= set(names) and {"indptr", "row", "offsets", "coords"} & set(
        names
    ):
        return {"matrix": partial(scipy.sparse.load_npz, path)}
    return {name: partial(_load_member, path, name) for name in names}


def _save_npz(target: Path, name: str, values: np.ndarray) -> None:
    with target.open("wb") as file:
        np.savez(file, **{name: values})  # type: ignore[arg-type]


class _Archive(NamedTuple):
    loaders: Callable[[Path], Loaders]
    save: Callable[[Path, str, np.ndarray], None]


ARCHIVES = {
    ".npz": _Archive(_npz_loaders, _save_npz),
    ".mat": _Archive(_matlab.loaders, _matlab.save),
    **dict.fromkeys(_hdf5.SUFFIXES, _Archive(_hdf5.loaders, _hdf5.save)),
    **dict.fromkeys(_tensors.SUFFIXES, _Archive(_tensors.loaders, _tensors.save)),
}


def _loaders(path: Path) -> Loaders:
    if not (loaders := ARCHIVES[path.suffix.lower()].loaders(path)):
        raise ValueError(f"{path} holds no array of numbers")
    return loaders


def _choose(path: Path, key: str | None) -> tuple[str, Any, list[str]]:
    """The array called `key`, or else `y`, or else the only one. A struct of one stands for it."""
    loaders = _loaders(path)
    others = [name for name in loaders if not WAVELENGTHS.search(name)] or list(loaders)
    wanted = (key or "y").lstrip("/")
    matches = [
        name
        for name in loaders
        if wanted in (re.split(r"[.(/]", name)[0], name.rpartition("/")[2], name.replace("/", "."))
    ]
    matches = [wanted] if wanted in loaders else matches if matches or key else others
    if len(matches) != 1:
        raise ValueError(f"{path} holds the arrays {list(loaders)!s:.400}; choose one with --key")
    note = f"took {matches[0]} of {', '.join(loaders):.400}; choose another with --key"
    return matches[0], loaders[matches[0]](), [note] * (key is None and len(loaders) > 1)


def _dense(path: Path, stored: Any) -> np.ndarray:
    if scipy.sparse.issparse(stored):
        check_size(path, stored.shape)
        stored = stored.toarray()
    return as_floats(path, stored)


def read_stored(path: Path, key: str | None) -> Any:
    """A NumPy array of the stored type, or a SciPy sparse matrix."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return _load_npy(path, file)
    stored = _choose(path, key)[1]
    # MATLAB has no vectors, only matrices with one row or column.
    is_vector = path.suffix.lower() == ".mat" and isinstance(stored, np.ndarray)
    return stored.squeeze() if is_vector else stored


def read_named_arrays(path: Path) -> dict[str, np.ndarray]:
    if path.suffix.lower() not in ARCHIVES:
        raise ValueError(f"expected an NPZ, MAT, HDF5 or PyTorch file of named arrays, got {path}")
    return {name: _dense(path, load()) for name, load in _loaders(path).items()}


def read_npy(path: Path) -> Media:
    def write(target: Path, result: np.ndarray) -> None:
        with target.open("wb") as file:
            np.save(file, result)

    return Media(as_floats(path, read_stored(path, None)), "array", path.suffix, write)


def read_archive(path: Path, key: str | None) -> Media:
    name, stored, notes = _choose(path, key)
    values, save = _dense(path, stored), ARCHIVES[path.suffix.lower()].save

    def write(target: Path, result: np.ndarray) -> None:
        save(target, name, result.reshape(values.shape) if in_matlab else result)

    def write_layers(target: Path, layers: np.ndarray, _: list[str]) -> None:
        save(target, name, layers)

    in_matlab = path.suffix.lower() == ".mat"
    shown = values.squeeze() if in_matlab else values
    media = Media(shown, "array", path.suffix, write, notes=notes, _write_layers=write_layers)
    for other, load in _loaders(path).items():
        if other != name and WAVELENGTHS.search(other) and (axis := load()).size in shown.shape:
            units = _hdf5.units_of(path, other) if path.suffix.lower() in _hdf5.SUFFIXES else ""
            media.wavelengths, media.wavelength_unit = (
                axis.ravel().astype(float),
                unit_in(f"{units} {other}"),
            )
            media.band_axis = -1 if shown.shape[-1] == axis.size else shown.shape.index(axis.size)
    return media
