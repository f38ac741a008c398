"""`torchdemix unmix`."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from torchdemix import presets
from torchdemix._core.atomic import refuse_existing, refuse_inputs, staged_folder, write_csv
from torchdemix._core.labels import legend, literal
from torchdemix.cli import _inputs
from torchdemix.cli._resampling import on_bands_of
from torchdemix.cli._spectra import Spectra, spectra_in
from torchdemix.files import Media
from torchdemix.files._formats import TABLES, files_of
from torchdemix.solvers._engine.reporting import counting_failures

BYTES_PER_VALUE = 14  # the cube, its copy with the bands last, and the residual
SHOWN = 8  # materials in the overview


def run(args: Namespace) -> str:
    start, media = time.perf_counter(), _inputs.read(args.file, args, BYTES_PER_VALUE)
    scene, materials, names = _scene_and_materials(args, media)
    write_layers = media._write_layers if scene.values.ndim == 3 else None
    plain = ".csv" if media.suffix.lower() in (*TABLES, ".hdr") else ".npy"
    suffix, maps = media.suffix if write_layers else plain, ["abundances"] + ["std"] * args.std
    ends = [suffix] + [".img"] * (suffix == ".hdr")
    written = [stem + end for stem in (*maps, "residual") for end in ends]
    targets = [args.out / name for name in (*written, "endmembers.csv", "overview.png")]
    library = [] if isinstance(materials, int) else files_of(Path(args.materials))
    refuse_inputs(targets, [*files_of(args.file), *library])
    refuse_existing(targets, args.force)

    options = {name: vars(args)[name] for name in ("nonlinear", "sum_to_one", "std", "device")}
    with counting_failures() as doubts:
        parts = presets.unmix(scene.values, materials, progress=True, **options)
    found = {name: x.numpy() for name, x in parts.items()}
    shares, residual = found["abundances"], found["residual"]
    endmembers = Spectra(found["endmembers"], scene.wavelengths, names, 0, scene.unit)
    misfit = np.stack([_rms(part) for part in residual])
    with staged_folder(args.out, args.force) as stage:
        endmembers.write(stage / "endmembers.csv")
        for name in maps:
            if suffix == ".csv":
                rows = zip(scene.labels("spectrum"), found[name].tolist(), strict=True)
                write_csv(stage / f"{name}.csv", ["name", *names], ([n, *row] for n, row in rows))
            elif write_layers:
                write_layers(stage / f"{name}{suffix}", found[name], names)
            else:
                np.save(stage / f"{name}.npy", found[name])
        if suffix == ".csv":
            scene._replace(values=residual).write(stage / "residual.csv")
        elif not write_layers:
            np.save(stage / "residual.npy", residual)
        elif media.exact:
            media.write(stage / f"residual{suffix}", np.moveaxis(residual, -1, scene.axis))
        else:
            write_layers(stage / f"residual{suffix}", residual, [])
        figure = _overview(endmembers, shares, found.get("std"), misfit)
        figure.savefig(stage / "overview.png", dpi=110)
    for doubt in doubts:
        _inputs.say(doubt.removeprefix("unmix: "))
    size = _rms(np.stack([_rms(part) for part in scene.values]).ravel())
    return (
        f"{int((np.nan_to_num(shares).reshape(-1, len(names)) > 0).any(0).sum())} materials, "
        f"residual {_rms(misfit.ravel()) / size:.2g}, "
        f"in {time.perf_counter() - start:.1f} s; wrote {args.out}"
    )


def _scene_and_materials(
    args: Namespace, media: Media
) -> tuple[Spectra, int | np.ndarray, list[str]]:
    if args.materials.lstrip("-").isdecimal():
        scene, count = spectra_in(args.file, media, args.bands_axis), int(args.materials)
        numbers = range(min(count, scene.values.shape[-1]))
        return scene, count, [f"material {index + 1}" for index in numbers]
    path, options = Path(args.materials), Namespace(key=args.materials_key, decimal=args.decimal)
    library = _inputs.read(path, options, key_option="--materials-key")
    scene = spectra_in(args.file, media, args.bands_axis, [max(library.values.shape)])
    known = spectra_in(path, library, bands=scene.values.shape[-1:])
    if known.values.ndim != 2:
        raise ValueError(f"--materials takes a number or a table of spectra, but {path} is a cube")
    names, filled = np.array(known.labels("material")), np.isfinite(known.values).any(1)
    for name in names[~filled]:
        _inputs.say(f"{path.name}: {name} holds no values, and is left out")
    return scene, on_bands_of(scene, known, path)[filled], names[filled].tolist()


def _rms(x: np.ndarray) -> np.ndarray:
    """Along the last axis, of what is not missing."""
    seen = np.isfinite(x)
    return np.sqrt(
        np.square(np.where(seen, x, 0), dtype=float).sum(-1)
        / np.where(seen.any(-1), seen.sum(-1), np.nan)
    )


def _overview(
    materials: Spectra, shares: np.ndarray, std: np.ndarray | None, misfit: np.ndarray
) -> Figure:
    names = list(map(literal, materials.labels("material")))
    totals = np.nan_to_num(shares).reshape(-1, len(names)).sum(0)
    shown = sorted(index for index in np.argsort(-totals)[:SHOWN] if totals[index] > 0)
    columns = min(5, len(shown) + 1) if shares.ndim == 3 else 1
    rows = -(-(len(shown) + 1) // columns) if shares.ndim == 3 else 1
    figure = Figure(figsize=(max(9, 2.8 * columns), 3.2 + 2.8 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(3.2, 2.8 * rows))[:, 0]
    lines, (title, axis) = top.subplots(), materials.abscissa
    for index in shown:
        lines.plot(axis, materials.values[index])
    lines.set(
        xlabel=title,
        title="materials" + f": the {SHOWN} most abundant" * int((totals > 0).sum() > SHOWN),
    )
    legend(
        lines, [names[i] for i in shown], loc="center left", bbox_to_anchor=(1, 0.5), frameon=False
    )
    axes = bottom.subplots(rows, columns, squeeze=False).ravel()
    highest = max(np.nanmax(shares), 0) if np.nanmax(abs(shares.sum(-1) - 1)) > 1e-3 else 1
    if shares.ndim == 2 and (std is not None or highest != 1):
        for index in shown:
            bars = None if std is None else std[:, index]
            axes[0].errorbar(np.arange(len(shares)) + 1, shares[:, index], bars, fmt=".")
        axes[0].set(xlabel="spectrum", title="abundances" + " ± 1 std" * (std is not None))
        return figure
    if shares.ndim == 2:
        edges = np.arange(len(shares) + 1) + 0.5
        axes[0].stackplot(
            edges, np.nan_to_num(shares[[*range(len(shares)), -1]][:, shown]).T, step="post"
        )
        axes[0].set(xlabel="spectrum", title="abundances", xlim=edges[[0, -1]], ylim=(0, 1))
        return figure
    stride = 1 + max(misfit.shape) // 700
    for panel in axes:
        panel.set_axis_off()
    for panel, index in zip(axes, shown, strict=False):
        image = panel.imshow(shares[::stride, ::stride, index], vmin=0, vmax=highest)
        panel.set_title(names[index], fontsize=10)
    bottom.colorbar(image, ax=axes[len(shown) - 1], shrink=0.7)
    bottom.colorbar(
        axes[len(shown)].imshow(misfit[::stride, ::stride], "magma", vmin=0), shrink=0.7
    )
    axes[len(shown)].set_title("residual (rms)", fontsize=10)
    return figure
