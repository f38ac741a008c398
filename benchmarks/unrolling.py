"""Every learnable solver on the LISTA benchmark: python benchmarks/unrolling.py [NAME ...]

Sixteen layers, a 250 x 500 Gaussian matrix, a tenth of the coefficients non-zero, and no noise.
Each gets the default training, on 600 batches of 64.
"""

import logging
import sys
import time
import warnings

import torch
from common import header, row
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix.training import DemixingModule

LAYERS, BATCHES = 16, 600
K = 70  # for the solvers that need a bound: three deviations above the mean
SHRINKING = tdx.DST, tdx.QuasiLinearIST, tdx.AMP, tdx.VAMP, tdx.ADMM
BOUNDED = (
    tdx.DHT,
    tdx.SPIN,
    tdx.NonlinearIHT,
    tdx.ProjectedGradient,
    tdx.QuasiLinearIHT,
    tdx.NlcdLasso,
)


def problem(k=None):
    sensor = operators.Gaussian(500, 250, unit_columns=True)
    return tdx.Problem({"x": priors.Sparse(bases.Identity(500), k)}, sensor)


def networks():
    """A name, the network, and its classical twin."""
    for weights in ("free", "coupled", "analytic"):
        yield f"LISTA, {weights}", tdx.LISTA(problem(), weights=weights, iterations=LAYERS), None
    for kind in (*SHRINKING, *BOUNDED):
        own = problem(K if kind in BOUNDED else None)
        pair = (kind(own, iterations=LAYERS, **how) for how in ({"learnable": True}, {"tol": 0}))
        yield kind.__name__, *pair


@torch.no_grad()
def decibels(solver, test):
    return f"{tdx.metrics.nmse(solver(test.y).signal, test.signal, db=True):.1f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    quiet = "logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"
    source = problem()
    *draws, test = (
        source.sample(64 if s else 4096, seed=s, density=0.1) for s in range(BATCHES, -1, -1)
    )
    header("solver", "classical", "untrained", "trained", "parameters", "seconds of training")
    for name, net, twin in networks():
        if sys.argv[1:] and not any(name.startswith(wanted) for wanted in sys.argv[1:]):
            continue
        before, start = decibels(net, test), time.perf_counter()
        trainer = Trainer(accelerator="cpu", max_epochs=1, **dict.fromkeys(quiet, False))
        trainer.fit(
            DemixingModule(net), DataLoader([(d.y, d.signal) for d in draws], batch_size=None)
        )
        seconds, count = time.perf_counter() - start, sum(p.numel() for p in net.parameters())
        row(
            name,
            decibels(twin, test) if twin else "",
            before,
            decibels(net, test),
            f"{count:,}",
            f"{seconds:.0f}",
        )
