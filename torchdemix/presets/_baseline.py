"""Peaks off a baseline, in spectra and chromatograms."""

from typing import Any

import torch
from torch import Tensor

from torchdemix import Problem, bases, demix, priors
from torchdemix._core.tensors import as_float, or_one
from torchdemix.presets._common import Device
from torchdemix.solvers._engine.reporting import counting_failures

SHORTEST = 8  # samples


def baseline(
    y: Any, width: float | None = None, *, device: Device = None, progress: bool = False
) -> dict[str, Tensor]:
    """Baseline correction: split traces into positive `peaks` and a smooth `baseline`.

    What the two leave of y is noise. For dips, as in transmittance, pass `-y`.

    Args:
        y: One spectrum or chromatogram, or any number, along the last axis. NaN counts as missing;
            the baseline runs on through it.
        width: The baseline's narrowest feature, in samples. By default it is estimated for each
            trace, from the width of its peaks.
        device: Where to solve; by default where y is.
        progress: Show a progress bar.

    Examples:
        >>> t = torch.arange(1000.0)
        >>> peak = 10 * (-(((t - 400) / 12) ** 2)).exp()
        >>> found = presets.baseline(peak + 5 * (t / 300).sin() + 0.05 * torch.randn(1000))
        >>> print(f"{found['peaks'].sum() / peak.sum():.1f}")
        1.0
    """
    x = as_float(y).detach()
    if x.ndim == 0 or x.shape[-1] < SHORTEST or x.is_complex() or not x.numel():
        raise ValueError(
            f"expected real traces of at least {SHORTEST} samples along the last axis, got "
            f"{x.dtype} of shape {tuple(x.shape)}"
        )
    if not (seen := x.isfinite()).any():
        raise ValueError("every value is NaN or infinite")
    offset = x.masked_fill(~seen, torch.nan).nanmean(-1, keepdim=True)  # NaN for a blank trace
    centred = torch.where(seen, x - offset, 0)
    unit = or_one(centred.abs().amax(-1, keepdim=True))
    spikes = priors.Sparse(bases.Identity(x.shape[-1]), nonnegative=True)
    place = torch.linspace(-1, 1, x.shape[-1], dtype=x.dtype, device="cpu")
    ends = priors.Free(bases.Dictionary(torch.stack([place, place**2], 1)))  # cosines end level
    problem = Problem({"peaks": spikes, "drift": priors.Smooth(x.shape[-1], width), "ends": ends})
    device = device or x.device
    with torch.no_grad(), counting_failures():  # a trace without peaks is no failure
        mask = None if seen.all() else seen.to(device)
        result = demix(
            problem.to(device), (centred / unit).to(device), mask=mask, progress=progress
        )
    peaks, drift, slopes = (part.to(x.device) * unit for part in result.components.values())
    return {"peaks": peaks.masked_fill(~seen, torch.nan), "baseline": drift + slopes + offset}
