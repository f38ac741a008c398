"""What every format and config refuses."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import soundfile
import tifffile
from astropy.io import fits
from PIL import Image
from samples import COLOUR, GREY, write_video

from torchdemix import files
from torchdemix.files import _media, _memory

WRITERS = {
    "a.fits": lambda path: fits.writeto(path, GREY),
    "a.png": lambda path: Image.fromarray(GREY).save(path),
    "a.jpg": lambda path: Image.fromarray(GREY).save(path),
    "a.tif": lambda path: tifffile.imwrite(path, GREY),
    "a.wav": lambda path: soundfile.write(path, GREY.ravel() / 255, 8000),
    "a.mkv": lambda path: write_video(path, COLOUR[None]),
    "a.npy": lambda path: np.save(path, GREY),
    "a.npz": lambda path: np.savez(path, y=GREY),
    "a.mat": lambda path: scipy.io.savemat(path, {"y": GREY}),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", WRITERS)
def test_oversized_and_damaged_files_are_refused(name, tmp_path, monkeypatch):
    path = tmp_path / name
    WRITERS[name](path)
    monkeypatch.setattr(_media, "MAX_VALUES", 50)
    with pytest.raises(ValueError, match="the limit is 50"):
        files.read(path)
    for damaged in (b"", path.read_bytes()[:20]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=name):
            files.read(path)


def test_the_size_limit_is_read_from_the_header(tmp_path):
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)}
        )
    with pytest.raises(ValueError, match="1,000,000,000,000 values"):
        files.read(tmp_path / "huge.npy")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("solver: {class: pathlib.Path}", "is not a solver, prior"),
        ("solver: !!python/name:os.getcwd", "not valid YAML"),
        (
            "problem: {components: {x: {class: priors.Sparse, basis: {class: bases.DCT, n: 4}}}}",
            r"components.x.basis.*'n'",
        ),
        ("- 1", "needs a 'problem'"),
    ],
)
def test_a_config_builds_only_the_librarys_kinds(text, message, tmp_path):
    (tmp_path / "c.yaml").write_text(text)
    with pytest.raises(ValueError, match=message):
        files.read_config(tmp_path / "c.yaml")


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("link: {class: links.Tanh}", "line 4: 'link' would be ignored"),
        ("noise: poisson", "line 4: 'noise' would be ignored"),
        ("    link: {class: links.Tanh}", "line 4: .*'link' must be a prior"),
        ("    x: 1", "line 4 repeats the key 'x' of line 3"),
    ],
)
def test_misplaced_keys_are_refused_with_their_line(ending, message, tmp_path):
    start = "problem:\n  components:\n"
    start += "    x: {class: priors.Sparse, basis: {class: bases.DCT, shape: 4}}\n"
    (tmp_path / "c.yaml").write_text(start + ending)
    with pytest.raises(ValueError, match=message):
        files.read_config(tmp_path / "c.yaml")
    (tmp_path / "c.yaml").write_text(
        f"link: &spare {{class: links.Tanh}}\ntitle: mine\n{start}  link: *spare"
    )
    assert files.read_config(tmp_path / "c.yaml").shape == (4,)


def test_a_file_too_large_for_memory_is_refused_from_its_header(tmp_path, monkeypatch):
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (2**29,)}
        )
    monkeypatch.setattr(_memory, "available", lambda: 2**30)
    with pytest.raises(ValueError, match="3.0 GiB of memory, and 1.0 GiB are free"):
        files.read(tmp_path / "a.npy")
