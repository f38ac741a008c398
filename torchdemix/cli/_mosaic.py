"""A colour sensor's raw frame, whose Bayer pattern would pass for a grid of stars."""

import itertools

import numpy as np

PHASES = list(itertools.product((0, 1), repeat=2))
LEAST_SIDE = 16


def _clear_sign(values: np.ndarray) -> float:
    """Of their median, or 0 if they scatter by more than it."""
    values = values[np.isfinite(values)]
    middle = np.median(values) if values.size else 0.0
    return np.sign(middle) if middle and abs(middle) > np.median(abs(values - middle)) else 0.0


def looks_like_a_mosaic(picture: np.ndarray) -> bool:
    """Whether the pixels of one phase stand out from their neighbours by more than the noise."""
    if picture.ndim != 2 or min(picture.shape) < LEAST_SIDE:
        return False
    for part in (picture[:512, :512], picture[:512, :512].T):
        bends = part[:, 1:-1] - (part[:, :-2] + part[:, 2:]) / 2  # free of any gradient
        for row in (0, 1):
            first, second = (_clear_sign(bends[row::2, column::2]) for column in (0, 1))
            if first * second < 0:  # a curved background bends all of them one way
                return True
    return False


def split(frames: np.ndarray) -> np.ndarray:
    """Each frame as four pictures of one colour and half the size."""
    odd = [(0, 0), (0, frames.shape[1] % 2), (0, frames.shape[2] % 2)]
    even = np.pad(frames, odd, "reflect")
    return np.concatenate([even[:, row::2, column::2] for row, column in PHASES])


def join(pictures: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    frames = np.empty((shape[0], 2 * pictures.shape[1], 2 * pictures.shape[2]), pictures.dtype)
    for (row, column), phase in zip(PHASES, np.split(pictures, 4), strict=True):
        frames[:, row::2, column::2] = phase
    return frames[:, : shape[1], : shape[2]]
