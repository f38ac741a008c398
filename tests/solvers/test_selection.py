"""Which method `demix` selects."""

import re

import pytest
from catalogue import LINEAR, NONLINEAR, PRIORS, SHAPE, error
from plan_examples import EXAMPLES, single
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, links, operators, priors


@pytest.mark.parametrize(
    ("prior", "operator", "link", "expected"),
    [
        ("Sparse", "Gaussian", links.Tanh, "pursuit"),
        ("Sparse without k", "Gaussian", links.Tanh, "AMP"),
        ("Clustered", "SubsampledFourier", links.Sign, "AMP"),
        ("Sparse", "Mask", links.Identity, "support search"),
        ("Sparse without k", "Convolution", links.Identity, "support search"),
        ("Clustered", "Convolution", links.Identity, "DST"),
        ("Photo", "CodedDiffraction", links.Magnitude, "VAMP"),
        ("TotalVariation", "Blocks", links.Sign, "ADMM"),
        ("LowRank", "Gaussian", links.Identity, "SPIN"),
        ("Translates", "Gaussian", links.Identity, "shift search"),
        ("Sparse", "Gaussian", links.Intensity, "phase retrieval"),
        ("Sparse", "Gaussian", links.Unknown, "AMP"),
        ("Sparse", "Mask", links.Unknown, "VAMP"),
        ("Translates", "Mask", links.Unknown, "OneShot"),
        ("Sparse", "Quadratic", links.Identity, "GreedyOLS"),
        ("Sparse", "Nonlinear", links.Identity, "NonlinearIHT"),
        ("Sparse without k", "QuasiLinear", links.Identity, "QuasiLinearIST"),
    ],
)
def test_selected_method(prior, operator, link, expected):
    problem = single(PRIORS[prior](), (LINEAR | NONLINEAR)[operator](SHAPE), link())
    assert tdx.select_solver(problem) == expected


@pytest.mark.filterwarnings("ignore:demix")
def test_demix_runs_the_selected_method_and_at_most_one_fallback():
    selected = set()
    for name, make in EXAMPLES.items():
        problem, y = make()
        first, *later = tdx.demix(problem, y, iterations=20).method.split(", ")
        assert first == tdx.select_solver(problem), name
        assert len(set(later) - {"reweighted least squares"}) <= 1, name
        selected.add(first)
    assert selected <= set(re.findall(r'`"(.+?)"`', tdx.select_solver.__doc__))


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize("name", ["plenty of measurements", "a dictionary", "steps and waves"])
def test_default_keywords_do_not_change_the_method(name):
    problem, y = EXAMPLES[name]()
    plain = tdx.demix(problem, y)
    for options in {"history": True}, {"iterations": None}, {"callback": lambda *_: None}:
        assert tdx.demix(problem, y, **options).method == plain.method


class Steps(priors.Prior):
    """A user's total variation."""

    traits = ("spatial",)

    def __init__(self, shape):
        super().__init__(bases.Identity(shape))
        self.inner = priors.TotalVariation(shape)

    def denoise(self, noisy, sigma):
        return self.inner.denoise(noisy, sigma)


def test_a_users_picture_prior_is_treated_as_ours_are():
    ours, y = EXAMPLES["total variation, gaps"]()
    own = single(Steps((32, 32)), ours.operator)
    assert tdx.select_solver(own) == tdx.select_solver(ours)
    assert error(*(tdx.demix(problem, y, iterations=60).signal for problem in (own, ours))) < 0.03


class Soft(priors.Prior):
    def shrink(self, c, threshold):
        return c.sgn() * (c.abs() - threshold).relu()


def test_a_users_sparse_prior_is_debiased_as_ours_are():
    prior, ours = Soft(bases.DCT(64)), single(priors.Sparse(bases.DCT(64)), LINEAR["Gaussian"](64))
    prior.traits, y = ("sparse",), ours.sample(3, seed=0, density=0.05).y
    found, expected = (
        tdx.DST(problem, threshold=0.02, debias=True)(y).signal
        for problem in (single(prior, ours.operator), ours)
    )
    assert_close(found, expected, atol=1e-4, rtol=0)


def test_a_users_network_gets_as_few_iterations_as_ours():
    prior = Steps(SHAPE)
    prior.traits, sensor = priors.Photo.traits, operators.Gaussian(SHAPE, 16)
    for solver in (tdx.VAMP, tdx.ADMM):
        own, plain, ours = (single(p, sensor) for p in (prior, Steps(SHAPE), priors.Photo(SHAPE)))
        assert solver(own).iterations == solver(ours).iterations < solver(plain).iterations


@pytest.mark.parametrize("traits", [("smooth",), "sparse"])
def test_an_unknown_trait_is_refused(traits):
    prior = Soft(bases.DCT(8))
    prior.traits = traits
    with pytest.raises(ValueError, match="'x' has the traits .* 'spatial'"):
        single(prior, None)
