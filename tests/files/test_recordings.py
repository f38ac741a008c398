"""Sound and video files, as people save them."""

from fractions import Fraction

import av
import numpy as np
import pytest
import soundfile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from samples import COLOUR, GREY, rewritten, write_video

from torchdemix import files


@pytest.mark.parametrize(
    ("name", "subtype"),
    [
        ("a.wav", "PCM_U8"),
        ("a.WAV", "PCM_16"),
        ("a.wav", "PCM_32"),
        ("a.wav", "FLOAT"),
        ("a.flac", "PCM_24"),
    ],
)
def test_sound(name, subtype, tmp_path):
    samples = (GREY.T[:, :2] - 128.0) / 128
    soundfile.write(tmp_path / name, samples, 22050, subtype)
    for media in (files.read(tmp_path / name), rewritten(files.read(tmp_path / name), tmp_path)):
        assert_allclose(media.values, samples, atol=1e-6)
        assert media.rate == 22050


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".avi", ".webm"])
def test_video(suffix, tmp_path):
    frames = np.broadcast_to(
        np.uint8([40, 90, 140, 190])[:, None, None, None], (4, 17, 32, 3)
    ).copy()
    write_video(tmp_path / f"clip{suffix}", frames)
    media = rewritten(files.read(tmp_path / f"clip{suffix}"), tmp_path)
    assert_allclose(media.values, frames, atol=4)
    assert media.rate == pytest.approx(12, abs=0.1)


def test_frames_come_in_natural_order(tmp_path):
    (tmp_path / "frames").mkdir()
    for number in (10, 2, 1):
        Image.fromarray(np.full((3, 4), number, np.uint8)).save(
            tmp_path / "frames" / f"f{number}.png"
        )
    assert rewritten(files.read(tmp_path / "frames"), tmp_path).values[:, 0, 0].tolist() == [
        1,
        2,
        10,
    ]


@pytest.mark.parametrize("suffix", [".mkv", ".mp4"])
def test_video_keeps_its_depth_times_and_pixel_aspect(suffix, tmp_path):
    levels, times = np.uint16([1000, 1300, 30000, 65000]), [0, 40, 500, 540]
    with av.open(str(tmp_path / f"a{suffix}"), "w") as output:
        stream = output.add_stream("ffv1" if suffix == ".mkv" else "libx264", 25)
        stream.height, stream.width, stream.pix_fmt = (
            16,
            32,
            "gray16le" if suffix == ".mkv" else "yuv420p10le",
        )
        stream.time_base = stream.codec_context.time_base = Fraction(1, 1000)
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)
        for level, time in zip(levels, times, strict=True):
            frame = av.VideoFrame.from_ndarray(np.full((16, 32), level), "gray16le")
            frame.pts, frame.time_base = time, stream.codec_context.time_base
            output.mux(stream.encode(frame))
        output.mux(stream.encode())
    found = rewritten(files.read(tmp_path / f"a{suffix}"), tmp_path).values
    assert_allclose(found.reshape(4, -1).mean(1), levels, atol=0 if suffix == ".mkv" else 500)
    with av.open(str(tmp_path / f"again{suffix}")) as again:
        assert [round(1000 * frame.time) for frame in again.decode(video=0)] == times
        assert suffix == ".mkv" or again.streams.video[0].sample_aspect_ratio == Fraction(4, 3)


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize("mirrored", [False, True])
def test_video_is_turned_and_mirrored_as_it_is_shown(turns, mirrored, tmp_path):
    with av.open(str(tmp_path / "a.mov"), "w") as output:
        stream = output.add_stream("png", 25)
        stream.height, stream.width, stream.pix_fmt = 6, 9, "rgb24"
        stream.set_display_rotation(90 * turns, hflip=mirrored)
        output.mux(stream.encode(av.VideoFrame.from_ndarray(COLOUR, "rgb24")) + stream.encode())
    turned = np.rot90(COLOUR, turns)
    assert_array_equal(
        files.read(tmp_path / "a.mov").values[0], turned[:, ::-1] if mirrored else turned
    )


@pytest.mark.parametrize("name", ["a.aiff", "a.ogg", "a.mp3", "endless.flac"])
def test_other_sound_formats(name, tmp_path):
    tone = 0.5 * np.sin(0.2 * np.arange(8000))
    soundfile.write(path := tmp_path / name, tone, 16000)
    if name == "endless.flac":  # a length of zero means that it is not known
        raw = bytearray(path.read_bytes())
        raw[21], raw[22:26] = raw[21] & 0xF0, bytes(4)
        path.write_bytes(raw)
    media = rewritten(files.read(path), tmp_path)
    assert_allclose(media.values[1000:7000], tone[1000:7000], atol=0.05)
    assert media.rate == 16000
