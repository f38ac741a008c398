"""Small problems that between them take every method of `demix`."""

import torch
from catalogue import bump, mixture, noise

import torchdemix as tdx
from torchdemix import bases, links, noises, operators, priors


def spikes(operator, k, link=None):
    n = operator.shape[1] if isinstance(operator, torch.Tensor) else operator.in_shape
    return tdx.Problem({"x": priors.Sparse(bases.Identity(n), k)}, operator, link)


def single(prior, operator, link=None):
    return tdx.Problem({"x": prior}, operator, link)


def ricker(n=300):
    lag = ((torch.arange(n)[:, None] - torch.arange(n)) * torch.pi * 0.08) ** 2
    return (1 - 2 * lag) * (-lag).exp()


def conditioned(m, n, digits=2):
    left, _, right = torch.linalg.svd(noise(m, n).float(), full_matrices=False)
    return left * torch.logspace(0, -digits, m) @ right


def drawn(problem, told=None, seed=0, **options):
    return told or problem, problem.sample(1, seed=seed, **options).y


def square(prior, operator):
    x, problem = torch.zeros(1, 32, 32), single(prior((32, 32)), operator)
    x[:, 8:20, 10:25] = 1
    return problem, problem.measure(x, snr=30, seed=0)


def star():
    problem = spikes(operators.StellarPulsation(24, 13), 3)
    x = torch.zeros(24).index_put((torch.tensor([1, 2, 4]),), torch.tensor([0.7, -0.21, 0.063]))
    return problem, problem.measure(x[None], snr=40, seed=0)


def offset():
    problem = single(priors.Sparse(bases.DCT(64)), None)
    return problem, problem.sample(1, seed=0, density=0.05, snr=30).y + 300


def robust(operator):
    def problem(rank=None, k=None):
        spikes = priors.Sparse(bases.Identity((16, 16)), k)
        return tdx.Problem({"low": priors.LowRank((16, 16), rank), "spikes": spikes}, operator)

    return drawn(problem(1, 5), problem())


def steps_and_waves(link, m):
    parts = {"steps": priors.TotalVariation(64), "waves": priors.Sparse(bases.DCT(64))}
    problem, time = tdx.Problem(parts, operators.Gaussian(64, m), link), torch.arange(64)
    x = 1 + 2 * (time > 20) + bases.DCT(64)(5.0 * (time == 30))
    return problem, problem.measure(x[None], snr=40, seed=0)


def deep_spike():
    problem = single(priors.Sparse(bases.Identity(64), 3), None, links.Sigmoid())
    return problem, problem(torch.tensor([[3, -2, 1.5] + [0] * 61]))


def broad_peaks():
    peaks, time = priors.Sparse(bases.Identity(200), nonnegative=True), torch.arange(200.0)
    y = (time / 5).sin().relu() ** 2 + 0.01 * noise(1, 200).float()
    return tdx.Problem({"peaks": peaks, "drift": priors.Smooth(200)}), y


def clustered(operator, link=None):
    return drawn(single(priors.Clustered(bases.DCT(64)), operator, link), density=0.1, snr=30)


def under_an_unknown_link(prior, operator):
    return drawn(single(prior, operator, links.Tanh()), single(prior, operator, links.Unknown()))


NEED_AUTOGRAD = ["nonlinear"]
TV, PICTURE = priors.TotalVariation, (32, 32)
EXAMPLES = {
    "plenty of measurements": lambda: drawn(mixture(512, 3, 200)),
    "the same in noise": lambda: drawn(mixture(512, 3, 200), snr=30),
    "the same in much noise": lambda: drawn(mixture(512, 3, 200), snr=8),
    "too few measurements": lambda: drawn(mixture(128, 8, 30), values="signs"),
    "a dictionary": lambda: drawn(
        single(priors.Sparse(bases.Dictionary(ricker(64)), 3), None), snr=30
    ),
    "shares": lambda: drawn(
        single(priors.Simplex(bases.Dictionary(noise(40, 6).float())), None, links.Tanh()), snr=30
    ),
    "a curved link, no k": lambda: drawn(
        mixture(256, 3, 100, links.Tanh()), mixture(256, None, 100, links.Tanh()), snr=30
    ),
    "an offset": offset,
    "one bit": lambda: drawn(mixture(128, 2, 100, links.Sign())),
    "a pulsating star": star,
    "quasi-linear": lambda: drawn(
        spikes(sensor := operators.LipschitzPerturbation(40, 24, 0, 0.1), 2), spikes(sensor, None)
    ),
    "nonlinear": lambda: drawn(spikes(operators.LipschitzPerturbation(40, 24, 0, 0.1), 2)),
    "magnitudes": lambda: drawn(spikes(operators.Gaussian(64, 50), 2, links.Magnitude())),
    "templates": lambda: drawn(single(priors.Translates(bump()), operators.Gaussian((4, 8), 12))),
    "total variation, Fourier": lambda: square(TV, operators.SubsampledFourier(PICTURE, 300)),
    "total variation, gaps": lambda: square(TV, operators.Mask(PICTURE, 500)),
    "total variation, blur": lambda: square(
        TV, operators.Convolution(PICTURE, torch.ones(3, 3) / 9)
    ),
    "a photograph, gaps": lambda: square(priors.Photo, operators.Mask(PICTURE, 500)),
    "support search": lambda: drawn(spikes(ricker(), 10), snr=30),
    "cosines, gaps": lambda: drawn(single(priors.Sparse(bases.DCT(64), 2), operators.Mask(64, 30))),
    "clusters, a matrix": lambda: clustered(conditioned(40, 64, 1)),
    "an unknown link": lambda: drawn(
        mixture(128, 2, 80, links.Tanh()), mixture(128, 2, 80, links.Unknown())
    ),
    "a template, an unknown link": lambda: under_an_unknown_link(
        priors.Translates(bump()), operators.Mask((4, 8), 24)
    ),
    "low rank, gaps": lambda: drawn(
        single(priors.LowRank((12, 12), 1), operators.Mask((12, 12), 100))
    ),
    "low rank, a matrix": lambda: drawn(
        single(priors.LowRank((12, 12), 1), operators.Gaussian((12, 12), 100))
    ),
    "spikes on a drift": lambda: drawn(
        tdx.Problem({"spikes": priors.Sparse(bases.Identity(200), 4), "drift": priors.Smooth(200)}),
        snr=40,
    ),
    "a drift, blur": lambda: drawn(
        single(priors.Smooth(64), operators.Convolution(64, torch.tensor([0.2, 0.6, 0.2]))), snr=40
    ),
    "steps and waves": lambda: steps_and_waves(links.Identity(), 48),
    "the same from magnitudes": lambda: steps_and_waves(links.Magnitude(), 150),
    "noise for steps and waves": lambda: (steps_and_waves(None, 48)[0], noise(1, 48).float()),
    "a spike deep in a sigmoid": deep_spike,
    "broad peaks": broad_peaks,
    "robust PCA": lambda: robust(None),
    "robust PCA, k-space": lambda: robust(operators.FourierMask(noise(16, 16) > -0.5)),
    "clusters, blur": lambda: clustered(operators.Convolution(64, torch.tensor([0.2, 0.6, 0.2]))),
    "many entries, a modulo": lambda: drawn(
        spikes(operators.Gaussian(100, 150), None, links.Modulo(4.0)), density=0.15, rms=1.0
    ),
    "many entries, magnitudes": lambda: drawn(
        spikes(operators.Gaussian(100, 150), None, links.Magnitude()), density=0.3
    ),
    "outliers": lambda: drawn(
        tdx.Problem(mixture().components, mixture().operator, noise=noises.StudentT(1, 0.01))
    ),
    "clusters, magnitudes": lambda: clustered(operators.Gaussian(64, 200), links.Magnitude()),
    "a template, magnitudes": lambda: drawn(
        single(priors.Translates(bump()), operators.Gaussian((4, 8), 30), links.Magnitude())
    ),
}
