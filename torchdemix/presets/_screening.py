"""What in a scene is no spectrum: dead bands, blank pixels and spikes."""

import torch
from torch import Tensor

from torchdemix._core.devices import chunk_size
from torchdemix._core.linalg import compute_principal_axes
from torchdemix.presets._library import BLOCK, FEW
from torchdemix.presets._mixing_laws import Concentrations
from torchdemix.solvers._engine.reporting import counting_failures, warn

MANY = 100  # spectra, among which a band of zeros must be dead, and a spike stands out
EXAMPLES = 2000  # spectra that span the others
SPARE = 3  # directions beyond the materials, which spikes among those examples may take
RARE, TALL = 0.95, 5.0  # a quantile of the spectra's largest residuals, and a spike's factor on it
NARROW = 0.3  # of a residual's energy, that a spike holds in one band


def survey(rows: Tensor, given: int | Tensor) -> tuple[Tensor, Tensor]:
    """The bands that can be used, and the spectra that hold anything in them."""
    known = (
        rows.new_ones(rows.shape[1]).bool() if isinstance(given, int) else given.isfinite().all(0)
    )
    live, filled, fills = torch.zeros_like(known), [], []
    for block in rows.split(chunk_size(BLOCK, rows.shape[1], rows)):
        values = block.nan_to_num(0, 0, 0)
        low, high = values.aminmax(dim=1)
        held = (values != 0) & known
        live |= held.any(0) if len(rows) >= MANY else (block.isfinite() & known).any(0)
        fill = (low == high) & (high < 0)  # no material is evenly negative
        filled.append(held.any(1) & ~fill)
        fills.append(high[fill])
    if not torch.cat(filled).any():
        raise ValueError(
            "the spectra hold nothing, or nothing in the bands that the materials have"
        )
    if len(fill := torch.cat(fills)):
        warn(f"unmix: {len(fill)} spectra are {fill[0]:g} in every band, and count as no data", 3)
    return live, torch.cat(filled)


def without_spikes(rows: Tensor, some: Tensor, live: Tensor, given: int | Tensor) -> Tensor:
    """`rows` with NaN for each spike, such as a cosmic ray, which would become a material or hide
    one. Each half of `some` spectra spans all the others, and so judges the other half's too. What
    the `given` spectra explain is no spike, however rare it is in the scene.
    """
    whole = some[some.isfinite().all(1)][:EXAMPLES].cpu().double()
    count = min(given if isinstance(given, int) else len(given), FEW) + SPARE
    if len(whole) < max(MANY, 8 * count) or whole.shape[1] < 3 * count:
        return rows
    halves = whole[::2], whole[1::2]
    frames = [compute_principal_axes(half, count)[1].to(some) for half in halves]

    def largest(y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        first, second = ((y - y @ frame @ frame.T).abs() for frame in frames)
        sizes = torch.where(
            first.amax(1, keepdim=True) > second.amax(1, keepdim=True), first, second
        )
        return *sizes.max(1), sizes.norm(dim=1)

    rounding = 100 * torch.finfo(some.dtype).eps * float(whole.abs().median())
    limit = TALL * largest(whole.to(some))[0].quantile(RARE) + rounding
    bands, size, spikes = live.nonzero()[:, 0], chunk_size(BLOCK, rows.shape[1], some), []
    for first in range(0, len(rows), size):
        peak, band, length = largest(rows[first : first + size, live].to(some.device))
        struck = ((peak > limit) & (peak**2 > NARROW * length**2)).nonzero()[:, 0]
        if len(struck) and not isinstance(given, int):
            y, law = (
                rows[first + struck.to(rows.device)][:, live].to(some.device),
                Concentrations(given[:, live].to(some)),
            )
            with counting_failures():
                residual = y - law.mixed(law.shares(y))
            unexplained = residual.gather(1, band[struck, None])[:, 0].abs()
            struck = struck[unexplained > peak[struck] / 2]
        spikes.append(torch.stack([first + struck, band[struck]]).to(rows.device))
    row, band = torch.cat(spikes, 1)
    if not len(row):
        return rows
    warn(f"unmix: {len(row)} values are spikes in a single band, and count as missing", 3)
    return rows.index_put((row, bands[band]), rows.new_full((), torch.nan))
