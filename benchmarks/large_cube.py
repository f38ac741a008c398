"""Time and memory of `presets.unmix` on a simulated cube of 1,000 x 1,000 x 200."""

import argparse
import multiprocessing
import time

import numpy as np
from common import header, resident_bytes, row
from scipy.ndimage import gaussian_filter1d

from torchdemix import presets


def measure(told, side):
    source = np.random.default_rng(0)
    library = 0.5 + 0.4 * np.tanh(4 * gaussian_filter1d(source.normal(size=(100, 200)), 6))
    shares = source.dirichlet(np.full(5, 0.5), (side // 10, side // 10)).repeat(10, 0).repeat(10, 1)
    cube = np.empty((side, side, 200), np.float32)
    for line, own in zip(cube, shares, strict=True):
        mixed = np.tanh(1.5 * own @ library[:5]) if told == "nonlinear" else own @ library[:5]
        line[:] = mixed + 0.01 * source.standard_normal(line.shape, np.float32)
    before, start = resident_bytes("VmRSS"), time.perf_counter()
    materials = {"their number": 5, "a library": library}.get(told, library[:5])
    parts = presets.unmix(cube, materials, nonlinear=told == "nonlinear")
    seconds, results = time.perf_counter() - start, sum(x.nbytes for x in parts.values())
    return f"{seconds:.0f}", f"{(resident_bytes('VmHWM') - before - results) / 2**30:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1000)
    side = parser.parse_args().side
    header("told", "seconds", "GiB beyond the cube and the results")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as fresh:
        for told in ("the materials", "their number", "a library", "nonlinear"):
            row(told, *fresh.apply(measure, (told, side)))
