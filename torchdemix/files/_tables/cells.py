"""What a cell holds, and its value."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>"}
NUMBER = re.compile(r"[+-]?((\d+([.,]\d*)?|[.,]\d+)([ed][+-]?\d+)?|inf|infinity)", re.I)
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
CLOCK = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{1,4}([ T]|\b)|\d{1,2}:\d\d(:\d\d(\.\d+)?)?")
ALMOST_A_NUMBER = re.compile(r"\W{0,2}\d[\d\W]*(?P<unit>\w{1,3}\W?)?|#\S+")


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_number(cell: str) -> bool:
    return NUMBER.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in MISSING


def resembles_a_number(cell: str) -> bool:
    """Also with a typing error, a unit or a spreadsheet's complaint. Dates do not."""
    return is_number(cell) or bool(ALMOST_A_NUMBER.fullmatch(cell) and not CLOCK.match(cell))


def value(cell: str) -> float:
    """NaN unless it is a number."""
    return float(cell.lower().replace(",", ".").replace("d", "e")) if is_number(cell) else np.nan


def refuse_text(path: Path, rows: Iterable[Row]) -> None:
    for line, cells in rows:
        for cell in filter(is_text, cells):
            raise ValueError(f"{path}, line {line}: {cell!r} is not a plain number")


def check_decimal_mark(
    path: Path, rows: list[Row], delimiter: str | None, decimal: str | None
) -> None:
    """That there is one mark, and that it cannot be a separator of thousands."""
    marked = {
        mark: [(line, cell) for line, cells in rows for cell in cells if mark in cell]
        for mark in ".,"
    }
    if decimal is not None:
        other = "," if decimal == "." else "."
        for line, _ in marked[other]:
            raise ValueError(
                f"{path}, line {line}: found {other!r}, but the decimal mark is {decimal!r}"
            )
        return
    if marked["."] and marked[","]:
        (first, point), (second, comma) = marked["."][0], marked[","][0]
        raise ValueError(
            f"{path}: line {first} has {point!r} but line {second} has {comma!r}; use one decimal "
            "mark, and no thousands separators"
        )
    mark = "," if marked[","] else "."
    unusual = (mark == ",") != (delimiter == ";")
    grouped = marked[mark] and all(THOUSANDS.fullmatch(cell) for _, cell in marked[mark])
    plain = any(cell and mark not in cell for _, cells in rows for cell in cells)
    if unusual and grouped and (mark == "," or plain):
        line, cell = marked[mark][0]
        raise ValueError(
            f"{path}, line {line}: in {cell!r} the mark could be decimal or separate "
            f"thousands; pass --decimal {mark} or save without thousands separators"
        )
