"""Baseline correction beside pybaselines, and a seasonal decomposition beside statsmodels' STL."""

import numpy as np
import pybaselines
import torch
from common import header, row, seconds
from statsmodels.datasets import co2
from statsmodels.tsa.seasonal import STL

import torchdemix as tdx
from torchdemix import bases, presets, priors

COUNT, LENGTH, YEAR = 64, 1000, 365.25 / 7


def spectra(width, seed):
    """Eight peaks of unequal height and width on a curved baseline, and that baseline."""
    rng, t = np.random.default_rng(seed), np.arange(LENGTH)
    place, height, size = (
        rng.uniform(*ends, (COUNT, 8, 1)) for ends in ((50, 950), (1, 10), (0.5, 1))
    )
    peaks = (height * np.exp(-2.773 * ((t - place) / (width * size)) ** 2)).sum(1)
    drift = 5 * np.sin(t / rng.uniform(150, 400, (COUNT, 1)) + rng.uniform(0, 6, (COUNT, 1)))
    return (peaks + drift + 0.05 * rng.normal(size=peaks.shape)).astype("f4"), drift


def arpls(y, lam):
    fitter = pybaselines.Baseline(np.arange(LENGTH))
    return np.stack([fitter.arpls(trace, lam=lam)[0] for trace in y])


def rms(x):
    return float(np.sqrt(np.nanmean(np.square(x))))


def baselines():
    header(
        "peak width",
        "ours",
        "arPLS, default",
        "arPLS, tuned",
        "ms a trace",
        "arPLS' time over ours",
    )
    for width in 3, 10, 30:
        other, truth = spectra(width, seed=1)
        best = min(10.0 ** np.arange(3, 9), key=lambda lam: rms(arpls(other[:8], lam) - truth[:8]))
        y, drift = spectra(width, seed=0)
        found = presets.baseline(y)["baseline"].numpy(), arpls(y, 1e5), arpls(y, best)
        ours, theirs = (
            seconds(lambda y=y: presets.baseline(y), 0),
            seconds(lambda y=y: arpls(y, 1e5), 0),
        )
        errors = (f"{np.median([rms(miss) for miss in x - drift]):.3f}" for x in found)
        row(width, *errors, f"{1e3 * ours / COUNT:.0f}", f"{theirs / ours:.2f}")


def seasons():
    """Weekly carbon dioxide at Mauna Loa, with one year hidden and 20 outliers planted."""
    truth, rng = co2.load_pandas().data["co2"].to_numpy(), np.random.default_rng(0)
    n, weeks = len(truth), np.arange(len(truth))
    parts = {
        "trend": priors.Smooth(n),
        "season": priors.Periodic(n, YEAR),
        "outliers": priors.Sparse(bases.Identity(n)),
    }
    header("first hidden week", "demix (ppm)", "STL")
    for start in 500, 1000, 1500, 2000:
        y, hidden = truth.copy(), slice(start, start + 52)
        y[hidden] = np.nan
        y[rng.choice(weeks[seen := np.isfinite(y)], 20, replace=False)] += rng.choice([-3, 3], 20)
        found = tdx.demix(tdx.Problem(parts), np.ma.masked_invalid(y)).components
        filled = np.interp(weeks, weeks[seen], y[seen])
        for _ in range(10):  # STL takes no gaps, so it fills them in turn
            fit = STL(filled, period=52, seasonal=13, robust=True).fit()
            filled = np.where(seen, y, fit.trend + fit.seasonal)
        fits = (found["trend"] + found["season"]).numpy(), filled
        row(start, *(f"{rms((x - truth)[hidden]):.2f}" for x in fits))


if __name__ == "__main__":
    torch.set_grad_enabled(False)
    baselines()
    seasons()
