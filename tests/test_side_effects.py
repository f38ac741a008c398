"""Saved files are self-contained, and no call changes the process or files that are not its own."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from catalogue import MODULES, mixture, noise
from PIL import Image
from torch import nn
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import bases, cli, files, links, noises, operators, priors

pytestmark = pytest.mark.usefixtures("in_scratch")


def make_problem(basis=None, **options):
    return tdx.Problem({"x": priors.Sparse(basis or bases.DCT(64), 3)}, **options)


def test_load_refuses_file_references():
    np.save("private.npy", np.ones(64, np.float32))
    tdx.save(tdx.DST(make_problem(), threshold=torch.ones(64)), "solver.pt")
    contents = torch.load("solver.pt")
    contents["spec"]["threshold"] = {"file": "private.npy"}
    torch.save(contents, "received.pt")
    with pytest.raises(ValueError, match="solver.threshold refers to the file 'private.npy'"):
        tdx.load("received.pt")


@pytest.mark.parametrize(
    "make",
    [
        lambda rows: tdx.DST(make_problem(), threshold=rows[0]),
        lambda rows: tdx.DST(make_problem(), threshold={"x": nn.Parameter(rows[0])}),
        lambda rows: tdx.DST(make_problem(noise=nn.Parameter(rows[0]))),
        lambda rows: tdx.DST(make_problem(operator=nn.Parameter(rows[:8]))),
        lambda rows: tdx.DST(make_problem(), threshold=rows[0].expand(100, 64)),
    ],
)
def test_save_writes_only_the_viewed_values(make):
    rows = torch.rand(100, 64) + 1
    tdx.save(make(rows), "solver.pt")
    assert rows[-1].numpy().tobytes() not in Path("solver.pt").read_bytes()


TRAINED = {
    **{
        name: lambda make=make: make(mixture(), iterations=2, learnable=True)
        for name, make in MODULES.items()
    },
    "threshold": lambda: tdx.DST(
        make_problem(), threshold=nn.Parameter(torch.ones(64)), iterations=2
    ),
    "threshold by name": lambda: tdx.DST(
        make_problem(), threshold={"x": nn.Parameter(torch.ones(()))}, iterations=2
    ),
    "noise": lambda: tdx.DST(make_problem(noise=nn.Parameter(torch.ones(64))), iterations=2),
    "noise scale": lambda: tdx.DST(
        make_problem(noise=noises.Gaussian(nn.Parameter(torch.ones(64)))), iterations=2
    ),
    "maps": lambda: tdx.DST(
        make_problem(
            bases.Dictionary(noise(64, 70).float(), learnable=True),
            operator=operators.Convolution(64, torch.ones(3), learnable=True),
            link=links.Monotone(),
        ),
        iterations=2,
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", TRAINED)
def test_load_accepts_any_trained_parameters(name):
    solver = TRAINED[name]()
    for parameter in solver.parameters():
        parameter.data.copy_(noise(parameter.numel()).view(parameter.shape) / 10 - 0.2)
    tdx.save(solver, "solver.pt")
    y = noise(2, *solver.problem.operator.out_shape).float()
    assert_close(tdx.load("solver.pt")(y).signal, solver(y).signal, rtol=0, atol=0, equal_nan=True)


@pytest.fixture
def inherited_tf32():
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    torch.backends.fp32_precision = "tf32"
    yield
    for backend in torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul:
        backend.fp32_precision = "none"


@pytest.mark.usefixtures("inherited_tf32")
@pytest.mark.parametrize("backward", ["unrolled", "checkpoint"])
def test_solver_disables_tf32_only_while_it_runs(backward):
    precisions, matmul = [], torch.backends.cuda.matmul

    class Recorder(links.Identity):
        def forward(self, u):
            precisions.append(matmul.fp32_precision)
            return u * 1

    net = tdx.DST(make_problem(link=Recorder()), iterations=2, learnable=True, backward=backward)
    precisions.clear()
    net(noise(64).float()).signal.sum().backward()
    assert set(precisions) == {"ieee"}
    assert matmul.fp32_precision == "tf32"
    torch.backends.fp32_precision = "ieee"
    assert matmul.fp32_precision == "ieee"


def test_concurrent_reads_restore_pillow_limit():
    limit = Image.MAX_IMAGE_PIXELS
    Image.fromarray(np.random.default_rng(0).integers(0, 255, (512, 512), np.uint8)).save("a.png")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(files.read, ["a.png"] * 24))
    assert limit == Image.MAX_IMAGE_PIXELS


def list_files(directory):
    return sorted(path.name for path in Path(directory).rglob("*") if path.is_file())


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("name", "target", "file_count"), [("SIGTERM", "os.replace", 4), ("SIGHUP", "numpy.save", 0)]
)
def test_signal_leaves_all_outputs_or_none(name, target, file_count):
    np.save("trace.npy", noise(40).numpy())
    original = os.replace if target == "os.replace" else np.save

    def call_then_signal(path, *args, **options):
        original(path, *args, **options)
        if "output" in str(getattr(path, "name", path)) or "output" in str(path):
            signal.raise_signal(getattr(signal, name))

    previous = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    try:
        with mock.patch(target, call_then_signal):
            assert cli.main(["baseline", "trace.npy", "--out", "output"]) == 130
    finally:
        signal.signal(signal.SIGHUP, previous)
    assert len(list_files("output")) == file_count


def test_forced_solve_removes_only_its_own_stale_files():
    component = "{class: priors.Sparse, k: 3, basis: {class: bases.DCT, shape: [8, 8]}}"
    Path("problem.yaml").write_text(f"problem: {{components: {{photos: {component}}}}}")
    Path("photos").mkdir()
    for name in "holiday.png", "7.png":
        Path("photos", name).write_bytes(b"user data")
    for count in 4, 2:
        np.save("y.npy", files.read_config("problem.yaml").sample(count, seed=0).y.numpy())
        assert not cli.main(["solve", "y.npy", "--config", "problem.yaml", "--out", ".", "--force"])
        if count == 4:
            Path("photos/3.png").write_bytes(b"edited by the user")
    assert list_files("photos") == ["0.png", "1.png", "3.png", "7.png", "holiday.png"]
