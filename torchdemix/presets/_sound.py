import math
from typing import Any

from torch import Tensor

from torchdemix import Problem, bases, priors
from torchdemix.presets import _common as common
from torchdemix.presets._pieces import Recipe, in_pieces

PIECE, OVERLAP = 12.0, 0.8  # seconds
TONE, CLICK = 0.093, 0.012  # the windows, in seconds


def _tones_and_clicks(length: int, rate: float) -> Problem:
    """Long windows that persist in time, and short ones that spread in frequency."""
    long, short = (2 ** max(2, round(math.log2(rate * seconds))) for seconds in (TONE, CLICK))
    tonal = priors.Clustered(bases.Gabor(length, long), (7, 1))
    transient = priors.Clustered(bases.Gabor(length, short), (1, 41))
    return Problem({"tonal": tonal, "transient": transient})


def in_sound_pieces(
    recipe: Recipe, x: Tensor, rate: float, device: common.Device, progress: bool
) -> dict[str, Tensor]:
    if not 0 < rate < math.inf:
        raise ValueError(f"the sample rate must be positive, got {rate}")
    size, overlap = max(4096, int(PIECE * rate)), max(256, int(OVERLAP * rate))
    return in_pieces(recipe, x, [size], [overlap], device, progress)


def tonal(
    sound: Any, rate: float, *, device: common.Device = None, progress: bool = False
) -> dict[str, Tensor]:
    """Split a recording into sustained `tonal` sound and short `transient` clicks.

    Args:
        sound: `(samples,)` or `(samples, channels)`, NaN where missing.
        rate: Samples per second.
        device: Where to compute. The result is on the recording's device.
        progress: Show a progress bar.

    Examples:
        >>> tone = torch.sin(2 * torch.pi * 220.5 * torch.arange(4000) / 8000)
        >>> tone[2000] += 3
        >>> presets.tonal(tone, rate=8000)["transient"].argmax()
        tensor(2000)
    """
    x, has_channels = common.channels_first(sound, 1, "a recording")
    span = common.offset_and_range(x)[1]

    def recipe(piece: Tensor) -> dict[str, Tensor]:
        parts = common.separate(
            common.kept(_tones_and_clicks, piece.device, piece.shape[1], float(rate)),
            piece / span,
            {"tonal": 1e-4, "transient": 1e-4},
            iterations=50,
            fall=2e4,
            step=0.6,
            momentum=0.7,
            progress=progress,
        )
        return {name: span * part for name, part in parts.items()}

    return common.channels_last(in_sound_pieces(recipe, x, rate, device, progress), has_channels)
