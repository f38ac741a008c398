"""Blumensath, "Compressed sensing with nonlinear observations and related nonlinear optimisation
problems". The paper has no experiments; these run its two examples.
"""

import torch
from torch import Tensor
from torch.nn.functional import softplus

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix._reproductions.figures import Outcome, draw, shown, subplots
from torchdemix.metrics import cosine_similarity, nmse, support_recovery

LENGTH, NONZEROS = 400, 8
SPARSE = {"x": priors.Sparse(bases.Identity(LENGTH), NONZEROS)}


def sensor(full: bool) -> Outcome:
    """Section 2.3: y = A f(x) with f(x) = x + strength sin(x), against ignoring f."""
    matrix, rows = operators.Gaussian(LENGTH, 100), []
    for strength in shown((0.0, 0.2, 0.4, 0.6, 0.8, 0.95), "sensor"):
        operator = operators.Nonlinear(lambda x, s=strength: matrix(x + s * x.sin()), LENGTH)  # type: ignore[misc]
        problem = tdx.Problem(SPARSE, operator)
        truth = problem.sample(100 if full else 8, seed=0)
        for name, model in {
            "NonlinearIHT": problem,
            "ignoring f": tdx.Problem(SPARSE, matrix),
        }.items():
            errors = nmse(tdx.NonlinearIHT(model)(truth.y).signal, truth.signal, 1, db=True)
            rows.append(
                {
                    "solver": name,
                    "strength": strength,
                    "median error (dB)": float(errors.median()),
                    "recovered": float((errors < -60).float().mean()),
                }
            )
    figure, (axis,) = subplots(1)
    draw(axis, rows, "strength", "median error (dB)", ["solver"])
    return figure, rows


def _logistic_loss(scores: Tensor, labels: Tensor) -> Tensor:
    return softplus(-labels * scores)


def logistic(full: bool) -> Outcome:
    """Section 3: sparse logistic regression by projected gradients."""
    rows, source = [], torch.Generator().manual_seed(0)
    for m in shown((100, 200, 400, 800, 1600), "logistic"):
        problem = tdx.Problem(SPARSE, operators.Gaussian(LENGTH, m))
        truth = problem.sample(100 if full else 8, seed=m, values="signs", rms=3.0)
        labels = 2 * torch.bernoulli(truth.y.sigmoid(), generator=source) - 1
        weights = tdx.ProjectedGradient(problem, _logistic_loss)(labels).signal
        for name, metric in {
            "cosine": cosine_similarity,
            "support found": support_recovery,
        }.items():
            rows.append(
                {
                    "measure": name,
                    "examples": m,
                    "mean": float(metric(weights, truth.signal, 1).mean()),
                }
            )
    figure, (axis,) = subplots(1)
    draw(axis, rows, "examples", "mean", ["measure"])
    return figure, rows


EXPERIMENTS = (sensor, logistic)
