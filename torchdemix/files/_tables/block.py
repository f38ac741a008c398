"""Find the block of numbers among titles, settings and closing lines."""

import itertools
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple, NoReturn

from torchdemix.files._tables.axes import IDENTIFIER
from torchdemix.files._tables.cells import (
    ALMOST_A_NUMBER,
    Row,
    is_number,
    is_text,
    refuse_text,
    resembles_a_number,
)

TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.I)
QUALIFIED = re.compile(r"(\s|[<>~])\d[\d.,]*$")  # as in "about 400"
STRAY = 3  # rows of numbers that may stand among the settings, beside ten times as many


class Block(NamedTuple):
    above: list[Row]
    rows: list[Row]  # all of one width
    below: list[Row]
    worded: set[int]  # the columns of text


def _length(cells: list[str]) -> int:
    """Without the empty cells with which spreadsheets pad a row."""
    return next((len(cells) - i for i, cell in enumerate(reversed(cells)) if cell), 1)


class _Form:
    """The width and the columns of text of the rows that hold most of a table's numbers."""

    def __init__(self, rows: list[Row], spaced: bool) -> None:
        self.texts = [frozenset(i for i, c in enumerate(cells) if is_text(c)) for _, cells in rows]
        votes: Counter[tuple[int, frozenset[int]]] = Counter()
        for (_, cells), texts in reversed(list(zip(rows, self.texts, strict=True))):
            votes[len(cells), texts] += len(cells) - len(texts) - cells.count("")
        (self.width, self.worded), self.numbers = votes.most_common(1)[0]
        if self.width > 2 and self._names_its_rows(rows):
            self.worded |= {0}
        self.rows, self.spaced = rows, spaced

    def _names_its_rows(self, rows: list[Row]) -> bool:
        """Samples called 1, 2 and "blank" make a column of text, if a header says so."""
        firsts = (cells[0] for _, cells in rows if len(cells) == self.width)
        return any(map(IDENTIFIER.fullmatch, firsts))

    def own(self, index: int) -> list[str]:
        """The cells of a row that should be numbers."""
        return [c for i, c in enumerate(self.rows[index].cells) if i not in self.worded]

    def fits(self, index: int) -> bool:
        cells = self.rows[index].cells
        wide = _length(cells) <= self.width <= len(cells) or (
            cells[-1] != "" and len(cells) == self.width - 1 and self._is_padded()
        )
        filled = any(self.own(index)) or cells == [""]
        return wide and filled and self.texts[index] <= self.worded

    def _is_padded(self) -> bool:
        """Some programs end each line with a delimiter, but for the last."""
        return self.rows[len(self.rows) // 2].cells[-1] == ""

    def is_short(self, index: int) -> bool:
        """Two cells at most, which a spreadsheet has padded to the width of a much longer row."""
        return _length(self.rows[index].cells) <= 2 < self.width - len(self.worded) - 1

    def is_setting(self, index: int) -> bool:
        return self.is_short(index) and is_text(self.rows[index].cells[0])

    def is_damaged(self, index: int, above: bool) -> bool:
        """Whether a row beside the block is one of its own, with a fault."""
        cells, own = self.rows[index].cells, [cell for cell in self.own(index) if cell]
        if not own or TOTAL.fullmatch(cells[0]):
            return False
        if _length(cells) == 1 < self.width and above:  # a year or a count, as a title
            return False
        if len(cells) != self.width:
            return all(map(resembles_a_number, filter(None, cells)))
        beyond = self.rows[index - 1 : index] if above else self.rows[index + 1 : index + 2]
        if beyond and beyond[0].cells == cells:  # titles do not repeat, but placeholders do
            return any(map(str.isalnum, own))
        if len(own) > 1 and QUALIFIED.search(own[0]) and all(map(is_number, own[1:])):
            return True
        if not above:
            return resembles_a_number(own[0]) or 2 * sum(map(is_number, own)) > len(own)
        if self.spaced and len(own) > 1 and not any(map(resembles_a_number, own[1:])):
            return False  # such as "2024 results"
        return resembles_a_number(own[0]) and (len(set(own)) == 1 or any(map(is_number, own)))


def find_block(path: Path, rows: list[Row], spaced: bool) -> Block:
    """Faults inside the block or at its edges are refused, so that no row is lost by them.

    `spaced` says that the rows were split at white space, and so were their sentences.
    """
    form = _Form(rows, spaced) if rows else None
    grouped = itertools.groupby(range(len(rows)), form.fits) if form and form.numbers else ()
    runs = [list(run) for fits, run in grouped if fits]
    if form is None or not runs:
        words = [(n, cell) for n, cells in rows[1:] for cell in cells if is_text(cell)]
        cause = f"; line {words[0][0]}: {words[0][1]!r} is not a plain number" if words else ""
        raise ValueError(f"{path} holds no rows of numbers{cause}")

    main = max(reversed(runs), key=lambda run: sum(_length(rows[i].cells) for i in run))
    for edge, above in ((main[0] - 1, True), (main[-1] + 1, False)):
        if 0 <= edge < len(rows) and form.is_damaged(edge, above):
            _refuse(path, form, edge, main)
    kept = [index for run in runs if _belongs(path, form, run, main) for index in run]
    while len(kept) > 1 and form.is_setting(kept[0]):
        kept.pop(0)
    while len(kept) > 1 and (form.is_setting(kept[-1]) or TOTAL.fullmatch(rows[kept[-1]].cells[0])):
        kept.pop()

    width = max(_length(rows[index].cells) for index in kept)
    if kept[0] and len(titles := rows[kept[0] - 1].cells) == form.width:
        width = max(width, _length(titles))  # a column with a title, and nothing in it
    block = [Row(rows[i].line, [*rows[i].cells, ""][:width]) for i in kept]
    worded = {i for i in form.worded if i < width and any(is_text(c[i]) for _, c in block)}
    return Block(rows[: kept[0]], block, rows[kept[-1] + 1 :], worded)


def _belongs(path: Path, form: _Form, run: list[int], main: list[int]) -> bool:
    """Another run of numbers may be the next spectrum on the same axis, or part of the settings."""
    if run is main:
        return True
    alike = (form.own(i)[0] == form.own(j)[0] for i, j in zip(run, main, strict=True))
    if len(run) == len(main) > 2 and form.width > 1 and all(alike):
        return True
    if all(map(form.is_short, run)):
        return False
    first, second = sorted((run, main))
    gap = form.rows[first[-1] + 1 : second[0]]
    interrupts = len(gap) == 1 and (run is second or len(set(gap[0].cells)) == 1)
    if interrupts or len(run) > min(STRAY, max(1, len(main) / 10)):
        spans = (f"{form.rows[r[0]].line} to {form.rows[r[-1]].line}" for r in (first, second))
        raise ValueError(
            f"{path}, line {gap[0].line}: {' '.join(gap[0].cells).strip()[:40]!r} parts two "
            f"blocks of numbers, in lines {' and '.join(spans)}; mend that line, or save each "
            "block in a file of its own"
        )
    return False


def _refuse(path: Path, form: _Form, index: int, main: list[int]) -> NoReturn:
    while index and form.rows[index - 1].cells == form.rows[index].cells:
        index -= 1
    (line, cells), usual = form.rows[index], form.rows[main[0]]
    if len(cells) == form.width:
        refuse_text(path, [Row(line, form.own(index))])
    if len(main) == 1 and line < usual.line:  # of two rows, the first sets the width
        (line, cells), usual = usual, form.rows[index]
    raise ValueError(
        f"{path}, line {line}: {len(cells)} columns, but {len(usual.cells)} in line {usual.line}"
    )


def are_labels(column: list[str]) -> bool:
    """Whether a column of text holds names, rather than numbers with a unit or separators."""
    if not all(map(resembles_a_number, filter(None, column))):
        return True
    matches = filter(None, map(ALMOST_A_NUMBER.fullmatch, filter(is_text, column)))
    return len({match["unit"] for match in matches} - {None}) > 1
