"""The projections P of the hard-thresholding solvers."""

import math

import torch
from torch import Tensor

from torchdemix._kernels.ops import keep_largest
from torchdemix.solvers._engine import Part, State

# Weak entries of the first back-projections are mostly noise, and hard to evict later.
WARM_UP = 7  # iterations over which the support grows to its full size
GROWTH = 1.4  # of the support in each of them


def each(parts: list[Part], values: list[Tensor], state: State, layer: int) -> list[Tensor]:
    """Each component onto its own prior."""
    return [jointly([p], [x], state, layer)[0] for p, x in zip(parts, values, strict=True)]


def jointly(parts: list[Part], values: list[Tensor], state: State, layer: int) -> list[Tensor]:
    """The sparse components share the sum of their k."""
    return keep_share(parts, values, get_support_fraction(state, layer))


def get_support_fraction(state: State, layer: int) -> float:
    """Return the fraction of `k` that this layer keeps."""
    warm_up = state.memory.warm_up
    return GROWTH ** (layer - warm_up) if layer < warm_up else 1.0


def keep_share(parts: list[Part], values: list[Tensor], share: float) -> list[Tensor]:
    """Pool the sparse components and keep `share` of the sum of their k; project the others."""
    pool = {q: part for q, part in enumerate(parts) if part.top_k}
    result = [x if q in pool else parts[q].prior.project(x) for q, x in enumerate(values)]
    if pool:
        signed = [part.signed(values[q]).flatten(1) for q, part in pool.items()]
        rows = torch.cat(signed, 1) if len(signed) > 1 else signed[0]
        kept = keep_largest(rows, math.ceil(share * sum(part.k or 0 for part in pool.values())))
        for q, x in zip(pool, kept.split([part.size for part in pool.values()], 1), strict=True):
            x = x if values[q].is_complex() else x.real
            if torch.compiler.is_compiling():  # a slice's layout would depend on the batch's size
                x = x.clone(memory_format=torch.contiguous_format)
            result[q] = x.unflatten(1, values[q].shape[1:])
    return result
