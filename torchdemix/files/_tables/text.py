"""Split a text file into cells."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from torchdemix.files._media import MAX_VALUES
from torchdemix.files._memory import require_memory
from torchdemix.files._sniff import refuse_unless_plain_text, text_of
from torchdemix.files._tables.axes import LEAST
from torchdemix.files._tables.cells import CLOCK, Row, is_number, is_text

MAX_BYTES = MAX_VALUES
DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")
COMMENT = re.compile(r"%|#(?!N/A|[A-Z/0]+[!?])")  # a spreadsheet's errors are data
LINE = re.compile(
    r'((?:(?<![^,;|\t\r\n])"[^"]{0,200}"(?![^,;|\t\r\n"])|[^"\r\n]+|")*)(?:\r\n?|\n|$)'
)
WORD = re.compile(r"[^\W\d_]{2}")


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"{path} holds more than {MAX_BYTES:,} bytes of text; save it as NPY")
    require_memory(path, size)  # each cell becomes a Python string


def read_rows(path: Path, decimal: str | None) -> tuple[list[Row], list[Row], str | None]:
    """The rows, the comments, and the delimiter. None stands for white space."""
    refuse_unless_plain_text(path)
    check_bytes(path, path.stat().st_size)
    text = text_of(path.read_bytes()).replace("\u2212", "-").replace("\ufeff", "").rstrip("\x1a\0")
    lines: list[tuple[int, str]] = []
    comments: list[tuple[int, str]] = []
    for number, line in _lines(text):
        if line.strip():
            (comments if COMMENT.match(line.strip()) else lines).append((number, line))
    delimiter = _delimiter(path, [line for _, line in lines], decimal)
    rows = _split(lines, delimiter)
    named = _named_like_comments(rows, _split(comments, delimiter))
    bare = [(n, re.sub(r"(^|\s)[#%]+(?=\s|\w{2})", r"\1", line).strip()) for n, line in comments]
    return sorted(rows + named), _split(bare, delimiter), delimiter


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers. A quoted cell may hold line breaks."""
    number = 1
    for match in LINE.finditer(text):
        yield number, match[1]
        number += 1 + len(re.findall(r"\r\n?|\n", match[1]) if '"' in match[1] else ())


def _named_like_comments(rows: list[Row], comments: list[Row]) -> list[Row]:
    """In a table whose rows begin with a name, `#2` is one too."""
    if not rows or any(is_number(cells[0]) for _, cells in rows):
        return []
    return [
        row
        for row in comments
        if row.line > rows[0].line - (not any(map(is_text, rows[0].cells[1:]))) * len(comments)
        and re.match(r"[#%]\S", row.cells[0])
        and 1 < len(row.cells) == len(rows[-1].cells)
        and not any(map(is_text, row.cells[1:]))
    ]


def _split(lines: list[tuple[int, str]], delimiter: str | None) -> list[Row]:
    rows = []
    for number, line in lines:
        if delimiter is None and '"' not in line:
            cells = line.split()
        else:
            plain = line if delimiter else line.strip()
            cells = next(csv.reader([plain], delimiter=delimiter or " ", skipinitialspace=True))
        cells = [cell.strip().strip('"') for cell in cells]
        if any(cells) or line.strip() == '""':  # how an empty cell of a single column is saved
            rows.append(Row(number, cells))
    return rows


def _without_words(line: str) -> str:
    line = CLOCK.sub("", re.sub("(?i)nan|inf|none|null", "", line))
    pieces = re.split(r'("[^"]*"|[,;|\t])', line) if WORD.search(line) else [line]
    return "".join("x" if WORD.search(piece) else piece for piece in pieces)


def _delimiter(path: Path, lines: list[str], decimal: str | None) -> str | None:
    """The mark that stands beside most of the file's numbers."""
    plain = [_without_words(line).strip(" ") for line in lines]
    counts = [len(re.findall(r"\d+", line)) for line in plain]

    def mostly(holds: Callable[[str], object]) -> bool:
        return 2 * sum(n for n, line in zip(counts, plain, strict=True) if holds(line)) > sum(
            counts
        )

    for mark in ";\t|":
        if mostly(re.compile(re.escape(mark)).search):
            return mark
    if decimal == "," or mostly(re.compile(r"\d\s+[+-]?\d").search):
        return None
    if not mostly(re.compile(",").search):
        return None
    bare = [index for index, line in enumerate(plain) if counts[index] and "x" not in line]
    if (
        decimal is None
        and mostly(DECIMAL_COMMA.fullmatch)
        and all(DECIMAL_COMMA.fullmatch(plain[index]) for index in bare)
    ):
        if not all("," in plain[index] for index in bare):
            return None  # columns would give every line a comma
        before = [int(plain[index].partition(",")[0]) for index in bare]
        steps = {b - a for a, b in itertools.pairwise(before)}
        is_axis = len(before) >= LEAST and len(steps) == 1 and steps != {0}
        if not is_axis and (not bare[0] or lines[bare[0] - 1].count(",") != 1):
            raise ValueError(
                f"{path}: {plain[bare[0]]!r} could be one number with a decimal comma, or two "
                "columns; pass --decimal , or --decimal ."
            )
    return ","
