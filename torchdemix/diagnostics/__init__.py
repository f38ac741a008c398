"""Whether components can be told apart, and whether there are enough measurements.

Nothing here stores an n x n matrix. The coherences take one transform per atom.
"""

from torchdemix.diagnostics._coherence import (
    cross_coherence,
    incoherence,
    mutual_coherence,
    restricted_isometry,
)
from torchdemix.diagnostics._sweep import PhaseTransition, phase_transition

__all__ = [
    "PhaseTransition",
    "cross_coherence",
    "incoherence",
    "mutual_coherence",
    "phase_transition",
    "restricted_isometry",
]
