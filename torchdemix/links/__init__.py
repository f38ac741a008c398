"""Links: the nonlinearity between the operator's output and the measurements."""

from torchdemix.links._base import Link
from torchdemix.links._fitted import Monotone, Unknown
from torchdemix.links._modulo import Modulo
from torchdemix.links._phaseless import Intensity, Magnitude
from torchdemix.links._piecewise import Clip, Quantize, Sign
from torchdemix.links._smooth import Exp, Function, Identity, LinearPlusSine, Sigmoid, Tanh

__all__ = [
    "Clip",
    "Exp",
    "Function",
    "Identity",
    "Intensity",
    "LinearPlusSine",
    "Link",
    "Magnitude",
    "Modulo",
    "Monotone",
    "Quantize",
    "Sigmoid",
    "Sign",
    "Tanh",
    "Unknown",
]
