"""Every constraint that a prior states holds in the result of every method that takes it."""

import pytest
import torch
from catalogue import MODULES, error, noise

import torchdemix as tdx
from torchdemix import bases, links, operators, priors
from torchdemix.solvers._engine import matrix

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
SHAPE = (8, 8)
# These relax a count to a penalty, as their papers do.
RELAXATIONS = ("DST", "LISTA", "NlcdLasso", "QuasiLinearIST")


def is_nonnegative(c):
    return c.min() >= 0


def has_three_nonzeros(c):
    return (c != 0).flatten(1).sum(1).max() <= 3


class SparseWithoutMean(priors.Prior):
    traits = ("sparse",)

    def project(self, c):
        rows = c.flatten(-2) * (torch.arange(64) > 0)
        indices = rows.abs().topk(3).indices
        return torch.zeros_like(rows).scatter(-1, indices, rows.gather(-1, indices)).view_as(c)


CONSTRAINTS = {  # a prior, and its constraint on the coefficients
    "Sparse": (lambda: priors.Sparse(bases.DCT(SHAPE), nonnegative=True), is_nonnegative),
    "Sparse with k": (lambda: priors.Sparse(bases.DCT(SHAPE), 3, True), is_nonnegative),
    "NonNegative": (lambda: priors.NonNegative(bases.Identity(SHAPE)), is_nonnegative),
    "TotalVariation": (lambda: priors.TotalVariation(SHAPE, True, 5), is_nonnegative),
    "Photo": (lambda: priors.Photo(SHAPE, nonnegative=True), is_nonnegative),
    "Simplex": (
        lambda: priors.Simplex(bases.Dictionary(noise(64, 5).float(), SHAPE)),
        lambda c: c.min() >= 0 and (c.sum(1) - 1).abs().max() < 1e-5,
    ),
    "user's": (lambda: SparseWithoutMean(bases.DCT(SHAPE)), lambda c: not c[:, 0, 0].any()),
    "count of atoms": (lambda: priors.Sparse(bases.DCT(SHAPE), 3), has_three_nonzeros),
    "count of groups": (
        lambda: priors.GroupSparse(bases.DCT(SHAPE), 8, 3),
        lambda c: has_three_nonzeros(c.reshape(len(c), 8, 8).abs().sum(2)),
    ),
    "count of singular values": (
        lambda: priors.LowRank(SHAPE, 2),
        lambda c: torch.linalg.matrix_rank(c, rtol=1e-5).max() <= 2,
    ),
}
OPERATORS = {
    "Gaussian": lambda: operators.Gaussian(SHAPE, 40),
    "blur": lambda: operators.Convolution(SHAPE, torch.ones(3, 3) / 9),
    "mask": lambda: operators.Mask(SHAPE, 40),
}


def make_inputs(name, operator, link=None, extra=None):
    """The measurements are of a signal that violates every constraint."""
    components = {"x": CONSTRAINTS[name][0]()} | (extra or {})
    problem = tdx.Problem(components, OPERATORS[operator](), link)
    return problem, problem.measure(noise(2, *SHAPE).float() - 0.3, snr=20, seed=0)


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("method", MODULES)
def test_solver_result_satisfies_constraint(method, name):
    for operator in ("Gaussian", "blur"):
        problem, y = make_inputs(name, operator)
        try:
            solver = MODULES[method](problem, iterations=4)
        except ValueError:
            continue
        if not (name.startswith("count") and method.startswith(RELAXATIONS)):
            assert CONSTRAINTS[name][1](solver(y).coefficients["x"])


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("variant", ["alone", "link", "beside a drift", "matrix-free"])
def test_demix_result_satisfies_constraint(name, operator, variant, monkeypatch):
    if variant == "matrix-free":
        monkeypatch.setattr(matrix, "MAX_ENTRIES", 0)
        monkeypatch.setattr(tdx.solvers._evidence.search.Evidence, "obstacle", lambda *_: "size")
    extra = {"drift": priors.Smooth(SHAPE)} if variant == "beside a drift" else None
    problem, y = make_inputs(name, operator, links.Tanh() if variant == "link" else None, extra)
    assert CONSTRAINTS[name][1](tdx.demix(problem, y, iterations=10).coefficients["x"])


def test_nonnegative_total_variation_is_as_accurate_as_unconstrained():
    image, blur = torch.zeros(48, 48), operators.Convolution((48, 48), torch.ones(9, 9) / 81)
    image[15:30, 20:35] = 1
    y = blur(image) + 0.05 * noise(48, 48).float()
    free, constrained = (
        error(
            tdx.demix(tdx.Problem({"x": priors.TotalVariation((48, 48), flag)}, blur), y).signal,
            image,
        )
        for flag in (False, True)
    )
    assert constrained < 1.2 * free < 0.5
