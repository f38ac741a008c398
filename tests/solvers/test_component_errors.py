"""`Result.component_errors`, and the warning of a doubtful split."""

import warnings
from itertools import combinations_with_replacement

import pytest
import torch
from catalogue import mixture, noise
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix.solvers._demixing import shared_atoms
from torchdemix.solvers._engine.model import Model


def true_and_claimed(problem, truth, snr=None, solve=tdx.demix):
    result = solve(problem, problem.measure(sum(truth.values()), snr=snr, seed=0))
    true = [
        (result.components[name] - x).flatten(1).norm(dim=1) / x.flatten(1).norm(dim=1)
        for name, x in truth.items()
    ]
    return torch.stack(true), torch.stack([result.component_errors[name] for name in truth])


def pair(first, second, operator=None):
    return tdx.Problem({"a": first, "b": second}, operator)


@pytest.mark.filterwarnings("ignore:demix")
@pytest.mark.parametrize(
    ("solve", "m", "snr"),
    [
        (tdx.demix, 400, 50),
        (tdx.demix, 200, 25),
        (lambda problem, y: tdx.AMP(problem)(y), 200, 30),
        (lambda problem, y: tdx.VAMP(problem)(y), 200, 30),
    ],
)
def test_a_faint_component_has_the_larger_error_and_knows_it(solve, m, snr):
    problem = mixture(1024, 12, m)
    spikes, waves = problem.sample(16, seed=0).components.values()
    true, claimed = true_and_claimed(problem, {"spikes": 0.1 * spikes, "waves": waves}, snr, solve)
    assert ((claimed / true).log2().abs() < 1).float().mean(1).min() >= 0.8
    assert claimed[0].median() > 5 * claimed[1].median()


def test_a_lone_component_has_the_error_of_the_sum():
    problem = tdx.Problem({"x": priors.Sparse(bases.DCT(64), 3)}, operators.Gaussian(64, 40))
    result = tdx.demix(problem, problem.sample(2, 3, seed=0, snr=30).y)
    assert result.error.shape == (2, 3)
    assert_close(result.component_errors, {"x": result.error})


def test_a_solver_without_a_posterior_cannot_tell():
    errors = tdx.DHT(mixture())(mixture().sample(2, seed=0).y).component_errors
    assert list(errors) == ["spikes", "waves"]
    assert all(x.isnan().all() for x in errors.values())


ATOMS = noise(64, 60).float()
ALIKE = {
    "shared atoms": lambda: pair(
        *(priors.Sparse(bases.Dictionary(x), 4) for x in (ATOMS[:, :40], ATOMS[:, 20:]))
    ),
    "one basis twice": lambda: pair(*(priors.Sparse(bases.DCT(128), 4) for _ in "ab")),
    "two low ranks": lambda: pair(*(priors.LowRank((12, 12), 1) for _ in "ab")),
}


@pytest.mark.parametrize("name", ALIKE)
def test_components_that_cannot_be_told_apart_are_not_certified(name):
    problem = ALIKE[name]()
    with pytest.warns(RuntimeWarning, match="demix"):
        true, claimed = true_and_claimed(problem, problem.sample(8, seed=0).components, snr=50)
    assert (true > 0.3).sum() > 4
    assert (claimed[true > 0.3] > 0.1).all()


def test_the_fast_plan_notices_an_offset_that_both_bases_hold():
    def problem(k):
        bases_ = bases.DCT(1024), bases.Haar(1024)
        return pair(*(priors.Sparse(b, k) for b in bases_), operators.SubsampledFourier(1024, 500))

    truth = problem(5).sample(1, seed=0).components
    with warnings.catch_warnings(action="error"):
        assert true_and_claimed(problem(7), truth)[1].max() < 1e-3
    with pytest.warns(RuntimeWarning, match="split is doubtful.*'a' in 1 of 1.*'b' in 1 of 1"):
        true, claimed = true_and_claimed(problem(7), truth | {"a": truth["a"] + 0.2})
    assert true.min() > 0.3
    assert claimed.min() > 0.3


def test_an_absent_component_causes_no_warning():
    problem = mixture(256, 3, 150)
    with warnings.catch_warnings(action="error"):
        tdx.demix(problem, problem(problem.sample(4, seed=0).components["waves"]))


def test_a_cartoon_and_its_texture_are_certified():
    box, shape = torch.zeros(1, 24, 24), (24, 24)
    box[:, 5:15, 8:20] = 1
    waves = bases.DCT(shape)(
        torch.zeros(1, *shape).index_put(([torch.tensor(i) for i in (0, 13, 9)]), torch.tensor(5.0))
    )
    problem = pair(priors.TotalVariation(shape), priors.Sparse(bases.DCT(shape)))
    true, claimed = true_and_claimed(problem, {"a": box, "b": waves}, snr=40)
    assert max(true.max(), claimed.max()) < 0.15


ORTHONORMAL = [bases.Identity, bases.DCT, bases.Haar, bases.Hadamard, bases.Noiselet]


@pytest.mark.parametrize(("first", "second"), list(combinations_with_replacement(ORTHONORMAL, 2)))
@pytest.mark.parametrize("n", [4, 1024])
def test_the_atoms_that_two_bases_share_are_those_of_their_matrices(first, second, n):
    a, b = first(n), second(n)
    alike = (a(torch.eye(n)) @ b(torch.eye(n)).T).abs() > 0.999
    twins = shared_atoms._by_phases(Model(pair(priors.Sparse(a), priors.Sparse(b))), torch.ones(1))
    assert_close(twins, {(0, 1): alike.any(1), (1, 0): alike.any(0)} if alike.any() else {})
