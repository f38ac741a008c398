"""Hegde and Baraniuk, "Signal recovery on incoherent manifolds"."""

import itertools

import torch
from scipy.ndimage import gaussian_filter
from torch import Tensor

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix._reproductions.figures import Outcome, draw, shown, subplots
from torchdemix.metrics import nmse

LENGTH, PULSE_WIDTH = 10_000, 100


def _templates() -> dict[str, Tensor]:
    """A disk of radius 8 and a square of side 14, smoothed. The paper gives no sizes."""
    row, column = torch.meshgrid(*[torch.arange(64.0) - 32] * 2, indexing="ij")
    shapes = {
        "disk": row**2 + column**2 <= 64,
        "square": torch.maximum((row + 0.5).abs(), (column + 0.5).abs()) < 7,
    }
    return {
        name: torch.as_tensor(gaussian_filter(s.float().numpy(), 1)) for name, s in shapes.items()
    }


def figure1(full: bool) -> Outcome:
    """A disk and a square, with noise at 14 dB added before 50 measurements."""
    components = {name: priors.Translates(template) for name, template in _templates().items()}
    errors: dict[str, list[float]] = {"demix": [], "SPIN": []}
    for seed in shown(range(100 if full else 5), "figure 1"):
        problem = tdx.Problem(components, operators.Gaussian((64, 64), 50, seed))
        truth = problem.sample(seed=seed)
        noisy = tdx.Problem(components).measure(truth.signal, snr=14, seed=seed)
        results = {
            "demix": tdx.demix(problem, problem(noisy)),
            "SPIN": tdx.SPIN(problem)(problem(noisy)),
        }
        for name, result in results.items():
            offsets = torch.cat(
                [result.coefficients[q] - truth.coefficients[q] for q in components]
            )
            errors[name].append(float(((offsets + 32) % 64 - 32).abs().max()))
    pictures = {
        "noisy image": noisy,
        **{f"demix: {q}": x for q, x in results["demix"].components.items()},
    }
    rows = [
        {
            "solver": name,
            "trials": len(e),
            "within one pixel": sum(v <= 1 for v in e),
            "exact": e.count(0),
        }
        for name, e in errors.items()
    ]
    return tdx.plot.panels(pictures, limits=(-0.2, 1.2)), rows


def _pulse_and_spikes(k: int, m: int, seed: int) -> tdx.Problem:
    pulse = torch.exp(-((torch.arange(LENGTH) - LENGTH // 2) ** 2) / (2 * PULSE_WIDTH**2))
    components = {
        "pulse": priors.Translates(pulse),
        "spikes": priors.Sparse(bases.Identity(LENGTH), k),
    }
    return tdx.Problem(components, operators.Gaussian(LENGTH, m, seed))


def figure2(full: bool) -> Outcome:
    """A pulse and 10 spikes from 150 measurements. Recovery is an error below -60 dB."""
    errors = []
    for seed in shown(range(100 if full else 5), "figure 2"):
        problem = _pulse_and_spikes(10, 150, seed)
        truth = problem.sample(seed=seed)
        result = tdx.SPIN(problem)(truth.y)
        errors.append(
            [
                float(nmse(result.components[q], truth.components[q], db=True))
                for q in problem.components
            ]
        )
    pulse, spikes = (sum(error < -60 for error in column) for column in zip(*errors, strict=True))
    figure = tdx.plot.panels(
        {"original": truth.signal, **{f"SPIN: {q}": x for q, x in result.components.items()}}
    )
    return figure, [{"trials": len(errors), "pulse recovered": pulse, "spikes recovered": spikes}]


def figure3(full: bool) -> Outcome:
    """The error against the number of measurements, for more and more spikes."""
    grid = (
        ((5, 10, 20, 40), (50, 100, 150, 200, 300, 400, 600)) if full else ((5, 20), (75, 150, 400))
    )
    rows = []
    for k, m in shown(itertools.product(*grid), "figure 3"):
        problem = _pulse_and_spikes(k, m, m)
        truth = problem.sample(100 if full else 4, seed=m)
        errors = nmse(tdx.SPIN(problem)(truth.y).signal, truth.signal, 1, db=True)
        rows.append({"spikes": k, "m": m, "mean error (dB)": float(errors.clamp(min=-100).mean())})
    figure, (axis,) = subplots(1)
    draw(axis, rows, "m", "mean error (dB)", ["spikes"])
    return figure, rows


def low_rank(full: bool) -> Outcome:
    """Rank 5 plus 5% outliers of the size of its entries, which the paper leaves open."""
    shape, rows, results = (200, 200), [], {}
    components = {
        "low rank": priors.LowRank(shape, rank=5),
        "outliers": priors.Sparse(bases.Identity(shape), 2000),
    }
    sensors = {"all entries": None, "40% Fourier": operators.SubsampledFourier(shape, 16_000)}
    for (name, operator), seed in shown(
        itertools.product(sensors.items(), range(10 if full else 1)), "low rank"
    ):
        problem = tdx.Problem(components, operator)
        truth = problem.sample(seed=seed).components
        truth["low rank"] /= truth["low rank"].std()
        results[name] = tdx.SPIN(problem, tol=1e-6, history=True)(problem(sum(truth.values())))
        errors = {
            f"error of {q}": float(nmse(results[name].components[q], x).sqrt())
            for q, x in truth.items()
        }
        rows.append(
            {
                "measurements": name,
                "seed": seed,
                "iterations": int(results[name].iterations),
                **errors,
            }
        )
    return tdx.plot.history(results), rows


EXPERIMENTS = (figure1, figure2, figure3, low_rank)
