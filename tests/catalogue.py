"""One line for each class. Every battery runs over these tables."""

import functools

import torch

import torchdemix as tdx
from torchdemix import bases, links, noises, operators, priors


def noise(*shape, seed=0, dtype=torch.float64):
    source = torch.Generator().manual_seed(seed)
    return torch.randn(shape, dtype=dtype, generator=source, device="cpu")


def size(shape):
    return torch.Size([shape] if isinstance(shape, int) else shape).numel()


def half(shape):
    return max(1, size(shape) // 2)


def axes(shape):
    return (shape,) if isinstance(shape, int) else shape


def kernel(shape):
    return noise(*(min(3, s) for s in axes(shape))).float()


class Sums(operators.LinearOperator):
    """A user's operator, with nothing but `forward`."""

    def forward(self, x):
        return x.cumsum(-1) / x.shape[-1]


ORTHONORMAL = {
    "Identity": bases.Identity,
    "DCT": bases.DCT,
    "Fourier": bases.Fourier,
    "Fourier complex": lambda shape: bases.Fourier(shape, real=False),
    "Haar": bases.Haar,
    "Hadamard": bases.Hadamard,
    "Noiselet": bases.Noiselet,
    "Wavelet": lambda shape: bases.Wavelet(shape, "db4"),
    "Wavelet sym4": lambda shape: bases.Wavelet(shape, "sym4"),
}
TIGHT = {
    "Gabor": lambda shape: bases.Gabor(shape, 8),
    "Fourier oversampled": lambda shape: bases.Fourier(shape, oversampling=2),
    "LocalDCT": lambda shape: bases.LocalDCT(shape, 4),
}
BASES = (
    ORTHONORMAL
    | TIGHT
    | {
        "DualTreeWavelet": lambda shape: bases.DualTreeWavelet(shape, 2),
        "Filters": lambda shape: bases.Filters(
            torch.stack([kernel(shape), kernel(shape) ** 2]), shape, True
        ),
        "Dictionary": lambda shape: bases.Dictionary(
            noise(size(shape), 7).float(), shape, learnable=True
        ),
    }
)
RANDOM = {
    "Mask": lambda shape, seed=0: operators.Mask(shape, half(shape), seed),
    "Gaussian": lambda shape, seed=0: operators.Gaussian(shape, half(shape), seed),
    "Rademacher": lambda shape, seed=0: operators.Rademacher(shape, half(shape), seed),
    "SubsampledFourier": lambda shape, seed=0: operators.SubsampledFourier(
        shape, half(shape), seed
    ),
    "SubsampledHadamard": lambda shape, seed=0: operators.SubsampledHadamard(
        shape, half(shape), seed
    ),
}
LINEAR = RANDOM | {
    "Identity": operators.Identity,
    "Matrix": lambda shape: operators.Matrix(
        noise(half(shape), size(shape)).float() / size(shape) ** 0.5, shape
    ),
    "Matrix complex": lambda shape: operators.Matrix(
        noise(half(shape), size(shape), dtype=torch.complex64), shape
    ),
    "Convolution": lambda shape: operators.Convolution(shape, kernel(shape)),
    "Convolution zero": lambda shape: operators.Convolution(shape, kernel(shape), boundary="zero"),
    "Convolution reflect": lambda shape: operators.Convolution(
        shape, kernel(shape), boundary="reflect"
    ),
    "Matrix sparse": lambda shape: operators.Matrix(
        noise(half(shape), size(shape)).float().relu().to_sparse(), shape
    ),
    "FourierMask": lambda shape: operators.FourierMask(
        noise(*axes(shape)) >= noise(*axes(shape)).median()
    ),
    "FourierMask with coils": lambda shape: operators.FourierMask(
        noise(*axes(shape)) >= noise(*axes(shape)).median(),
        axes=-1,
        coils=noise(2, *axes(shape), dtype=torch.complex64),
    ),
    "CodedDiffraction": lambda shape: operators.CodedDiffraction(shape, masks=2),
    "Blocks": lambda shape: operators.Blocks(noise(5, 9).float() / 3, shape, 3),
    "ChannelMix": lambda shape: operators.ChannelMix(noise(2, axes(shape)[0]).float(), shape),
    "composition": lambda shape: operators.Mask(shape, half(shape)) @ bases.DCT(shape),
    "LinearOperator": Sums,
}


def bend(x):
    return (x + 0.3 * x.sin()).flatten()


def bent_identity(x):
    return torch.diag_embed(1 + 0.1 * x.flatten().cos())


NONLINEAR = {
    "Nonlinear": lambda shape, seed=0: operators.Nonlinear(bend, shape),
    "QuasiLinear": lambda shape, seed=0: operators.QuasiLinear(bent_identity, shape),
    "LipschitzPerturbation": lambda shape, seed=0: operators.LipschitzPerturbation(
        shape, half(shape), seed, 0.1
    ),
    "Quadratic": lambda shape, seed=0: operators.Quadratic(shape, 24, seed),
    "Quadratic complex": lambda shape, seed=0: operators.Quadratic(
        shape, 24, seed, "projector", 1, True
    ),
    "StellarPulsation": lambda shape, seed=0: operators.StellarPulsation(shape, 5),
}


def falling(u):
    return -u - 0.5 * u.tanh()


INVERTIBLE = {
    "Identity": links.Identity,
    "LinearPlusSine": links.LinearPlusSine,
    "Sigmoid": links.Sigmoid,
    "Tanh": links.Tanh,
    "Exp": links.Exp,
    "Function": lambda: links.Function(falling),
    "Monotone": links.Monotone,
}
KNOWN_LINKS = INVERTIBLE | {
    "Sign": links.Sign,
    "Clip": lambda: links.Clip(-0.5, 1.0),
    "Quantize": lambda: links.Quantize(0.25),
    "Magnitude": links.Magnitude,
    "Intensity": links.Intensity,
    "Modulo": lambda: links.Modulo(5.0),
}
LINKS = KNOWN_LINKS | {"Unknown": links.Unknown}

NOISES = {
    "Gaussian": lambda: noises.Gaussian(0.1),
    "Poisson": lambda: noises.Poisson(2, 1),
    "StudentT": lambda: noises.StudentT(2, 0.1),
}

SHAPE = (4, 8)


def ramp(parameters):
    time = torch.linspace(0, 1, 32, dtype=parameters.dtype, device=parameters.device)
    return torch.sin(parameters[0] * time + parameters[1]).view(SHAPE)


def bump():
    return torch.exp(-((torch.arange(4.0)[:, None] - 2) ** 2 + (torch.arange(8.0) - 4) ** 2) / 2)


PROJECTING = {
    "Sparse": lambda: priors.Sparse(bases.DCT(SHAPE), 2),
    "Sparse nonnegative": lambda: priors.Sparse(bases.Identity(SHAPE), 2, nonnegative=True),
    "NonNegative": lambda: priors.NonNegative(bases.DCT(SHAPE)),
    "Simplex": lambda: priors.Simplex(bases.DCT(SHAPE)),
    "GroupSparse": lambda: priors.GroupSparse(bases.DCT(SHAPE), 2, k=2),
    "LowRank": lambda: priors.LowRank(SHAPE, rank=1),
    "LowRank randomized": lambda: priors.LowRank(SHAPE, rank=1, randomized=True),
    "UnionOfSubspaces": lambda: priors.UnionOfSubspaces(
        [noise(32, 2), noise(32, 3, seed=1)], SHAPE
    ),
    "Translates": lambda: priors.Translates(bump()),
    "Translates free": lambda: priors.Translates(bump(), free_amplitude=True, subpixel=True),
    "Manifold": lambda: priors.Manifold(ramp, [(2, 9), (0, 3)], points=64),
}
PRIORS = PROJECTING | {
    "Sparse without k": lambda: priors.Sparse(bases.Haar(SHAPE), shrinkage="learnable"),
    "Clustered": lambda: priors.Clustered(bases.DCT(SHAPE)),
    "Smooth": lambda: priors.Smooth(SHAPE),
    "Periodic": lambda: priors.Periodic(SHAPE, 3.5),
    "Free": lambda: priors.Free(bases.Dictionary(noise(32, 3).float(), SHAPE)),
    "TotalVariation": lambda: priors.TotalVariation(SHAPE, iterations=5),
    "LowRank by patches": lambda: priors.LowRank(SHAPE, patch=3),
    "Photo": lambda: priors.Photo(SHAPE),
    "Photo nonnegative": lambda: priors.Photo(SHAPE, nonnegative=True),
    "Photo with phase": lambda: priors.Photo(SHAPE, phase=True),
    "Denoiser": lambda: priors.Denoiser(priors.SmallCNN(width=4, depth=1), SHAPE),
    "Denoiser by layer": lambda: priors.Denoiser(
        [priors.SmallCNN(width=4, depth=1, seed=seed) for seed in (0, 1)], SHAPE
    ),
}

SOLVERS = {
    solver.__name__: solver
    for solver in (
        tdx.OneShot,
        tdx.DHT,
        tdx.DST,
        tdx.NlcdLasso,
        tdx.SPIN,
        tdx.NonlinearIHT,
        tdx.ProjectedGradient,
        tdx.QuasiLinearIHT,
        tdx.QuasiLinearIST,
        tdx.GreedyOLS,
        tdx.AMP,
        tdx.VAMP,
        tdx.ADMM,
    )
}
NETWORKS = {  # they are always learnable
    f"LISTA {weights}": functools.partial(tdx.LISTA, weights=weights)
    for weights in ("free", "coupled", "analytic")
}
MODULES = SOLVERS | NETWORKS
ROUGH = {"OneShot", "NlcdLasso"}  # they estimate, and do not fit y
EXACT = [name for name in SOLVERS if name not in ROUGH]
ITERATIVE = [name for name in SOLVERS if name not in ("OneShot", "GreedyOLS")]


def mixture(n=64, k=2, m=40, link=None, operator=None):
    components = {
        "spikes": priors.Sparse(bases.Identity(n), k),
        "waves": priors.Sparse(bases.DCT(n), k),
    }
    return tdx.Problem(components, operator or operators.SubsampledFourier(n, m), link)


def dense(operator, dtype=torch.float64):
    """The matrix, column by column."""
    impulses = torch.eye(size(operator.in_shape), dtype=dtype).view(-1, *operator.in_shape)
    return operator(impulses).flatten(1).T.detach()


def error(estimate, truth):
    return float((estimate - truth).detach().norm() / truth.detach().norm())


def built(name, table):
    return table[name](64 if "Gabor" in name else (16, 8))
