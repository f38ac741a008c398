"""`torchdemix separate` and `declip` at a usual size and at ten times that, on Linux:
python benchmarks/large_files.py
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import mixtures
import numpy as np
import soundfile
from common import header, row


def picture(name, side):
    return np.pad(mixtures.grey(name)[:512, :512], (0, side - 512), "symmetric")


def clipped_chords(seconds, rate=16_000):
    time_axis = np.arange(seconds * rate) / rate
    tones = sum(
        np.sin(2 * np.pi * f * (time_axis + 0.002 * np.sin(time_axis))) for f in (220, 277, 332)
    )
    return (tones / 3).clip(-0.5, 0.5), rate


def run(*arguments):
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "torchdemix", *arguments, "--force"],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"torchdemix {' '.join(arguments)} failed")
    return f"{time.perf_counter() - start:.0f}", f"{usage.ru_maxrss / 2**20:.2f}"


if __name__ == "__main__":
    header("job", "size", "seconds", "peak GiB")
    with tempfile.TemporaryDirectory() as folder:
        array, sound, out = (str(Path(folder, name)) for name in ("in.npy", "in.wav", "out"))
        for preset, name in (("stars", "hubble_deep_field"), ("cartoon", "camera")):
            for side in (512, 4096 if preset == "stars" else 1620):
                np.save(array, picture(name, side))
                row(
                    preset,
                    f"{side} x {side}",
                    *run("separate", array, "--preset", preset, "--out", out),
                )
        for seconds in (6, 60):
            soundfile.write(sound, *clipped_chords(seconds))
            row(
                "tonal",
                f"{seconds} s, 16 kHz",
                *run("separate", sound, "--preset", "tonal", "--out", out),
            )
            row("declip", f"{seconds} s, 16 kHz", *run("declip", sound, out + ".wav"))
        for frames in (80, 800):
            np.save(array, mixtures.lit_scene("camera", "astronaut", 0, frames)[0])
            row(
                "background",
                f"{frames} x 120 x 160",
                *run("separate", array, "--preset", "background", "--out", out),
            )
