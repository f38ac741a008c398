"""What `torchdemix` exports, which it imports only when first asked.

The names are listed in both files, since type checkers read each `__all__` as it is written.
"""

from torchdemix import bases, diagnostics, links, metrics, noises, operators, plot, priors
from torchdemix._learning.learn import learn
from torchdemix._saving.format import load, save
from torchdemix.problem import Problem, Sample
from torchdemix.result import Result, Status
from torchdemix.solvers._demixing.demix import demix
from torchdemix.solvers._demixing.selection import select_solver
from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._engine.state import Data, State
from torchdemix.solvers._named import (
    ADMM,
    AMP,
    DHT,
    DST,
    LISTA,
    SPIN,
    VAMP,
    GreedyOLS,
    NlcdLasso,
    NonlinearIHT,
    OneShot,
    ProjectedGradient,
    QuasiLinearIHT,
    QuasiLinearIST,
)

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
