import subprocess
import sys

import pytest
import torch
from catalogue import (
    BASES,
    LINEAR,
    LINKS,
    MODULES,
    NONLINEAR,
    PRIORS,
    SHAPE,
    falling,
    mixture,
    noise,
)
from torch import nn
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import links, operators, priors


def catalogue():
    sparse = {"x": PRIORS["Sparse"]()}
    for name, solver in MODULES.items():
        yield name, lambda solver=solver: solver(mixture(), iterations=3, learnable=True)
    for name, prior in PRIORS.items():
        yield (
            name,
            lambda prior=prior: tdx.DST(
                tdx.Problem({"x": prior()}), iterations=3, threshold={"x": 0.1}
            ),
        )
    for name, basis in BASES.items():
        shape = 16 if name == "Gabor" else (8, 8)
        yield (
            name,
            lambda b=basis, s=shape: tdx.DHT(
                tdx.Problem({"x": priors.Sparse(b(s), 2)}), iterations=3, step=0.2
            ),
        )
    for name, operator in (LINEAR | NONLINEAR).items():
        yield name, lambda o=operator: tdx.NonlinearIHT(tdx.Problem(sparse, o(SHAPE)), iterations=3)
    for name, link in LINKS.items():
        yield (
            name,
            lambda link=link: (tdx.AMP if link().direction else tdx.NonlinearIHT)(
                mixture(link=link()), iterations=3
            ),
        )
    yield (
        "boolean Mask",
        lambda: tdx.DHT(tdx.Problem(sparse, operators.Mask(noise(*SHAPE) > 0)), iterations=3),
    )


@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(make, id=name)
        for name, make in catalogue()
        if name not in ("Function", "Manifold", "Nonlinear", "QuasiLinear")
    ],
)
def test_round_trip(make, tmp_path):
    solver = make()
    for parameter in solver.parameters():
        parameter.data += 0.05 * noise(*parameter.shape).float()
    tdx.save(solver, tmp_path / "solver.pt")
    loaded, y = (
        tdx.load(tmp_path / "solver.pt"),
        noise(2, *solver.problem.operator.out_shape).float(),
    )
    assert type(loaded) is type(solver)
    assert len(list(loaded.parameters())) == len(list(solver.parameters()))
    assert_close(loaded(y).signal, solver(y).signal)


def test_own_functions_and_modules_are_passed_again(tmp_path):
    def make():
        return tdx.Problem(
            {"x": priors.Denoiser(nn.Conv1d(1, 1, 3, padding=1), 16)}, link=links.Function(falling)
        )

    solver, y = tdx.DHT(make(), iterations=2, step=0.1), noise(16).float()
    with pytest.warns(UserWarning, match="problem.components.x.module.*problem.link.fn"):
        tdx.save(solver, tmp_path / "own.pt")
    with pytest.raises(ValueError, match="custom="):
        tdx.load(tmp_path / "own.pt")
    custom = {
        "problem.components.x.module": make().components["x"].module,
        "problem.link.fn": falling,
    }
    assert_close(
        tdx.load(tmp_path / "own.pt", custom=custom).path(y)[-1].signal, solver.path(y)[-1].signal
    )


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "solver.pt"
    path.write_text("precious")
    with pytest.raises(FileExistsError):
        tdx.save(tdx.DHT(mixture()), path)
    assert path.read_text() == "precious"
    tdx.save(tdx.DHT(mixture()), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (nn.Linear(1, 1), "not a file of tensors"),
        ({"weight": torch.zeros(1)}, "not a solver saved"),
        ({"format": "torchdemix", "version": 99}, "version 99"),
        (
            {"format": "torchdemix", "version": 1, "spec": {"class": "pathlib.Path"}},
            "is not a solver, prior",
        ),
    ],
)
def test_other_files_are_refused(contents, message, tmp_path):
    torch.save(contents, tmp_path / "other.pt")
    with pytest.raises(ValueError, match=message):
        tdx.load(tmp_path / "other.pt")


def test_importing_and_loading_need_no_heavy_library(tmp_path):
    tdx.save(tdx.DST(mixture(), learnable=True), tmp_path / "solver.pt")
    code = (
        "import sys, torch; before = set(sys.modules); import torchdemix as tdx;"
        f"tdx.load({str(tmp_path / 'solver.pt')!r})(torch.ones(40));"
        "heavy = {'lightning', 'matplotlib', 'pywt', 'scipy', 'astropy', 'yaml', 'torch._dynamo'};"
        "assert not heavy & (set(sys.modules) - before), heavy & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
