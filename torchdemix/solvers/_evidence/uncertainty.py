"""Errors from the joint posterior, which sees what one component might take from another."""

import torch
from torch import Tensor

from torchdemix._core.tensors import cast, energy
from torchdemix.solvers._engine import Model
from torchdemix.solvers._evidence.dictionary import Dictionary
from torchdemix.solvers._evidence.moves import Rivals
from torchdemix.solvers._evidence.posterior import Posterior


def deviations(
    dictionary: Dictionary, found: Posterior, rivals: Rivals, noise: Tensor
) -> list[Tensor]:
    """For each component, `(batch, any, coefficients)`: independent ways in which it may be off,
    each by one standard deviation. Any atom may be its rival, as far as the odds allow.
    """
    normal = found.everywhere(found.root * noise.sqrt()[..., None], dictionary)
    swaps = found.everywhere(-found.mean.diag_embed(), dictionary)
    swaps = swaps.scatter_add(2, rivals.places[..., None], rivals.weights[..., None])
    swaps = swaps * (rivals.advantage / 2).sigmoid().sqrt()[..., None]
    return dictionary.coefficients(torch.cat([normal, swaps], 1))


def squared_errors(model: Model, ways: list[Tensor], like: Tensor) -> list[Tensor]:
    """Of the sum, and then of each component."""
    pairs = zip(model.parts, ways, strict=True)
    signals = [p.basis(cast(x, like).unflatten(2, p.basis.in_shape)).flatten(1) for p, x in pairs]
    return [energy(x).sum(1) for x in (sum(signals[1:], signals[0]), *signals)]
