"""Bring the spectra of known materials onto a scene's bands."""

from pathlib import Path

import numpy as np

from torchdemix.cli._inputs import say
from torchdemix.cli._spectra import Spectra
from torchdemix.files._units import INVERSE, WORDS, converted

LIKELY = ("nm", "nm"), ("um", "nm"), ("nm", "um")  # where the two do not both state their unit
GAP = 4.0  # times the steps on both sides: a stretch that was left out


def on_bands_of(scene: Spectra, materials: Spectra, path: Path) -> np.ndarray:
    """The materials at the scene's wavelengths, and NaN where they were not measured."""
    given, wanted, bands = materials.wavelengths, scene.wavelengths, scene.values.shape[-1]
    if given is None or wanted is None or _counts(given) or _counts(wanted):
        if materials.values.shape[-1] != bands:
            raise ValueError(
                f"{path} has {materials.values.shape[-1]} bands and the scene {bands}. To be "
                "resampled, both need their wavelengths"
            )
        return materials.values

    def overlap(units: tuple[str, str]) -> int:
        return int(_covered(converted(given, *units), wanted).sum())

    source, target = max(_units(materials, scene), key=overlap)
    if not overlap((source, target)) and not {source, target} & set(INVERSE):
        source, target = max(LIKELY, key=overlap)  # headers often state the wrong one of these
    if (inside := _covered(axis := converted(given, source, target), wanted)).sum() < 2:
        raise ValueError(
            f"{path} runs from {given.min():g} to {given.max():g}, and the scene from "
            f"{wanted.min():g} to {wanted.max():g}; give both in one unit"
        )
    if source != target:
        words = (WORDS.get(unit, unit) for unit in (source, target))
        say(f"{path.name}: converted from {' to '.join(words)}")
    if len(axis) == bands and np.allclose(axis, wanted, rtol=1e-5):
        return materials.values
    order = np.argsort(axis)[: np.isfinite(axis).sum()]
    gaps = _in_gaps(axis[order], wanted)
    left_out = ((~inside).sum(), "lie beyond its range"), (gaps.sum(), "lie in its gaps")
    notes = "".join(f"; {count} {where}, and are left out" for count, where in left_out if count)
    say(f"{path.name}: resampled to the scene's {bands} bands{notes}")
    rows = [_resampled(axis[order], row[order], wanted) for row in materials.values]
    return np.where(inside & ~gaps, np.array(rows), np.nan)


def _counts(axis: np.ndarray) -> bool:
    return bool(np.ptp(axis) == len(axis) - 1 and axis[0] in (0, 1))


def _units(materials: Spectra, scene: Spectra) -> list[tuple[str, str]]:
    """The pairs that may be meant, the likeliest first."""
    source, target = materials.unit, scene.unit
    if source and target:
        return [(source, target)]
    if source:
        return [(source, other) for other in (source, "nm", "um")]
    return [(other, target) for other in (target, "nm", "um")] if target else list(LIKELY)


def _covered(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    return (wanted >= given.min() * (1 - 1e-6)) & (wanted <= given.max() * (1 + 1e-6))


def _in_gaps(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    steps = np.diff(given := np.unique(given))
    beside = np.pad(steps, 1, "reflect") if len(steps) > 1 else np.repeat(steps, 3)
    wide = steps > GAP * np.maximum(np.maximum(beside[:-2], beside[2:]), np.median(steps))
    margin = np.median(steps) / 2
    return (
        (wanted > given[:-1, None][wide] + margin) & (wanted < given[1:, None][wide] - margin)
    ).any(0)


def _resampled(given: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The mean over each band's width, as a finer spectrum's noise and lines would alias."""
    half = np.gradient(np.sort(wanted))[np.argsort(np.argsort(wanted))] / 2
    half = np.minimum(half, 2 * np.median(half))  # not across a gap between bands
    finer = half > np.median(np.diff(given))
    points = wanted + np.linspace(-1, 1, 33)[:, None] * half * finer
    return np.interp(points, given, values).mean(0)
