"""Barbier, Krzakala, Macris, Miolane and Zdeborová, "Optimal errors and phase transitions in
high-dimensional generalized linear models": from how many noiseless measurements message passing
is exact, for a Bernoulli-Gaussian signal and a Gaussian matrix.
"""

import math
import warnings

import torch
from torch import Tensor

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix._reproductions.figures import Outcome, draw, shown, subplots

PERIOD = 3.0  # standard deviations of the link's input
LINKS = {
    "identity": links.Identity(),
    "ReLU": links.Clip(0, math.inf),
    "magnitude": links.Magnitude(),
    "modulo": links.Modulo(PERIOD),
}
NODES = torch.linspace(-7, 7, 281, dtype=torch.float64, device="cpu")
WEIGHTS = (-(NODES**2) / 2).softmax(0)  # with which a sum over them is a normal expectation


def state_evolution_threshold(link: str, density: float) -> float:
    """Each iteration takes the denoiser's signal-to-noise ratio s to (m / n) I(mmse(s)), where I is
    the link's Fisher information. Recovery is exact if that is more than s for every s.
    """
    snrs = torch.logspace(-4, 5, 80, dtype=torch.float64, device="cpu").tolist()
    return max(snr / _information(link, _mmse(snr, density)) for snr in snrs)


def _mmse(snr: float, density: float) -> float:
    """Of a signal of unit power."""
    gain = snr / density
    wiener, odds = gain / (1 + gain), math.log(density / (1 - density)) - math.log1p(gain) / 2
    # In noise deviations. The doubt about the support lies within a few of them.
    seen = 2 * NODES
    slab = density * (-(seen**2) / (2 + 2 * gain)).exp() / math.sqrt(2 * math.pi * (1 + gain))
    doubt = slab * (-odds - wiener * seen**2 / 2).sigmoid() * (wiener * seen) ** 2
    return (density * wiener + float(torch.trapezoid(doubt, seen))) / snr


def _information(link: str, variance: float) -> float:
    """About the mean of a normal u of this variance, where u has unit power."""
    deviation = math.sqrt(variance)
    mean, error = math.sqrt(max(0.0, 1 - variance)) * NODES[:, None] / deviation, NODES
    u = mean + error  # all in those deviations
    if link == "identity":
        shift = error.expand_as(u)
    elif link == "ReLU":
        hazard = (-(mean**2) / 2 - torch.special.log_ndtr(-mean)).exp() / math.sqrt(2 * math.pi)
        shift = torch.where(u > 0, error, -hazard)
    elif link == "magnitude":
        shift = u * (u * mean).tanh() - mean
    else:
        aliases = error[:, None] + PERIOD / deviation * torch.arange(-4, 5, device="cpu")
        shift = ((-(aliases**2) / 2).softmax(1) * aliases).sum(1).expand_as(u)
    return float(WEIGHTS @ shift**2 @ WEIGHTS) / variance


def _recovered(link: str, density: float, n: int, m: int, trials: int) -> Tensor:
    drawn = priors.Sparse(bases.Identity(n), round(density * n))
    problem = tdx.Problem({"x": drawn}, operators.Gaussian(n, m), LINKS[link])
    truth = problem.sample(trials, seed=m, rms=1.0)
    untold = tdx.Problem({"x": priors.Sparse(drawn.basis)}, problem.operator, problem.link)
    with warnings.catch_warnings(action="ignore"):
        found = tdx.demix(untold, truth.y).signal
    return tdx.metrics.phase_distance(found, truth.signal, 1) < 1e-2


def thresholds(full: bool) -> Outcome:
    """Beside each, the m / n from which `demix` recovers half of the signals, with nothing told."""
    n, trials, halvings = (1000, 6, 4) if full else (150, 2, 1)
    rows, (figure, (axis,)) = [], subplots(1)
    for link in shown(LINKS, "thresholds"):
        for density in (0.05, 0.1, 0.2, 0.3) if full else (0.2,):
            theory = state_evolution_threshold(link, density)
            low, high = 0.6 * theory, 2.2 * theory
            for _ in range(halvings):
                ratio = math.sqrt(low * high)
                enough = 2 * _recovered(link, density, n, round(ratio * n), trials).sum() >= trials
                low, high = (low, ratio) if enough else (ratio, high)
            rows.append(
                {"link": link, "density": density, "state evolution": theory, "demix": high}
            )
        densities = torch.linspace(0.02, 0.32, 16 if full else 4).tolist()
        curve = [state_evolution_threshold(link, density) for density in densities]
        (line,) = axis.plot(densities, curve, label=link)
        reached = [(row["density"], row["demix"]) for row in rows if row["link"] == link]
        axis.plot(*zip(*reached, strict=True), "o", color=line.get_color())
    axis.set(xlabel="density", ylabel="m / n", title="state evolution (lines) and demix (dots)")
    axis.legend(fontsize=8)
    return figure, rows


def transitions(full: bool) -> Outcome:
    """How sharply recovery sets in around each threshold."""
    n, trials, density = (600, 6, 0.2) if full else (100, 2, 0.2)
    rows, (figure, (axis,)) = [], subplots(1)
    for link in shown(LINKS, "transitions"):
        theory = state_evolution_threshold(link, density)
        for factor in (0.8, 1.0, 1.2, 1.5) if full else (2.0,):
            share = _recovered(link, density, n, round(factor * theory * n), trials).float().mean()
            rows.append({"link": link, "m over the threshold": factor, "recovered": float(share)})
    draw(axis, rows, "m over the threshold", "recovered", ["link"], f"density {density}")
    return figure, rows


EXPERIMENTS = thresholds, transitions
