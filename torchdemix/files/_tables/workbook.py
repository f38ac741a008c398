"""The cells of an xlsx workbook."""

import math
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import openpyxl
from openpyxl.cell import WriteOnlyCell
from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

from torchdemix._core.quiet import ignoring
from torchdemix.files._tables.cells import Row, is_number, value
from torchdemix.files._tables.text import check_bytes

SUFFIXES = ".xlsx", ".xlsm"


def read_sheet(path: Path, key: str | None) -> tuple[list[Row], str | None, list[str]]:
    """The rows of the sheet that `key` names, as in `Sheet2` or `Sheet2!a,b`, or else of the one
    with most numbers. Also what is left of the key, and notes.
    """
    with zipfile.ZipFile(path) as archive:
        check_bytes(path, sum(item.file_size for item in archive.infolist()))
    sheets = _sheets(path, data_only=True)
    name, mark, columns = (key, "!", "") if key in sheets else (key or "").rpartition("!")
    if mark and name not in sheets:
        raise ValueError(f"{path} has no sheet {name!r}; its sheets are {', '.join(sheets)}")
    sizes = {n: sum(sum(map(is_number, row.cells)) for row in rows) for n, rows in sheets.items()}
    chosen = name or max(sizes, key=sizes.__getitem__)
    others = [n for n in sheets if sizes[n] and n != chosen and not mark]
    note = f"took the sheet {chosen!r}, and not {', '.join(others)}; choose another with --key"

    for (line, cells), (_, typed) in zip(sheets[chosen], _sheets(path, False)[chosen], strict=True):
        if any(formula and not cell for cell, formula in zip(cells, typed, strict=True)):
            raise ValueError(
                f"{path}, line {line}: a formula has no stored value; open the workbook in a "
                "spreadsheet program, and save it again"
            )
    rows = [row for row in sheets[chosen] if any(row.cells)]
    margin = min((next(i for i, c in enumerate(cells) if c) for _, cells in rows), default=0)
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [Row(line, (cells + [""] * (width - len(cells)))[margin:]) for line, cells in rows]
    return rows, columns or None, [note] * bool(others)


def _sheets(path: Path, data_only: bool) -> dict[str, list[Row]]:
    def text(cell: Any) -> str:
        if cell.value is None:  # a formula may give the empty text
            return "n/a" if data_only and cell.data_type == "str" else ""
        return str(int(cell.value) if isinstance(cell.value, bool) else cell.value).strip()

    with (
        ignoring(category=UserWarning),  # of styles and extensions, which do not matter here
        path.open("rb") as file,
        closing(openpyxl.load_workbook(file, read_only=True, data_only=data_only)) as book,
    ):
        sheets = {}
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            sheets[sheet.title] = [
                Row(line, list(map(text, cells)))
                for line, cells in enumerate(sheet.iter_rows(), 1)
                if cells
            ]
        return sheets


def write_sheet(target: Path, rows: Iterable[Sequence[str | float]]) -> None:
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def stored(cell: str | float) -> Any:
        if not isinstance(cell, str):
            return None if math.isnan(cell) else str(cell) if math.isinf(cell) else cell
        if not cell or (is_number(cell) and math.isfinite(value(cell))):
            return value(cell) if cell else None
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", cell))
        text.data_type = "s"  # even if it begins with "="
        return text

    for row in rows:
        sheet.append(list(map(stored, row)))
    book.save(target)
