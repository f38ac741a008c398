"""Small contents for the tests of files."""

import av
import numpy as np
import torch

from torchdemix import files

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 250, (6, 9)).astype(np.uint8)
COLOUR = RNG.integers(0, 250, (6, 9, 3)).astype(np.uint8)
RATE = 8000
TIME = torch.arange(RATE) / RATE
CHORD = sum(torch.sin(2 * torch.pi * f * TIME + f) for f in (220.3, 277.1, 331.7)) / 3
TABLE = np.array([[1.5, -2.25], [300.0, 4e-3], [0.125, 6.0]])


def write_video(path, frames):
    with av.open(str(path), "w") as output:
        codecs = {".mkv": "ffv1", ".avi": "ffv1", ".webm": "libvpx-vp9"}
        stream = output.add_stream(codecs.get(path.suffix, "libx264"), 12)
        stream.height, stream.width = frames.shape[1:3]
        stream.pix_fmt = "yuv444p"
        for frame in frames:
            output.mux(stream.encode(av.VideoFrame.from_ndarray(frame, "rgb24")))
        output.mux(stream.encode())


def rewritten(media, folder):
    media.write(folder / f"again{media.suffix}", media.values)
    return files.read(folder / f"again{media.suffix}")
