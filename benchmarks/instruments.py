"""What the options for real instruments gain, on NPZ files of their measurements."""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch
from common import header, row
from torch.fft import fft2, fftshift, ifft2, ifftshift

import torchdemix as tdx
from torchdemix import operators, priors
from torchdemix.metrics import nmse


def held_out(prior, operator, y, hidden):
    """The error in dB on measurements that `demix` was not shown."""
    picture = tdx.demix(tdx.Problem({"x": prior}, operator), y, mask=~hidden).signal
    hidden = hidden.expand(y.shape)
    return float(nmse(operator(picture)[hidden], y[hidden], db=True))


def coils(file, option):
    centred = ifftshift(torch.tensor(file["kspace"]), (1, 2))
    keep = centred[0] != 0
    scanner = operators.FourierMask(keep, coils=file["maps"])
    y = fft2(fftshift(ifft2(centred), (1, 2)))[:, keep]
    rows, columns = (torch.fft.fftfreq(n, 1 / n).abs() > 12 for n in keep.shape)
    hidden = (rows[:, None] | columns) & (torch.rand(keep.shape) < 0.1)  # the maps used the centre
    return held_out(priors.Photo(keep.shape, phase=option), scanner, y, hidden[keep])


def lensless(file, option):
    blur, y = (torch.tensor(x / np.linalg.norm(x)) for x in file.values())
    (height, width), shape = y.shape, (2 * y.shape[0], 2 * y.shape[1])
    sensor = torch.zeros(shape, dtype=torch.bool)
    sensor[height // 2 : height // 2 + height, width // 2 : width // 2 + width] = True
    camera = operators.Mask(sensor) @ operators.Convolution(shape, blur)
    hidden = torch.kron(torch.rand(height // 10, width // 10), torch.ones(10, 10)) < 0.05
    return held_out(priors.Photo(shape, nonnegative=option), camera, y.ravel(), hidden.ravel())


def series(file, option):
    """A quarter of each frame's lines, drawn more often near the centre."""
    truth = torch.tensor(file["series"])
    frames, _, width = truth.shape
    odds = 1 / (0.5 + torch.fft.fftfreq(width, 1 / width).abs()) ** 1.5
    lines = torch.multinomial(odds.expand(frames, -1), width // 4)
    keep = torch.zeros(frames, width, dtype=torch.bool).scatter(1, lines, True)
    scanner = operators.FourierMask(keep[:, None].expand(truth.shape), axes=(1, 2))
    problem = tdx.Problem({"x": priors.LowRank(truth.shape, patch=8 if option else None)}, scanner)
    return float(nmse(tdx.demix(problem, scanner(truth)).signal.ravel(), truth.ravel(), db=True))


TASKS = {
    "brain_8coil": (coils, "phase"),
    "diffusercam_hand": (lensless, "nonnegative"),
    "dce": (series, "patch"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help=f"with {', '.join(TASKS)}.npz")
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    header("file", "option", "without (dB)", "with (dB)")
    for name, (task, option) in TASKS.items():
        errors = []
        for chosen in (False, True):
            torch.manual_seed(0)
            errors.append(f"{task(np.load(folder / f'{name}.npz'), chosen):.1f}")
        row(name, option, *errors)
