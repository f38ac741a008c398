"""Robust PCA by `demix`, told nothing, beside the inexact augmented Lagrange multiplier method of
Lin, Chen and Ma at its standard weight.
"""

import argparse
import multiprocessing
import time

import torch
from common import header, resident_bytes, row

import torchdemix as tdx
from torchdemix import bases, priors

TASKS = [  # side, rank, share of outliers, noise
    (200, 5, 0.1, 0),
    (200, 5, 0.4, 0),
    (200, 30, 0.1, 0),
    (200, 5, 0.1, 0.01),
    (1000, 5, 0.1, 0),
    (1000, 50, 0.1, 0),
    (3000, 5, 0.1, 0),
]


def inexact_alm(y):
    weight, top = max(y.shape) ** -0.5, torch.svd_lowrank(y, 2, 6)[1][0]
    dual, mu, low = y / max(top, y.abs().max() / weight), float(1.25 / top), torch.zeros_like(y)
    for _ in range(60):
        outliers = torch.nn.functional.softshrink(y - low + dual / mu, weight / mu)
        left, values, right = torch.linalg.svd(y - outliers + dual / mu, full_matrices=False)
        rank = int((values > 1 / mu).sum())
        low = left[:, :rank] * (values[:rank] - 1 / mu) @ right[:rank]
        gap = y - low - outliers
        if gap.norm() < 1e-6 * y.norm():
            break
        dual, mu = dual + mu * gap, 1.5 * mu
    return low


def by_demix(y):
    parts = {"low": priors.LowRank(y.shape), "outliers": priors.Sparse(bases.Identity(y.shape))}
    return tdx.demix(tdx.Problem(parts), y).components["low"]


def measure(method, side, rank, share, noise, seed):
    """The error, the seconds, and the peak of memory in matrices."""
    torch.manual_seed(seed)
    method(torch.randn(50, 2) @ torch.randn(2, 50))
    before = resident_bytes("VmRSS")
    low = torch.randn(side, rank) @ torch.randn(rank, side)
    y = low + (torch.rand_like(low) < share) * (20 * torch.rand_like(low) - 10) * low.abs().mean()
    y += noise * low.std() * torch.randn_like(y)
    start = time.perf_counter()
    found = method(y)
    seconds, memory = time.perf_counter() - start, resident_bytes("VmHWM") - before
    return float((found - low).norm() / low.norm()), seconds, memory / y.nbytes


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=100)
    seed = parser.parse_args().seed
    header(
        "side",
        "rank",
        "outliers",
        "noise",
        "error",
        "ALM's",
        "seconds",
        "ALM's over that",
        "memory",
    )
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for task in TASKS:
            ours, rival = (fresh.apply(measure, (m, *task, seed)) for m in (by_demix, inexact_alm))
            times = f"{ours[1]:.2f}", f"{rival[1] / ours[1]:.1f}"
            row(
                *task,
                f"{ours[0]:.0e}",
                f"{rival[0]:.0e}",
                *times,
                f"{ours[2]:.0f}" * (task[0] > 200),
            )
