"""Video files and folders of frames."""

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np

from torchdemix.files import _pictures, _tiff
from torchdemix.files._media import Media, check_size, decoded, quantise

FRAME_SUFFIXES = tuple(x for x in _pictures.SUFFIXES + _tiff.SUFFIXES if x != ".gif")
COLOUR_TAGS = "color_primaries", "color_trc"
MATRICES = {1: 1, 4: 4, 5: 5, 6: 5, 7: 7, 9: 9}  # by their tags, the numbers that swscale has
CODECS = {
    ".mp4": "libx264",
    ".mov": "libx264",
    ".mkv": "ffv1",
    ".avi": "ffv1",
    ".webm": "libvpx-vp9",
}
# From release 19, PyAV escapes the bytes of a tag that are not UTF-8, and has no such option.
ANY_TAGS: dict[str, Any] = (
    {"metadata_errors": "surrogateescape"} if int(av.__version__.split(".")[0]) < 19 else {}
)


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """An open file and no protocols, so that a playlist cannot lead to other files or hosts."""
    with (
        path.open("rb") as file,
        av.open(file, "r", options={"protocol_whitelist": "none"}, **ANY_TAGS) as container,
    ):
        yield container


def read_video(path: Path) -> Media:
    """The first video stream, as it is shown: RGB from 0 to 255. Deeper video runs to 65,535, and
    has no channel axis if it is grey.
    """
    with opened(path) as container:
        if not container.streams.video:
            raise ValueError(f"{path} holds no video")
        stream = container.streams.video[0]
        stated = stream.average_rate or stream.guessed_rate or Fraction(25)
        rate = Fraction(stated.numerator, stated.denominator)  # newer PyAV has a type of its own
        promised = stream.frames or int((container.duration or 0) / av.time_base * rate)
        coded = stream.codec_context
        check_size(path, (max(promised, 1), coded.height, coded.width, 3))
        frames, times, layout, aspect = [], [], "", stream.sample_aspect_ratio
        for frame in container.decode(stream):
            layout = layout or _layout(frame.format)
            pixels, transposed = _as_shown(frame, layout)
            frames.append(pixels)
            times.append((frame.pts, frame.duration))
            check_size(path, (len(frames), *pixels.shape))  # a header may understate
        clock, matrix = stream.time_base, int(coded.colorspace)
        tags = {name: int(getattr(coded, name)) for name in COLOUR_TAGS}
        notes = _left_out(container, frame) if frames else []
    check_size(path, (len(frames),))
    aspect = 1 / aspect if aspect and transposed else aspect
    stamps = [pts for pts, _ in times]
    timed = None not in stamps and all(a < b for a, b in itertools.pairwise(stamps))

    def write(target: Path, values: np.ndarray) -> None:
        codec = CODECS[path.suffix.lower()]
        with av.open(str(target), "w") as output:
            options = {} if codec == "ffv1" else {"crf": "15", "bf": "0"}
            stream = output.add_stream(codec, rate.limit_denominator(1001), options=options)
            assert isinstance(stream, av.VideoStream)
            coded = stream.codec_context
            coded.height, coded.width = values.shape[1:3]
            coded.pix_fmt = _stored_layout(codec, layout, coded.height % 2 == coded.width % 2 == 0)
            in_yuv = codec != "ffv1" and matrix in MATRICES
            for name, tag in (
                tags | ({"colorspace": matrix, "color_range": 1} if in_yuv else {})
            ).items():
                setattr(coded, name, tag)
            if aspect:
                coded.sample_aspect_ratio = aspect
            if timed:
                stream.time_base = coded.time_base = clock
            for index, picture in enumerate(values):
                frame = av.VideoFrame.from_ndarray(quantise(picture, dtype), layout)
                if in_yuv:
                    frame = frame.reformat(
                        format=coded.pix_fmt,
                        dst_colorspace=MATRICES[matrix],
                        dst_color_range="MPEG",
                    )
                if timed and len(values) == len(times):
                    frame.pts = stamps[index] - stamps[0]
                    frame.duration = times[index][1]
                    frame.time_base = clock
                output.mux(stream.encode(frame))
            output.mux(stream.encode())

    dtype, values = frames[0].dtype, np.stack(frames, dtype=np.float32)
    top, axes = float(np.iinfo(dtype).max), "TYXS"[: values.ndim]
    return Media(
        values, "video", path.suffix, write, False, float(rate), top, axes=axes, notes=notes
    )


def _left_out(container: Any, frame: av.VideoFrame) -> list[str]:
    streams = container.streams
    lost = {
        "sound track": streams.audio,
        "subtitles": streams.subtitles,
        "other video streams": streams.video[1:],
        "timecode": any("timecode" in map(str.lower, x.metadata) for x in (container, *streams)),
        "HDR light levels": frame.side_data.get("MASTERING_DISPLAY_METADATA") is not None,
    }
    names = [name for name, present in lost.items() if present]
    return [f"results leave out its {', '.join(names)}"] * bool(names)


def _layout(stored: av.VideoFormat) -> str:
    if max(component.bits for component in stored.components) <= 8:
        return "rgb24"
    return "gray16le" if len(stored.components) == 1 else "rgb48le"


def _stored_layout(codec: str, layout: str, even: bool) -> str:
    if codec == "ffv1":
        return {"rgb24": "bgr0", "rgb48le": "gbrp16le"}.get(layout, layout)
    return ("yuv420p" if even else "yuv444p") + ("" if layout == "rgb24" else "10le")


def _as_shown(frame: av.VideoFrame, layout: str) -> tuple[np.ndarray, bool]:
    """Turned and mirrored by the display matrix, and whether that swapped the axes."""
    pixels, matrix = frame.to_ndarray(format=layout), frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return pixels, False
    (x_to_x, x_to_y, _), (y_to_x, y_to_y, _), _ = np.frombuffer(bytes(matrix), np.int32).reshape(
        3, 3
    )
    transposed = bool(abs(x_to_y) > abs(x_to_x))
    signs = (x_to_y, y_to_x) if transposed else (y_to_y, x_to_x)
    pixels = pixels.swapaxes(0, 1) if transposed else pixels
    return np.flip(pixels, tuple(axis for axis, sign in enumerate(signs) if sign < 0)), transposed


def _read_frame(path: Path) -> Media:
    is_tiff = path.suffix.lower() in _tiff.SUFFIXES
    return decoded(path, _tiff.read_tiff if is_tiff else _pictures.read_picture)


def _natural(path: Path) -> list[str | int]:
    """Sorts frame2 before frame10."""
    return [
        int(part) if part.isdecimal() else part.lower() for part in re.split(r"(\d+)", path.name)
    ]


def read_frames(folder: Path) -> Media:
    """The pictures of a folder in natural order. Results are folders with the same file names."""
    visible = (f for f in folder.iterdir() if not f.name.startswith("."))
    paths = sorted((f for f in visible if f.suffix.lower() in FRAME_SUFFIXES), key=_natural)
    if not paths:
        raise ValueError(f"{folder} holds no PNG, JPEG or TIFF frames")
    first = _read_frame(paths[0])
    check_size(folder, (len(paths), *first.values.shape))
    values, writers = np.empty((len(paths), *first.values.shape), first.values.dtype), []
    for index, path in enumerate(paths):
        frame = _read_frame(path)
        if frame.kind == "video":
            raise ValueError(f"{path} holds several frames; pass that file, and not its folder")
        if (frame.values.shape, frame.saturation) != (first.values.shape, first.saturation):
            raise ValueError(f"{path} differs from {paths[0].name} in size, colour or bit depth")
        values[index] = frame.values
        writers.append(frame.write)

    def write(target: Path, result: np.ndarray) -> None:
        target.mkdir()
        for path, write_frame, picture in zip(paths, writers, result, strict=True):
            write_frame(target / path.name, picture)

    return Media(
        values, "video", "", write, first.exact, saturation=first.saturation, axes=f"T{first.axes}"
    )
