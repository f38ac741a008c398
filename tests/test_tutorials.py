"""Each tutorial runs without a warning of ours, draws a figure, and shows what it claims to."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import pywt
import torch
from scipy.signal import find_peaks

import torchdemix as tdx

SCRIPTS = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("plot_*.py"))


def r_peaks():
    return torch.tensor(find_peaks(pywt.data.ecg(), height=100)[0])


def parts_make_the_whole(row):
    whole, *parts = row.values()
    return (whole - sum(parts)).norm() < 0.2 * whole.norm()


OUTCOMES = {
    "first_mixture": lambda t: max(t.errors.values()) < 0.03,
    "unrolling": lambda t: t.trained[-1] < t.classical[5] - 10,
    "lista": lambda t: max(e[-1] for e in t.errors.values()) < -20 and t.errors["VAMP"][-1] < -30,
    "classifier": lambda t: t.accuracy["AMP layer + head"][-1] > 0.9,
    "robust_pca": lambda t: t.rank == 2 and t.error < -40,
    "dictionary": lambda t: (t.cosines > 0.99).sum() >= 20 and t.error < -25,
    "ecg": lambda t: (torch.tensor(t.beats) - r_peaks()).abs().max() < 10,
    "spectra": lambda t: t.error < 0.015,
    "instruments": lambda t: min(t.scores.values()) > 27,
    "presets": lambda t: all(map(parts_make_the_whole, t.rows)),
    "steered_lasso": lambda t: t.steered < t.plain - 3,
    "self_supervised": lambda t: t.errors["measurements"][-1] < t.errors["signal"][-1] + 1 < -15,
    "own_operator": lambda t: tdx.metrics.nmse(t.result.signal, t.truth.signal, db=True) < -30,
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_a_tutorial(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: plt.savefig("figure.png"))
    with torch.random.fork_rng():
        names = SimpleNamespace(**runpy.run_path(str(script)))
    plt.close("all")
    assert Path("figure.png").stat().st_size > 10_000
    assert OUTCOMES[script.stem.split("_", 2)[2]](names)
