"""Thousands of noisy signals against one dictionary, beside SPAMS and scikit-learn:
python benchmarks/coding.py [--threads 2] [--spectra USGS.npz]

With TORCHDEMIX_KERNELS=0 it measures plain torch. With --memory, on Linux, it measures that alone.
"""

import argparse
import multiprocessing
import time
import warnings
from pathlib import Path

import numpy as np
import spams
import torch
from common import header, resident_bytes, row, seconds
from skimage import data, util
from sklearn.linear_model import orthogonal_mp_gram
from threadpoolctl import threadpool_limits
from torch.utils._pytree import tree_leaves

import torchdemix as tdx
from torchdemix import bases, priors

SEED, RUNS = 101, 5


def random_atoms(count):
    """The atoms, the clean and the noisy signals, and k."""
    atoms = torch.randn(64, 256, generator=torch.Generator().manual_seed(SEED))
    atoms /= atoms.norm(dim=0)
    truth = coding(atoms, 6).sample(count, seed=SEED)
    return atoms, truth.signal, with_noise(truth.signal, truth.signal.std() / 10**1.5), 6


def patches(count):
    cosines = (torch.arange(8.0)[:, None] * torch.arange(16) * torch.pi / 16).cos()
    cosines[:, 1:] -= cosines[:, 1:].mean(0)
    cosines /= cosines.norm(dim=0)
    every = util.view_as_windows(util.img_as_float32(data.astronaut()[..., 1]), 8).reshape(-1, 64)
    clean = torch.as_tensor(np.random.default_rng(SEED).choice(every, count))
    clean -= clean.mean(1, keepdim=True)
    return torch.kron(cosines, cosines), clean, with_noise(clean, 15 / 255), 3


def with_noise(clean, deviation):
    source = torch.Generator().manual_seed(SEED + 1)
    return clean + deviation * torch.randn(clean.shape, dtype=clean.dtype, generator=source)


def coding(atoms, k):
    return tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms), k)})


def compare(work, solvers, clean):
    """`solvers` give a call, and how to get the signals from its value. The first is the peer."""
    # In turns, so that a drift of the machine's speed falls on all alike.
    times = np.array([[seconds(call, 1) for call, _ in solvers.values()] for _ in range(RUNS)]).T
    for (name, (call, signals)), own in zip(solvers.items(), times, strict=True):
        ratios = times[0] / own
        error = (torch.as_tensor(signals(call())) - clean).norm() / clean.norm()
        speed = f"{np.median(ratios):.2g} ({ratios.min():.2g} to {ratios.max():.2g})"
        row(
            work,
            name,
            f"{1e6 * np.median(own) / len(clean):.1f}",
            speed,
            f"{20 * error.log10():.2f}",
        )


def sparse_coding(work, atoms, clean, y, k, threads):
    problem, matrix, columns = coding(atoms, k), *(np.asfortranarray(x) for x in (atoms, y.T))
    settings = {"L": k, "eps": 0.0, "lambda1": 0.0, "numThreads": threads}

    def by_scikit_learn():
        return orthogonal_mp_gram(matrix.T @ matrix, matrix.T @ columns, n_nonzero_coefs=k)

    solvers = {
        "SPAMS": (lambda: spams.omp(columns, matrix, **settings), lambda codes: (matrix @ codes).T),
        "`GreedyOLS`": (lambda: tdx.GreedyOLS(problem)(y), lambda result: result.signal),
        "`demix`": (lambda: tdx.demix(problem, y), lambda result: result.signal),
        "scikit-learn": (by_scikit_learn, lambda codes: (matrix @ codes).T),
    }
    compare(work, solvers, clean)


def shares(spectra, count, threads):
    atoms = torch.as_tensor(spectra.T).double()
    clean = (
        torch.as_tensor(np.random.default_rng(SEED).dirichlet([0.3] * len(spectra), count))
        @ atoms.T
    )
    y = with_noise(clean, 0.02)
    problem = tdx.Problem({"x": priors.Simplex(bases.Dictionary(atoms))})
    matrix, columns = np.asfortranarray(atoms), np.asfortranarray(y.T)

    def by_spams():
        return spams.decompSimplex(columns, matrix, computeXtX=True, numThreads=threads)

    solvers = {
        "SPAMS": (by_spams, lambda codes: (matrix @ codes).T),
        "`demix`": (lambda: tdx.demix(problem, y), lambda result: result.signal),
    }
    compare(f"shares of {len(spectra)} spectra", solvers, clean)


@torch.no_grad()
def memory(solver, count):
    """The seconds, and the MiB beyond the input and the result."""
    atoms, _, y, k = random_atoms(20_000)
    problem, y = coding(atoms, k), y.repeat(count // len(y), 1)
    solve = (lambda y: tdx.demix(problem, y)) if solver == "demix" else tdx.GreedyOLS(problem)
    solve(y[:100])
    baseline = resident_bytes("VmRSS")
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    start, result = time.perf_counter(), solve(y)
    kept = sum(x.nbytes for x in set(tree_leaves(result)) if x is not None)
    return time.perf_counter() - start, (resident_bytes("VmHWM") - baseline - kept) / 2**20


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--signals", type=int, default=20_000)
    parser.add_argument("--spectra", help="a .npz file whose `library` holds spectra in rows")
    parser.add_argument("--memory", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    if args.memory:
        header("solver", "signals", "seconds", "MiB beyond the result")
        for job in [(s, count) for s in ("GreedyOLS", "demix") for count in (100_000, 1_000_000)]:
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                took, extra = pool.apply(memory, job)
            row(job[0], f"{job[1]:,}", f"{took:.1f}", f"{extra:.0f}")
        raise SystemExit
    torch.set_num_threads(args.threads)
    header("work", "solver", "microseconds a signal", "speed over SPAMS'", "error (dB)")
    with threadpool_limits(args.threads), torch.no_grad():
        sparse_coding("6 of 256 random atoms", *random_atoms(args.signals), args.threads)
        sparse_coding("patches, 3 of 256 cosines", *patches(args.signals), args.threads)
        if args.spectra:
            shares(np.load(args.spectra)["library"][20:29], args.signals, args.threads)
