"""Arrange a file's axes as a preset takes them, and back."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

from torchdemix.files import Media

STEADIER = 2.0  # how much less a last axis must change than the first, to be taken for time


def arranged(
    path: Path, media: Media, kind: str, time_axis: int | None
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """A stack of independent items, and the way from such a stack back to the file's layout."""
    values, axes = media.values, media.axes or ""
    every = list(range(values.ndim))
    if kind == "sound" or (not axes and kind == "picture"):
        own = every
    elif kind == "picture":
        own = [axes.index(axis) for axis in "YXS" if axis in axes]
    elif not axes:
        time = _time_axis(path, values, time_axis)
        own = [time, *(axis for axis in every if axis != time)]
    else:
        own = [_named_time_axis(path, values, axes, time_axis)]
        own += [axes.index(axis) for axis in "YXS" if axis in axes and axes.index(axis) != own[0]]
    order = [axis for axis in every if axis not in own] + own
    moved = values.transpose(order)
    count = math.prod(moved.shape[: values.ndim - len(own)])
    stack = moved.reshape(count, *moved.shape[values.ndim - len(own) :])
    return stack, lambda result: result.reshape(moved.shape).transpose(np.argsort(order))


def _checked(path: Path, values: np.ndarray, axis: int) -> int:
    if not -values.ndim <= axis < values.ndim:
        raise ValueError(f"--time-axis {axis}: {path} has shape {values.shape}")
    return axis % values.ndim


def _named_time_axis(path: Path, values: np.ndarray, axes: str, given: int | None) -> int:
    if given is not None:
        return _checked(path, values, given)
    others = [index for index, axis in enumerate(axes) if axis not in "YXS"]
    if not others:
        raise ValueError(f"{path} holds one picture, and a background needs several frames")
    return axes.index("T") if "T" in axes else max(others, key=lambda index: values.shape[index])


def _time_axis(path: Path, values: np.ndarray, given: int | None) -> int:
    """The first, unless the values suggest that it is the last, as is usual in MATLAB."""
    if given is not None:
        return _checked(path, values, given)
    if values.ndim == 3 or (values.ndim == 4 and values.shape[-1] > 4):
        part = values[tuple(slice(128) for _ in values.shape)]
        # Far apart, frames of a still scene stay alike, while rows of a picture do not.
        first, last = (
            np.nanmean(abs(part - np.roll(part, part.shape[a] // 2, a))) for a in (0, -1)
        )
        if STEADIER * last < first:
            raise ValueError(
                f"{path} has shape {values.shape} and changes least along its last axis, so that "
                "may be time; pass --time-axis -1, or --time-axis 0 if the frames come first"
            )
    return 0
