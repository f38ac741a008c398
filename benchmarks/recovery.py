"""How few measurements are enough: python benchmarks/recovery.py [--image PATH]

Each trial has its own operator and signal.
"""

import argparse
from functools import partial

import torch
from common import header, row, wavelets_and_noiselets
from mixtures import grey, unit_sky

import torchdemix as tdx
from torchdemix import bases, files, links, operators, priors
from torchdemix.metrics import cosine_similarity, phase_distance, psnr

N, K, FIRST_SEED = 2**16, 50, 1000


def demix(problem):
    return partial(tdx.demix, problem)


def sparse_cases(trials):
    cases = [  # name, m, values, true link, the solver's k and link, solvers
        ("Gaussian coefficients", 600, "gaussian", None, K, None, (demix, tdx.DHT)),
        ("+-1 coefficients", 1000, "signs", None, K, None, (demix, tdx.DHT)),
        ("+-1 coefficients", 1400, "signs", None, K, None, (demix, tdx.DHT)),
        ("k not given, Gaussian", 900, "gaussian", None, None, None, (demix,)),
        ("k not given, +-1", 900, "signs", None, None, None, (demix,)),
        (
            "one bit, Gaussian",
            4000,
            "gaussian",
            links.Sign(),
            K,
            links.Sign(),
            (demix, tdx.DHT, tdx.OneShot),
        ),
        (
            "unknown link, Gaussian",
            2500,
            "gaussian",
            None,
            K,
            links.Unknown(),
            (demix, tdx.OneShot),
        ),
    ]
    header("case", "m", "solver", "cosine 0.99 reached", "mean cosine")
    for name, m, values, true_link, k, link, solvers in cases:
        cosines = []
        for seed in range(FIRST_SEED, FIRST_SEED + trials):
            truth = wavelets_and_noiselets(N, K, m, true_link, seed).sample(
                seed=seed, values=values, rms=1.5
            )
            problem = wavelets_and_noiselets(N, k, m, link, seed)
            cosines.append(
                [cosine_similarity(s(problem)(truth.y).signal, truth.signal) for s in solvers]
            )
        for solver, found in zip(solvers, torch.tensor(cosines).T, strict=True):
            row(
                name,
                m,
                solver.__name__,
                f"{int((found >= 0.99).sum())} of {trials}",
                f"{found.mean():.4f}",
            )


def phase_retrieval(trials):
    header("magnitudes: n = 3,000, m = 600", "error under 0.05")
    models = {
        "20 spikes": {"x": priors.Sparse(bases.Identity(3000), 20)},
        "10 spikes + 10 cosines": {
            "x": priors.Sparse(bases.Identity(3000), 10),
            "y": priors.Sparse(bases.DCT(3000), 10),
        },
    }
    for name, components in models.items():
        errors = []
        for seed in range(FIRST_SEED, FIRST_SEED + trials):
            problem = tdx.Problem(
                components, operators.Gaussian(3000, 600, seed), links.Magnitude()
            )
            truth = problem.sample(seed=seed)
            errors.append(phase_distance(tdx.demix(problem, truth.y).signal, truth.signal))
        row(name, f"{sum(int(e < 0.05) for e in errors)} of {trials}")


def pictures(paths):
    images = {path.rpartition("/")[2]: unit_sky(files.read(path).values) for path in paths}
    images |= {
        name: grey(name)[:512, :512]
        for name in ("astronaut", "moon", "immunohistochemistry", "cell")
    }
    header("picture, 15,000 tanh measurements", "demix, Clustered (dB)", "DHT, k = 1,000 each (dB)")
    for name, image in images.items():
        image, scores = torch.as_tensor(image), []
        shape = tuple(image.shape)
        sensor = operators.SubsampledFourier(shape, 15_000, FIRST_SEED), links.Tanh()
        for prior, solver in ((priors.Clustered, demix), (partial(priors.Sparse, k=1000), tdx.DHT)):
            problem = tdx.Problem(
                {"a": prior(bases.Identity(shape)), "b": prior(bases.DCT(shape))}, *sensor
            )
            scores.append(f"{psnr(solver(problem)(problem(image)).signal, image):.1f}")
        row(name, *scores)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--image", action="append", default=[], help="a sky picture to add")
    parser.add_argument("--trials", type=int, default=30)
    args = parser.parse_args()
    sparse_cases(args.trials)
    phase_retrieval(args.trials)
    pictures(args.image)
