"""The commands, as a user runs them."""

import csv
import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import tifffile
import torch
from astropy.io import fits
from catalogue import error, mixture
from PIL import Image
from samples import CHORD, RATE, write_video
from scipy.ndimage import uniform_filter
from skimage import data

import torchdemix as tdx
from torchdemix import files, presets
from torchdemix.cli import _arguments, _demo, main

pytestmark = pytest.mark.usefixtures("in_scratch")
CONFIG = Path(__file__).parents[2] / "configs" / "problem.yaml"


def listing():
    return sorted(str(path) for path in Path().rglob("*") if path.is_file())


def failure(capsys, *args):
    before = listing()
    assert main(args) == 1
    assert listing() == before
    (line,) = [
        line for line in capsys.readouterr().err.splitlines() if line.startswith("torchdemix")
    ]
    return line


def make_input(name):
    picture = data.astronaut()[100:140, 200:250]
    if name.endswith("fits"):
        sky = picture.mean(2, dtype=np.float32)
        sky[3, 4] = np.nan
        fits.writeto(name, np.stack([sky, sky]) if "cube" in name else sky)
    elif name.endswith(("wav", "flac")):
        soundfile.write(name, CHORD[:3000, None].expand(-1, 2) / 2, RATE)
    elif name.endswith("csv"):
        np.savetxt(name, CHORD[:3000])
    elif name.endswith("mp4"):
        write_video(Path(name), np.stack([picture] * 6))
    else:
        Image.fromarray(picture).save(name)


@pytest.mark.parametrize(
    ("name", "preset", "exact"),
    [
        ("a.fits", "stars", ".fits"),
        ("cube.fits", "stars", ".fits"),
        ("a.JPG", "cartoon", ".npy"),
        ("a.png", "stars", ".npy"),
        ("a.wav", "tonal", ".wav"),
        ("a.flac", "tonal", ".npy"),
        ("a.csv", "tonal", ".csv"),
        ("a.mp4", "background", ".npy"),
    ],
)
def test_separate_writes_files_that_sum_to_the_input(name, preset, exact, capsys):
    make_input(name)
    command = ["separate", name, "--preset", preset, "--out", "out"]
    assert main(command) == 0
    assert len(capsys.readouterr().out.splitlines()) == 1
    parts, original = (
        [files.read(path).values for path in Path("out").glob(f"*{exact}")],
        files.read(name).values,
    )
    assert len(parts) == 3
    np.testing.assert_allclose(sum(parts), original, atol=1e-6 * np.nanmax(original))
    assert files.read(Path("out", "residual" + Path(name).suffix)).values.shape == original.shape
    assert Image.open("out/overview.png").width > 500
    assert "--force" in failure(capsys, *command)
    assert main([*command, "--force"]) == 0


def test_an_interrupted_run_leaves_nothing(monkeypatch):
    make_input("a.png")

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "save", interrupt)  # by then the overview has been written
    assert main(["separate", "a.png", "--preset", "cartoon", "--out", "out"]) == 130
    assert listing() == ["a.png"]


def test_failures_take_one_line(capsys):
    make_input("a.wav")
    assert "does not exist" in failure(
        capsys, "separate", "b.wav", "--preset", "tonal", "--out", "o"
    )
    assert "takes a picture" in failure(
        capsys, "separate", "a.wav", "--preset", "stars", "--out", "o"
    )
    assert "not available" in failure(capsys, "declip", "a.wav", "b.wav", "--device", "cuda:99")
    assert "need floats" in failure(capsys, "declip", "a.wav", "b.flac")
    assert "expected (..., 300)" in failure(capsys, "solve", "a.wav", "--config", str(CONFIG))
    assert "damaged" in failure(capsys, "solve", "a.wav", "--model", "a.wav")


def test_a_missing_extra_names_its_install_command(capsys, monkeypatch):
    monkeypatch.delattr(tdx, "files")
    for name in [
        name
        for name in sys.modules
        if name.startswith(("torchdemix.files", "torchdemix.cli._declip", "torchdemix.cli._inputs"))
    ]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "soundfile", None)
    assert 'pip install ".[files]"' in failure(capsys, "declip", "a.wav", "b.wav")


def test_declip(capsys):
    soundfile.write("in.wav", (2 * CHORD).clamp(-1, 1), RATE, "PCM_16")
    assert main(["declip", "in.wav", "out.wav"]) == 0
    restored, rate = soundfile.read("out.wav", dtype="float32")
    assert rate == RATE
    assert error(torch.as_tensor(restored), 2 * CHORD) < 0.03
    soundfile.write("clean.wav", CHORD / 2, RATE, "PCM_16")
    assert main(["declip", "clean.wav", "same.wav"]) == 0
    assert "nothing is clipped" in capsys.readouterr().out
    np.testing.assert_array_equal(soundfile.read("same.wav")[0], soundfile.read("clean.wav")[0])


def test_solve_from_a_config_with_columns_and_gaps():
    truth = files.read_config(CONFIG).sample(3, seed=0, density=0.01, rms=1.0)
    truth.y[1, :20] = torch.nan
    np.savetxt("y.csv", truth.y.T, delimiter=";", header="a;b;c", comments="")
    assert main(["solve", "y.csv", "--config", str(CONFIG), "--out", "out"]) == 0
    assert error(torch.as_tensor(np.load("out/waves.npy")), truth.components["waves"]) < 1e-3


def test_solve_from_a_saved_solver():
    solver = tdx.DST(mixture(), learnable=True)
    y = solver.problem.sample(seed=0).y
    tdx.save(solver, "solver.pt")
    np.save("y.npy", y)
    assert main(["solve", "y.npy", "--model", "solver.pt"]) == 0
    np.testing.assert_allclose(np.load("solved/signal.npy"), solver(y).signal.detach(), atol=1e-6)


def test_demo_keeps_an_earlier_figure(capsys):
    Path("demo.png").write_text("mine")
    assert main(["demo"]) == 0
    best, classical = (
        float(word)
        for word, unit in itertools.pairwise(capsys.readouterr().out.split())
        if unit == "dB"
    )
    assert best > 30
    assert best > classical + 5
    assert Path("demo.png").read_text() == "mine"
    assert Image.open("demo-2.png").width > 1000


def test_the_demo_takes_any_picture():
    make_input("a.fits")
    assert _demo.sky_picture(Path("a.fits")).isfinite().all()


@pytest.mark.parametrize("paper", _arguments.PAPERS)
def test_quick_reproductions(paper):
    assert main(["reproduce", paper]) == 0
    tables = list(Path("reproductions").glob("*.csv"))
    assert len(tables) >= 2
    assert all(
        len(t.read_text().splitlines()) > 1 and t.with_suffix(".png").exists() for t in tables
    )


@pytest.mark.parametrize(
    "command", ["demo", "separate", "declip", "solve", "reproduce", "fit", "evaluate"]
)
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert (
        f"torchdemix {command}"
        in " ".join(capsys.readouterr().out.split()).rpartition("example")[2]
    )


def test_force_never_replaces_the_input(capsys):
    make_input("stars.fits")
    np.save("waves.npy", np.ones(300))
    Path("link").symlink_to(".")
    for command in (
        ["separate", "stars.fits", "--preset", "stars"],
        ["solve", "waves.npy", "--config", str(CONFIG)],
    ):
        assert "would replace the input" in failure(capsys, *command, "--out", "link", "--force")


def test_a_replaced_result_leaves_no_stale_frames():
    Path("in").mkdir()
    for index in range(5):
        Image.fromarray(data.camera()[:16, :16]).save(f"in/{index}.png")
    command = ["separate", "in", "--preset", "background", "--out", "out", "--force"]
    assert main(command) == 0
    Path("in/4.png").unlink()
    Path("out/background/notes.txt").touch()
    assert main(command) == 0
    assert sorted(f.stem for f in Path("out/background").iterdir()) == [*"0123", "notes"]


def test_time_is_found_where_the_file_has_it(capsys):
    still = data.gravel()[:20, :24]
    video = np.repeat(still[None], 8, 0)
    video[3, 5:9, 5:9] = 255
    np.save("last.npy", np.moveaxis(video, 0, -1))
    command = ["separate", "last.npy", "--preset", "background", "--out", "out"]
    assert "--time-axis -1" in failure(capsys, *command)
    assert main([*command, "--time-axis", "-1"]) == 0
    assert abs(np.load("out/background.npy") - still[..., None]).mean() < 1
    tifffile.imwrite("a.tif", np.stack([video, 255 - video]), ome=True, metadata={"axes": "CTYX"})
    assert main(["separate", "a.tif", "--preset", "background", "--out", "tif"]) == 0
    assert abs(np.load("tif/background.npy")[1] - (255 - still)).mean() < 1


def test_solve_carries_labels_and_tells_the_error(capsys):
    y = files.read_config(CONFIG).sample(2, seed=0, density=0.01, rms=1.0).y.numpy()
    np.savetxt(
        "y.csv",
        np.c_[np.arange(300) / 10, y.T],
        delimiter=",",
        header="time,left,right",
        comments="",
    )
    assert main(["solve", "y.csv", "--config", str(CONFIG)]) == 0
    said = capsys.readouterr()
    assert "column 'time'" in said.err
    assert "estimated error" in said.out
    with open("solved/status.csv") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == ["left", "right"]
    assert all(float(row["error"]) < 1e-3 for row in rows)
    names = list(files.read_config(CONFIG).components)
    assert list(rows[0])[3:] == ["error", "label", *(f"error of {name}" for name in names)]
    assert all(
        f"{name} " in said.out and float(rows[0][f"error of {name}"]) < 1e-2 for name in names
    )


def test_labels_survive_a_locale_that_cannot_write_them():
    y = files.read_config(CONFIG).sample(2, seed=0, density=0.01, rms=1.0).y.numpy()
    np.savetxt("y.csv", y.T, delimiter=",", header="λ1,λ2", comments="", encoding="utf-8")
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    command = [sys.executable, "-m", "torchdemix", "solve", "y.csv", "--config", str(CONFIG)]
    subprocess.run(command, env=os.environ | ascii_only, check=True)
    assert "λ2" in Path("solved/status.csv").read_text("utf-8")


def test_solve_writes_pictures_as_pictures():
    sharp = data.astronaut()[100:132, 200:240]
    np.save("kernel.npy", np.ones((3, 3)) / 9)
    Image.fromarray(uniform_filter(sharp, (3, 3, 1), mode="mirror")).save("blurred.png")
    Path("c.yaml").write_text(
        "problem:\n  components: {photo: {class: priors.Photo, shape: [3, 32, 40]}}\n"
        "  operator: {class: operators.Convolution, shape: [3, 32, 40],"
        " kernel: {file: kernel.npy}, boundary: reflect}"
    )
    assert main(["solve", "blurred.png", "--config", "c.yaml"]) == 0
    before, after = (
        abs(files.read(name).values - sharp).mean() for name in ("blurred.png", "solved/photo.png")
    )
    assert after < 0.8 * before


def test_running_out_of_memory_takes_one_line(capsys, monkeypatch):
    make_input("a.png")
    monkeypatch.setattr(presets, "cartoon", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    assert "out of memory" in failure(
        capsys, "separate", "a.png", "--preset", "cartoon", "--out", "o"
    )


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C there")
def test_help_and_mistakes_need_no_torch_and_ctrl_c_during_its_import_takes_one_line():
    code = """
import os, signal, sys
from torchdemix.cli import main
class Interrupt:
    def find_spec(self, name, *_):
        if name == "torch":
            os.kill(os.getpid(), signal.SIGINT)
sys.meta_path.insert(0, Interrupt())
sys.exit(main())
"""
    for arguments, status in ((["--help"], 0), (["demo", "--wrong"], 2), (["demo"], 130)):
        done = subprocess.run(
            [sys.executable, "-c", code, *arguments], capture_output=True, text=True
        )
        assert done.returncode == status
    assert done.stderr == "torchdemix: interrupted\n"
