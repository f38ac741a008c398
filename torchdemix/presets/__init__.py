"""Recipes for real pictures, recordings, video and spectra, with nothing to tune.

Each takes a tensor or NumPy array and returns tensors of the same shape and units. Large inputs
go in overlapping pieces.
"""

from torchdemix.presets._background import background
from torchdemix.presets._baseline import baseline
from torchdemix.presets._cartoon import cartoon
from torchdemix.presets._clipping import clipping_levels
from torchdemix.presets._declip import declip
from torchdemix.presets._sound import tonal
from torchdemix.presets._stars import stars
from torchdemix.presets._unmix import unmix

__all__ = [
    "background",
    "baseline",
    "cartoon",
    "clipping_levels",
    "declip",
    "stars",
    "tonal",
    "unmix",
]
