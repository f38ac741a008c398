"""Measurement operators.

Random linear operators have rows of unit norm (in expectation), take `(shape, m=, seed=)`,
and give real measurements of real signals.
"""

from torchdemix.operators._base import LinearOperator, Operator, dot_test
from torchdemix.operators._blocks import Blocks, ChannelMix
from torchdemix.operators._convolution import Convolution
from torchdemix.operators._dense import Gaussian, Rademacher
from torchdemix.operators._diffraction import CodedDiffraction
from torchdemix.operators._identity import Identity
from torchdemix.operators._matrix import Matrix
from torchdemix.operators._nonlinear import LipschitzPerturbation, Nonlinear, QuasiLinear
from torchdemix.operators._pulsation import StellarPulsation
from torchdemix.operators._quadratic import Quadratic
from torchdemix.operators._subsampled import (
    FourierMask,
    Mask,
    SubsampledFourier,
    SubsampledHadamard,
)
from torchdemix.operators._wrapped import wrap

__all__ = [
    "Blocks",
    "ChannelMix",
    "CodedDiffraction",
    "Convolution",
    "FourierMask",
    "Gaussian",
    "Identity",
    "LinearOperator",
    "LipschitzPerturbation",
    "Mask",
    "Matrix",
    "Nonlinear",
    "Operator",
    "Quadratic",
    "QuasiLinear",
    "Rademacher",
    "StellarPulsation",
    "SubsampledFourier",
    "SubsampledHadamard",
    "dot_test",
    "wrap",
]
