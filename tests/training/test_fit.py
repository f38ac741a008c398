"""`torchdemix fit` and `torchdemix evaluate`."""

import csv
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from catalogue import error
from PIL import Image
from skimage import data
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import operators, presets
from torchdemix.cli import main

TESTS = Path(__file__).parents[1]
CONFIG = str(TESTS / "fixtures" / "training.yaml")
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("in_scratch")]


def test_fit_then_evaluate(capsys):
    assert main(["fit", "--config", CONFIG]) == 0
    run = Path("runs/version_0")
    trained, y = tdx.load(run / "solver.pt"), torch.ones(40)
    assert_close(tdx.load(next(run.glob("checkpoints/*.ckpt")))(y).signal, trained(y).signal)
    assert "val_db" in (run / "metrics.csv").read_text()
    assert EventAccumulator(str(run)).Reload().Images("components")
    assert main(["evaluate", "--config", CONFIG, "--depth", "6"]) == 0
    with (run / "depth.csv").open() as file:
        errors = {
            (row["solver"], row["depth"]): float(row["nmse_db"]) for row in csv.DictReader(file)
        }
    assert errors["trained", "3"] < errors["classical", "3"] - 1
    assert (run / "depth.png").exists()
    assert main(["evaluate", "--config", CONFIG]) == 1
    assert "--force" in capsys.readouterr().err


@pytest.mark.parametrize(
    "name",
    [path.stem for path in sorted(TESTS.parent.glob("configs/*.yaml")) if path.stem != "problem"],
)
def test_the_shipped_configs_train(name):
    Path("photos").mkdir()
    Image.fromarray(data.coffee()[:128, :128]).save("photos/a.png")
    np.save("blocks_10.npy", operators.Gaussian(33 * 33, 109).matrix)
    short = [
        "--trainer.max_steps=1",
        "--trainer.num_sanity_val_steps=0",
        "--trainer.limit_val_batches=0",
    ]
    assert main(["fit", "--config", str(TESTS.parent / "configs" / f"{name}.yaml"), *short]) == 0
    run, picture = Path(f"runs/{name}/version_0"), torch.tensor(data.coins()[:40, :40]).float()
    if name == "photo":
        own, shipped = (tdx.priors.Photo((40, 40), w) for w in (run / "network.pt", None))
        assert (
            0
            < error(own.denoise(picture, 20), picture)
            != error(shipped.denoise(picture, 20), picture)
        )
        with pytest.raises(ValueError, match="holds a photo network, expected stars"):
            presets.stars(picture, weights=run / "network.pt")
    elif name == "stars":
        own = presets.stars(picture, weights=next(run.glob("checkpoints/*.ckpt")))["diffuse"]
        assert 0 < error(own, presets.stars(picture)["diffuse"]) < 1
    else:
        assert tdx.load(run / "solver.pt").steps.table.any()


def test_a_killed_run_resumes_to_the_same_weights():
    options = ["fit", "--config", CONFIG, "--trainer.max_epochs=6"]
    script = TESTS.parent / "train" / "fit.py"
    with subprocess.Popen(
        [sys.executable, script, *options[1:]], env=os.environ | {"OMP_NUM_THREADS": "1"}
    ) as process:
        while process.poll() is None and not list(Path().glob("runs/*/checkpoints/epoch=1*.ckpt")):
            time.sleep(0.01)
        process.kill()
    assert not Path("runs/version_0/solver.pt").exists()
    checkpoint = min(Path().glob("runs/*/checkpoints/*.ckpt"))
    assert main([*options, "--resume", str(checkpoint)]) == 0
    assert main(options) == 0
    resumed, whole = (tdx.load(f"runs/version_{v}/solver.pt").state_dict() for v in (1, 2))
    assert_close(resumed, whole, atol=1e-4, rtol=1e-4)


def test_settings_inside_the_solver_are_overridden_on_the_command_line(capsys):
    short = ["fit", "--config", CONFIG, "--trainer.max_steps", "1"]
    assert (
        main([*short, "--model.solver.iterations", "2", "--model.solver.problem.operator.m=30"])
        == 0
    )
    solver = tdx.load("runs/version_0/solver.pt")
    assert (solver.iterations, solver.problem.operator.m) == (2, 30)
    assert "m: 30" in Path("runs/version_0/config.yaml").read_text()
    assert main([*short, "--model.solver.iteration=2"]) == 1
    assert "'iteration'" in capsys.readouterr().err.splitlines()[-1]
    with pytest.raises(SystemExit, match="2"):
        main([*short, "--trainer.max_epoks", "2"])
    (line,) = capsys.readouterr().err.splitlines()
    assert "max_epoks" in line
    with pytest.raises(SystemExit, match="0"):
        main(["fit", "--help"])
    text = capsys.readouterr().out
    assert text.index("--model.loss") < text.index("--trainer.accelerator")


@pytest.mark.gpu
@pytest.mark.parametrize("graph", ["null", "true"])
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_fit_runs_on_each_device(device, precision, graph, capsys):
    flags = (
        f"--trainer.accelerator={device.type} --trainer.devices=1 --trainer.precision={precision}"
    )
    status = main(["fit", "--config", CONFIG, *flags.split(), "--model.solver.graph", graph])
    assert status == 0, capsys.readouterr().err
    assert tdx.load("runs/version_0/solver.pt").steps.table.abs().min() > 0


def test_a_run_that_is_resumed_inside_an_epoch_gives_the_same_weights():
    saving = "{class_path: ModelCheckpoint, init_args: {every_n_train_steps: 4, save_top_k: -1}}"
    options = ["fit", "--config", CONFIG, f"--trainer.callbacks+={saving}"]
    assert main(options) == 0
    assert main([*options, "--resume", "runs/version_0/checkpoints/epoch=0-step=8.ckpt"]) == 0
    assert_close(*(tdx.load(f"runs/version_{v}/solver.pt").state_dict() for v in (0, 1)))


def test_fit_on_two_processes_writes_the_solver():
    flags = ["--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.max_steps=2"]
    command = [sys.executable, "-m", "torchdemix", "fit", "--config", CONFIG, *flags]
    run = subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, timeout=300)
    assert run.returncode == 0
    assert tdx.load("runs/version_0/solver.pt").steps.table.any()
