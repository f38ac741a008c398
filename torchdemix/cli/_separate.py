"""`torchdemix separate`."""

import time
from argparse import Namespace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from torchdemix import plot, presets
from torchdemix._core.atomic import refuse_existing, refuse_inputs, staged_folder
from torchdemix.cli import _inputs, _mosaic
from torchdemix.cli._arguments import PRESETS
from torchdemix.cli._layout import arranged
from torchdemix.files import Media

SIGNED = ("texture", "foreground", "residual")
OWNERS = {"fwhm": "stars", "weights": "stars", "time_axis": "background"}


def run(args: Namespace) -> str:
    start, (kind, *names) = time.perf_counter(), PRESETS[args.preset]
    for option, preset in OWNERS.items():
        if getattr(args, option) is not None and args.preset != preset:
            raise ValueError(f"--{option.replace('_', '-')} belongs to the {preset} preset")
    media = _inputs.read(args.file, args)
    if media.kind not in (kind, "array"):
        raise ValueError(
            f"the {args.preset} preset takes a {kind}, but {args.file} is a {media.kind}"
        )
    suffixes = [media.suffix] + [".npy"] * (not media.exact)
    targets = [args.out / f"{name}{suffix}" for name in [*names, "residual"] for suffix in suffixes]
    refuse_inputs([*targets, args.out / "overview.png"], [args.file])
    refuse_existing([*targets, args.out / "overview.png"], args.force)

    stack, restore = arranged(args.file, media, kind, args.time_axis)
    if kind == "picture" and _is_mosaic(stack, media, args.preset):
        _inputs.say(f"{args.file.name}: a Bayer mosaic; its colours are separated one by one")
        args.fwhm = args.fwhm and args.fwhm / 2
        parts = _separate(_mosaic.split(stack), media, args)
        parts = {name: _mosaic.join(part, stack.shape) for name, part in parts.items()}
    else:
        parts = _separate(stack, media, args)
    with staged_folder(args.out, args.force) as stage:
        shown = {name: x[len(x) // 2] for name, x in {"input": stack, **parts}.items()}
        _overview(shown, kind).savefig(stage / "overview.png", dpi=110)
        for name, part in parts.items():
            part = restore(part)
            if not media.exact:
                np.save(stage / f"{name}.npy", part)
            if name in SIGNED and not media.exact and media.saturation:
                part = part + (media.saturation + 1) // 2  # zero is shown as mid-grey
            media.write(stage / f"{name}{media.suffix}", part)
    taken = time.perf_counter() - start
    return f"wrote {', '.join(parts)} and overview.png to {args.out} in {taken:.1f} s"


def _is_mosaic(stack: np.ndarray, media: Media, preset: str) -> bool:
    """Raw frames are often saved without their tag. In a photograph the pattern may be texture."""
    tagged = media._mosaic and stack.ndim == 3
    return tagged or (preset == "stars" and _mosaic.looks_like_a_mosaic(stack[len(stack) // 2]))


def _separate(stack: np.ndarray, media: Media, args: Namespace) -> dict[str, np.ndarray]:
    options: dict[str, Any] = {"device": args.device, "progress": len(stack) == 1}
    if args.preset == "tonal":
        options["rate"] = media.rate or args.rate
    else:
        options["saturation"] = media.saturation if args.saturation is None else args.saturation
    if args.preset == "stars":
        options |= {"fwhm": args.fwhm, "weights": args.weights}
    parts = {name: np.full_like(stack, np.nan) for name in PRESETS[args.preset][1:]}
    for index in tqdm(range(len(stack)), "planes", leave=False, disable=len(stack) == 1):
        if len(stack) == 1 or np.isfinite(stack[index]).any():  # cubes have blank channels
            for name, part in getattr(presets, args.preset)(stack[index], **options).items():
                parts[name][index] = part.numpy()
    residual = stack.copy()
    for part in parts.values():
        residual -= part
    return {**parts, "residual": residual}


def _overview(parts: dict[str, np.ndarray], kind: str) -> Figure:
    def view(x: np.ndarray) -> np.ndarray:
        if kind == "sound":  # the first channel's envelope, as the extremes of short runs
            x = x.reshape(len(x), -1)[:, 0]
            runs = np.arange(0, len(x), max(1, len(x) // 2000))
            return (
                x
                if len(x) < 4000
                else np.stack([np.fmin.reduceat(x, runs), np.fmax.reduceat(x, runs)], 1).ravel()
            )
        x = x[len(x) // 2] if kind == "video" else x
        stride = max(1, max(x.shape[:2]) // 1024)
        x = x[::stride, ::stride]
        return x.mean(2) if x.ndim == 3 and x.shape[2] != 3 else x

    figure = plot.panels({name: view(x) for name, x in parts.items()})
    if kind == "sound":
        for axis in figure.axes:
            axis.set(ylim=figure.axes[0].get_ylim(), xticks=[])
    return figure
