"""Spectral unmixing into endmembers and abundances."""

import math
import operator
from typing import Any

import torch
from torch import Tensor

from torchdemix import Problem, bases, learn, priors
from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import extreme_unit
from torchdemix._core.random import generator
from torchdemix._core.tensors import as_float, as_tensor
from torchdemix._learning.vertices import Subspace, purest
from torchdemix.presets import _library
from torchdemix.presets._common import Device
from torchdemix.presets._mixing_laws import LAWS, Concentrations, Linear
from torchdemix.presets._nonnegative import enforce_nonnegative
from torchdemix.presets._screening import survey, without_spikes
from torchdemix.solvers._engine.reporting import counting_failures, progress_bar, warn

EXAMPLES = 10_000  # spectra from which the materials are learnt
LAW_EXAMPLES = 600
MARGIN = 0.01  # of the misfit
POOR = 0.35  # of the spectra: a residual that no use can bear
UNEXPLAINED = 2.0  # times the noise: a residual that tells of a wrong model
NEGLIGIBLE = 1e-3  # of the spectra: a residual that tells of nothing


def unmix(
    spectra: Any,
    materials: Any,
    nonlinear: bool = False,
    *,
    sum_to_one: bool = True,
    std: bool = False,
    seed: int = 0,
    device: Device = None,
    progress: bool = False,
) -> dict[str, Tensor]:
    """Spectral unmixing: split spectra into `endmembers`, in rows, and `abundances`, last.

    The `residual` is what their mixture leaves of the spectra.

    Args:
        spectra: A cube, a table or one spectrum, with the bands last. NaN counts as missing, as
            does a band that is zero in a whole scene. A blank spectrum gets NaN.
        materials: How many there are. Or their spectra in rows: the known ones, or a library, of
            which a scene is taken to hold few. Those beyond what the spectra show are left NaN.
        nonlinear: Learn the mixing law too, as of mineral powders. It needs their spectra.
        sum_to_one: False gives any non-negative concentrations instead.
        std: Also return `std`, the standard deviation of each abundance, given the endmembers.
        seed: Of the starts, and of the spectra that are learnt from.
        device: Where to solve; by default where the spectra are.
        progress: Show a progress bar.

    Examples:
        >>> materials = torch.rand(3, 50)
        >>> spectrum = torch.tensor([0.2, 0.5, 0.3]) @ materials
        >>> presets.unmix(spectrum, materials)["abundances"]
        tensor([0.2000, 0.5000, 0.3000])
    """
    x = as_float(as_tensor(spectra, copy=False)).detach()  # a cube may be too large to copy
    if x.ndim == 0 or x.shape[-1] < 2 or x.is_complex() or not x.numel():
        raise ValueError(
            f"expected real spectra with their bands last, got {x.dtype} {tuple(x.shape)}"
        )
    if nonlinear and (std or not sum_to_one):
        raise ValueError("a nonlinear law mixes abundances that sum to one, and gives no std")
    rows, given = x.reshape(-1, x.shape[-1]), _checked(materials, x, nonlinear)
    if (unit := extreme_unit(rows)) != 1:
        rows, given = rows / unit, given if isinstance(given, int) else given / unit
    live, filled = survey(rows, given)
    chosen = filled.nonzero()[:, 0]
    order = torch.randperm(len(chosen), generator=generator(seed, "spectra"), device="cpu")
    chosen = chosen[order[:EXAMPLES].sort().values.to(x.device)]
    count, device = given if isinstance(given, int) else len(given), device or x.device
    rows = without_spikes(rows, rows[chosen][:, live].to(device), live, given)
    some, x = rows[chosen][:, live].to(device), rows.view(x.shape)

    kept, cleaner = torch.arange(count, device=x.device), None
    with torch.no_grad(), counting_failures():
        if isinstance(given, int):
            law = _found(some, given, sum_to_one, seed)
            endmembers, kept = (
                rows.new_full((given, len(live)), torch.nan),
                kept[: len(law.spectra)],
            )
            endmembers[: len(kept), live] = law.spectra.to(rows)
        else:
            endmembers, atoms = given, given[:, live].to(device)
            if _library.is_library(atoms, some):
                kept = _library.relevant(x, live, atoms, some)
                atoms = atoms[kept := _library.add_rare_materials(rows, live, atoms, kept, some)]
                cleaner = None if nonlinear else _library.denoised(x, live, atoms)
            linear = Linear if sum_to_one else Concentrations
            law = _best_law(some, atoms, seed) if nonlinear else linear(atoms)
        found = _solved(law, rows, live, cleaner, std, progress)
    for name in found.keys() - {"residual"} if len(kept) < count else ():
        found[name] = rows.new_zeros(len(rows), count).index_copy_(
            1, kept.to(x.device), found[name]
        )
    for part in () if filled.all() else found.values():
        part[~filled] = torch.nan
    if isinstance(given, int) and len(kept) < count:
        warn(
            f"unmix: {len(kept)} materials explain the spectra down to the noise, so the other "
            f"{count - len(kept)} are left blank",
            stacklevel=2,
        )
    exact = not (nonlinear or isinstance(given, int))
    _check_residual(some, found["residual"][chosen][:, live].to(device), exact, sum_to_one)
    found["residual"] *= unit
    return {"endmembers": endmembers * unit} | {
        n: v.view(*x.shape[:-1], -1) for n, v in found.items()
    }


def _checked(materials: Any, x: Tensor, nonlinear: bool) -> int | Tensor:
    bands = x.shape[-1]
    if getattr(materials, "ndim", 0) or isinstance(materials, list | tuple):
        known = as_float(materials).detach().to(x.device)
        if known.ndim != 2 or known.shape[1] != bands or known.is_complex() or not len(known):
            raise ValueError(
                f"materials must be real, and of shape (count, {bands}); got {tuple(known.shape)}"
            )
        return known.to(x.dtype)
    if isinstance(materials, bool) or not hasattr(materials, "__index__"):
        raise TypeError(f"materials must be a whole number, or spectra in rows; got {materials!r}")
    count, most = operator.index(materials), min(bands - 1, x.numel() // bands)
    if not 1 <= count <= most:
        raise ValueError(
            f"materials must be from 1 to {most} for spectra of shape {tuple(x.shape)}, got {count}"
        )
    if nonlinear:
        raise ValueError(
            "nonlinear needs the materials' spectra, as unknown ones would absorb the law"
        )
    return count


def _found(some: Tensor, count: int, sum_to_one: bool, seed: int) -> Linear:
    """Shares fix a spectrum's size too, unless the light varies, as it does in real scenes."""
    seen, y = some.isfinite(), some.nan_to_num(0, 0, 0)
    whole = y[seen.all(1)].cpu().double()

    def spans(count: int, cone: bool) -> bool:
        return len(whole) > 5 * count and Subspace.of(whole, count, cone).white

    even = sum_to_one and spans(count, cone=False)
    while count > 1 and spans(count - 1, cone=not even):  # a further corner would lie in the noise
        count -= 1
    if len(whole) > 5 * count and not even:  # a blank would pass for a pure material
        frame = Subspace.of(whole, count, cone=True).frame.to(y)
        held = ~seen.all(1) | (2 * (y @ frame).square().sum(1) > y.square().sum(1))
        y, seen = (y[held], seen[held]) if held.sum() > count else (y, seen)
    atoms = bases.Dictionary(y[torch.linspace(0, len(y) - 1, count).long()].T, learnable=True)
    prior = priors.Simplex(atoms) if even else priors.NonNegative(atoms)
    sizes = learn(Problem({"x": prior}), y, None if seen.all() else seen, seed).coefficients["x"]
    spectra = (atoms.atoms if even else atoms.atoms * (purest(sizes) * sizes.T).sum(1)).T.detach()
    spectra = enforce_nonnegative(
        spectra, y[seen.all(1)], priors.Simplex if even else priors.NonNegative
    )
    spectra = spectra[spectra.sum(1).argsort(descending=True)]  # or rounding would decide the order
    if even:
        return Linear(spectra)
    return Linear(spectra, priors.NonNegative) if sum_to_one else Concentrations(spectra)


def _best_law(some: Tensor, atoms: Tensor, seed: int) -> Linear:
    """By the Bayesian information criterion and a margin, so that a linear mixture stays one."""
    some = some[:: 1 + len(some) // LAW_EXAMPLES]
    count, floor = int(some.isfinite().sum()), 1e-10 * float(atoms.square().mean())

    def criterion(law: Linear) -> float:
        law.fit(some, seed)
        penalty = law.numbers * math.log(count) / count + MARGIN * (law.numbers > 0)
        return math.log(law.misfit(some) + floor) + penalty

    return min((make(atoms) for make in LAWS), key=criterion)


def _solved(
    law: Linear, rows: Tensor, live: Tensor, cleaner: Tensor | None, std: bool, progress: bool
) -> dict[str, Tensor]:
    """The abundances come from `cleaner` coordinates of the spectra, if those are given."""
    shares = rows.new_empty(len(rows), len(law.spectra))
    deviations, residual = torch.empty_like(shares), rows.new_full(rows.shape, torch.nan)
    bands, size = (
        slice(None) if live.all() else live,
        chunk_size(_library.BLOCK, rows.shape[1], law.spectra),
    )
    frame = _library.frame_of(law.spectra)
    with progress_bar("unmix" if progress else None, len(rows)) as advance:
        for span in (slice(first, first + size) for first in range(0, len(rows), size)):
            given = y = rows[span, bands].to(frame.device)
            blank = ~y.isfinite().any(1, keepdim=True)
            y = y.masked_fill(blank, 0) if blank.any() else y
            if std:
                deviations[span] = law.deviations(y)
            if cleaner is not None:
                y = torch.where(y.isfinite().all(1, keepdim=True), cleaner[span] @ frame.T, y)
            shares[span] = found = law.shares(y)
            residual[span, bands] = (given - law.mixed(found)).to(rows.device)
            advance(len(y))
    return {"abundances": shares, "residual": residual} | ({"std": deviations} if std else {})


def _check_residual(some: Tensor, residual: Tensor, exact: bool, sum_to_one: bool) -> None:
    """Noise differs from band to band, and what a wrong model leaves does not. Known materials
    should fit `exact`ly, while those that are found vary from pixel to pixel.
    """
    left, noise, size = (
        x.square().nanmean().sqrt() for x in (residual, residual.diff(2) / 6**0.5, some)
    )
    if left > POOR * size and (left > UNEXPLAINED * noise or left > size):
        amounts = "the amounts may not sum to one: try sum_to_one=False (--no-sum-to-one). Or "
        warn(
            f"unmix: the fit leaves {left / size:.0%} of the spectra; {amounts * sum_to_one}"
            + "the materials are in other units than the spectra, such as percent, or " * exact
            + "a material is missing",
            stacklevel=3,
        )
    elif exact and left > UNEXPLAINED * noise and left > NEGLIGIBLE * size:
        warn(
            f"unmix: the linear model leaves {left / noise:.0f} times the noise, so the "
            "abundances may be far off. Try nonlinear=True (--nonlinear); or a material is "
            "missing, or the light varies",
            stacklevel=3,
        )
