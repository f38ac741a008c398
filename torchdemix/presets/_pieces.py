"""Solve something large in overlapping pieces, and blend them without seams."""

import itertools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Recipe = Callable[[Tensor], dict[str, Tensor]]


def in_pieces(
    recipe: Recipe,
    x: Tensor,
    sizes: Sequence[int],
    overlaps: Sequence[int],
    device: torch.device | str | None,
    progress: bool,
) -> dict[str, Tensor]:
    """Apply `recipe` on `device` to pieces of at most `sizes` along the last axes of `x`."""
    from tqdm.auto import tqdm

    axes = map(_spans, x.shape[-len(sizes) :], sizes, overlaps)
    pieces, wholes = list(itertools.product(*axes)), {}
    for piece in tqdm(pieces, "pieces", leave=False, disable=not progress or len(pieces) == 1):
        where: tuple = (..., *(span for span, _ in piece))
        weight = torch.ones(())
        for _, fade in piece:
            weight = weight[..., None] * fade
        for name, part in recipe(x[where].to(device or x.device)).items():
            if name not in wholes:
                wholes[name] = x.new_zeros(part.shape[: -len(sizes)] + x.shape[-len(sizes) :])
            wholes[name][where] += part.to(x.device) * weight.to(x.device)
    return wholes


def _spans(length: int, size: int, overlap: int) -> list[tuple[slice, Tensor]]:
    """Even pieces whose weights sum to one. The outer quarters of each overlap get no weight,
    as a piece is least reliable at its edge.
    """
    count = max(1, math.ceil((length - overlap) / (size - overlap)))
    starts = [(length - overlap) * index // count for index in range(count)]
    stops = [start + overlap for start in starts[1:]] + [length]
    rise = (
        torch.sin(torch.pi / 2 * (2 * (torch.arange(overlap) + 0.5) / overlap - 0.5).clamp(0, 1))
        ** 2
    )
    spans = []
    for start, stop in zip(starts, stops, strict=True):
        fade = torch.ones(stop - start)
        if start > 0:
            fade[:overlap] *= rise
        if stop < length:
            fade[-overlap:] *= 1 - rise
        spans.append((slice(start, stop), fade))
    return spans
