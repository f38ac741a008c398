"""Soltani and Hegde, "Fast algorithms for demixing sparse signals from nonlinear observations"."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix._reproductions.figures import Outcome, draw, shown, subplots, sweep_rows
from torchdemix._reproductions.sky import sky_picture
from torchdemix.diagnostics import phase_transition
from torchdemix.files._formats import unit_picture
from torchdemix.metrics import cosine_similarity, psnr

LASSO = partial(tdx.NlcdLasso, tol=1e-2, iterations=30)
SOLVERS: dict[str, Callable[[tdx.Problem], Any]] = {
    "DHT": partial(tdx.DHT, tol=1e-3),
    "DST": partial(tdx.DST, tol=1e-3),
    "OneShot": tdx.OneShot,
    "NlcdLasso": LASSO,
    "AMP (not in the paper)": partial(tdx.AMP, tol=1e-4, iterations=60),
}


def _problem(shape: Any, link: links.Link, k: int, m: int) -> tdx.Problem:
    components = {
        "wavelets": priors.Sparse(bases.Haar(shape), k),
        "noiselets": priors.Sparse(bases.Noiselet(shape), k),
    }
    return tdx.Problem(components, operators.SubsampledFourier(shape, m, seed=m), link)


def figure1(full: bool) -> Outcome:
    """OneShot against NlcdLasso on one-bit measurements: accuracy, then time."""
    n, trials = (2**20, 10) if full else (2**12, 4)
    rows, timings = [], []
    for k, m in shown(
        itertools.product((5, 50), (500, 1500, 4550) if full else (250, 1000, 4000)), "figure 1"
    ):
        problem = _problem(n, links.Sign(), k, m)
        truth = problem.sample(trials, seed=m, values="signs")
        # The paper tunes a second radius. Ours is half the true l1 norm at the estimate's scale.
        tuned = 2 * k * (n / (torch.pi * k)) ** 0.5
        solvers = {
            "OneShot": tdx.OneShot(problem),
            "NlcdLasso": LASSO(problem),
            "NlcdLasso, half radius": LASSO(problem, radius=tuned / 2),
        }
        for name, solver in solvers.items():
            cosines = [
                cosine_similarity(solver(y).signal, x)
                for y, x in zip(truth.y, truth.signal, strict=True)
            ]
            rows.append(
                {
                    "solver": name,
                    "n": n,
                    "k": k,
                    "m": m,
                    "cosine": float(sum(cosines) / trials),
                    "seconds": "",
                }
            )
    for size in shown([2**e for e in range(10, n.bit_length(), 2)], "figure 1c"):
        problem = _problem(size, links.Sign(), 5, 500)
        samples = problem.sample(trials, seed=0, values="signs").y
        for name, solver in {"OneShot": tdx.OneShot(problem), "NlcdLasso": LASSO(problem)}.items():
            start = time.perf_counter()
            for y in samples:
                solver(y)
            timings.append(
                {
                    "solver": name,
                    "n": size,
                    "k": 5,
                    "m": 500,
                    "cosine": "",
                    "seconds": (time.perf_counter() - start) / trials,
                }
            )
    figure, axes = subplots(2)
    draw(axes[0], rows, "m", "cosine", ["solver", "k"], f"one-bit measurements, n = {n:,}")
    draw(axes[1], timings, "n", "seconds", ["solver"], "time per solve")
    axes[1].set(xscale="log", yscale="log")
    return figure, rows + timings


def figure2(full: bool) -> Outcome:
    """Phase transitions under 2u + sin u."""
    n, trials = (2**16, 20) if full else (2**10, 4)
    ks, ms = (
        ((25, 50, 100, 200), (600, 1200, 2400, 4800, 9600)) if full else ((4, 16), (100, 250, 600))
    )
    make = partial(_problem, n, links.LinearPlusSine())
    sweeps = {
        name: phase_transition(
            make, ks, ms, solver=solver, trials=trials, progress=True, values="signs", rms=1.5
        )
        for name, solver in SOLVERS.items()
    }
    rows = [row for name, sweep in sweeps.items() for row in sweep_rows(sweep, solver=name)]
    return tdx.plot.phase_transition(sweeps), rows


def figure3(full: bool) -> Outcome:
    """The probability of a cosine above 0.95, under two links."""
    n, k, trials = (2**16, 50, 20) if full else (2**10, 8, 4)
    ms = (800, 1100, 1400, 2000, 3000, 5000) if full else (100, 200, 500)
    (figure, axes), rows = subplots(2), []
    for axis, link in zip(axes, (links.LinearPlusSine(), links.Sigmoid()), strict=True):
        title, curves = type(link).__name__, []
        for name, solver in SOLVERS.items():
            sweep = phase_transition(
                partial(_problem, n, link),
                [k],
                ms,
                solver=solver,
                trials=trials,
                progress=True,
                values="signs",
                rms=1.5,
                success=lambda result, truth: (
                    cosine_similarity(result.signal, truth.signal, 1) > 0.95
                ),
            )
            curves += sweep_rows(sweep, link=title, solver=name)
        draw(axis, curves, "m", "rate", ["solver"], title)
        rows += curves
    return figure, rows


def figure4(full: bool) -> Outcome:
    """A picture plus weak noiselets, from one-bit measurements."""
    side, k, m = (256, 500, 35_000) if full else (64, 100, 2200)
    problem = _problem((side, side), links.Sign(), k, m)
    wavelets = priors.Sparse(bases.Haar((side, side)), k)
    photo = torch.as_tensor(unit_picture("skimage:camera"))[:: 512 // side, :: 512 // side]
    image = wavelets(wavelets.project(wavelets.basis.adjoint(photo - photo.mean())))
    image = image + 0.1 * problem.sample(seed=0, values="signs").components["noiselets"]
    pictures, rows = {"original": image}, []
    for name in ("OneShot", "NlcdLasso"):
        estimate = SOLVERS[name](problem)(problem(image)).signal
        estimate = estimate * image.norm() / estimate.norm()  # one bit carries no scale
        rows.append({"solver": name, "psnr": float(psnr(estimate, image))})
        pictures[f"{name}, {rows[-1]['psnr']:.1f} dB"] = estimate
    return tdx.plot.panels(pictures, limits=(-0.5, 0.5)), rows


def figure5(full: bool) -> Outcome:
    """Stars and a galaxy by DHT, under the paper's link tanh(u / 2) / 2."""
    stride = 1 if full else 4
    image = sky_picture(None)[::stride, ::stride]
    shape, k = tuple(image.shape), 1000 // stride
    problem = tdx.Problem(
        {
            "stars": priors.Sparse(bases.Identity(shape), k),
            "galaxy": priors.Sparse(bases.DCT(shape), k),
        },
        operators.SubsampledFourier(shape, 15_000 // stride),
        links.Function(lambda u: torch.tanh(u / 2) / 2),
    )
    result = tdx.DHT(problem, progress=True)(problem(image))
    score = float(psnr(result.signal, image))
    pictures = {"original": image, f"DHT, {score:.1f} dB": result.signal, **result.components}
    return tdx.plot.panels(pictures, limits=(0, 0.8)), [
        {"psnr": score, "iterations": int(result.iterations)}
    ]


EXPERIMENTS = (figure1, figure2, figure3, figure4, figure5)
