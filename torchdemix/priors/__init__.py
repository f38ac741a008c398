"""Priors: what each component may look like."""

from torchdemix.priors._base import Prior
from torchdemix.priors._clustered import Clustered
from torchdemix.priors._constraints import NonNegative, Simplex
from torchdemix.priors._denoiser import Denoiser, SmallCNN
from torchdemix.priors._group_sparse import GroupSparse
from torchdemix.priors._low_rank import LowRank
from torchdemix.priors._manifold import Manifold
from torchdemix.priors._photo import Photo
from torchdemix.priors._regressors import Free, Periodic
from torchdemix.priors._smooth import Smooth
from torchdemix.priors._sparse import Sparse
from torchdemix.priors._subspaces import UnionOfSubspaces
from torchdemix.priors._total_variation import TotalVariation
from torchdemix.priors._translates import Translates

__all__ = [
    "Clustered",
    "Denoiser",
    "Free",
    "GroupSparse",
    "LowRank",
    "Manifold",
    "NonNegative",
    "Periodic",
    "Photo",
    "Prior",
    "Simplex",
    "SmallCNN",
    "Smooth",
    "Sparse",
    "TotalVariation",
    "Translates",
    "UnionOfSubspaces",
]
