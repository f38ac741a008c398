"""Warm times on a GPU, beside the peers: python benchmarks/gpu.py [--shrink 64] [NAME ...]

The peers are DHT jitted in JAX, batched orthogonal matching pursuit, and `x.clone()`. `--shrink`
divides the batches, for a small card or a CPU.
"""

import argparse
import math
import os
import warnings

import numpy as np
import peers
import torch
from common import header, row, seconds, wavelets_and_noiselets
from skimage import data
from torch.nn.functional import normalize

import torchdemix as tdx
from torchdemix import bases, links, operators, presets, priors
from torchdemix._kernels import ops

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
PAPERS = [  # n, k, m and the batch
    *((4096, 10, 500, batch) for batch in (1, 256, 16384)),
    (2**16, 50, 2500, 1),
    (2**20, 400, 20000, 1),
]
EXACT = -50  # dB, which the peer's step and count are tuned to reach without noise


def decibels(found, truth):
    return float(tdx.metrics.nmse(found.cpu(), truth.cpu(), db=True))


def shown(name, call, truth=None, peer=None):
    call()  # which captures the graphs
    time = seconds(call)
    error = "" if truth is None else f"{decibels(call(), truth):.1f}"
    row(name, f"{1e3 * time:.2f}", error, f"{time / peer:.2f}" if peer else "")
    return time


def solving(problem, y, solver=None, **options):
    problem, y = problem.to(DEVICE), y.to(DEVICE)
    if solver is None:
        return lambda: tdx.demix(problem, y, graph=True).signal
    solve = solver(problem, graph=True, **options).to(DEVICE)
    return lambda: solve(y).signal


def jax_dht(n, k, m, batch):
    """Its seconds, at the step that needs the fewest iterations; and those two."""
    import jax

    model, rng = peers.Model(n, k, m, 0), np.random.default_rng(0)
    peer, t = peers.JaxDHT(model), np.zeros((min(batch, 8), 2 * n), np.float32)
    for half in t.reshape(-1, n):
        half[rng.choice(n, k, replace=False)] = rng.choice([-1.5, 1.5], k) * (n / 2 / k) ** 0.5
    truth, u = (np.stack([f(c) for c in t]) for f in (model.synthesise, model.forward))

    def count(step):
        for iterations in range(1, peer.cap):
            found = torch.tensor(np.array(peer.solve(step, u, iterations, None)))
            if decibels(found, torch.tensor(truth)) < EXACT:
                break
        return iterations, step

    iterations, step = min(map(count, peer.settings))
    u = jax.device_put(np.resize(u, (batch, m)) if batch > 1 else u[0])
    return seconds(lambda: peer.solve(step, u, iterations, None)), step, iterations


def papers(shrink):
    for n, k, m, batch in PAPERS:
        batch, problem = max(1, batch // shrink), wavelets_and_noiselets(n, k, m)
        truth = problem.sample(batch, seed=1, values="signs", rms=1.5, snr=40)
        peer, step, count = jax_dht(n, k, m, batch)
        size = f"n = {n:,}, {batch:,} signals"
        row(f"DHT in JAX, {count} iterations, {size}", f"{1e3 * peer:.2f}", "", "")
        told = solving(problem, truth.y, tdx.DHT, step=step, iterations=count, tol=0)
        shown("`DHT`, told the same", told, truth.signal, peer)
        shown("`DHT`", solving(problem, truth.y, tdx.DHT), truth.signal, peer)
        shown("`demix`", solving(problem, truth.y), truth.signal, peer)


def batched_omp(y, atoms, gram, k):
    """On the Gram matrix, with an inverse Cholesky factor: Lubonja, Praesius and Tran, "Efficient
    batched CPU/GPU implementation of orthogonal matching pursuit for Python".
    """
    left, rows = y @ atoms, y.new_zeros(len(y), k, len(gram))
    inverse, weights, chosen = torch.eye(k).to(y).repeat(len(y), 1, 1), [], []
    for j in range(k):
        chosen.append(best := left.abs().argmax(1, keepdim=True))
        shared = rows[:, :j].take_along_dim(best[:, None], 2).mT
        scale = (1 - shared.square().sum(2)).rsqrt()
        rows[:, j] = (gram[best[:, 0]] - (shared @ rows[:, :j])[:, 0]) * scale
        inverse[:, j] = (inverse[:, j] - (shared @ inverse[:, :j])[:, 0]) * scale
        weights.append(left.gather(1, best) * scale)
        left.addcmul_(rows[:, j], weights[-1], value=-1)
    values = (torch.cat(weights, 1)[:, None] @ inverse)[:, 0]
    return torch.zeros_like(left).scatter_(1, torch.cat(chosen, 1), values) @ atoms.T


def coding(shrink):
    for m, n, k, batch in (64, 256, 6, 200_000), (512, 4096, 32, 4096):
        atoms = normalize(torch.randn(m, n), dim=0)
        problem = tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms), k)})
        truth = problem.sample(batch // shrink, seed=1, snr=30)
        given = [x.to(DEVICE) for x in (truth.y, atoms, atoms.T @ atoms)]
        name = f"batched OMP, {k} of {n:,} atoms, {len(truth.y):,} signals"
        peer = shown(name, lambda given=given, k=k: batched_omp(*given, k), truth.signal)
        shown("`GreedyOLS`", solving(problem, truth.y, tdx.GreedyOLS), truth.signal, peer)
        shown("`demix`", solving(problem, truth.y), truth.signal, peer)


def transforms(shrink):
    x = torch.randn(16384 // shrink, 4096, device=DEVICE)
    peer = shown(f"`x.clone()`, {len(x):,} x 4,096", x.clone)
    shown("top-k", lambda: ops.keep_largest(x, 20), peer=peer)
    for kind in bases.Hadamard, bases.Noiselet, bases.Haar, bases.Wavelet, bases.DCT:
        for shape in [(4096,), (64, 64)][: 1 + (kind in (bases.Haar, bases.Wavelet))]:
            basis, signals = kind(shape).to(DEVICE), x.view(-1, *shape)
            for name, job in ("", basis), (", adjoint", basis.adjoint):
                shown(f"`{kind.__name__}{shape}`{name}", lambda j=job, s=signals: j(s), peer=peer)


def pictures(shrink):
    x = torch.tensor(data.camera()[::2, ::2] / 255).float()
    blur = operators.Convolution(x.shape, torch.ones(5, 5) / 25)
    for prior in priors.Photo, priors.TotalVariation:
        for operator in operators.SubsampledFourier(x.shape, x.numel() // 10), blur:
            problem = tdx.Problem({"x": prior(x.shape)}, operator)
            call = solving(problem, problem.measure(x, snr=40, seed=0))
            shown(f"`{prior.__name__}`, `{type(operator).__name__}`", call, x)


def recipes(shrink):
    spectra = torch.rand(9, 224, device=DEVICE)
    clean = (3 * torch.randn(500_000 // shrink, 9, device=DEVICE)).softmax(1) @ spectra
    y = clean + 0.02 * torch.randn_like(clean)
    for name, given in ("known", spectra), ("unknown", 9):
        call = lambda given=given: y - presets.unmix(y, given)["residual"]  # noqa: E731
        shown(f"`unmix`, {len(y):,} pixels, {name} materials", call, clean)

    low = torch.randn(1000, 5) @ torch.randn(5, 1000)
    spiked = (low + (torch.rand_like(low) < 0.1) * 20 * torch.randn_like(low)).to(DEVICE)
    parts = {"low": priors.LowRank(low.shape), "spikes": priors.Sparse(bases.Identity(low.shape))}
    problem = tdx.Problem(parts).to(DEVICE)
    shown("robust PCA, 1,000 x 1,000", lambda: tdx.demix(problem, spiked).components["low"], low)

    time = torch.arange(300_000 // shrink, device=DEVICE) / 44100
    sound = sum((2 * math.pi * 220 * f * time).sin() / f for f in (1, 1.26, 1.5, 2, 3))
    shown("`declip`", lambda: presets.declip(sound.clamp(-1.2, 1.2), 44100), sound)
    sky = torch.tensor(data.hubble_deep_field()[..., 0], device=DEVICE).float()
    shown("`stars`", lambda: presets.stars(sky))


def training(shrink):
    problem = wavelets_and_noiselets(1024, 10, 512, links.Tanh())
    truth = problem.sample(64, seed=0, rms=1.5)
    y, x = truth.y.to(DEVICE), truth.signal.to(DEVICE)
    for kind in tdx.DST, tdx.AMP:
        peer = None
        for graph in False, True:
            net = kind(problem, iterations=8, learnable=True, graph=graph).to(DEVICE)
            step = torch.enable_grad()(lambda n=net: tdx.metrics.nmse(n(y).signal, x).backward())
            peer = shown(f"a training step, `{kind.__name__}`, graph={graph}", step, peer=peer)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--shrink", type=int, default=1)
    arguments = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # torch needs memory too
    warnings.simplefilter("ignore")
    torch.set_grad_enabled(False)
    print(torch.cuda.get_device_name() if DEVICE == "cuda" else "No GPU: these are a CPU's times.")
    header("work", "ms", "error (dB)", "times the peer's")
    for job in papers, coding, transforms, pictures, recipes, training:
        if not arguments.names or any(name in job.__name__ for name in arguments.names):
            torch.manual_seed(0)
            job(arguments.shrink)
