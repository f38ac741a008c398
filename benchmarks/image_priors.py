"""A trained solver against `demix` with other priors, on its config's test crops:
python benchmarks/image_priors.py configs/image_demixing.yaml SOLVER.pt

Each column's best prior is chosen on those crops themselves, in its favour.
"""

import itertools
import sys
import warnings
from pathlib import Path

import torch
import yaml
from common import header, row

import torchdemix as tdx
from torchdemix import bases, priors
from torchdemix.training import ImageData

BATCHES = 4


def rivals(shape, count):
    """Priors for each component, by the family that they belong to."""
    spikes, cosines = bases.Identity(shape), bases.DCT(shape)
    scenes = (
        priors.TotalVariation(shape),
        *map(priors.Clustered, (cosines, bases.Wavelet(shape, "db2"))),
    )
    stars = priors.Clustered(spikes), priors.Sparse(spikes, nonnegative=True)
    for family, first in (
        ("untrained priors", scenes),
        ("the shipped Photo", [priors.Photo(shape)]),
    ):
        for chosen in itertools.product(first, *[stars] * (count - 1)):
            yield f"demix, {family}", chosen


def errors(result, truth):
    pairs = [
        *((result.components[q], truth[q]) for q in truth),
        (result.signal, sum(truth.values())),
    ]
    return [float(tdx.metrics.nmse(*pair, db=True)) for pair in pairs]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_grad_enabled(False)
    trained = tdx.load(sys.argv[2])
    problem = trained.problem
    data = ImageData(**yaml.safe_load(Path(sys.argv[1]).read_text())["data"]["init_args"])
    data._bind(problem)
    batches = [batch["components"] for batch in itertools.islice(data.test_dataloader(), BATCHES)]
    truth = {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
    y = problem(sum(truth.values()))
    scores = {"trained": [errors(trained(y), truth)]}
    for family, chosen in rivals(problem.shape, len(truth)):
        rival = tdx.Problem(dict(zip(truth, chosen, strict=True)), problem.operator, problem.link)
        scores.setdefault(family, []).append(errors(tdx.demix(rival, y), truth))
    header("NMSE (dB)", *truth, "their sum")
    for family, found in scores.items():
        row(family, *(f"{min(column):.1f}" for column in zip(*found, strict=True)))
