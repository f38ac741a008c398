"""Crops from a set of pictures."""

import math
from collections import OrderedDict
from pathlib import Path

import torch
from torch import Tensor
from torchvision.transforms.v2 import functional

from torchdemix._core.random import uniform
from torchdemix._core.shapes import Shape
from torchdemix.files._formats import unit_picture
from torchdemix.files._video import FRAME_SUFFIXES

PREFIX = "skimage:"
CACHE_BYTES = 2**30
SCALES = (1.0, 1.0, 0.8, 0.6, 0.45)  # at which varied crops are taken


class _Cache:
    """Decoded pictures. Beyond `CACHE_BYTES`, those unused for longest are dropped."""

    def __init__(self) -> None:
        self.pictures: OrderedDict[tuple, Tensor] = OrderedDict()
        self.bytes = 0

    def get(self, name: str, colour: bool, scale: float = 1.0) -> Tensor:
        key = (name, colour, scale)
        if key not in self.pictures:
            picture = _decode(name, colour) if scale == 1 else self.get(name, colour)
            if scale != 1:
                size = [round(side * scale) for side in picture.shape[1:]]
                picture = functional.resize(picture, size, functional.InterpolationMode.BICUBIC)
            self.pictures[key] = picture
            self.bytes += picture.nbytes
        self.pictures.move_to_end(key)
        while self.bytes > CACHE_BYTES and len(self.pictures) > 1:
            self.bytes -= self.pictures.popitem(last=False)[1].nbytes
        return self.pictures[key]


def _split_half(name: str) -> tuple[str, str]:
    file, _, half = name.rpartition("#")
    return (file, half) if half in ("top", "bottom") else (name, "")


def _decode(name: str, colour: bool) -> Tensor:
    file, half = _split_half(name)
    picture = torch.as_tensor(unit_picture(file), dtype=torch.float32)
    if picture.ndim != 2 and picture.shape[2:] not in ((3,), (4,)):
        raise ValueError(f"{file} has shape {tuple(picture.shape)}, expected one picture")
    if not picture.isfinite().all():
        raise ValueError(f"{file} holds NaN or infinity")
    picture = picture.chunk(2)[half == "bottom"] if half else picture
    picture = picture[None] if picture.ndim == 2 else picture.movedim(-1, 0)[:3]
    convert = functional.grayscale_to_rgb if colour else functional.rgb_to_grayscale
    return convert(picture).contiguous()


def _pictures_in(folder: Path) -> list[str]:
    return sorted(
        str(file)
        for file in folder.rglob("*")
        if file.suffix.lower() in FRAME_SUFFIXES
        and not any(part.startswith(".") for part in file.relative_to(folder).parts)
    )


class Crops:
    """Random crops of `(height, width)`, which are grey, or of `(3, height, width)`."""

    def __init__(self, source: str | list[str]) -> None:
        self.names: list[str] = []
        self.cache = _Cache()
        for name in [source] if isinstance(source, str) else source:
            if Path(name).is_dir():
                self.names += _pictures_in(Path(name))
            elif name.startswith(PREFIX) or Path(_split_half(name)[0]).is_file():
                self.names.append(name)
            else:
                raise FileNotFoundError(f"no picture or folder {name}")
        if not self.names:
            raise ValueError(f"no pictures in {source}")

    def check(self, shape: Shape) -> None:
        """Read every picture once, so that a bad one stops training before it starts."""
        if len(shape) != 2 and shape[:-2] != (3,):
            raise ValueError(
                f"pictures need shape (height, width) or (3, height, width), got {shape}"
            )
        for name in self.names:
            size = tuple(self.cache.get(name, len(shape) == 3).shape[1:])
            if size[0] < shape[-2] or size[1] < shape[-1]:
                raise ValueError(f"{name} is {size}, smaller than the crops {shape}")

    def draw(self, count: int, shape: Shape, source: torch.Generator, flip: bool) -> Tensor:
        crops = []
        for which, down, across, *turns in uniform((count, 5), source).tolist():
            picture = self.cache.get(self.names[int(which * len(self.names))], len(shape) == 3)
            axes = [axis for axis, turn in zip((1, 2), turns, strict=True) if flip and turn < 0.5]
            crops.append(_crop(picture, shape[-2:], down, across).flip(axes))
        return torch.stack(crops).view(count, *shape)

    def draw_varied(self, size: int, colour: bool, source: torch.Generator) -> Tensor:
        """One crop `(channels, size, size)`, at any scale and angle."""
        which, scale, down, across, angle, zoom, *coins = uniform((10,), source).tolist()
        name = self.names[int(which * len(self.names))]
        picture = self.cache.get(name, colour, SCALES[int(scale * len(SCALES))])
        if min(picture.shape[1:]) < size:
            picture = self.cache.get(name, colour)
        wide = math.ceil(size * 2**0.5)
        # Interpolation softens a picture, so half of the crops keep their own pixels.
        if coins[0] < 0.5 and min(picture.shape[1:]) >= wide:
            crop = _crop(picture, (wide, wide), down, across)
            crop = _turned(crop, size, 2 * math.pi * angle, 1 + 0.5 * zoom**2)
        else:
            crop = _crop(picture, (size, size), down, across)
        crop = crop.flip([axis for axis in (1, 2) if coins[axis] < 0.5])
        return crop.mT if coins[3] < 0.5 else crop


def _crop(picture: Tensor, size: Shape, down: float, across: float) -> Tensor:
    room = [have - need + 1 for have, need in zip(picture.shape[1:], size, strict=True)]
    return functional.crop(picture, int(down * room[0]), int(across * room[1]), *size)


def _turned(picture: Tensor, size: int, angle: float, zoom: float) -> Tensor:
    reach = size / picture.shape[1] / zoom
    cos, sin = reach * math.cos(angle), reach * math.sin(angle)
    matrix = picture.new_tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = torch.nn.functional.affine_grid(matrix, [1, len(picture), size, size], False)
    return torch.nn.functional.grid_sample(picture[None], grid, "bicubic", "border", False)[0]
