"""The presets against the usual filters:
python benchmarks/real_files.py [PART ...] [--sky FITS] [--sound WAV]
"""

import argparse
import time

import mixtures
import numpy as np
import torch
from common import header, row
from skimage.restoration import denoise_tv_chambolle

from torchdemix import files, presets
from torchdemix._weights.stars import noise_level
from torchdemix.metrics import nmse, psnr
from torchdemix.presets._star_profile import star_width
from torchdemix.training._sky.dice import Dice
from torchdemix.training._sky.diffuse import diffuse_light

PEAKS = (20, 60), (60, 200), (200, 100_000)  # in noise deviations


def stars(paths):
    """Stars are added to real sky, and the change in `stars` is compared with them."""
    skies = {path.rpartition("/")[2]: files.read(path).values[:512, :512] for path in paths}
    header("sky", "`stars`", "best median filter")
    for name, sky in skies.items():
        fwhm = float(star_width(presets.stars(sky)["stars"] / noise_level(torch.as_tensor(sky))))
        height = np.nanpercentile(sky, 99) - np.nanmedian(sky)
        added, blobs = mixtures.stars_and_blobs(sky.shape, fwhm / 2.355, seed=7)
        added, crowded = 4 * height * added, sky + height * (4 * added + blobs)

        def miss(extract, sky=sky, crowded=crowded, added=added):
            known = np.isfinite(sky)
            return float(
                nmse(np.asarray(extract(crowded) - extract(sky))[known], added[known]).sqrt()
            )

        rival = min(miss(lambda x, size=size: mixtures.median_stars(x, size)) for size in (7, 11))
        row(name, f"{miss(lambda x: presets.stars(x)['stars']):.2f}", f"{rival:.2f}")


def star_flux():
    """Isolated Moffat stars of 20 to 100,000 noise deviations, on the simulator's diffuse light."""
    header("FWHM (pixels)", *(f"peak {a:,} to {b:,}: median error, within 5%" for a, b in PEAKS))
    for fwhm in (1.2, 2, 4, 10):
        ratios, peaks, cell = [], [], int(24 + 8 * fwhm)
        for seed in range(12):
            dice, grid = Dice(torch.Generator().manual_seed(seed)), torch.arange(cell) - cell / 2
            down, right = (grid + dice.many(16, 1) for _ in range(2))
            square = (down[:, :, None] ** 2 + right[:, None] ** 2) / fwhm**2
            peaks.append(20 * 5000 ** dice.many(16))
            each = peaks[-1][:, None, None] * (1 + 1.04 * square) ** -3
            glow = diffuse_light(4 * cell, fwhm, dice)
            picture = (
                each.view(4, 4, cell, cell).transpose(1, 2).reshape(glow.shape)
                + glow * min(1, 10 / glow.std())
                + dice.noise(4 * cell)
            )
            found = (
                presets.stars(picture)["stars"].view(4, cell, 4, cell).transpose(1, 2).flatten(0, 1)
            )
            ratios.append((found * (square < 9)).sum((1, 2)) / (each * (square < 9)).sum((1, 2)))
        errors, peaks = torch.cat(ratios) - 1, torch.cat(peaks)
        groups = [errors[(low <= peaks) & (peaks < high)] for low, high in PEAKS]
        row(fwhm, *(f"{e.median():+.1%}, {(e.abs() < 0.05).float().mean():.0%}" for e in groups))


def tonal(paths):
    """Recordings of held notes, mixed with drums of known waveform."""
    import librosa

    header("recording + drums, SDR (dB)", "`tonal`: notes", "drums", "librosa: notes", "drums")
    for path in paths:
        media = files.read(path)
        notes = media.values.reshape(len(media.values), -1).mean(1)[: int(3 * media.rate)]
        drums = mixtures.drums(len(notes), media.rate, seed=7) * notes.std() / 2
        ours = presets.tonal(notes + drums, media.rate).values()
        parts = zip([*ours, *librosa.effects.hpss(notes + drums)], [notes, drums] * 2, strict=True)
        row(path.rpartition("/")[2], *(f"{-nmse(*pair, db=True):.1f}" for pair in parts))


def declip(paths, sdrs):
    header("recording", "input SDR (dB)", "gain on the clipped samples (dB)", "time / duration")
    for path in paths:
        media = files.read(path)
        x = media.values.reshape(len(media.values), -1).mean(1)
        for sdr in sdrs:
            low, high = 0.0, 1.0
            for _ in range(30):
                level = np.float32((low + high) / 2)
                low, high = (
                    (low, level)
                    if -nmse(x.clip(-level, level), x, db=True) > sdr
                    else (level, high)
                )
            y, start = x.clip(-level, level), time.perf_counter()
            restored = presets.declip(y, media.rate).numpy()
            pace, cut = (time.perf_counter() - start) * media.rate / len(x), y != x
            gain = nmse(y[cut], x[cut], db=True) - nmse(restored[cut], x[cut], db=True)
            row(path.rpartition("/")[2], sdr, f"{gain:.1f}", f"{pace:.2f}")


def cartoon():
    header("mixture", "cartoon preset (dB)", "TV, best single weight", "TV, best weight for each")
    pairs = [
        ("coffee", "brick", 0.6),
        ("chelsea", "brick", 0.4),
        ("clock", "grass", 0.3),
        ("coffee", "gravel", 0.4),
        ("cell", "brick", 0.5),
        ("chelsea", "grass", 0.3),
    ]
    scores, weights = [], (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.5)
    for pair in pairs:
        truth, texture = mixtures.cartoon_and_texture(*pair)
        estimates = [denoise_tv_chambolle(truth + texture, weight) for weight in weights]
        estimates.append(presets.cartoon(truth + texture)["cartoon"])
        scores.append([float(psnr(estimate, truth)) for estimate in estimates])
    rivals, ours = np.array(scores)[:, :-1], np.array(scores)[:, -1]
    columns = ours, rivals[:, rivals.mean(0).argmax()], rivals.max(1)
    for (scene, pattern, _), *values in zip(pairs, *columns, strict=True):
        row(f"{scene} + {pattern}", *(f"{value:.1f}" for value in values))


def background():
    header("scene", "background preset (dB)", "best running temporal median (dB)")
    for seed, (scene, mover) in enumerate(
        [("astronaut", "grass"), ("chelsea", "camera"), ("rocket", "coffee")], 7
    ):
        video, truth = mixtures.lit_scene(scene, mover, seed)
        medians = (
            [np.median(video[max(0, t - r) : t + r + 1], 0) for t in range(len(video))]
            for r in (5, 10, 20, 80)
        )
        rival = max(psnr(np.stack(median), truth) for median in medians)
        row(scene, f"{psnr(presets.background(video)['background'], truth):.1f}", f"{rival:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sky", action="append", default=[], help="a sky picture")
    parser.add_argument("--sound", action="append", default=[], help="an unclipped recording")
    parser.add_argument(
        "--sdr", type=float, nargs="+", default=[7], help="of the clipped sound, in dB"
    )
    parser.add_argument(
        "parts", nargs="*", help="declip, tonal, stars, flux, cartoon or background"
    )
    args = parser.parse_args()
    parts = {
        "declip": lambda: declip(args.sound, args.sdr),
        "tonal": lambda: tonal(args.sound),
        "stars": lambda: stars(args.sky),
        "flux": star_flux,
        "cartoon": cartoon,
        "background": background,
    }
    for name in args.parts or parts:
        parts[name]()
