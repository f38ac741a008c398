"""Time and peak memory against size and depth, on Linux: python benchmarks/scaling.py"""

import math
import multiprocessing
import time
from pathlib import Path

from common import header, resident_bytes, row, seconds, wavelets_and_noiselets

import torchdemix as tdx
from torchdemix import bases, links, operators, priors


def measure(exponent, options):
    n, small = 2**exponent, wavelets_and_noiselets(1024, 5, 200)
    tdx.demix(small, small.sample(seed=0).y)  # loads the code, which is not the solve's memory
    baseline = resident_bytes("VmRSS")
    problem = wavelets_and_noiselets(n, 400 * n // 2**20, 20_000 * n // 2**20)
    y = problem.sample(seed=0, values="signs", rms=1.5).y
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    start = time.perf_counter()
    result = tdx.demix(problem, y, **options)
    first, arrays = time.perf_counter() - start, (resident_bytes("VmHWM") - baseline) / (4 * n)
    later = seconds(lambda: tdx.demix(problem, y, **options), repeats=2)
    return int(result.iterations), first, later, arrays


def phase_retrieval(n):
    """Eight cosines from 2,000 Fourier magnitudes. Those would not tell where spikes lie."""
    cosines = {"x": priors.Sparse(bases.DCT(n), 8)}
    problem = tdx.Problem(cosines, operators.SubsampledFourier(n, 2000), links.Magnitude())
    truth, start = problem.sample(seed=0), time.perf_counter()
    error = tdx.metrics.phase_distance(tdx.demix(problem, truth.y).signal, truth.signal)
    return f"{time.perf_counter() - start:.1f}", f"{error:.0e}"


if __name__ == "__main__":
    header("n", "iterations", "first call (s)", "later", "ns / (n log2 n)", "memory, in signals")
    cases = [(e, {}) for e in (20, 22, 24)] + [(20, {"tol": 0, "iterations": i}) for i in (10, 100)]
    for exponent, options in cases:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            iterations, first, later, arrays = pool.apply(measure, (exponent, options))
        unit = 1e9 * first / (2**exponent * math.log2(2**exponent))
        row(
            f"2^{exponent}",
            iterations,
            f"{first:.2f}",
            f"{later:.2f}",
            f"{unit:.1f}",
            f"{arrays:.1f}",
        )
    header("phase retrieval: n", "seconds", "relative error")
    for exponent in (12, 14, 16):
        row(f"2^{exponent}", *phase_retrieval(2**exponent))
