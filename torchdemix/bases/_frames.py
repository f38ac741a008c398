"""Overlapping windows along the last axis, shared by the lapped bases."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.shapes import as_count


def require_real(signal: Tensor, name: str) -> None:
    if signal.is_complex():
        raise ValueError(f"{name} takes real signals, got {signal.dtype}")


def tight_window(length: int, overlap: int) -> Tensor:
    """A window whose squares sum to one when `overlap` copies cover each sample."""
    if as_count("window", length) % as_count("overlap", overlap, low=2):
        raise ValueError(f"window must be a multiple of overlap={overlap}, got {length}")
    sine = torch.sin(math.pi * (torch.arange(length, dtype=torch.float64) + 0.5) / length)
    window = sine if overlap == 2 else sine**2
    return window / (window.square().mean() * overlap).sqrt()


def frame_count(size: int, length: int, overlap: int) -> int:
    return math.ceil(size / (length // overlap)) + overlap - 1


def cut(x: Tensor, length: int, overlap: int) -> Tensor:
    """`(..., size)` to `(..., frames, length)`, with zeros beyond both ends."""
    hop = length // overlap
    return pad(x, (length - hop, length - hop + -x.shape[-1] % hop)).unfold(-1, length, hop)


def overlap_add(frames: Tensor, size: int, overlap: int) -> Tensor:
    """The transpose of `cut`."""
    parts, count = frames.chunk(overlap, -1), frames.shape[-2] - overlap + 1
    shifted = [part.narrow(-2, overlap - 1 - index, count) for index, part in enumerate(parts)]
    return sum(shifted[1:], shifted[0]).flatten(-2)[..., :size]
