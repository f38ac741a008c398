"""The arrays of a MAT file of any version, by name. Those in structs are named `a.b`."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from torchdemix.files._media import Loaders, check_size

NUMERIC = ("double", "single", "logical", "int", "uint", "sparse")


def loaders(path: Path) -> Loaders:
    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            return {
                name.replace("/", "."): partial(_load_hdf5, path, name)
                for name in _hdf5_names(file)
            }
    found: Loaders = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind.startswith(NUMERIC) and 0 not in shape:
            found[name] = partial(_load, path, name, (1,) if kind == "sparse" else shape, kind)
        elif kind in ("struct", "cell"):
            found |= {
                key: partial(lambda x: x, x) for key, x in _members(name, _load(path, name, (1,)))
            }
    return found


def _load(path: Path, name: str, shape: tuple[int, ...], kind: str = "") -> Any:
    check_size(path, shape)
    array = scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]
    return array.astype(bool) if kind == "logical" else array


def _members(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if scipy.sparse.issparse(value) or (value.dtype.kind in "biufc" and value.size):
        yield name, value
    elif value.dtype.names or value.dtype.hasobject:
        for index, item in enumerate(value.ravel("F"), 1):
            label = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names or [None]:
                member = item if field is None else item[field]
                if hasattr(member, "dtype"):
                    yield from _members(label if field is None else f"{label}.{field}", member)


def _kind(item: Any) -> str:
    kind = item.attrs.get("MATLAB_class", "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _hdf5_names(group: Any) -> Iterator[str]:
    for key, item in group.items():
        if key.startswith("#"):  # MATLAB's own
            continue
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            yield from _hdf5_names(item)
        elif _kind(item).startswith(NUMERIC) and "MATLAB_empty" not in item.attrs:
            yield item.name.lstrip("/")


def _load_hdf5(path: Path, name: str) -> Any:
    """Version 7.3 stores the axes in reverse, and complex numbers as pairs."""

    def numbers(dataset: Any) -> np.ndarray:
        check_size(path, dataset.shape)
        stored = dataset[()]
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored

    with h5py.File(path) as file:
        item = file[name]
        if not isinstance(item, h5py.Group):
            return numbers(item).T.astype(bool) if _kind(item) == "logical" else numbers(item).T
        starts = item["jc"][()].astype(np.int64)
        shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
        if "data" not in item:
            return scipy.sparse.csc_array(shape)
        return scipy.sparse.csc_array(
            (numbers(item["data"]), item["ir"][()].astype(np.int64), starts), shape
        )


def save(target: Path, name: str, values: np.ndarray) -> None:
    """In version 5, which every MATLAB reads, and inside the same structs."""
    nested: Any = values
    for part in reversed(name.split(".")):
        nested = {part.partition("(")[0]: nested}
    with target.open("wb") as file:
        scipy.io.savemat(file, nested, long_field_names=True)
