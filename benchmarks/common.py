"""What the benchmarks share."""

import platform
import re
import time
from pathlib import Path

import torch

import torchdemix as tdx
from torchdemix import bases, links, operators, priors


def wavelets_and_noiselets(n, k, m, link=None, seed=0):
    components = {
        "wavelets": priors.Sparse(bases.Haar(n), k),
        "noiselets": priors.Sparse(bases.Noiselet(n), k),
    }
    operator = operators.SubsampledFourier(n, m, seed)
    return tdx.Problem(components, operator, link or links.LinearPlusSine())


def seconds(fn, repeats=5):
    """The fastest of several runs, after one to warm up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        fn()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return min(times[1:] or times)


def resident_bytes(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])


def header(*columns):
    print(f"\n{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
