"""Find a table's header, which may be a row of wavelengths."""

import re
from typing import NamedTuple

import numpy as np

from torchdemix.files._tables import axes
from torchdemix.files._tables.block import Block
from torchdemix.files._tables.cells import Row, is_number, is_text, value

UNIT = re.compile(r"[(\[].*[)\]]|\S{0,3}|cm\S{0,4}|1/cm|micron|counts|a\.u\.", re.I)
NUMBER_IN_TITLE = re.compile(r"[^\W\d]{0,10}[ _]?(\d+([.,]\d+)?) ?(nm|[uµμ]m|cm-1|1/cm)?", re.I)


class Header(NamedTuple):
    titles: list[str]
    line: int
    names: list[str] | None = None  # of the spectra, in a row above titles that repeat


def _is_full(cells: list[str], width: int) -> bool:
    """Pandas leaves the first title empty, and spreadsheets those of empty columns."""
    named = [cell for cell in cells[:width] if cell]
    most = len(named) >= width - 1 or 2 * len(named) > width
    return len(cells) >= width and not any(cells[width:]) and most and bool(cells[width - 1])


def text_header(block: Block, comments: list[Row]) -> Header | None:
    """The last line with a title for each column, unless it only gives their units."""
    width = len(block.rows[0].cells)
    lines = [row for row in block.above if re.search(r"\w|%", "".join(row.cells))][-3:]
    if lines and width > 1 and len(lines[-1].cells) == 1:
        lines.pop()  # such as "[Data]"
    if not lines or not _is_full(lines[-1].cells, width):
        return _commented_header(block, comments)
    if (
        len(lines) > 1
        and width > 1
        and _is_full(lines[-2].cells, width)
        and not any(map(is_number, lines[-2].cells))
        and all(map(UNIT.fullmatch, lines[-1].cells))
    ):
        lines.pop()
    line, titles = lines[-1].line, lines[-1].cells[:width]
    named_value = width == 2 and is_text(titles[0]) and is_number(titles[1])
    assigned = width > 1 and titles[0].endswith(("=", ":"))
    if (named_value or assigned) and not _names_an_axis(titles[0]):
        return None  # a setting
    names = lines[-2].cells[:width] if len(lines) > 1 else []
    if len(names) < width - 1 or not all(names[::2]) or any(names[1::2]) or width < 4:
        return Header(titles, line)
    return Header(titles, line, [names[index - index % 2] for index in range(width)])


def _names_an_axis(title: str) -> bool:
    return axes.is_spectral(title) or axes.TIME.fullmatch(title) is not None


def _commented_header(block: Block, comments: list[Row]) -> Header | None:
    """A comment counts only if it names an axis, since most are prose."""
    above = [row for row in comments if row.line < block.rows[0].line]
    titles = [cell for cell in above[-1].cells if cell] if above else []
    fitting = len(titles) == len(block.rows[0].cells) and all(map(is_text, titles))
    return Header(titles, above[-1].line) if fitting and any(map(_names_an_axis, titles)) else None


def is_header_of_numbers(block: Block, grid: np.ndarray, titled: bool, guess: bool) -> bool:
    """Whether the block's first row is an axis, or counts the columns."""
    cells, first = block.rows[0].cells, grid[0]
    if len(grid) < 2 or not np.isfinite(first).any():
        return False
    labels = [cells[index] for index in sorted(block.worded)]
    if any(map(axes.is_spectral, labels)):
        return axes.runs_one_way(first)
    if titled:
        return False
    numbers = cells[1:] if cells[0] == "" else cells
    if numbers == list(map(str, range(len(numbers)))):  # as pandas writes for unnamed columns
        return len(numbers) >= (1 if cells[0] == "" else axes.LEAST)
    if any(axes.INDEX.fullmatch(x) or axes.IDENTIFIER.fullmatch(x) for x in labels[:1]):
        corner = labels[0].lower() not in ("i", "n", "t") and not re.search(r"\d", labels[0])
        if corner and np.isfinite(first).sum() > 2 and axes.runs_one_way(first):
            return True
    if cells[0] == "" and guess and axes.could_be_an_axis(grid[1:, 0]):
        return True
    return guess and axes.is_an_axis(first, grid[1:])


def numbers_in(titles: list[str]) -> np.ndarray | None:
    """Titles such as `400`, `X400` or `400 nm` as an axis, with NaN for any others before it."""
    plain = np.array([value(title) for title in titles])
    matches = map(NUMBER_IN_TITLE.fullmatch, titles)
    dressed = np.array([value(match[1]) if match else np.nan for match in matches])
    for axis in (plain, dressed):
        found = np.flatnonzero(np.isfinite(axis))
        unbroken = len(found) > 2 and found[-1] - found[0] == len(found) - 1
        if unbroken and axes.runs_one_way(axis) and not _are_serial(axis[found], axis is plain):
            return axis
    return None


def _are_serial(x: np.ndarray, bare: bool) -> bool:
    """Titles such as `run7`, `run8` and `run9` number their columns, and are no axis."""
    counting = x[0] < axes.NANOMETRES and (np.diff(x) == 1).all()
    return bool(counting or (len(x) < axes.LEAST and not bare))
