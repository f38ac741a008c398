"""Dictionaries from y alone, beside SPAMS and scikit-learn; or how time and memory grow."""

import argparse
import time
import warnings

import numpy as np
import spams
import torch
from common import header, resident_bytes, row
from skimage import data
from sklearn.decomposition import MiniBatchDictionaryLearning
from torch.nn.functional import normalize

import torchdemix as tdx
from torchdemix import bases, links, priors

WEIGHTS = 0.08, 0.15, 0.3  # of the peers' penalty, over the signals' rms norm
TASKS = {
    "3 of 50 atoms, 20 dB": {},
    "10 dB": {"snr": 10},
    "7 of 50": {"k": 7},
    "half missing": {"n": 32, "atoms": 64, "count": 3000, "seen": 0.5},
    "clipped": {"n": 32, "atoms": 64, "count": 3000, "link": links.Clip(-0.3, 0.3)},
}


def ours(y, atoms, mask=None, link=None, k=None):
    basis = bases.Dictionary(torch.randn(y.shape[1], atoms), learnable=True)
    tdx.learn(tdx.Problem({"x": priors.Sparse(basis, k)}, link=link), y, mask)
    return basis.atoms.detach()


def by_spams(y, atoms, weight):
    options = {"lambda1": weight, "iter": 500, "numThreads": torch.get_num_threads()}
    return spams.trainDL(np.asfortranarray(y.T.double()), K=atoms, verbose=False, **options)


def by_sklearn(y, atoms, weight):
    epochs = 200_000 // len(y)  # its own stopping rule gives up far too soon
    options = {"max_iter": epochs, "tol": 0, "max_no_improvement": None, "fit_algorithm": "cd"}
    model = MiniBatchDictionaryLearning(atoms, alpha=weight, **options)
    return model.fit(y.double().numpy()).components_.T


def scored(score, method, *arguments):
    start = time.perf_counter()
    atoms = normalize(torch.as_tensor(method(*arguments)).float(), dim=0)
    seconds = time.perf_counter() - start
    return score(atoms), seconds


def compare(score, y, atoms, *known):
    """Each peer has the weight that scores best."""
    unit = y / y.norm(dim=1).square().mean().sqrt()
    peers = [max(scored(score, m, unit, atoms, w) for w in WEIGHTS) for m in (by_spams, by_sklearn)]
    return np.array([scored(score, ours, y, atoms, *known), *peers])


def planted(n=20, atoms=50, k=3, count=1500, snr=20, seen=1.0, link=None):
    truth = normalize(torch.randn(n, atoms), dim=0)
    codes = torch.randn(count, atoms) * (torch.rand(count, atoms).argsort(1) < k)
    u = codes @ truth.T * (n / k) ** 0.5 + torch.randn(count, n) * 10 ** (-snr / 20)
    mask = torch.rand_like(u) < seen
    return truth, (link(u) if link else u) * mask, mask if seen < 1 else None, link


def found(task):
    truth, y, *known = planted(**task)
    return compare(
        lambda d: float(((truth.T @ d).abs().amax(1) > 0.99).float().mean()),
        y,
        truth.shape[1],
        *known,
    )


def patches(name):
    picture = torch.tensor(getattr(data, name)() / 255).float()
    y = picture.unfold(0, 8, 2).unfold(1, 8, 2).reshape(-1, 64)
    y = (y - y.mean(1, keepdim=True))[torch.randperm(len(y))]
    train, test = y[:10_000], y[10_000:15_000]

    def score(atoms):
        coder = tdx.GreedyOLS(tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms), 5)}))
        return float(20 * (test.norm() / (coder(test).signal - test).norm()).log10())

    return compare(score, train, 128, None, None, 5)


def show(name, table):
    (score, seconds), *peers = table
    row(
        name, f"{score:.2f} ({seconds:.1f} s)", *(f"{s:.2f} ({t / seconds:.1f}x)" for s, t in peers)
    )


def scaling():
    header("signals", "seconds", "peak GiB")
    for count in (10_000, 100_000, 300_000):
        _, y, mask, _ = planted(32, 64, count=count, seen=0.5)
        seconds = scored(len, ours, y, 64, mask)[1]
        row(count, f"{seconds:.0f}", f"{resident_bytes('VmHWM') / 2**30:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scaling", action="store_true")
    parser.add_argument("--draws", type=int, default=3)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(100)
    if args.scaling:
        scaling()
    else:
        header("task", "learn", "SPAMS", "scikit-learn")
        for name, task in TASKS.items():
            show(name, np.mean([found(task) for _ in range(args.draws)], 0))
        show("patches of camera (dB)", patches("camera"))
