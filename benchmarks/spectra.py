"""`presets.unmix` on the field's standard scenes, as NPZ files of spectra, materials and shares."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from common import header, row
from scipy.optimize import linear_sum_assignment

from torchdemix import presets


def degrees(found, truth):
    a, b = (x / np.linalg.norm(x, axis=1)[:, None] for x in (found, truth))
    angles = np.rad2deg(np.arccos(np.minimum(a @ b.T, 1)))
    return angles[linear_sum_assignment(angles)].mean()


def blind(file, seed):
    found = presets.unmix(file["y"] / file["scale"], len(file["endmembers"]), seed=seed)
    return degrees(found["endmembers"].numpy(), file["endmembers"])


def powders(file, nonlinear):
    found = presets.unmix(file["y"] / file["scale"], file["endmembers"], nonlinear)
    return np.sqrt(np.mean((found["abundances"].numpy() - file["abundances"]) ** 2))


def library(file, snr, seed):
    clean = file["dc1"] @ file["library"]
    noise = np.random.default_rng(seed).standard_normal(clean.shape)
    cube = clean + noise * np.linalg.norm(clean) / np.linalg.norm(noise) / 10 ** (snr / 20)
    missed = presets.unmix(cube, file["library"])["abundances"].numpy() - file["dc1"]
    return 20 * np.log10(np.linalg.norm(file["dc1"]) / np.linalg.norm(missed))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="with samson, jasper, relab and usgs.npz")
    folder, seeds = parser.parse_args().folder, range(100, 103)
    warnings.simplefilter("ignore")
    header("scene", "measure", "values")
    for name in ("samson", "jasper"):
        row(name, "degrees", [f"{blind(np.load(folder / f'{name}.npz'), s):.2f}" for s in seeds])
    relab, usgs = np.load(folder / "relab.npz"), np.load(folder / "usgs.npz")
    row("RELAB", "RMSE, linear and not", [f"{powders(relab, flag):.3f}" for flag in (False, True)])
    for snr in (20, 30, 40):
        row(f"library, {snr} dB", "SRE", [f"{library(usgs, snr, s):.1f}" for s in seeds])
