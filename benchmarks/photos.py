"""`demix` with the Photo prior beside deepinv, and unrolled networks beside `demix`:
python benchmarks/photos.py [--sizes 256 ... | --trained SOLVER.pt ... --matrix NPY --pictures DIR]

deepinv's learnt priors need downloads. Its best without is total variation, whose weight is chosen
on the test picture itself, in its favour.
"""

import argparse
import multiprocessing
import resource
import time
import warnings
from pathlib import Path

import numpy as np
import skimage
import torch
from common import header, row
from mixtures import grey

import torchdemix as tdx
from torchdemix import files, operators, priors


def timed(solve, y, truth):
    start = time.perf_counter()
    found = solve(y)
    return float(tdx.metrics.psnr(found.clamp(0, 1), truth)), time.perf_counter() - start


def by_demix(operator):
    problem = tdx.Problem({"photo": priors.Photo(operator.in_shape)}, operator)
    return lambda y: tdx.demix(problem, y).signal


def by_deepinv(operator, weight):
    import deepinv

    physics = deepinv.physics.LinearPhysics(
        A=lambda x, **_: operator(x), A_adjoint=lambda y, **_: operator.adjoint(y).real
    )
    iterations = 300  # with a weight that falls to its value, which converges much sooner
    weights = np.maximum(0.1 * 0.975 ** np.arange(iterations), weight).tolist()
    solver = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.TVPrior(n_it_max=10),
        stepsize=1.0,
        lambda_reg=weights,
        max_iter=iterations,
    )
    ones = torch.ones(1, 1, *operator.in_shape)

    def solve(y):  # from the best constant, as total variation is slow to find the mean
        flat = ones * (operator(ones).conj() * y).real.sum() / operator(ones).abs().square().sum()
        return solver(y[None, None], physics, init=(flat, flat))[0, 0]

    return solve


def beside_deepinv():
    x = torch.as_tensor(grey("chelsea")[20:276, 100:356]).view(128, 2, 128, 2).mean((1, 3))
    source = torch.Generator().manual_seed(0)
    lines = torch.rand(128, generator=source) < 0.05 / torch.fft.fftfreq(128).abs()
    sensors = {
        "Fourier, 10%": (operators.SubsampledFourier(x.shape, x.numel() // 10), 0),
        "gaps, 30% kept": (operators.Mask(x.shape, x.numel() * 3 // 10), 0),
        "MRI": (operators.FourierMask(lines[:, None].expand(x.shape)), 0.01),
        "5 x 5 blur": (operators.Convolution(x.shape, torch.ones(5, 5) / 25), 0.01),
    }
    header("128 x 128", "`demix` (dB)", "deepinv, total variation (dB)", "its time over ours")
    for name, (operator, sigma) in sensors.items():
        y = operator(x)
        y = y + sigma * torch.randn(y.shape, dtype=y.dtype, generator=source)
        ours = timed(by_demix(operator), y, x)
        theirs = max(timed(by_deepinv(operator, weight), y, x) for weight in (3e-4, 1e-3, 3e-3))
        row(name, f"{ours[0]:.1f}", f"{theirs[0]:.1f}", f"{theirs[1] / ours[1]:.1f}")


def at_size(side, masked):
    """The tiled cameraman, in a process of its own so that the peak of memory is this solve's."""
    x = torch.as_tensor(skimage.data.camera() / 255).float()
    x = x.repeat(side // 512, side // 512) if side >= 512 else x[128:, 128:][:side, :side]
    kind, share = (operators.Mask, 3) if masked else (operators.SubsampledFourier, 10)
    operator = kind(x.shape, x.numel() // share)
    psnr, seconds = timed(by_demix(operator), operator(x), x)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return f"{seconds:.1f} s, {peak:.1f} GiB, {psnr:.1f} dB"


def against_size(sides):
    header("pixels square", "gaps, a third kept", "Fourier, 10%")
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for side in sides:
            row(side, *(pool.apply(at_size, (side, masked)) for masked in (True, False)))


def on_blocks(pictures, matrix, trained):
    header("33 x 33 blocks", "mean PSNR (dB)", "seconds in all")
    for path in [None] * (matrix is not None) + trained:
        net, scores = path and tdx.load(path), []
        for x in pictures:
            operator = operators.Blocks(
                net.problem.operator.matrix.detach() if net else np.load(matrix), x.shape, 33
            )
            solve = net.transfer(operator).as_layer() if net else by_demix(operator)
            scores.append(timed(solve, operator(x), x))
        row(path or "demix", f"{np.mean(scores, 0)[0]:.2f}", f"{np.sum(scores, 0)[1]:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--pictures", type=Path, help="a folder of grey test pictures, such as Set11"
    )
    parser.add_argument("--matrix", type=Path, help="for demix on blocks")
    parser.add_argument("--trained", nargs="*", default=[], help="from configs/blocks*.yaml")
    parser.add_argument("--sizes", nargs="*", type=int, help="below 512, or multiples of it")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_grad_enabled(False)
    if args.sizes:
        against_size(args.sizes)
    elif args.pictures is None:
        beside_deepinv()
    else:
        every = [
            torch.as_tensor(files.read(p).values / 255) for p in sorted(args.pictures.iterdir())
        ]
        on_blocks(every, args.matrix, args.trained)
