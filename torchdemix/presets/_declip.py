"""Restore clipped peaks by social sparsity, in windows that suit the recording.

After Siedenburg, Kowalski and Dörfler, "Audio declipping with social sparsity".
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from torchdemix._core.devices import launch_bound
from torchdemix.bases._frames import tight_window
from torchdemix.presets import _common as common
from torchdemix.presets._clipping import levels_of
from torchdemix.presets._sound import in_sound_pieces
from torchdemix.solvers._graphs import graph_scope, replay

WINDOWS = 0.012, 0.4  # seconds: the shortest and the longest tried
OVERLAP = 4
ITERATIONS, RUN = 440, 10  # in all, and in one band
BRIEF = 0.07  # seconds; sound that is sparsest in a shorter window changes quickly, as speech does
LAST = 2e-5  # the last threshold, relative to the largest coefficient
POWER_RISE = 0.6  # the share of the iterations in which the shrinkage's power rises
STRIDES = 8, 4, 2, 1
NEIGHBOURS = 7 * 3  # frames times bins, over which a coefficient's energy is averaged
OVERSAMPLING = 1.5  # of the band in play, on a coarser grid


class _Course(NamedTuple):
    """From the first iteration to the last."""

    first: float  # threshold
    momenta: tuple[float, float]
    powers: tuple[float, float]  # of the shrinkage: 1 is soft, and 2 the garrote


# On held notes one tends to overshoot the peaks and the other to fall short, so their mean beats
# both. Speech has no overshoot to cancel.
BOLD = _Course(0.2, momenta=(0.95, 0.985), powers=(1.5, 2.0))
CAUTIOUS = _Course(0.1, momenta=(0.97, 0.99), powers=(1.45, 1.6))


@torch.no_grad()
def declip(
    sound: Any,
    rate: float,
    *,
    device: common.Device = None,
    progress: bool = False,
    level: float | Sequence[float] | None = None,
) -> Tensor:
    """Restore the peaks of a clipped recording. Samples that were not clipped stay as they are.

    `level` is where it clipped, as a size or as `(low, high)`; by default `clipping_levels` finds
    that. The other arguments are those of `tonal`.

    Examples:
        >>> tone = torch.sin(2 * torch.pi * 220.5 * torch.arange(4000) / 8000)
        >>> presets.declip(tone.clamp(-0.6, 0.6), rate=8000).max().round(decimals=1)
        tensor(1.)
    """
    x, has_channels = common.channels_first(sound, 1, "a recording")
    restored = []
    for channel, (low, high) in zip(x, levels_of(sound, level), strict=True):

        def recipe(piece: Tensor, low: float = low, high: float = high) -> dict[str, Tensor]:
            return {"peaks": _peaks(piece, low, high, rate)}

        restored.append(channel + in_sound_pieces(recipe, channel, rate, device, progress)["peaks"])
    return common.channels_last({"sound": torch.stack(restored)}, has_channels)["sound"]


def _peaks(piece: Tensor, low: float, high: float, rate: float) -> Tensor:
    """What clipping cut off: the mean of the answers in two windows."""
    above, below, known = piece >= high, piece <= low, piece.isfinite()
    peaks = torch.zeros_like(piece)
    if not (above | below).any():
        return peaks
    offset, scale = piece[known].mean(), piece[known].std(correction=0) + 1e-30
    y = ((piece - offset) / scale).float()
    floor = torch.where(below | ~known, -torch.inf, y)
    ceiling = torch.where(above | ~known, torch.inf, y)
    y = y.nan_to_num(0, 0, 0)
    for span in _clipped_spans(above | below, int(WINDOWS[1] * rate) + 1):
        windows = _best_windows(y[span], rate)
        brief = windows[-1] < BRIEF * rate
        tries = zip(windows, (BOLD, BOLD if brief else CAUTIOUS), strict=False)
        answers = [_consistent(y[span], floor[span], ceiling[span], *each) for each in tries]
        peaks[span] = (torch.stack(answers).mean(0) - y[span]) * scale
    return torch.where(above | below, peaks, 0)


def _clipped_spans(clipped: Tensor, margin: int) -> list[slice]:
    """The stretches around clipped samples; the rest of a recording needs no work."""
    blocks = pad(clipped, (0, -len(clipped) % margin)).view(-1, margin).any(1)
    near = max_pool1d(blocks.float()[None], 3, 1, 1)[0]
    edges = (pad(near, (1, 1)).diff().nonzero()[:, 0] * margin).tolist()
    return list(map(slice, edges[::2], edges[1::2]))


def _frames(x: Tensor, window: int, value: float = 0.0) -> Tensor:
    """With room for whole windows beyond both ends."""
    hop = window // OVERLAP
    return pad(x, (window - hop, window - hop + -len(x) % hop), value=value)


def _analyse(x: Tensor, taper: Tensor) -> Tensor:
    return torch.fft.rfft(x.unfold(0, len(taper), len(taper) // OVERLAP) * taper, norm="ortho")


def _best_windows(y: Tensor, rate: float) -> list[int]:
    """That in which it is sparsest, and the next shorter for speech. For held notes the next
    longer, which bridges longer gaps.
    """
    shortest, longest = (max(3, round(math.log2(seconds * rate))) for seconds in WINDOWS)
    windows = [2**power for power in range(shortest, longest + 1)]
    sizes = [
        float(_analyse(_frames(y, w), tight_window(w, OVERLAP).to(y)).abs().sum()) for w in windows
    ]
    best = sizes.index(min(sizes))
    first = max(0, min(best - (windows[best] < BRIEF * rate), len(windows) - 2))
    return windows[first : first + 2]


class _Grid(NamedTuple):
    """Every `stride`-th sample, which is enough while only low frequencies are in play."""

    stride: int
    taper: Tensor
    floor: Tensor
    ceiling: Tensor

    def synthesise(self, c: Tensor) -> Tensor:
        frames = torch.fft.irfft(c, len(self.taper), norm="ortho").mul_(
            self.taper / self.stride**0.5
        )
        x = frames.new_zeros(len(frames) + OVERLAP - 1, len(self.taper) // OVERLAP)
        for shift, part in enumerate(frames.chunk(OVERLAP, 1)):
            x[shift : shift + len(frames)] += part
        return x.flatten()

    @property
    def widest_band(self) -> int:
        size = len(self.taper)
        return size // 2 + 1 if self.stride == 1 else int(size / 2 / OVERSAMPLING)

    def correction(self, c: Tensor) -> Tensor:
        """The coefficients of what their signal lacks to lie within the bounds."""
        x = self.synthesise(c)
        lacking = x.clamp(self.floor, self.ceiling).sub_(x)
        return _analyse(lacking, self.taper * self.stride**0.5)[:, : c.shape[1]].contiguous()


def _consistent(y: Tensor, floor: Tensor, ceiling: Tensor, window: int, course: _Course) -> Tensor:
    """`DST` with a `Clustered` `Gabor` prior and a falling threshold. Written out, it can skip the
    frequencies still below that threshold, which makes it several times faster.
    """
    taper = tight_window(window, OVERLAP).to(y)
    whole = taper, _frames(floor, window, -math.inf), _frames(ceiling, window, math.inf)
    grids = [
        _Grid(s, *(x[::s].contiguous() for x in whole))
        for s in STRIDES
        if s == 1 or 16 * s < window
    ]
    spectrum = _analyse(_frames(y, window), taper)
    reach = (_local_energy(spectrum).amax(0) / NEIGHBOURS).flip(0).cummax(0).values.sqrt().cpu()
    falls = torch.logspace(math.log10(course.first), math.log10(LAST), ITERATIONS, device="cpu")
    thresholds = float(spectrum.abs().max()) * falls + 1e-15
    bands = (reach > thresholds[RUN // 2 :: RUN, None] / 2).sum(1).clamp(min=4).tolist()

    progress = torch.arange(ITERATIONS, dtype=torch.float64, device="cpu") / ITERATIONS
    (slow, fast), (soft, hard) = course.momenta, course.powers
    momenta = 1 - (1 - slow) ** (1 - progress) * (1 - fast) ** progress
    powers = soft + (hard - soft) * (progress / POWER_RISE).clamp(max=1)
    table = torch.stack([1 / (NEIGHBOURS * thresholds**2), -powers / 2, momenta], 1).to(y)

    c = ahead = torch.zeros_like(spectrum[:, :4])
    with graph_scope(None, y, spectrum.numel()):
        for run, band in enumerate(bands):
            grid, live = next((g for g in grids if band <= g.widest_band), grids[-1]), None
            if launch_bound(spectrum.numel(), y):  # one shape, and so one graph, for each grid
                live = torch.arange(grid.widest_band, device=y.device) < band
            if more := (band if live is None else len(live)) - c.shape[1]:
                c, ahead = pad(c, (0, more)), pad(ahead, (0, more))
            garrote, span = bool(powers[run * RUN] == 2), slice(run * RUN, (run + 1) * RUN)
            c, ahead = replay("run", None, _iterated, c, ahead, grid, live, table[span], garrote)
    return grids[-1].synthesise(c).clamp(*whole[1:])[window - window // OVERLAP :][: len(y)]


def _iterated(
    c: Tensor, ahead: Tensor, grid: _Grid, live: Tensor | None, table: Tensor, garrote: bool
) -> tuple[Tensor, Tensor]:
    """One iteration for each row of the `table`, on the `live` frequencies."""
    for scale, exponent, momentum in table:
        moved = grid.correction(ahead).add_(ahead)
        moved = moved if live is None else moved.mul_(live)
        excess = _local_energy(moved).mul_(scale).clamp_(min=1)
        loss = excess.reciprocal_() if garrote else excess.log_().mul_(exponent).exp_()
        pairs = torch.view_as_real(moved).mul_((1 - loss)[..., None])
        ahead = torch.view_as_complex(pairs.lerp(torch.view_as_real(c), -momentum))
        c = moved
    return c, ahead


def _local_energy(c: Tensor) -> Tensor:
    """The sum over 3 bins and 7 frames."""
    energy = pad(torch.addcmul(c.real.square(), c.imag, c.imag), (1, 1, 3, 3))
    one = (energy[:, :-2] + energy[:, 2:]).add_(energy[:, 1:-1])
    two = one[:-1] + one[1:]
    return (two[:-5] + two[2:-3]).add_(two[4:-1]).add_(one[6:])
