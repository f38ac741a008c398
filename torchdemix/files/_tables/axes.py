"""Recognise an axis, such as wavelengths or times, by its name and by how it runs."""

import re

import numpy as np

SPECTRAL = re.compile(
    r"(wave(?!form|let)|wellen|longueur|lambda|λ|raman|shift|freq|energy"
    r"|m/z|ppm\b|(2|two)[-_ ]?(th|θ)|angle"
    r"|(wl|wn|wvl|nm|[uµμ]m|microns?|1/cm|cm\W{0,2}1|cm⁻¹|k?ev|hz|nanometers)(\b|_)).*",
    re.I,
)
COUNTER = re.compile(r"(band|channel|pixel|px|point|bin)(\s*[_ (\[/#].*)?", re.I)
INDEX = re.compile(
    r"(|t|time|timestamp|date|sec|secs|seconds|ms|index|idx|id|i|n|no|nr|row|sample|frame|step"
    r"|unnamed: 0|#)(\s*[_ (\[/].*)?",
    re.I,
)
ABSCISSA = re.compile(
    r"x([-_ ]?axis)?(\s*[(\[].*)?|.*[(\[/]\s*(nm|[uµμ]m|1/cm|cm\W{0,2}1)\W?", re.I
)
TIME = re.compile(r"(time|timestamp|seconds|index|frame)(\s*[(\[/].*)?", re.I)
IDENTIFIER = re.compile(r"(sample[ _]?)?(id|name|label)", re.I)
LEAST = 8  # values; fewer may run one way by chance
EVEN = 0.05  # the steps of an even axis differ by this much, unless it is coarsely rounded
NANOMETRES = 100  # wavelengths and wavenumbers mostly lie above this, and smooth data below
OVERLAPS = 0.02  # of the steps may go back, where one detector's range ends and the next begins


def is_spectral(title: str) -> bool:
    return SPECTRAL.fullmatch(title.strip("[(# ")) is not None


def runs_one_way(x: np.ndarray) -> bool:
    """Rounding may repeat a value."""
    steps = np.diff(x[np.isfinite(x)])
    back, forth = sorted(((steps < 0).sum(), (steps > 0).sum()))
    return bool(forth > len(steps) / 5 and back <= OVERLAPS * len(steps))


def counts(x: np.ndarray) -> bool:
    """Whether it is 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(x[0] in (0, 1) and (np.diff(x) == 1).all())


def rises_evenly(x: np.ndarray) -> bool:
    places = np.flatnonzero(np.isfinite(x))
    steps = np.diff(x[places]) / np.diff(places)
    return len(places) >= LEAST and bool(steps.min() > 0 and np.ptp(steps) <= EVEN * steps.mean())


def is_a_ramp(x: np.ndarray) -> bool:
    return rises_evenly(x) or rises_evenly(-x)


def _follows_a_polynomial(x: np.ndarray, degree: int) -> bool:
    """To within its rounding, which shows as its smallest step."""
    places = np.flatnonzero(np.isfinite(x))
    steps = abs(np.diff(x[places]))
    misfit = np.polynomial.Polynomial.fit(places, x[places], degree)(places) - x[places]
    return bool(abs(misfit).max() <= 0.6 * steps[steps > 0].min())


def _is_a_calibration(x: np.ndarray) -> bool:
    """Smooth in wavelength or in wavenumber, or at least within the range of each detector."""
    if _follows_a_polynomial(x, 4) or (x.min() > 0 and _follows_a_polynomial(1 / x, 1)):
        return True
    steps = np.diff(x)
    return bool(x.min() > NANOMETRES and np.mean(abs(np.diff(steps)) < abs(steps[1:]) / 4) > 0.9)


def could_be_an_axis(x: np.ndarray) -> bool:
    return np.isfinite(x).sum() >= LEAST and runs_one_way(x)


def is_an_axis(x: np.ndarray, others: np.ndarray) -> bool:
    """For one without a name. `others` has the rest of the table's series in its rows.

    It must differ in kind from them: be even where they are not, lie in a range of its own, or be
    a spectrometer's calibration where most do not even run one way.
    """
    if not (could_be_an_axis(x) and np.isfinite(others).any()):
        return False
    rivals = [other for other in others if runs_one_way(other)]
    if _follows_a_polynomial(x, 1):
        return not all(runs_one_way(o) and _follows_a_polynomial(o, 1) for o in others)
    rest = [other for other in others if not np.array_equal(other, x, equal_nan=True)]
    if not rest:
        return False
    apart = np.nanmin(x) > np.nanmax(rest) and np.nanmax(x) > 2 * np.nanmax(np.abs(rest))
    alone = len(rivals) <= len(others) - len(rest) or 2 * len(rivals) <= len(others)
    return bool(apart or (alone and _is_a_calibration(x[np.isfinite(x)])))


def period(x: np.ndarray) -> int | None:
    """The length of an axis that starts again for each of several spectra."""
    starts = np.flatnonzero((x[1:] == x[0]) & (x[:-1] != x[0])) + 1
    if not len(starts) or starts[0] < 3 or len(x) % starts[0]:
        return None
    folded = x.reshape(-1, starts[0])
    return int(starts[0]) if runs_one_way(folded[0]) and (folded == folded[0]).all() else None
