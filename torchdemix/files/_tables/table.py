"""Read a table, and write others like it."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchdemix._core.atomic import write_csv
from torchdemix.files._media import Media
from torchdemix.files._tables import text, workbook
from torchdemix.files._tables.block import Block, find_block
from torchdemix.files._tables.cells import Row, check_decimal_mark, is_number, refuse_text, value
from torchdemix.files._tables.header import Header, is_header_of_numbers, text_header
from torchdemix.files._tables.layout import Layout, find_layout
from torchdemix.files._units import unit_in

SUFFIXES: tuple[str, ...] = (
    ".csv",
    ".tsv",
    ".txt",
    ".dat",
    ".xy",
    ".dpt",
    ".asc",
    ".prn",
    ".sed",
    ".sig",
)
SUFFIXES += workbook.SUFFIXES
DELETED = -1.23e34  # the USGS spectral library's mark for a bad band


def read_table(path: Path, decimal: str | None, key: str | None, guess: bool) -> Media:
    """Rows by columns, or a vector if there is one of either. Empty cells and NaN are missing."""
    in_workbook = path.suffix.lower() in workbook.SUFFIXES
    if in_workbook:
        (rows, key, notes), delimiter = workbook.read_sheet(path, key), None
        comments: list[Row] = []
    else:
        (rows, comments, delimiter), notes = text.read_rows(path, decimal), []
    block = find_block(path, rows, delimiter is None and not in_workbook)
    header = text_header(block, comments)
    notes += _skipped(block, header)
    grid = np.array([list(map(value, cells)) for _, cells in block.rows])
    if is_header_of_numbers(block, grid, header is not None, guess):
        header = Header(block.rows[0].cells, block.rows[0].line)
        block, grid = block._replace(rows=block.rows[1:]), grid[1:]
    titles = None if header is None else header.titles
    layout = find_layout(path, block, grid, titles, key, guess)
    if not layout.data:
        raise ValueError(f"{path} holds only labels; --key picks the columns of data")
    if header is not None and sum(map(is_number, header.titles)) > len(header.titles) / 2:
        refuse_text(path, [Row(header.line, [header.titles[i] for i in layout.data[:1]])])
        notes.append(f"took the numbers in line {header.line} for a header, not for data")

    read = [*layout.axes, *layout.data]
    gaps = [block.rows[index] for index in np.flatnonzero(np.isnan(grid[:, read]).any(1))]
    refuse_text(path, (Row(line, [cells[i] for i in read]) for line, cells in gaps))
    if not in_workbook or any("," in cells[i] for _, cells in block.rows for i in read):
        _check_marks(path, block, layout, delimiter, decimal)
    stack = grid[:, layout.data].reshape(-1, layout.period, len(layout.data))
    values = stack.swapaxes(0, 1).reshape(layout.period, -1)
    if (deleted := np.isclose(values, DELETED, rtol=1e-6)).any():
        values[deleted] = np.nan
        notes.append(f"took {DELETED:g} for missing, in {deleted.sum()} of its cells")

    def write(target: Path, result: np.ndarray) -> None:
        result = result.reshape(layout.period, len(stack), -1).swapaxes(0, 1)
        lines = _filled(block, titles, layout, result.reshape(len(grid), -1))
        if in_workbook:
            return workbook.write_sheet(target, lines)
        spaced = "\t" if layout.aside else " "
        separator = {".csv": ",", ".tsv": "\t"}.get(path.suffix.lower(), spaced)
        write_csv(target, next(lines), lines, delimiter=separator, lineterminator="\n")

    row_labels, column_labels = _labels(block, header, layout)
    return Media(
        values.ravel() if 1 in values.shape else values,
        "array",
        ".xlsx" if in_workbook else path.suffix,
        write,
        notes=notes + layout.notes,
        row_labels=row_labels,
        column_labels=column_labels,
        wavelengths=layout.wavelengths,
        band_axis=layout.band_axis,
        wavelength_unit=None if layout.wavelengths is None else _unit(block, header, layout),
    )


def _unit(block: Block, header: Header | None, layout: Layout) -> str | None:
    """From the axis' title, or the row of units below that."""
    if header is None:
        return None
    columns = layout.axes if layout.band_axis == 0 else [*layout.aside, *layout.data[:1]]
    below = [cells for line, cells in block.above if line > header.line]
    return unit_in(" ".join(r[i] for r in (*below, header.titles) for i in columns if i < len(r)))


def _check_marks(
    path: Path, block: Block, layout: Layout, delimiter: str | None, decimal: str | None
) -> None:
    """An axis with fractions shows the decimal mark, so it takes part. A counting one does not."""
    shown = [i for i in layout.axes if not all(c[i].isdecimal() for _, c in block.rows)]
    rows = [Row(line, [cells[i] for i in (*shown, *layout.data)]) for line, cells in block.rows]
    check_decimal_mark(path, rows, delimiter, decimal)


def _skipped(block: Block, header: Header | None) -> list[str]:
    """The nearest line is quoted, since it might have been meant as data."""
    above = [row for row in block.above if header is None or row.line != header.line]
    return [
        f"skipped {len(rows)} line{'s' * (len(rows) > 1)} of text {side} the numbers, "
        f"{end} line {nearest[0].line}: {' '.join(nearest[0].cells).strip()[:40]!r}"
        for rows, side, end, nearest in (
            (above, "above", "up to", above[-1:]),
            (block.below, "below", "from", block.below[:1]),
        )
        if rows
    ]


def _plain(cell: str) -> str:
    """Results have decimal points, and `write_csv` marks what could pass for a formula."""
    if is_number(cell):
        return cell.replace(",", ".")
    return cell[1:] if cell[:2] in ("'=", "'+", "'-", "'@") else cell


def _labels(
    block: Block, header: Header | None, layout: Layout
) -> tuple[list[str] | None, list[str] | None]:
    """Of the rows and of the columns."""

    def joined(rows: list[Row], columns: list[int]) -> list[str]:
        return [" ".join(dict.fromkeys(_plain(cells[i]) for i in columns)) for _, cells in rows]

    titles = None if header is None else [_plain(header.titles[i]) for i in layout.data]
    if header is not None and header.names and len(layout.axes) > 1:
        titles = [header.names[i] for i in layout.data]
    if layout.period == len(block.rows):
        return joined(block.rows, layout.aside) if layout.aside else None, titles
    spectra = joined(
        block.rows[:: layout.period], [i for i in layout.aside if i not in layout.axes]
    )
    each = [""] if len(layout.data) == 1 else titles or [str(i + 1) for i in layout.data]
    names = [f"{s or i} {title}".strip() for i, s in enumerate(spectra, 1) for title in each]
    return joined(block.rows[: layout.period], layout.axes), names


def _filled(
    block: Block, titles: list[str] | None, layout: Layout, result: np.ndarray
) -> Iterator[list]:
    """Labels come first, unless each spectrum has its own axis."""
    order = [*layout.aside, *layout.data]
    order = sorted(order) if len(layout.axes) > 1 else order
    if titles is not None:
        yield [_plain(titles[index]) for index in order]
    for (_, cells), row in zip(block.rows, result.tolist(), strict=True):
        new = dict(zip(layout.data, row, strict=True))
        yield [new[index] if index in new else _plain(cells[index]) for index in order]
