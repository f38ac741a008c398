"""Fast transforms of the rows of a matrix, as small matrix products."""

import torch
from torch import Tensor

from torchdemix._core.precision import unrounded
from torchdemix._core.tensors import cast

LONG = 2**14  # a longer signal is split at its first digit, so that threads can share the parts


def walsh(x: Tensor, block: Tensor, flips: Tensor | None) -> Tensor:
    """The orthonormal Walsh-Hadamard transform in Sylvester's order, between two multiplications by
    `flips`. `block` is a small Hadamard matrix.

    It is a Kronecker power, so each product transforms the last digit of the index and moves it to
    the front. The batch keeps an axis of its own: merging it with another makes Inductor copy.
    """
    work, remaining, radix = unrounded(x if flips is None else x * flips), x.shape[1], len(block)
    block = cast(block, work)
    if remaining > LONG:
        remaining //= radix
        parts = work.reshape(x.shape[0], radix, remaining)
        work = torch.bmm(block.expand(x.shape[0], -1, -1), parts).flatten(0, 1)
    count, blocks = work.shape[0], block.expand(work.shape[0], -1, -1)
    while remaining > 1:
        digit = min(remaining, radix)
        if digit < radix:
            blocks = smaller(block, digit).expand(count, -1, -1)
        digits = work.reshape(count, work.shape[1:].numel() // digit, digit)
        work, remaining = torch.bmm(blocks, digits.mT), remaining // digit
    work = work.reshape(x.shape).to(x.dtype)
    return work if flips is None else work.mul_(flips)


def smaller(block: Tensor, size: int) -> Tensor:
    """The orthonormal Hadamard matrix of this size, from a larger one."""
    return block[:size, :size] * (len(block) / size) ** 0.5


def haar(x: Tensor, block: Tensor, top: Tensor, synthesis: bool) -> Tensor:
    """Haar's transform in the in-place order. The matrix `block` does a few levels at a time, and
    `top` the last ones.
    """
    work = unrounded(x)
    transform = _synthesise if synthesis else _analyse
    return transform(work, cast(block, work), cast(top, work)).to(x.dtype)


def _analyse(x: Tensor, block: Tensor, top: Tensor) -> Tensor:
    if x.shape[1] == len(top):
        return torch.mm(x, top.T)
    c = _each_block(x.unflatten(1, (-1, len(block))), block.T)
    coarse = _analyse(c.flatten(1)[:, :: len(block)].contiguous(), block, top)[..., None]
    # Not by slicing, for which Inductor compiles a batch of one apart.
    return c.scatter_(2, c.new_zeros((), dtype=torch.long).expand_as(coarse), coarse).flatten(1)


def _synthesise(c: Tensor, block: Tensor, top: Tensor) -> Tensor:
    if c.shape[1] == len(top):
        return torch.mm(c, top)
    averages = _synthesise(c[:, :: len(block)].contiguous(), block, top)
    details = _each_block(c.unflatten(1, (-1, len(block)))[..., 1:], block[1:])
    # Not by `alpha`, which Inductor loses when it joins a sum to a product.
    return details.add_(averages[..., None] * len(block) ** -0.5).flatten(1)


def _each_block(blocks: Tensor, matrix: Tensor) -> Tensor:
    """`blocks @ matrix`, which would merge the batch with another axis and make Inductor copy."""
    return torch.bmm(blocks, matrix.expand(blocks.shape[0], -1, -1))


def read_bins(spectra: Tensor, bins: Tensor, weights: Tensor) -> Tensor:
    """Each of m outputs is a weighted sum of a few bins. `weights` is `(taps, m)`, and `bins` holds
    as many places, as floats.
    """
    read = spectra.gather(1, bins.long().expand(spectra.shape[0], -1))
    return (read.unflatten(1, weights.shape) * weights).sum(1)


def write_bins(y: Tensor, bins: Tensor, weights: Tensor, length: int) -> Tensor:
    """The transpose of `read_bins`, to spectra of this length."""
    written = (y[:, None] * weights).flatten(1)
    return y.new_zeros(y.shape[0], length).scatter_add_(1, bins.long().expand_as(written), written)
