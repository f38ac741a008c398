"""Moments of a truncated normal distribution."""

import math

import torch
from torch import Tensor
from torch.special import erfcx


def truncated(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Log mass, mean and variance of the standard normal between two bounds."""
    side = torch.where(low + high > 0, -1.0, 1.0)  # mirror into the left tail, where logs are exact
    far = torch.minimum(side * low, side * high).clamp(-2e3, 2e3)
    near = torch.maximum(side * low, side * high).clamp(-1e3, 1e3)
    log_near = _log_cdf(near)
    log_mass = log_near + torch.log(-torch.expm1((_log_cdf(far) - log_near).clamp(max=-1e-14)))
    at_far, at_near = ((-(x**2) / 2 - log_mass).exp() / math.sqrt(2 * math.pi) for x in (far, near))
    shift = at_far - at_near
    return log_mass, side * shift, (1 + far * at_far - near * at_near - shift**2).clamp(0, 1)


def _log_cdf(x: Tensor) -> Tensor:
    """`torch.special.log_ndtr`, which Apple's GPUs lack."""
    tail = (erfcx(torch.where(x < 0, -x, x) / math.sqrt(2)) / 2).log() - x * x / 2
    return torch.where(x < 0, tail, (-tail.exp()).log1p())
