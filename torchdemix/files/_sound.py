import contextlib
from pathlib import Path

import av
import numpy as np
import soundfile

from torchdemix.files import _riff
from torchdemix.files._media import Media, check_size
from torchdemix.files._video import opened

AIFF = ".aif", ".aiff", ".aifc"
LOSSY = ".mp3", ".ogg", ".oga", ".opus", ".m4a"  # whose results are WAV, so that they lose no more
SUFFIXES = ".wav", ".flac", *AIFF, *LOSSY
TECHNICAL = {"encoder", "major_brand", "minor_version", "compatible_brands", "language"}
TECHNICAL |= {"handler_name", "vendor_id"}
UNKNOWN_LENGTH = 2**62  # libsndfile's answer when a header has none


def write_float_wav(path: Path, values: np.ndarray, rate: float, like: Path) -> None:
    """With the timecode, markers, tags and channel mask of `like`, if that is a WAV file too."""
    is_wav = like.exists() and _riff.is_wav(like)
    chunks, mask = (
        (_riff.descriptive_chunks(like), _riff.channel_mask(like)) if is_wav else (b"", None)
    )
    subtype = "DOUBLE" if values.dtype == np.float64 else "FLOAT"
    container = (
        "RF64" if values.nbytes + len(chunks) > 2**32 - 2**16 else "WAVEX" if mask else "WAV"
    )
    soundfile.write(path, values, int(rate), subtype, format=container)
    _riff.append_chunks(path, chunks)
    if mask:
        _riff.set_channel_mask(path, mask)


def read_sound(path: Path) -> Media:
    """At full scale 1. Results are floats, in WAV unless the input is AIFF; FLAC gets 24 bits."""
    values, rate = _decode(path)
    kind = path.suffix.lower()

    def write(target: Path, result: np.ndarray) -> None:
        if kind == ".flac":
            soundfile.write(target, result.clip(-1, 1 - 2**-23), rate, "PCM_24", format="FLAC")
        elif kind in AIFF:
            soundfile.write(target, result, rate, "FLOAT", format="AIFF")
        else:
            write_float_wav(target, result.astype(values.dtype), rate, path)

    suffix = ".wav" if kind in LOSSY else path.suffix
    return Media(values, "sound", suffix, write, kind != ".flac", rate, notes=_left_out(path))


def _left_out(path: Path) -> list[str]:
    if _riff.is_wav(path):
        return []
    with contextlib.suppress(av.FFmpegError), opened(path) as container:
        tags = {tag.lower() for x in (container, *container.streams.audio) for tag in x.metadata}
        if names := ", ".join(sorted(tags - TECHNICAL)):
            return [f"results leave out its metadata: {names.encode(errors='replace').decode()}"]
    return []


def _decode(path: Path) -> tuple[np.ndarray, int]:
    header = None if path.suffix.lower() == ".m4a" else soundfile.info(path)
    if header is None or not 0 < header.frames < UNKNOWN_LENGTH:
        return _decode_stream(path)
    check_size(path, (header.frames, header.channels))
    return soundfile.read(
        path, dtype="float64" if header.subtype in ("DOUBLE", "PCM_32") else "float32"
    )


def _decode_stream(path: Path) -> tuple[np.ndarray, int]:
    """By FFmpeg, for what libsndfile cannot read: AAC, and files that do not state their length."""
    with opened(path) as container:
        if not container.streams.audio:
            raise ValueError(f"{path} holds no sound")
        stream, pieces, count = container.streams.audio[0], [], 0
        to_floats = av.AudioResampler("fltp")
        for frame in container.decode(stream):
            pieces += [converted.to_ndarray().T for converted in to_floats.resample(frame)]
            count += frame.samples * frame.layout.nb_channels
            check_size(path, (count,))
        rate = stream.codec_context.sample_rate
    check_size(path, (count,))
    values = np.concatenate(pieces)
    return values[:, 0] if values.shape[1] == 1 else values, rate
