"""Randomness that leaves torch's global generator alone."""

import math
import zlib
from collections.abc import Sequence

import torch
from torch import Tensor

MOST_COUNTS = 2**30


def generator(seed: int, purpose: str, device: torch.device | str = "cpu") -> torch.Generator:
    """The purpose keeps an operator and a signal of one seed independent."""
    return torch.Generator(device).manual_seed(zlib.crc32(f"{purpose} {seed}".encode()))


def generator_for(x: Tensor, seed: int | None, purpose: str) -> torch.Generator | None:
    """A generator on the device of `x`; None, for torch's global one, without a seed or data."""
    return None if seed is None or x.is_meta else generator(seed, purpose, x.device)


def uniform(shape: Sequence[int], source: torch.Generator | None) -> Tensor:
    """On the CPU and in float32, so that a seed gives the same values whatever the defaults."""
    return _blank(shape).uniform_(generator=source)


def normal(shape: Sequence[int], source: torch.Generator | None, std: float = 1.0) -> Tensor:
    """As `uniform`."""
    return _blank(shape).normal_(std=std, generator=source)


def _blank(shape: Sequence[int]) -> Tensor:
    return torch.empty(tuple(shape), dtype=torch.float32, device="cpu")


def random_signs(shape: Sequence[int], source: torch.Generator | None) -> Tensor:
    return _blank(shape).bernoulli_(generator=source) * 2 - 1


def poisson(mean: Tensor, source: torch.Generator | None) -> Tensor:
    """CUDA's own draws stop at 2^32. Well before that, they are normal to within rounding."""
    counts, large = torch.poisson(mean.clamp(max=MOST_COUNTS), source), mean > MOST_COUNTS
    noise = torch.randn(mean.shape, dtype=mean.dtype, device=mean.device, generator=source)
    return torch.where(large, mean.addcmul(mean.sqrt(), noise).round(), counts)


def hashed_uniform(shape: Sequence[int], like: Tensor, salt: int = 0) -> Tensor:
    """Fixed noise in (-1, 1) on the device of `like`. Unlike a generator, it compiles."""
    bits = torch.arange(math.prod(shape), device=like.device).add_((salt + 1) * 7919)
    for _ in range(3):  # in place: fresh memory costs more than the arithmetic
        bits.bitwise_xor_(bits >> 16).mul_(0x45D9F3B).bitwise_and_(0xFFFFFFFF)
    return (bits >> 9).to(like.real.dtype).add_(0.5).div_(2**22).sub_(1).reshape(tuple(shape))


def hashed_signs(like: Tensor, salt: int = 0) -> Tensor:
    """One sample of fixed signs, shaped like a sample of `like`, in each real dimension."""
    if like.is_complex():
        return torch.view_as_complex(hashed_uniform((1, *like.shape[1:], 2), like, salt).sign())
    return hashed_uniform((1, *like.shape[1:]), like, salt).sign()
