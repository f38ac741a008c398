"""Tell text from other contents, whatever the file is called."""

import re
from pathlib import Path

from charset_normalizer import from_bytes

HEAD = 2**14  # bytes that are looked at
# Among all code pages, a few accented letters in a table of digits would fit dozens.
ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "cp1251"]
JCAMP = re.compile(
    r"^\s*##\s*(JCAMP[- ]?DX|XYDATA|XYPOINTS|PEAK ?TABLE|DATA ?TABLE)\s*=", re.I | re.M
)
CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1b-\x1f]")
EXPORT = "export it as a table of text"
SIGNATURES = {
    b"\x89HDF": "an HDF5 file; name it .h5",
    b"\x93NUMPY": "a NumPy array; name it .npy",
    b"MATLAB ": "a MAT file; name it .mat",
    b"SIMPLE  =": "a FITS file; name it .fits",
    b"\x89PNG": "a PNG picture; name it .png",
    b"PK\x03\x04": "a ZIP archive; unpack it, or name it .xlsx, .npz or .pt if it is one of these",
    b"\x1f\x8b": "compressed by gzip; unpack it",
    b"\xd0\xcf\x11\xe0": "a binary Office file, such as .xls; save it as .xlsx or CSV",
    b"\x0a\x0a\xfe\xfe": f"a binary Bruker OPUS file; {EXPORT}, such as .dpt",
    b"Spectral Data File": f"a binary OMNIC file; {EXPORT}",
    b"WDF1": f"a binary Renishaw WiRE file; {EXPORT}",
    b"PEPE2D": f"a binary PerkinElmer file; {EXPORT}",
}


def text_of(raw: bytes) -> str:
    """Empty if it is no text."""
    matches = from_bytes(raw, threshold=1, cp_isolation=ENCODINGS)
    # `matches.best()` would break a near tie by name, and so read "é" as Cyrillic.
    return str(min(matches, key=lambda x: (x.chaos, ENCODINGS.index(x.encoding)), default=""))


def refuse_unless_plain_text(path: Path) -> None:
    with path.open("rb") as file:
        raw = file.read(HEAD)
    for signature, advice in SIGNATURES.items():
        if raw.startswith(signature):
            raise ValueError(f"{path} is {advice}")
    text = text_of(raw)
    if JCAMP.search(text):
        raise ValueError(
            f"{path} is a JCAMP-DX file, whose packed and scaled rows are not read; {EXPORT}"
        )
    if (
        len(CONTROL.findall(text.rstrip("\0"))) > len(text) / 100
        or set(raw) == {0}
        or (raw and not text)
    ):
        raise ValueError(
            f"{path} is binary, not text, and in no format that is read; {EXPORT}, or put its "
            f"ENVI header {path.stem}.hdr beside it"
        )
