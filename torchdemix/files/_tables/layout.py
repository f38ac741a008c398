"""Which cells of a table are data, and which are its axes and labels."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from torchdemix.files._tables import axes
from torchdemix.files._tables.block import Block, are_labels
from torchdemix.files._tables.header import numbers_in


@dataclass
class Layout:
    """Columns count from 0.

    Attributes:
        data: The columns that are read.
        aside: Those that results keep as they are.
        axes: Those of them that hold an axis.
        period: The rows of each spectrum. All of them, unless spectra stand below one another.
        wavelengths: Along `band_axis` of the data.
    """

    data: list[int]
    aside: list[int]
    axes: list[int]
    period: int
    wavelengths: np.ndarray | None = None
    band_axis: int = -1
    notes: list[str] = field(default_factory=list)


def find_layout(
    path: Path,
    block: Block,
    grid: np.ndarray,
    titles: list[str] | None,
    key: str | None,
    guess: bool,
) -> Layout:
    """`grid` holds the block's values. Without `guess`, an axis has a name or rises evenly."""
    names = titles or [""] * grid.shape[1]
    labels = [i for i, name in enumerate(names) if _holds_labels(block, grid, i, name)]
    free = [i for i in range(len(names)) if i not in labels]
    period = _period(grid, free, names, guess)
    found = _axis_columns(grid[:period], free, titles, guess)
    if found or titles:  # spreadsheets leave columns empty for the eye
        free = [i for i in free if names[i] or any(cells[i] for _, cells in block.rows)]
    spectral = [i for i in found if axes.is_spectral(names[i])]
    across = None if spectral or not titles else numbers_in(titles)

    data = [i for i in free if i not in found]
    described = _descriptive(grid.reshape(-1, period, len(names)), data, spectral, across)
    labels, data = labels + described, [i for i in data if i not in described]
    if key is not None:
        data = _pick(path, key, titles, len(names))
        found = _axes_beside(grid[:period], data, found, free)
        period = period if found else len(grid)
    layout = Layout(data, sorted({*labels, *found} - {*data}), found, period)
    if across is not None and np.isfinite(across[data]).all():
        layout.wavelengths = across[data]
    else:
        _read_bands_down(layout, grid[:period], names)
    if key is None:
        layout.notes += _choices(layout, grid, titles)
    return layout


def _descriptive(
    spectra: np.ndarray, columns: list[int], spectral: list[int], across: np.ndarray | None
) -> list[int]:
    """Columns of numbers that describe a spectrum, such as its place, frame or moisture."""

    def describes(index: int) -> bool:
        x = spectra[..., index]
        steady = bool((x == x[:, :1]).all())
        if across is not None and np.isfinite(across).sum() >= axes.LEAST:
            return bool(np.isnan(across[index]))
        if spectral and index < spectral[0]:  # a camera counts its frames, rows and pixels
            return steady or axes.counts(x[0])
        return steady and len(spectra) > 1

    chosen = list(filter(describes, columns))
    return chosen if len(chosen) < len(columns) else []


def _read_bands_down(layout: Layout, grid: np.ndarray, names: list[str]) -> None:
    """From the first axis that is named like wavelengths, or else the last that might be."""
    down = [i for i in layout.axes if axes.is_spectral(names[i])]
    down = down or [i for i in reversed(layout.axes) if _may_be_bands(grid[:, i], names[i])]
    if not down:
        return
    layout.band_axis, repeats = 0, [i for i in down if names[i] == names[down[0]]]
    bands = np.fmax.reduce(grid[:, repeats], axis=1)
    if not all(_agree(grid[:, i], grid[:, down[0]]) for i in repeats[1:]):
        layout.notes.append("its spectra have different axes; --key picks one spectrum")
    elif np.isfinite(bands).all():
        layout.wavelengths = bands


def _holds_labels(block: Block, grid: np.ndarray, index: int, title: str) -> bool:
    named = grid.shape[1] > 1 and axes.IDENTIFIER.fullmatch(title) is not None
    if index not in block.worded:
        return named and bool((grid[:, index] % 1 == 0).all())
    named |= index == 0 and title.lower() == "sample"
    partly_numbers = index > 0 and np.isfinite(grid[:, index]).any()
    return named or (not partly_numbers and are_labels([cells[index] for _, cells in block.rows]))


def _period(grid: np.ndarray, free: list[int], names: list[str], guess: bool) -> int:
    for place, index in enumerate(free if len(free) > 1 else ()):
        named = axes.is_spectral(names[index])
        period = axes.period(grid[:, index]) if named or (guess and not place) else None
        if period and (named or axes.is_an_axis(grid[:period, index], grid[:period, free[1:]].T)):
            return period
    return len(grid)


def _axis_columns(
    grid: np.ndarray, free: list[int], titles: list[str] | None, guess: bool
) -> list[int]:
    """A name makes an axis of any column that runs one way. Without one it must come first, follow
    a row number, or repeat such a column. After a row number, a title usually marks data.
    """
    found: list[int] = []
    for place, index in enumerate(free if len(free) > 1 else ()):
        x, title = grid[:, index], titles[index] if titles else None
        if not axes.runs_one_way(x):
            continue
        leading = place == 0 or (place == 1 and found == free[:1] and axes.counts(grid[:, free[0]]))
        named = title is not None and _is_named(x, title, first=place == 0)
        if named or (place == 0 and axes.rises_evenly(x)):
            found.append(index)
        elif guess and leading and not (place and title and _is_measured(x, title)):
            found += [index] * axes.is_an_axis(x, grid[:, free[place + 1 :]].T)
        elif guess and any(_repeats(grid, index, other, titles) for other in found):
            found.append(index)
    return found if len(found) < len(free) else found[:1]


def _is_named(x: np.ndarray, title: str, first: bool) -> bool:
    if axes.is_spectral(title):
        return True
    steps = np.diff(x[np.isfinite(x)])
    if axes.COUNTER.fullmatch(title):
        return bool((abs(steps) == 1).all())
    strictly = (steps > 0).all() or (axes.could_be_an_axis(x) and title != "")
    return bool(strictly and (axes.INDEX if first else axes.TIME).fullmatch(title))


def _is_measured(x: np.ndarray, title: str) -> bool:
    return not (axes.is_a_ramp(x) or axes.ABSCISSA.fullmatch(title))


def _repeats(grid: np.ndarray, index: int, axis: int, titles: list[str] | None) -> bool:
    same_title = bool(titles and titles[index] and titles[index] == titles[axis])
    return index < grid.shape[1] - 1 and (same_title or _agree(grid[:, index], grid[:, axis]))


def _agree(x: np.ndarray, axis: np.ndarray) -> bool:
    """To within half a step, wherever both are given."""
    apart = abs(x - axis)[np.isfinite(x - axis)]
    return len(apart) > 1 and bool(apart.max() <= abs(np.diff(axis[np.isfinite(axis)])).mean() / 2)


def _may_be_bands(x: np.ndarray, title: str) -> bool:
    if axes.COUNTER.fullmatch(title):
        return True
    return not axes.counts(x) and not (title and axes.INDEX.fullmatch(title))


def _axes_beside(grid: np.ndarray, data: list[int], found: list[int], free: list[int]) -> list[int]:
    """For columns that the user picked: the axes, but of a repeated one only their own."""
    before = [i for i in free if i < min(data) and axes.could_be_an_axis(grid[:, i])]
    found = [i for i in found or before[:1] if i not in data]
    own = [i for i in found if i + 1 in data]
    return own if len([i for i in found if i - 1 not in found]) > 1 and own else found


def _name(index: int, titles: list[str] | None) -> str:
    return f"column {titles[index]!r}" if titles and titles[index] else f"column {index + 1}"


def _listed(columns: list[int], titles: list[str] | None) -> str:
    names = list(dict.fromkeys(_name(index, titles) for index in columns))
    return ", ".join(names[:4]) + f" and {len(names) - 4} more" * (len(names) > 4)


def _choices(layout: Layout, grid: np.ndarray, titles: list[str] | None) -> list[str]:
    """What was decided for the user, and what is still in doubt."""
    notes, labels = [], [i for i in layout.aside if i not in layout.axes]
    if layout.period < len(grid):
        count = len(grid) // layout.period
        notes.append(
            f"its axis starts again every {layout.period} rows, so it holds {count} spectra"
        )
    taken = [f"{_listed(labels, titles)} for labels"] * bool(labels)
    taken += [f"{_listed(layout.axes, titles)} for an axis or index"] * bool(layout.axes)
    if taken:
        notes.append(f"took {' and '.join(taken)}, not for data; --key picks the columns")
    first, *others = layout.data or [0]
    settled = layout.wavelengths is not None or not others
    if not settled and axes.could_be_an_axis(grid[:, first]):
        notes.append(
            f"{_name(first, titles)} could be an axis, but was taken for data; "
            f"--key {'-'.join(str(i + 1) for i in sorted({others[0], others[-1]}))} leaves it out"
        )
    elif not settled and not titles and len(grid) > 1 and axes.could_be_an_axis(grid[0]):
        notes.append(
            "the first row could be an axis, but was taken for data; to leave it out, begin it "
            "with the word wavelength and each other row with a name"
        )
    elif layout.axes and (ramps := [i for i in layout.data if axes.is_a_ramp(grid[:, i])]):
        notes.append(f"took {_listed(ramps, titles)} for data, though even steps suggest an axis")
    return notes


def _pick(path: Path, key: str, titles: list[str] | None, width: int) -> list[int]:
    """Columns by name, or by number from 1, as in `a,b` or `2-5`."""
    chosen: list[int] = []
    for item in [key] if key in (titles or ()) else map(str.strip, key.split(",")):
        span = re.fullmatch(r"(\d+)(?:-(\d+))?", item)
        if titles and item in titles:
            chosen += [index for index, title in enumerate(titles) if title == item]
        elif span and 1 <= int(span[1]) <= int(span[2] or span[1]) <= width:
            chosen += range(int(span[1]) - 1, int(span[2] or span[1]))
        else:
            known = f"{', '.join(titles):.200}, or " if titles else ""
            raise ValueError(f"{path} has no column {item!r}; its columns are {known}1 to {width}")
    return chosen
