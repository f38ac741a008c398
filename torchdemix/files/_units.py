"""The units of a spectral axis."""

import re

import numpy as np

NAMES = {
    "cm-1": r"wave ?numbers?|raman ?shift|1/cm|cm\W{0,2}1|cm⁻¹",
    "nm": r"nm|nanomet\w+",
    "um": r"[uµμ]m|micromet\w+|microns?",
    "mm": r"mm|millimet\w+",
    "angstrom": r"angstroms?|å",
    "eV": r"ev",
}
NANOMETRES = {"nm": 1.0, "um": 1e3, "mm": 1e6, "angstrom": 0.1}  # in one of each
INVERSE = {"cm-1": 1e7, "eV": 1239.84198}  # times the wavelength in nanometres
WORDS = {"nm": "nanometres", "um": "micrometres", "cm-1": "wavenumbers"}


def unit_in(text: str) -> str | None:
    """The one that a title or a header's field names."""
    found = (
        unit
        for unit, name in NAMES.items()
        if re.search(rf"(?i)(?<![^\W\d_])({name})(?![^\W_])", text)
    )
    return next(found, None)


def converted(values: np.ndarray, source: str, target: str) -> np.ndarray:
    with np.errstate(divide="ignore"):
        nm = INVERSE[source] / values if source in INVERSE else NANOMETRES[source] * values
        return INVERSE[target] / nm if target in INVERSE else nm / NANOMETRES[target]
