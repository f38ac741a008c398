"""Bases and frames: `basis(c)` synthesises a signal and `basis.adjoint(x)` analyses one.

Any linear operator may serve as a basis too.
"""

from torchdemix.bases._dct import DCT
from torchdemix.bases._dictionary import Dictionary
from torchdemix.bases._dual_tree import DualTreeWavelet
from torchdemix.bases._filters import Filters
from torchdemix.bases._fourier import Fourier
from torchdemix.bases._gabor import Gabor
from torchdemix.bases._haar import Haar
from torchdemix.bases._hadamard import Hadamard, Noiselet
from torchdemix.bases._local_dct import LocalDCT
from torchdemix.bases._wavelet import Wavelet
from torchdemix.operators._identity import Identity

__all__ = [
    "DCT",
    "Dictionary",
    "DualTreeWavelet",
    "Filters",
    "Fourier",
    "Gabor",
    "Haar",
    "Hadamard",
    "Identity",
    "LocalDCT",
    "Noiselet",
    "Wavelet",
]
