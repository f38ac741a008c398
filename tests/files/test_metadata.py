"""What a file says beside its numbers is honoured, kept, or named as left out."""

import contextlib
import struct
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile
import tifffile
import torch
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, PngImagePlugin
from samples import COLOUR, GREY, rewritten

import torchdemix as tdx
from torchdemix import files
from torchdemix.cli import _mosaic, main

pytestmark = pytest.mark.usefixtures("in_scratch")
PROBLEM = "{components: {x: {class: priors.Sparse, basis: {class: bases.DCT, shape: 512}%s}}}"


@pytest.mark.parametrize(("header", "sky"), [({"BAYERPAT": "RGGB"}, 0), ({}, 1000)])
def test_a_bayer_frame_gives_its_stars_flux(header, sky, capsys):
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:95, :96]
    places = rng.uniform(6, 89, (12, 2))
    stars = sum(
        rng.uniform(200, 1500) * np.exp(-((y - r) ** 2 + (x - c) ** 2) / 6) for r, c in places
    )
    gain = np.tile([[0.5, 1], [1, 0.35]], (48, 48))[:95]
    frame = gain * (sky + stars) + 100 + 3 * rng.standard_normal(stars.shape)
    fits.writeto("a.fits", frame.astype("u2"), fits.Header(header))
    assert main(["separate", "a.fits", "--preset", "stars", "--out", "o"]) == 0
    assert "Bayer" in capsys.readouterr().err
    assert fits.getdata("o/stars.fits").sum() == pytest.approx((gain * stars).sum(), rel=0.1)
    assert not _mosaic.looks_like_a_mosaic((frame - 100) / gain + 30 * x**2)


@pytest.mark.parametrize("bits", [4, 10, 12, 14])
def test_a_tiff_saturates_at_its_own_depth(bits):
    top, kind = 2**bits - 1, "u1" if bits < 8 else "u2"
    pixels = (GREY % 16).astype(kind)
    tifffile.imwrite("a.tif", pixels, bitspersample=bits)
    tifffile.imwrite("b.tif", pixels, bitspersample=bits, photometric="miniswhite")
    tifffile.imwrite("c.ome.tif", pixels, metadata={"SignificantBits": bits})
    assert [files.read(name).saturation for name in ("a.tif", "b.tif", "c.ome.tif")] == [top] * 3
    assert_array_equal(files.read("b.tif").values, top - pixels)


def test_a_png_saturates_at_its_significant_bits():
    chunks = PngImagePlugin.PngInfo()
    chunks.add(b"sBIT", bytes([12]))
    Image.fromarray(GREY.astype("u2") << 4).save("a.png", pnginfo=chunks)
    assert files.read("a.png").saturation == 4095 << 4


@pytest.mark.parametrize("top", [250, 1023, 4095, 65535])
@pytest.mark.parametrize(("name", "magic", "pixels"), [("a.pgm", 5, GREY), ("a.ppm", 6, COLOUR)])
def test_netpbm_keeps_its_counts(name, magic, pixels, top):
    stored = pixels.astype(">u2" if top > 255 else "u1").tobytes()
    Path(name).write_bytes(f"P{magic}\n# camera\n9 6\n{top}\n".encode() + stored)
    for media in (first := files.read(name), rewritten(first, Path())):
        assert_array_equal(media.values, pixels)
        assert media.saturation == top


@pytest.mark.parametrize("name", ["a.png", "a.gif", "a.webp"])
def test_an_animation_is_a_video(name):
    frames = np.stack([COLOUR, COLOUR[::-1], COLOUR[:, ::-1]])
    first, *others = map(Image.fromarray, frames)
    first.save(name, save_all=True, append_images=others, duration=40, lossless=True)
    for media in (read := files.read(name), rewritten(read, Path())):
        assert_array_equal(media.values, frames)
        assert (media.kind, media.rate) == ("video", 25)


@pytest.mark.parametrize(
    ("layout", "tags"),
    [
        ("yuv420p", {"colorspace": 1, "color_primaries": 1, "color_trc": 1}),
        ("yuv420p10le", {"colorspace": 9, "color_primaries": 9, "color_trc": 18}),
    ],
)
def test_a_video_keeps_its_colours_and_their_tags(layout, tags):
    depth = "u1" if layout == "yuv420p" else "u2"
    levels = np.array([90, 100, 190]) * (1 if depth == "u1" else 4)
    with av.open("a.mp4", "w") as output:
        stream = output.add_stream("libx264", 25, options={"crf": "1"})
        stream.height, stream.width, stream.pix_fmt = 32, 32, layout
        for name, tag in tags.items():
            setattr(stream.codec_context, name, tag)
        frame = av.VideoFrame(32, 32, layout)
        for plane, level in zip(frame.planes, levels, strict=True):
            plane.update(np.full(plane.buffer_size // np.dtype(depth).itemsize, level, depth))
        output.mux([*stream.encode(frame), *stream.encode()])
    media = files.read("a.mp4")
    assert_allclose(rewritten(media, Path()).values, media.values, atol=0.015 * media.saturation)
    with av.open("again.mp4") as result:
        coded = result.streams.video[0].codec_context
        assert {name: int(getattr(coded, name)) for name in tags} == tags


def clipped(name):
    tone = np.sin(2 * np.pi * 220.5 * np.arange(2000) / 8000).clip(-0.5, 0.5)
    with soundfile.SoundFile(name, "w", 8000, 1, "PCM_16") as file:
        file.title = "Take 3"
        file.write(tone)


def test_a_recording_keeps_its_timecode_or_names_it():
    clipped("a.wav")
    body = bytes(338) + struct.pack("<Q", 8000 * 3600) + bytes(256)
    raw = Path("a.wav").read_bytes() + b"bext" + struct.pack("<I", len(body)) + body
    Path("a.wav").write_bytes(raw[:4] + struct.pack("<I", len(raw) - 8) + raw[8:])
    assert main(["declip", "a.wav", "b.wav"]) == 0
    rewritten(files.read("a.wav"), Path())
    for name in ("b.wav", "again.wav"):
        with av.open(name) as result:
            assert result.metadata["time_reference"] == str(8000 * 3600)
            assert result.metadata["title"] == "Take 3"
        assert soundfile.info(name).frames == 2000
    clipped("a.flac")
    assert files.read("a.flac").notes == ["results leave out its metadata: title"]


def test_tags_need_not_be_utf8():
    clipped("a.flac")
    values, raw = files.read("a.flac").values, Path("a.flac").read_bytes()
    Path("b.flac").write_bytes(raw.replace(b"title=Take 3", b"t\xedtle=Pris\xe9s"))
    media = files.read("b.flac")
    assert_array_equal(media.values, values)
    assert media.notes == ["results leave out its metadata: t?tle"]


@pytest.mark.parametrize(("word", "meaning"), [("false", False), ("No", False), ("true", True)])
def test_a_quoted_switch_means_what_it_says(word, meaning):
    problem = PROBLEM % f', nonnegative: "{word}"'
    Path("c.yaml").write_text(f'solver: {{class: DST, learnable: "{word}", problem: {problem}}}')
    solver = files.read_config("c.yaml")
    assert solver.learnable is solver.problem.components["x"].nonnegative is meaning
    Path("c.yaml").write_text("problem: " + PROBLEM % ", nonnegative: maybe")
    with pytest.raises(ValueError, match="line 1: .*'nonnegative' is true or false, got 'maybe'"):
        files.read_config("c.yaml")


LEVELS = [f"a{i}: &a{i} [{', '.join([f'*a{i - 1}' if i else '1'] * 9)}]" for i in range(10)]
CHAIN = [f"a{i}: &a{i} [{f'*a{i - 1}' if i else 1}]" for i in range(60)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 600 + "]" * 600, "line 1: it is nested more than 50"),
        ("\n".join(CHAIN), "line 50: it is nested more than 50"),
        ("a: &a {b: *a}", "line 1: the alias *a stands inside its own anchor"),
        ("\n".join(LEVELS), "line 6: its aliases stand for more than 100,000"),
    ],
    ids=["deep", "deep by aliases", "circular", "expanding"],
)
@pytest.mark.parametrize("command", ["solve y.npy --config", "fit --config", "fit --model"])
def test_yaml_beyond_the_limits_gets_one_line(text, message, command, capsys):
    Path("c.yaml").write_text(text)
    assert main([*command.split(), "c.yaml"]) == 1
    assert capsys.readouterr().err.startswith(f"torchdemix: c.yaml, {message}")


@contextlib.contextmanager
def files_limited_to(size):
    resource = pytest.importorskip("resource")  # Windows has none
    old = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)


@pytest.mark.parametrize("command", ["declip a.wav o/b.wav", "solve y.npy --config c.yaml --out o"])
def test_a_full_disk_is_named_and_leaves_nothing(command, capsys):
    clipped("a.wav")
    np.save("y.npy", np.ones(512))
    Path("c.yaml").write_text("problem: " + PROBLEM % "")
    with files_limited_to(2000):
        assert main(command.split()) == 1
    assert "cannot write to o: file too large" in capsys.readouterr().err
    assert not list(Path("o").iterdir())


TRAINING = """
trainer: {max_epochs: 1, enable_progress_bar: false}
model: {solver: {class: DST, iterations: 2, learnable: true, problem: {
  components: {x: {class: priors.Sparse, basis: {class: bases.DCT, shape: 16}, k: 2}},
  operator: {class: operators.Gaussian, shape: 16, m: 12, seed: 0}}}}
data: {class_path: SyntheticData, init_args: {batches: 3, validation_batches: 1}}
"""


def test_a_full_disk_in_training_is_named_once(capsys, monkeypatch):
    Path("t.yaml").write_text(TRAINING)
    monkeypatch.setattr("threading.excepthook", (tracebacks := []).append)
    with files_limited_to(3000):
        assert main(["fit", "--config", "t.yaml"]) == 1
    assert "File too large" in capsys.readouterr().err.splitlines()[-1]
    assert not tracebacks


def test_resuming_applies_or_refuses_each_change(capsys):
    Path("t.yaml").write_text(TRAINING)
    torch.save({"optimizer_states": [{}]}, "other.ckpt")
    assert main(["fit", "--config", "t.yaml"]) == 0
    checkpoint = next(Path("runs").rglob("*.ckpt"))
    resume = ["fit", "--config", "t.yaml", "--trainer.max_epochs=2", f"--resume={checkpoint}"]
    assert main([*resume, "--model.learning_rate=1e-9"]) == 0
    assert "model.learning_rate from 0.03 to 1e-09" in capsys.readouterr().err
    before, after = (tdx.load(p).state_dict() for p in (checkpoint, "runs/version_1/solver.pt"))
    torch.testing.assert_close(before, after)
    for change, message in {
        "--model.solver.iterations=5": "changes model.solver.iterations from 2 to 5",
        "--model.solver.problem.operator.seed=1": "changes model.solver.problem.operator.seed",
        "--resume=runs/version_0/solver.pt": "--resume takes a .ckpt file",
        "--resume=other.ckpt": "holds no training to go on with",
        "--resume=t.yaml": "not a file of tensors",
    }.items():
        assert main([*resume, change]) == 1
        assert message in capsys.readouterr().err
