"""Find where a recording was clipped."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchdemix.presets import _common as common

STRAYS = 0.05  # share of the clipped samples that may lie beyond the level, as clicks and edits do
CROWDING = 4  # times as many samples on the level as just below it
DITHER = 2e-4, 1e-3, 5e-3  # the widths tried for a level that noise has blurred, relative to it
LEAST_BLURRED = 30  # samples on such a level


def clipping_levels(sound: Any) -> list[tuple[float, float]]:
    """`(low, high)` for each channel, infinite on a side that is not clipped.

    A level counts when samples pile up on it: several in a row, and far more than just below it.
    A few samples may lie beyond it, and dither may have blurred it; then its inner edge is given.
    """
    x, _ = common.channels_first(sound, 1, "a recording")
    channels = [channel[channel.isfinite()] for channel in x]
    return [(-_ceiling(-channel), _ceiling(channel)) for channel in channels]


def levels_of(sound: Any, level: float | Sequence[float] | None) -> list[tuple[float, float]]:
    """For each channel, the user's `level`, or else those found."""
    if level is None:
        return clipping_levels(sound)
    pair = tuple(level) if isinstance(level, Sequence) else (-level, level)
    if len(pair) != 2 or not pair[0] < pair[1]:
        raise ValueError(f"the level must be positive, or a low and a high one; got {level}")
    return [(pair[0], pair[1])] * len(common.channels_first(sound, 1, "a recording")[0])


def _ceiling(x: Tensor) -> float:
    if len(x) < 3:
        return math.inf
    ordered = x.sort().values
    middle = float(ordered[len(x) // 2].clamp(max=x.mean()))  # not zero, as there may be an offset
    sharp = _sharp_level(x, ordered, middle)
    return sharp if sharp < math.inf else _blurred_level(x, ordered, middle)


def _sharp_level(x: Tensor, ordered: Tensor, middle: float) -> float:
    values, counts = ordered.unique_consecutive(return_counts=True)
    beyond = len(x) - counts.cumsum(0)
    candidates = (beyond <= STRAYS * counts + 2 * (counts > 10)) & (values > middle)
    if not candidates.any():
        return math.inf
    index = int((counts * candidates).argmax())
    top, flat = float(values[index]), x == values[index]
    # A smooth peak in few bits also repeats its top value, but then the next ones as often.
    below = counts[:index][values[:index] > top - (top - middle) / 10][-3:]
    crowd = int(below.max()) if len(below) else 0
    piles_up = counts[index] > max(2, CROWDING * crowd) and (flat[1:] & flat[:-1]).any()
    return top if piles_up else math.inf


def _blurred_level(x: Tensor, ordered: Tensor, middle: float) -> float:
    """A sine's crests crowd its top too, but only 2.4 times as much as the band below."""
    steps = ordered[len(x) // 2 :].diff()
    quantum = float(steps[steps > 0].min()) if (steps > 0).any() else 0.0
    for strays in (0, 3, len(x) // 2000):
        top = float(ordered[-1 - min(strays, len(x) - 1)])
        for width in (max(share * (top - middle), 2.5 * quantum) for share in DITHER):
            edges = ordered.new_tensor([top - 4 * width, top - width, top + width])
            lower, edge, upper = torch.searchsorted(ordered, edges).tolist()
            count, on = upper - edge, (x >= top - width) & (x < top + width)
            crowded = count > max(
                LEAST_BLURRED, CROWDING * (edge - lower), (len(x) - upper) / STRAYS
            )
            if crowded and top - 4 * width > middle and (on[1:] & on[:-1]).sum() > count / 3:
                return top - width
    return math.inf
