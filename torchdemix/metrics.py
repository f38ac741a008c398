"""Measures of recovery, each as `metric(estimate, truth)`.

They reduce over the last `ndim` axes, so `ndim=1` gives one value per vector of a batch and
`ndim=2` one per picture. By default they reduce over everything.
"""

import torch
from torch import Tensor

from torchdemix._core.tensors import as_float, divide, energy

__all__ = ["cosine_similarity", "nmse", "phase_distance", "psnr", "support_recovery"]


def _rows(estimate: Tensor, truth: Tensor, ndim: int | None) -> tuple[Tensor, Tensor]:
    estimate = as_float(estimate)
    truth = as_float(truth, estimate.device)
    ndim = min(estimate.ndim, truth.ndim) if ndim is None else ndim
    if (
        not 0 < ndim <= min(estimate.ndim, truth.ndim)
        or estimate.shape[-ndim:] != truth.shape[-ndim:]
    ):
        raise ValueError(
            f"the estimate has shape {tuple(estimate.shape)} and the truth {tuple(truth.shape)}; "
            f"their last {ndim} axes must agree"
        )
    return estimate.flatten(-ndim), truth.flatten(-ndim)


def _length(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=-1)


def cosine_similarity(estimate: Tensor, truth: Tensor, ndim: int | None = None) -> Tensor:
    r"""The cosine $\mathrm{Re} \langle \hat{x}, x \rangle / (\|\hat{x}\| \|x\|)$.

    It is 0 if either is zero.
    """
    estimate, truth = _rows(estimate, truth, ndim)
    return divide((estimate * truth.conj()).real.sum(-1), _length(estimate) * _length(truth))


def nmse(estimate: Tensor, truth: Tensor, ndim: int | None = None, db: bool = False) -> Tensor:
    r"""The normalised squared error $\|\hat{x} - x\|^2 / \|x\|^2$, in decibels if `db`.

    Examples:
        >>> metrics.nmse(torch.tensor([1.1, 0.0]), torch.tensor([1.0, 0.0]), db=True)
        tensor(-20.0000)
    """
    estimate, truth = _rows(estimate, truth, ndim)
    error = energy(estimate - truth).sum(-1)
    ratio = divide(error, energy(truth).sum(-1), torch.where(error == 0, 0.0, torch.inf))
    return 10 * ratio.log10() if db else ratio


def psnr(estimate: Tensor, truth: Tensor, ndim: int | None = None, peak: float = 1.0) -> Tensor:
    """The peak signal-to-noise ratio in decibels, for values that span `peak`.

    Examples:
        >>> metrics.psnr(torch.full((8, 8), 0.1), torch.zeros(8, 8))
        tensor(20.)
    """
    estimate, truth = _rows(estimate, truth, ndim)
    return 10 * (peak**2 / energy(estimate - truth).mean(-1)).log10()


def support_recovery(estimate: Tensor, truth: Tensor, ndim: int | None = None) -> Tensor:
    """The fraction of the truth's k non-zeros that are among the estimate's k largest non-zeros."""
    estimate, truth = _rows(estimate, truth, ndim)
    k = (truth != 0).sum(-1, keepdim=True)
    ranks = estimate.abs().argsort(-1, descending=True).argsort(-1)
    found = ((ranks < k) & (estimate != 0) & (truth != 0)).sum(-1)
    return divide(found.float(), k[..., 0].float(), 1.0)


def phase_distance(estimate: Tensor, truth: Tensor, ndim: int | None = None) -> Tensor:
    r"""The relative error $\|c \hat{x} - x\| / \|x\|$ for the best sign or phase $c$."""
    estimate, truth = _rows(estimate, truth, ndim)
    overlap = (estimate.conj() * truth).sum(-1, keepdim=True)
    return nmse(estimate * (overlap.sgn() + (overlap == 0)), truth, 1).sqrt()
