"""PNG, JPEG and the other formats that Pillow decodes."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import imagecodecs
import netpbmfile
import numpy as np
from PIL import Image, ImageSequence

from torchdemix._core.precision import TemporarySetting
from torchdemix.files._media import Media, as_floats, check_size, quantise

SUFFIXES = (".png", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".webp", ".gif")
ORIENTATION = 274  # the EXIF and TIFF tag


def _lift_size_limit() -> Callable[[], None]:
    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    return partial(setattr, Image, "MAX_IMAGE_PIXELS", limit)


_NO_SIZE_LIMIT = TemporarySetting(_lift_size_limit)


@contextmanager
def _opened(path: Path) -> Iterator[Image.Image]:
    """Opens the header only. Our size limit stands in for Pillow's lower one."""
    with _NO_SIZE_LIMIT, Image.open(path) as image:
        check_size(path, (*image.size, len(image.getbands())))
        yield image


def _mode(image: Image.Image) -> str:
    if image.mode in ("1", "L") or image.mode.startswith("I"):
        return "L" if image.mode == "1" else image.mode
    return "RGBA" if image.has_transparency_data else "RGB"


def _pixels(image: Image.Image, mode: str) -> np.ndarray:
    return np.asarray(image.convert(mode), np.uint16 if mode.startswith("I") else np.uint8)


def decode(path: Path) -> tuple[np.ndarray, int]:
    with _opened(path) as image:
        orientation = image.getexif().get(ORIENTATION, 1)
        if image.format == "PNG" and image.mode not in ("P", "1"):  # Pillow cuts 16-bit colour to 8
            return imagecodecs.png_decode(path.read_bytes()), orientation
        return _pixels(image, _mode(image)), orientation


def upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    flips = {2: (1,), 3: (0, 1), 4: (0,), 6: (1,), 7: (0, 1), 8: (0,)}.get(orientation, ())
    return np.flip(pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels, flips)


def without_alpha(pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The last band is alpha. A single other one loses its axis."""
    return pixels[..., :-1] if pixels.shape[-1] > 2 else pixels[..., 0], pixels[..., -1:]


def with_alpha(pixels: np.ndarray, alpha: np.ndarray | None) -> np.ndarray:
    if alpha is None:
        return np.ascontiguousarray(pixels)
    return np.concatenate([pixels.reshape(*alpha.shape[:-1], -1), alpha], -1)


def write_png(target: Path, pixels: np.ndarray) -> None:
    target.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))


def read_picture(path: Path) -> Media:
    """Upright, and without its alpha channel, which `write` puts back."""
    with _opened(path) as image:
        count, kind = getattr(image, "n_frames", 1), image.format
        if kind == "PPM" and image.mode not in ("1", "F"):
            return _read_netpbm(path)
        if count > 1 and kind != "MPO":  # whose other pictures are a camera's previews
            return _read_animation(path, image, count)
    pixels, orientation = decode(path)
    pixels, alpha = upright(pixels, orientation), None
    if pixels.shape[2:] in ((2,), (4,)):
        pixels, alpha = without_alpha(pixels)

    def write(target: Path, values: np.ndarray) -> None:
        stored = with_alpha(quantise(values, pixels.dtype), alpha)
        if path.suffix.lower() == ".png":
            write_png(target, stored)
        else:
            kind = Image.registered_extensions()[path.suffix.lower()]
            Image.fromarray(stored).save(target, kind, quality=95, lossless=True)

    top, axes = float(np.iinfo(pixels.dtype).max), "YXS"[: pixels.ndim]
    top = _png_saturation(path, top) if kind == "PNG" else top
    values = as_floats(path, pixels)
    notes = [f"took the first of its {count} pictures"] * (count > 1)
    return Media(values, "picture", path.suffix, write, False, None, top, axes=axes, notes=notes)


def _png_saturation(path: Path, top: float) -> float:
    """A sensor's fewer bits are the upper ones, and the file may say how many they are."""
    with path.open("rb") as file:
        stated = re.search(rb"\0\0\0[\1-\4]sBIT([\1-\20])", file.read(2**12).partition(b"IDAT")[0])
    return top if stated is None else top + 1 - max(1, (top + 1) / 2 ** stated[1][0])


def _read_netpbm(path: Path) -> Media:
    """In the file's own counts, which Pillow would stretch to 8 or 16 bits."""
    with netpbmfile.NetpbmFile(path) as file:
        check_size(path, file.shape)
        pixels, top, colour = file.asarray(), file.maxval, file.depth > 1
        stack = file.frames > 1

    def write(target: Path, values: np.ndarray) -> None:
        stored = quantise(values.clip(0, top), np.uint16 if top > 255 else np.uint8)
        netpbmfile.imwrite(target, stored, magicnumber="P6" if colour else "P5", maxval=top)

    kind, axes = "video" if stack else "picture", "T" * stack + "YX" + "S" * colour
    return Media(as_floats(path, pixels), kind, path.suffix, write, False, None, top, axes=axes)


def _read_animation(path: Path, image: Image.Image, count: int) -> Media:
    """As a video, frames first."""
    check_size(path, (count, *image.size, 4))
    frames, durations, mode, kind = [], [], _mode(image), image.format
    for frame in ImageSequence.Iterator(image):
        frames.append(_pixels(frame, mode))
        durations.append(frame.info.get("duration") or 100)  # in milliseconds
    pixels, alpha = without_alpha(np.stack(frames)) if mode == "RGBA" else (np.stack(frames), None)
    options = {"save_all": True, "duration": durations, "lossless": True}
    options |= {"loop": image.info["loop"]} if "loop" in image.info else {}

    def write(target: Path, values: np.ndarray) -> None:
        first, *others = map(Image.fromarray, with_alpha(quantise(values, pixels.dtype), alpha))
        first.save(target, kind, append_images=others, **options)

    rate, top = 1000 / float(np.mean(durations)), float(np.iinfo(pixels.dtype).max)
    axes = "TYXS"[: pixels.ndim]
    return Media(as_floats(path, pixels), "video", path.suffix, write, False, rate, top, axes=axes)
