"""Sparse coding in wide dictionaries beside plain OMP, and online learning beside SPAMS."""

import argparse
from functools import partial

import numpy as np
import spams
import torch
from common import header, row, seconds
from mixtures import grey
from torch.nn.functional import normalize

import torchdemix as tdx
from torchdemix import bases, priors

WIDTH, K = 768, 16


def coded(atoms, k, learnable=False):
    return tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms, learnable=learnable), k)})


def matching_pursuit(atoms, y):
    rest, support = y, y.new_zeros(len(y), 0).long()
    for _ in range(K):
        support = torch.cat([support, (rest @ atoms.T).abs().argmax(1, keepdim=True)], 1)
        chosen = atoms[support]
        rest = y - (chosen * torch.linalg.solve(chosen @ chosen.mT, chosen @ y[..., None])).sum(1)
    return y - rest


def wide(device):
    header("atoms", "signals", "GreedyOLS' speed over OMP's", "demix's", "its error over OMP's")
    for size, count in (2048, 512), (8192, 256), (24_576, 128), (131_072, 32):
        atoms = normalize(torch.randn(size, WIDTH, device=device))
        clean = (
            torch.randn(count, K, 1, device=device) * atoms[torch.randint(size, (count, K))]
        ).sum(1)
        y, problem = (
            clean + 0.03 * clean.std() * torch.randn_like(clean),
            coded(atoms.T.contiguous(), K),
        )
        jobs = partial(matching_pursuit, atoms), tdx.GreedyOLS(problem), partial(tdx.demix, problem)
        theirs, greedy, chosen = (seconds(partial(job, y), 1) for job in jobs)
        ratio = (jobs[2](y).signal - clean).norm() / (jobs[0](y) - clean).norm()
        row(f"{size:,}", count, f"{theirs / greedy:.1f}", f"{theirs / chosen:.1f}", f"{ratio:.2f}")


def streamed(k=5, batches=200):
    pictures = [torch.tensor(grey(name)) for name in ("astronaut", "coffee", "rocket", "brick")]
    patches = torch.cat([x.unfold(0, 8, 2).unfold(1, 8, 2).reshape(-1, 64) for x in pictures])
    patches = (patches - patches.mean(1, keepdim=True))[torch.randperm(len(patches))]
    train, test, found = patches[: 512 * batches], patches[-20_000:], {}

    def ours():
        problem = coded(torch.randn(64, 256), k, learnable=True)
        tdx.learn(problem, iter(train.split(512)))
        found["learn"] = problem.priors[0].basis.atoms

    def theirs(columns=np.asfortranarray(train.T)):  # noqa: B008
        options = {"mode": 3, "lambda1": k, "iter": batches, "batchsize": 512, "verbose": False}
        atoms = spams.trainDL(columns, K=256, numThreads=torch.get_num_threads(), **options)
        found["SPAMS"] = torch.tensor(atoms)

    header("online learner", "seconds", "residual of other patches (dB)")
    for name, job in ("learn", ours), ("SPAMS", theirs):
        taken = seconds(job, 2)
        fit = tdx.GreedyOLS(coded(found[name], k))(test).signal
        row(name, f"{taken:.2f}", f"{20 * ((fit - test).norm() / test.norm()).log10():.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    wide(parser.parse_args().device)
    streamed()
