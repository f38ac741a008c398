"""Pick the reader for a file."""

import warnings
from pathlib import Path

import numpy as np
from torch import Tensor

from torchdemix._core.atomic import PathLike
from torchdemix._core.tensors import as_tensor
from torchdemix.files import _arrays, _envi, _fits, _pictures, _sound, _tiff, _video
from torchdemix.files._arrays import ARCHIVES
from torchdemix.files._media import Media, decoded
from torchdemix.files._sniff import refuse_unless_plain_text
from torchdemix.files._tables import table
from torchdemix.operators._sparse_matrix import as_sparse

READERS = {
    **dict.fromkeys(_pictures.SUFFIXES, _pictures.read_picture),
    **dict.fromkeys(_sound.SUFFIXES, _sound.read_sound),
    **dict.fromkeys(_video.CODECS, _video.read_video),
    ".npy": _arrays.read_npy,
}
KEYED_READERS = {  # of files that may hold several arrays
    **dict.fromkeys((".fits", ".fit", ".fts", ".fz", ".fits.gz"), _fits.read_fits),
    **dict.fromkeys(_tiff.SUFFIXES, _tiff.read_tiff),
    **dict.fromkeys(ARCHIVES, _arrays.read_archive),
}
TABLES = table.SUFFIXES


def read(path: PathLike, *, key: str | None = None, decimal: str | None = None) -> Media:
    r"""Read a file, or a folder of frames. A file that cannot be read raises `ValueError`.

    Args:
        path: Its extension, in any case, names the format.
        key: Which array of an NPZ, MAT, HDF5 or PyTorch file, as `a.b` inside a struct or dict;
            which FITS extension or TIFF series, by name or number; which columns of a table, as
            `a,b` or `2-5`, and in a workbook as `Sheet2` or `Sheet2!a,b`.
        decimal: `"."` or `","`, for a table that does not show which it uses.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("leaf.csv").write_text("nm,leaf\n500,0.1\n550,0.3\n600,0.2")
        >>> media = files.read("leaf.csv")
        >>> media.values, media.wavelengths
        (array([0.1, 0.3, 0.2]), array([500., 550., 600.]))
    """
    return _read(Path(path), key, decimal, guess=True)


def _read(path: Path, key: str | None, decimal: str | None, guess: bool) -> Media:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist")
    suffix = ".fits.gz" if path.name.lower().endswith(".fits.gz") else path.suffix.lower()
    if path.is_dir():
        return decoded(path, _video.read_frames)
    known = dict.fromkeys([*READERS, *KEYED_READERS, *TABLES])
    if suffix == ".hdr" or (
        (suffix in _envi.DATA_SUFFIXES or suffix not in known) and _envi.header_of(path)
    ):
        return decoded(path, _envi.read_envi)
    if suffix in KEYED_READERS:
        return decoded(path, KEYED_READERS[suffix], key)
    if suffix in TABLES:
        return decoded(path, table.read_table, decimal, key, guess)
    if suffix in READERS:
        media = decoded(path, READERS[suffix])
        if key:
            media.notes.append(f"{path.name} holds one array, so the key {key!r} was not needed")
        return media
    refuse_unless_plain_text(path)
    raise ValueError(f"{path}: unknown format {suffix!r}; expected one of {' '.join(known)} .hdr")


def files_of(path: Path) -> list[Path]:
    """With the other half of an ENVI pair."""
    other = _envi.data_of(path) if path.suffix.lower() == ".hdr" else _envi.header_of(path)
    return [path, other] if other else [path]


def read_tensor(path: PathLike, key: str | None, decimal: str | None = None) -> Tensor:
    """For `{file: ...}` in a config. Sparse matrices stay sparse, and masks boolean."""
    path = Path(path)
    if path.suffix.lower() not in (".npy", *ARCHIVES):
        media = _read(path, key, decimal, guess=False)  # a matrix may well begin with a ramp
        for note in media.notes:
            warnings.warn(f"{path}: {note.replace('--key', 'key:')}", stacklevel=2)
        return as_tensor(media.values)
    stored = decoded(path, _arrays.read_stored, key)
    sparse = as_sparse(stored)
    return as_tensor(stored) if sparse is None else sparse


def unit_picture(source: str | Path) -> np.ndarray:
    """A picture with integers scaled to [0, 1]. `skimage:NAME` is one that scikit-image carries."""
    if not str(source).startswith("skimage:"):
        media = read(source)
        return media.values / np.float32(media.saturation or 1)
    import skimage.data
    import skimage.util

    name = str(source).removeprefix("skimage:")
    if name not in skimage.data.__all__ or name in ("download_all", "file_hash", "data_dir"):
        raise ValueError(f"scikit-image has no picture {name!r}")
    return skimage.util.img_as_float32(getattr(skimage.data, name)())
