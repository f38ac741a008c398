"""Sparse recovery under matrices that do not look random, beside scikit-learn, SPGL1 and PyLops:
python benchmarks/matrices.py [--signals 15] [--seed 100]

LassoLarsCV tunes itself. SPGL1 is told the noise level, and PyLops' OMP the number of non-zeros.
"""

import argparse
import logging
import time
import warnings

import numpy as np
import pylops
import scipy.linalg
import spgl1
import torch
from common import header, row
from sklearn.datasets import load_digits
from sklearn.linear_model import LassoLarsCV

import torchdemix as tdx
from torchdemix import bases, priors

ROWS, COLUMNS = 200, 500


def matrices(rng):
    """Each with its number of non-zeros."""
    plain = rng.standard_normal((ROWS, COLUMNS))
    left, _, right = np.linalg.svd(plain, full_matrices=False)
    yield "Gaussian", plain, 25
    yield "0/1 patterns", (plain > 0).astype(float), 25
    for digits in (2, 4):
        yield f"condition 1e{digits}", (left * np.logspace(0, -digits, ROWS)) @ right, 25
    yield "unequal columns", plain * np.logspace(-1, 1, COLUMNS), 25
    for name, atoms, k in (("digits", load_digits().data[:300].T, 4), ("steps", np.tri(256), 11)):
        yield name, atoms / np.linalg.norm(atoms, axis=0), k
    lag = (np.arange(300) * np.pi * 0.08) ** 2  # 20 Hz at 4 ms
    yield "Ricker wavelet", scipy.linalg.toeplitz((1 - 2 * lag) / np.exp(np.minimum(lag, 700))), 10


def solvers(matrix, k, deviations):
    problem = tdx.Problem({"x": priors.Sparse(bases.Identity(matrix.shape[1]))}, matrix)
    operator, misfits = pylops.MatrixMult(matrix), deviations * len(matrix) ** 0.5
    return {
        "demix": lambda ys: tdx.demix(problem, ys).signal.numpy(),
        "LassoLarsCV": lambda ys: [
            LassoLarsCV(fit_intercept=False).fit(matrix, y).coef_ for y in ys
        ],
        "SPGL1": lambda ys: [
            spgl1.spg_bpdn(matrix, y, misfit, iter_lim=1000)[0]
            for y, misfit in zip(ys, misfits, strict=True)
        ],
        "PyLops OMP": lambda ys: [
            pylops.optimization.sparsity.omp(operator, y, k, 2 * k, sigma=0, normalizecols=True)[0]
            for y in ys
        ],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--signals", type=int, default=15)
    parser.add_argument("--seed", type=int, default=100)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    torch.set_grad_enabled(False)
    rng = np.random.default_rng(args.seed)
    header("matrix", "SNR", "`demix`", "LassoLarsCV", "SPGL1", "PyLops OMP")
    for name, matrix, k in matrices(rng):
        shape = args.signals, matrix.shape[1]
        signals = rng.standard_normal(shape) * (rng.random(shape).argsort(1) < k)
        for snr in (np.inf, 30):
            clean = signals @ matrix.T
            deviations = clean.std(1) * 10 ** (-snr / 20)
            ys = clean + deviations[:, None] * rng.standard_normal(clean.shape)
            cells = []
            unit = None
            for solve in solvers(matrix, k, deviations).values():
                start = time.process_time()
                errors = tdx.metrics.nmse(np.array(solve(ys)), signals, 1, db=True)
                taken = time.process_time() - start
                cost = f"{taken / unit:.1f}x" if unit else f"{taken:.1f} s"
                cells.append(f"{errors.median():.0f} ({cost})")
                unit = unit or taken
            row(name, "none" if snr == np.inf else snr, *cells)
