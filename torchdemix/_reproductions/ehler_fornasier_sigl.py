"""Ehler, Fornasier and Sigl, "Quasi-linear compressed sensing"."""

import itertools
import math
from collections.abc import Callable
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix._core.random import uniform
from torchdemix._reproductions.figures import Outcome, draw, shown, subplots
from torchdemix.metrics import nmse, phase_distance


def _sparse(operator: operators.Operator, k: int) -> tdx.Problem:
    return tdx.Problem({"x": priors.Sparse(bases.Identity(operator.in_shape), k)}, operator)


def _decaying(
    trials: int,
    d: int,
    k: int,
    decay: float,
    among: int,
    seed: int,
    dtype: torch.dtype = torch.float32,
) -> Tensor:
    """k coefficients 1, decay, decay^2, ... with random signs, at rising places below `among`."""
    source = torch.Generator().manual_seed(seed)
    places = uniform((trials, among), source).argsort(1)[:, :k].sort().values
    values = torch.randn(trials, k, generator=source, dtype=dtype).sgn() * decay ** torch.arange(k)
    return torch.zeros(trials, d, dtype=dtype).scatter(1, places, values)


def _pulsation(full: bool, k: int, steps: int) -> Outcome:
    """Low modes decaying by 0.3. The figure shows the last solver on the last star."""
    d, trials = (800, 6) if full else (30, 1)
    operator = operators.StellarPulsation(d, 13)
    problem = _sparse(operator, steps)
    signals = 0.7 * _decaying(trials, d, k, 0.3, max(k, 6), seed=k)
    solvers: dict[str, Callable] = {"GreedyOLS": tdx.GreedyOLS(problem, screen=20)}
    if k == steps:  # otherwise nothing fits exactly, and there is no wrong choice to undo
        solvers["demix"] = partial(tdx.demix, problem)
    rows = []
    for trial, x in enumerate(shown(signals, f"{k} modes")):
        for name, solver in solvers.items():
            found = solver(operator(x)).signal
            rows.append(
                {"trial": trial, "solver": name, "relative error": float(nmse(found, x).sqrt())}
            )
    phi = torch.linspace(0, 2 * math.pi, 600)
    modes = torch.sin(torch.arange(1, d + 1)[:, None] * (phi + operator.angle))
    figure = Figure(figsize=(3.3 * steps, 3.6), layout="constrained")
    for step, axis in enumerate(figure.subplots(1, steps, subplot_kw={"polar": True}), 1):
        largest = priors.Sparse(bases.Identity(d), step).project(found)
        axis.plot(phi, 2 + x @ modes, "r", label="original")
        axis.plot(phi, 2 + largest @ modes, "b--", label="reconstruction")
        axis.set(title=f"{step}-sparse", xticks=[], yticks=[], ylim=(0, 3.2))
    figure.legend(*axis.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    return figure, rows


def figure1(full: bool) -> Outcome:
    return _pulsation(full, k=2, steps=2)


def figure2(full: bool) -> Outcome:
    return _pulsation(full, k=3, steps=3)


def figure3(full: bool) -> Outcome:
    return _pulsation(full, k=8, steps=3)


def figure4(full: bool) -> Outcome:
    """How often the lower bound (3.1) holds between a 2-sparse unit vector and its rotations."""
    trials, angles = 200 if full else 20, torch.linspace(0.02, 2 * math.pi - 0.02, 90)
    points = torch.zeros(len(angles), 80)
    points[:, 0], points[:, 1] = angles.cos(), angles.sin()
    anchor, ratios = torch.eye(80)[0], []
    for seed in shown(range(trials), "figure 4"):
        operator = operators.Quadratic(80, 30, seed, kind="gaussian")
        ratios.append(
            (operator(points) - operator(anchor)).norm(dim=1)
            / 30**0.5
            / (points - anchor).norm(dim=1)
        )
    rows = [
        {"alpha": alpha, "angle": angle, "rate": rate}
        for alpha in (1.0, 0.5, 0.2)
        for angle, rate in zip(
            angles.tolist(), (torch.stack(ratios) >= alpha).float().mean(0).tolist(), strict=True
        )
    ]
    figure, (axis,) = subplots(1)
    draw(axis, rows, "angle", "rate", ["alpha"])
    return figure, rows


def figure5(full: bool) -> Outcome:
    """Greedy phase retrieval at d = 80 from 40 intensities, with coefficients decaying by 0.4."""
    cases = [("rank_one", False, k) for k in (range(1, 9) if full else (1, 3))]
    others = itertools.product(("rank_one", "projector", "gaussian"), (False, True), [3])
    rows = []
    for kind, is_complex, k in shown(
        cases + [c for c in others if c not in cases and full], "figure 5"
    ):
        successes = []
        for seed in range(5 if full else 1):
            operator = operators.Quadratic(80, 40, seed, kind, complex_in=is_complex)
            x = _decaying(
                10, 80, k, 0.4, 80, seed, torch.complex64 if is_complex else torch.float32
            )
            result = tdx.GreedyOLS(_sparse(operator, k), screen=10, tol=1e-7)(operator(x))
            successes.append(phase_distance(result.signal, x, 1) < 1e-3)
        name = f"{kind}, {'complex' if is_complex else 'real'}"
        rows.append(
            {"measurements": name, "k": k, "rate": float(torch.cat(successes).float().mean())}
        )
    figure, (axis,) = subplots(1)
    draw(axis, rows, "k", "rate", ["measurements"])
    axis.set_ylim(0, 1.05)
    return figure, rows


def figure6(full: bool) -> Outcome:
    """Both thresholding methods on a perturbed Gaussian matrix, d = 80 and m = 20."""
    ks, norms = (range(1, 11), (0.01, 0.1, 0.3, 0.6, 1.0)) if full else ((1, 3, 6), (0.01, 1.0))
    solvers = {
        "QuasiLinearIST": partial(tdx.QuasiLinearIST, decay=0.95),
        "QuasiLinearIHT": tdx.QuasiLinearIHT,
    }
    rows = []
    for name, size, k in shown(itertools.product(solvers, norms, ks), "figure 6"):
        problem = _sparse(operators.LipschitzPerturbation(80, 20, seed=k), k)
        x = problem.sample(50 if full else 8, seed=k).signal
        x = size * x / x.norm(dim=1, keepdim=True)
        errors = nmse(solvers[name](problem)(problem(x)).signal, x, 1)  # type: ignore[operator]
        rows.append(
            {"solver": name, "norm": size, "k": k, "rate": float((errors < 1e-4).float().mean())}
        )
    figure, axes = subplots(2)
    for axis, name in zip(axes, solvers, strict=True):
        draw(axis, [row for row in rows if row["solver"] == name], "k", "rate", ["norm"], name)
    return figure, rows


EXPERIMENTS = (figure1, figure2, figure3, figure4, figure5, figure6)
