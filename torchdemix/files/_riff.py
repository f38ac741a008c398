"""The chunks of a WAV file that describe its sound: timecode, markers, loops and tags."""

import struct
from pathlib import Path

# These describe the stored samples, which change, or are padding.
STALE = {b"fmt ", b"data", b"fact", b"ds64", b"PEAK", b"levl", b"MD5 ", b"JUNK", b"PAD ", b"FLLR"}
UNSTATED = 2**32 - 1  # the size of a chunk that RF64 states elsewhere


def is_wav(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"RIFF", b"RF64", b"BW64") and file.read(8)[4:] == b"WAVE"


def descriptive_chunks(path: Path) -> bytes:
    kept, long_size, end = [], 0, path.stat().st_size
    with path.open("rb") as file:
        file.seek(12)
        while len(head := file.read(8)) == 8:
            (name, size), start = struct.unpack("<4sI", head), file.tell()
            size = long_size if size == UNSTATED and long_size else size
            if start + size > end or not name.decode("latin-1").isprintable():
                break
            if name == b"ds64":
                long_size = struct.unpack("<QQ", file.read(16))[1]
            elif name not in STALE:
                kept.append(head + file.read(size) + bytes(size % 2))
            file.seek(start + size + size % 2)
    return b"".join(kept)


def _mask_place(head: bytes) -> int | None:
    """Where an extensible format chunk says which loudspeaker each channel feeds."""
    start = head.find(b"fmt ")
    return start + 28 if start >= 0 and head[start + 8 : start + 10] == b"\xfe\xff" else None


def channel_mask(path: Path) -> bytes | None:
    with path.open("rb") as file:
        place = _mask_place(head := file.read(2**16))
    return None if place is None else head[place : place + 4]


def set_channel_mask(target: Path, mask: bytes) -> None:
    with target.open("r+b") as file:
        if (place := _mask_place(file.read(2**16))) is not None:
            file.seek(place)
            file.write(mask)


def append_chunks(target: Path, chunks: bytes) -> None:
    with target.open("r+b") as file:
        is_long = file.read(4) == b"RF64"
        size = file.seek(0, 2) + file.write(chunks) - 8
        file.seek(20 if is_long else 4)
        file.write(struct.pack("<Q" if is_long else "<I", size))
