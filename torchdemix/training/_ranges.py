"""Settings that are drawn afresh for each batch."""

import math

import torch

from torchdemix._core.random import uniform

Range = float | tuple[float, float] | list[float] | None
Snr = float | list[float | list[float] | tuple[float, float] | None] | tuple[float, float] | None


def checked(name: str, value: Range, low: float = 0.0, high: float = math.inf) -> Range:
    """A number, None, or a rising pair within the open interval from `low` to `high`."""
    if not isinstance(value, tuple | list):
        return value
    numbers = all(isinstance(end, int | float) for end in value)
    if len(value) != 2 or not numbers or not low < value[0] <= value[1] < high:
        raise ValueError(
            f"a range of {name} must be two rising numbers between {low} and {high}, got {value}"
        )
    return value[0], value[1]


def drawn(value: Range, source: torch.Generator, geometric: bool = False) -> float | None:
    return between(value, float(uniform((), source)), geometric)


def between(value: Range, share: float, geometric: bool = False) -> float | None:
    """This share of the way through a range. A single value is itself."""
    if not isinstance(value, tuple | list):
        return value
    low, high = value
    return low * (high / low) ** share if geometric else low + share * (high - low)
