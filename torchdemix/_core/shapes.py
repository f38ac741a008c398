"""Checks on shapes and counts, with messages that say what was expected."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

Shape = tuple[int, ...]
ShapeLike = int | Sequence[int]


def as_count(name: str, value: int, low: int = 1, high: int | None = None) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {value!r}") from None
    if count < low or (high is not None and count > high):
        expected = f"at least {low}" if high is None else f"between {low} and {high}"
        raise ValueError(f"{name} must be {expected}, got {count}")
    return count


def as_shape(shape: ShapeLike) -> Shape:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    if not sizes:
        raise ValueError("a shape needs at least one dimension, got ()")
    return tuple(as_count("each size in a shape", size) for size in sizes)


def leading_shape(x: Tensor, shape: Shape, name: str) -> Shape:
    """The dimensions of `x` in front of `shape`, which it must end with."""
    if tuple(x.shape[-len(shape) :]) != shape:
        expected = ", ".join(map(str, shape))
        raise ValueError(f"{name} has shape {tuple(x.shape)}, expected (..., {expected})")
    return tuple(x.shape[: -len(shape)])


def known_below(count: int, limit: int) -> bool:
    """False in a traced graph, which the answer would tie to one size of batch."""
    return not torch.compiler.is_compiling() and isinstance(count, int) and count < limit


def is_power_of_two(size: int) -> bool:
    return not size & (size - 1)


def require_powers_of_two(shape: Shape, name: str) -> None:
    for size in shape:
        if not is_power_of_two(size):
            below = 1 << (size.bit_length() - 1)
            raise ValueError(
                f"{name} needs sizes that are powers of two, got {size}; "
                f"the nearest are {below} and {2 * below}"
            )
