"""Read a command's input, and say what the reader chose."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

from torchdemix import Problem, Solver, files
from torchdemix.files._memory import planning_for

BYTES_PER_VALUE = 36  # the input, the components, the residual and the copies that writing makes


def say(note: object) -> None:
    print(note, file=sys.stderr)


def read(
    path: Path, args: Namespace, bytes_per_value: int = BYTES_PER_VALUE, key_option: str = "--key"
) -> files.Media:
    """`key_option` is the one that applies to this file, for the reader's advice."""
    key, decimal = (getattr(args, name, None) for name in ("key", "decimal"))
    try:
        with planning_for(bytes_per_value):
            media = files.read(path, key=key, decimal=decimal)
    except ValueError as error:
        raise ValueError(str(error).replace("--key", key_option)) from error
    for note in media.notes:
        say(f"{path.name}: {note.replace('--key', key_option)}")
    return media


def read_config(path: Path) -> Problem | Solver:
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        model = files.read_config(path)
    for note in notes:
        say(note.message)
    return model
