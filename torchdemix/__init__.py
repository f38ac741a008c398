"""Compressed sensing and sparse demixing from few, nonlinear, noisy measurements."""

import importlib
import sys

TYPE_CHECKING = False  # as in `typing`, which takes time to import
__version__ = "1.3.0"

__all__ = [
    "ADMM",
    "AMP",
    "DHT",
    "DST",
    "LISTA",
    "SPIN",
    "VAMP",
    "Data",
    "GreedyOLS",
    "NlcdLasso",
    "NonlinearIHT",
    "OneShot",
    "Problem",
    "ProjectedGradient",
    "QuasiLinearIHT",
    "QuasiLinearIST",
    "Result",
    "Sample",
    "Solver",
    "State",
    "Status",
    "bases",
    "demix",
    "diagnostics",
    "learn",
    "links",
    "load",
    "metrics",
    "noises",
    "operators",
    "plot",
    "priors",
    "save",
    "select_solver",
]


def _import_everything() -> None:
    globals().update(
        {name: getattr(importlib.import_module("torchdemix._public"), name) for name in __all__}
    )


# Importing torch takes seconds, which `torchdemix --help` must not wait for.
if TYPE_CHECKING:
    from torchdemix._public import *  # noqa: F403
elif "torch" in sys.modules:
    _import_everything()
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'torchdemix' has no attribute {name!r}")
        if name.islower() and name not in ("demix", "learn", "load", "save", "select_solver"):
            return importlib.import_module(f"torchdemix.{name}")
        _import_everything()
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
