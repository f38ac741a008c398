"""Mixtures built from real pictures, so that the truth is known."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import lfilter
from skimage import color, data, util


def grey(name):
    picture = util.img_as_float32(getattr(data, name)())
    return color.rgb2gray(picture[..., :3]) if picture.ndim == 3 else picture


def unit_sky(sky):
    """Divided by its 99.9th percentile and clipped to [0, 1]."""
    return (sky / np.nanpercentile(sky, 99.9)).clip(0, 1).astype(np.float32)


def gaussians(shape, count, sigma, peaks, rng):
    rows, columns = np.ogrid[: shape[0], : shape[1]]
    picture = np.zeros(shape, np.float32)
    for row, column in rng.uniform(10, np.array(shape) - 10, (count, 2)):
        squared = (rows - row) ** 2 + (columns - column) ** 2
        picture += rng.uniform(*peaks) * np.exp(-squared / (2 * sigma**2))
    return picture


def stars_and_blobs(shape, sigma, seed):
    rng = np.random.default_rng(seed)
    stars = gaussians(shape, 60, sigma, (0.2, 1.0), rng)
    return stars, sum(gaussians(shape, 10, wider * sigma, (0.1, 0.5), rng) for wider in (4, 8))


def median_stars(sky, size):
    filled = np.nan_to_num(sky, nan=np.nanmedian(sky))
    return filled - median_filter(filled, size)


def drums(length, rate, seed):
    """Four bursts of noise a second, which die in 5 to 40 ms, at unit rms."""
    rng, sound = np.random.default_rng(seed), np.zeros(length, np.float32)
    for start in range(int(rate / 8), length, int(rate / 4)):
        fade = np.exp(-np.arange(length - start) / (rate * rng.uniform(0.005, 0.04)))
        sound[start:] += (
            lfilter([1], [1, -rng.uniform(0, 0.9)], rng.standard_normal(len(fade))) * fade
        )
    return sound / sound.std()


def cartoon_and_texture(scene, pattern, contrast):
    texture = grey(pattern)[:256, :256]
    return grey(scene)[40:296, 100:356], contrast * (texture - texture.mean())


def lit_scene(scene, mover, seed, frames=80, size=(120, 160)):
    """A video and its background: the light swells and a lamp fades in, as patches cross it."""
    rng = np.random.default_rng(seed)
    still = grey(scene)[::2, ::2][: size[0], : size[1]]
    time = np.linspace(0, 1, frames)[:, None, None]
    lamp = gaussians(size, 1, size[0] / 3, (0.4, 0.4), rng)
    background = still * (0.75 + 0.2 * np.sin(2 * np.pi * rng.uniform(1, 2) * time) + lamp * time)
    video = background.copy()
    for side in (14, 20, 28):
        top, left = rng.integers(0, 150, 2)
        patch = grey(mover)[top : top + side, left : left + side]
        rows, columns = (np.linspace(*rng.permutation([0, s - side]), frames) for s in size)
        rows = rows * 0.4 + rng.uniform(0, 0.6 * (size[0] - side))
        for frame, row, column in zip(video, rows.astype(int), columns.astype(int), strict=True):
            frame[row : row + side, column : column + side] = patch
    return (video + rng.normal(0, 0.005, video.shape)).astype(np.float32), background
