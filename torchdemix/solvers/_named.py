"""The solvers that users, configs and saved files may name."""

from torchdemix.solvers._message_passing.amp import AMP
from torchdemix.solvers._message_passing.vamp import VAMP
from torchdemix.solvers._proximal.admm import ADMM
from torchdemix.solvers._proximal.dht import DHT
from torchdemix.solvers._proximal.dst import DST
from torchdemix.solvers._proximal.lista import LISTA
from torchdemix.solvers._proximal.nlcd_lasso import NlcdLasso
from torchdemix.solvers._proximal.nonlinear_iht import NonlinearIHT, ProjectedGradient
from torchdemix.solvers._proximal.one_shot import OneShot
from torchdemix.solvers._proximal.quasi_linear import QuasiLinearIHT, QuasiLinearIST
from torchdemix.solvers._proximal.spin import SPIN
from torchdemix.solvers._sparse.greedy_ols import GreedyOLS

__all__ = [
    "ADMM",
    "AMP",
    "DHT",
    "DST",
    "LISTA",
    "SPIN",
    "VAMP",
    "GreedyOLS",
    "NlcdLasso",
    "NonlinearIHT",
    "OneShot",
    "ProjectedGradient",
    "QuasiLinearIHT",
    "QuasiLinearIST",
]
