"""The building blocks at n = 2^20, beside the usual way: python benchmarks/transforms.py"""

import peers
import pywt
import torch
from common import header, row, seconds

from torchdemix import bases, priors

N, K = 2**20, 100


def torch_butterflies(x):
    for level in range(N.bit_length() - 1):
        even, odd = x.view(-1, 2, 2**level).unbind(1)
        x = torch.stack([even + odd, even - odd], 1)
    return x.view(N) / N**0.5


def topk_threshold(x):
    kept = x.abs().topk(K, sorted=False).indices
    return torch.zeros_like(x).scatter_(0, kept, x[kept])


if __name__ == "__main__":
    x = torch.randn(N, generator=torch.Generator().manual_seed(0))
    array, flips = x.numpy(), bases.Noiselet(N).flips
    levels, signs = pywt.wavedec(array, "haar", "periodization"), flips.numpy()
    haar, sparse = bases.Haar(N), priors.Sparse(bases.Identity(N), K)
    cases = [  # the peer is the fastest of those listed
        (
            "Haar analysis",
            haar.adjoint,
            "PyWavelets",
            [lambda: pywt.wavedec(array, "haar", "periodization")],
        ),
        (
            "Haar synthesis",
            haar,
            "PyWavelets",
            [lambda: pywt.waverec(levels, "haar", "periodization")],
        ),
        (
            "Hadamard",
            bases.Hadamard(N),
            "butterflies",
            [lambda: torch_butterflies(x), lambda: peers.butterflies(array)],
        ),
        (
            "noiselets",
            bases.Noiselet(N),
            "butterflies",
            [
                lambda: flips * torch_butterflies(flips * x),
                lambda: signs * peers.butterflies(signs * array),
            ],
        ),
        (f"keep the largest {K}", sparse.project, "torch.topk", [lambda: topk_threshold(x)]),
    ]
    header("operation", "ms", "peer", "peer's ms", "faster by")
    for name, fn, peer, variants in cases:
        ours, theirs = seconds(lambda fn=fn: fn(x), 50), min(seconds(v, 20) for v in variants)
        row(name, f"{ours * 1e3:.2f}", peer, f"{theirs * 1e3:.2f}", f"{theirs / ours:.1f}x")
