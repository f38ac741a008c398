"""Users' names in figures, where Matplotlib would take `$` for mathematics and hide `_name`."""

from collections.abc import Sequence
from typing import Any


def literal(name: str) -> str:
    return name.replace("$", r"\$")


def legend(axis: Any, names: Sequence[str], **options: Any) -> None:
    """One entry for each of the axis' lines."""
    entries = axis.legend(axis.lines, ["."] * len(names), **options).get_texts()
    for entry, name in zip(entries, names, strict=True):
        entry.set_text(name)
