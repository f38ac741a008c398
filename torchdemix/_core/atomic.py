"""Write files whole or not at all, and read them without running code."""

import csv
import itertools
import json
import os
import pickle
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchdemix._core.disk import full_disk

PathLike = str | os.PathLike[str]
MANIFEST = ".torchdemix.json"  # the size and time of each file that was written into a series
PROBE = 2**16  # bytes
PLAIN_NUMBER = re.compile(r"[+-]((\d+(\.\d*)?|\.\d+)([eEdD][+-]?\d+)?|inf)")


class WouldOverwriteError(FileExistsError):
    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} exists; pass overwrite=True to replace it")
        self.path = path


def refuse_existing(paths: Iterable[Path], overwrite: bool) -> None:
    """And any that could not be written, before the work that would be lost."""
    folders = set()
    for path in paths:
        if not overwrite and os.path.lexists(path):
            raise WouldOverwriteError(path)
        if path.suffix and path.is_dir():
            raise IsADirectoryError(f"cannot write to {path}: it is a folder")
        folders.add(next(filter(os.path.lexists, path.absolute().parents)))
    for folder in folders:
        try:
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            raise OSError(f"cannot write to {folder}: {str(error.strerror).lower()}") from error


def refuse_inputs(targets: Iterable[Path], inputs: Iterable[Path | None]) -> None:
    """No flag lets a result replace what it was made from, under any name or link."""
    for target, source in itertools.product(targets, filter(None, inputs)):
        if (
            target.exists()
            and source.exists()
            and any(map(target.samefile, (source, *source.resolve().parents)))
        ):
            raise ValueError(
                f"the result {target} would replace the input {source}; choose another --out"
            )


def _why_nothing_fits(folder: Path) -> str | None:
    """Asks the system, by making the largest file there a little longer."""
    files = [file for file in folder.rglob("*") if file.is_file()]
    try:
        with max(files, key=os.path.getsize, default=folder / "probe").open("ab") as file:
            file.write(bytes(PROBE))
    except OSError as error:
        return full_disk(error)
    return None


@contextmanager
def _naming_a_full_disk(folder: Path, stage: Path) -> Iterator[None]:
    """Each library reports a failed write in its own way, and few give the cause."""
    try:
        yield
    except Exception as error:
        if cause := full_disk(error) or _why_nothing_fits(stage):
            raise OSError(
                f"cannot write to {folder}: {cause.lower()}; nothing there was changed"
            ) from error
        raise


@contextmanager
def staged_folder(folder: PathLike, overwrite: bool) -> Iterator[Path]:
    """A scratch folder whose files move into `folder` once all of them are written.

    A subdirectory is a series. Files that an earlier run wrote into it are removed as stale.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=".torchdemix-", dir=folder))
    try:
        with _naming_a_full_disk(folder, stage):
            yield stage
        moves = {f: folder / f.relative_to(stage) for f in stage.rglob("*") if f.is_file()}
        refuse_existing(moves.values(), overwrite)
        commit = partial(_commit, moves, folder, stage, overwrite)
        try:
            commit()
        except KeyboardInterrupt:  # some outputs without the others would pass for a whole result
            commit()
            raise
    finally:
        shutil.rmtree(stage)


def _commit(moves: dict[Path, Path], directory: Path, stage: Path, overwrite: bool) -> None:
    """Move the staged files into place, and update the series. It can be resumed."""
    for source, target in moves.items():
        if source.exists():
            target.parent.mkdir(parents=True, exist_ok=True)
            os.replace(source, target)
    series = {target.parent for target in moves.values()} - {directory}
    if not series:
        return
    manifest, records = directory / MANIFEST, {}
    with suppress(OSError, ValueError, TypeError):
        records = dict(json.loads(manifest.read_bytes()))
    outputs = {target for target in moves.values() if target.parent in series}
    for path in (x for parent in series for x in parent.iterdir() if x not in outputs):
        name = path.relative_to(directory).as_posix()
        if overwrite and name in records and records.pop(name) == _describe_file(path):
            path.unlink()
    records |= {x.relative_to(directory).as_posix(): _describe_file(x) for x in outputs}
    (stage / MANIFEST).write_text(json.dumps(records), "utf-8")
    os.replace(stage / MANIFEST, manifest)


def _describe_file(path: Path) -> list[int]:
    status = path.lstat()
    return [status.st_size, status.st_mtime_ns]


@contextmanager
def staged_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    path = Path(path)
    refuse_existing([path], overwrite)
    with staged_folder(path.parent, overwrite) as stage:
        yield stage / path.name


def _inert(cell: object) -> object:
    """A spreadsheet would run such text as a formula. After an apostrophe it stays text."""
    if not isinstance(cell, str) or not cell.lstrip().startswith(("=", "+", "-", "@")):
        return cell
    return cell if PLAIN_NUMBER.fullmatch(cell) else f"'{cell}"


def write_csv(
    staged: Path, header: Sequence[object], rows: Iterable[Sequence[object]], **dialect: Any
) -> None:
    with staged.open("w", newline="", encoding="utf-8") as file:
        lines = itertools.chain([header], rows)
        csv.writer(file, **dialect).writerows(map(_inert, line) for line in lines)


def load_tensors(path: PathLike) -> Any:
    """What `torch.save` wrote, on the CPU, if it is tensors and plain data."""
    with open(path, "rb") as file:
        try:
            return torch.load(file, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, LookupError) as error:
            raise ValueError(
                f"{path} is damaged, or is not a file of tensors and plain data"
            ) from error
