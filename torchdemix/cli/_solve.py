"""`torchdemix solve`."""

import time
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch

import torchdemix as tdx
from torchdemix import files
from torchdemix._core import configs
from torchdemix._core.atomic import refuse_existing, refuse_inputs, staged_folder, write_csv
from torchdemix.cli import _inputs
from torchdemix.files._media import quantise
from torchdemix.files._pictures import write_png
from torchdemix.solvers._demixing.warnings import doubts
from torchdemix.solvers._engine.reporting import counting_failures

ATOMS = tdx.bases.Dictionary, tdx.bases.Filters  # whose coefficients are what users want
OVERSHOOT = 0.3  # of the range, by which a picture may leave it and still be clipped to it


def run(args: Namespace) -> str:
    start = time.perf_counter()
    args.config = args.config and configs.find(args.config)
    model = tdx.load(args.model) if args.model else _inputs.read_config(args.config)
    if args.config and isinstance(model, tdx.Solver) and model.learnable:
        model = _untrained(model)
    problem = model.problem if isinstance(model, tdx.Solver) else model
    for name in problem.components:
        if (
            Path(name).name != name
            or "\\" in name
            or (name == "signal" and len(problem.components) > 1)
        ):
            raise ValueError(f"the component name {name!r} cannot name a result file; rename it")
    media = _inputs.read(args.measurements, args)
    y, labels = _oriented(media, problem.operator.out_shape)
    single, suffixes = y.ndim == len(problem.operator.out_shape), [".npy"]
    if _is_picture(problem.shape):
        suffixes.append(".png" if single else "")
    names = [name + suffix for name in ("signal", *problem.components) for suffix in suffixes]
    bases = {name: prior.basis for name, prior in problem.components.items()}
    coded = [name for name, basis in bases.items() if args.std or isinstance(basis, ATOMS)]
    names += [f"{name}.coefficients.npy" for name in coded]
    if args.std and isinstance(model, tdx.Solver):
        raise ValueError("--std needs a config with a problem alone, which demix then solves")
    names += [f"{name}.std.npy" for name in problem.components] * args.std
    targets = [args.out / name for name in (*names, "status.csv", "overview.png")]
    refuse_inputs(targets, [args.measurements, args.config, args.model])
    refuse_existing(targets, args.force)

    y = y.to(args.device)
    mask = ~y.isnan() if y.isnan().any() else None
    model.to(args.device)
    if isinstance(model, tdx.Solver):
        model.progress, model.graph = True, True
    with counting_failures() as withheld:
        result = (
            model(y, mask=mask)
            if isinstance(model, tdx.Solver)
            else tdx.demix(problem, y, mask=mask, std=args.std, progress=True, graph=True)
        )

    ends = [tdx.Status(end).name for end in result.status.flatten().tolist()]
    counts = ", ".join(f"{ends.count(end)} {end}" for end in dict.fromkeys(ends))
    if not {"CONVERGED", "MAX_ITERATIONS"} & set(ends):
        raise ValueError(f"no sample was solved: {counts}")
    with staged_folder(args.out, args.force) as stage:
        for name, part in {"signal": result.signal, **result.components}.items():
            np.save(stage / f"{name}.npy", part.cpu().numpy())
            if _is_picture(problem.shape):
                _write_pictures(stage / name, part.reshape(-1, *problem.shape), media, single)
        for name in coded:
            np.save(stage / f"{name}.coefficients.npy", result.coefficients[name].cpu().numpy())
        for name, std in (result.std or {}).items():
            np.save(stage / f"{name}.std.npy", std.cpu().numpy())
        numbers = {
            "iterations": result.iterations,
            "residual": result.residual,
            "error": result.error,
        }
        columns = {"status": ends} | {name: x.flatten().tolist() for name, x in numbers.items()}
        if labels is not None and len(labels) == len(ends):
            columns["label"] = labels
        columns |= {
            f"error of {n}": x.flatten().tolist() for n, x in result.component_errors.items()
        }
        write_csv(stage / "status.csv", list(columns), zip(*columns.values(), strict=True))
        if len(problem.shape) <= 2:
            tdx.plot.components(result, (0,) * result.status.ndim).savefig(
                stage / "overview.png", dpi=110
            )
    for doubt in doubts(result) if isinstance(model, tdx.Solver) else withheld:
        _inputs.say(doubt.removeprefix("demix: "))
    return (
        f"{counts}, median residual {result.residual.nanmedian():.2g}, "
        f"{_errors(result)}in {time.perf_counter() - start:.1f} s; wrote {args.out}"
    )


def _errors(result: tdx.Result) -> str:
    """The medians, where the solver can tell."""
    if result.error.isnan().all():
        return ""
    each = [
        f"{n} {x.nanmedian():.2g}"
        for n, x in result.component_errors.items()
        if not x.isnan().all()
    ]
    parts = f" ({', '.join(each)})" if len(each) > 1 else ""
    return f"estimated error {result.error.nanmedian():.2g}{parts}, "


def _is_picture(shape: tuple[int, ...]) -> bool:
    return len(shape) == 2 or (len(shape) == 3 and 3 in (shape[0], shape[2]))


def _write_pictures(stem: Path, pictures: torch.Tensor, media: files.Media, single: bool) -> None:
    """In the units of a measured picture; else as 0 to 1, 0 to 255, or stretched to fit."""
    values = (pictures.abs() if pictures.is_complex() else pictures).cpu().numpy()
    values = np.moveaxis(values, 1, -1) if values.ndim == 4 and values.shape[1] == 3 else values
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    tops = [media.saturation] if media.kind == "picture" and media.saturation else [1, 255]
    fitting = (t for t in tops if low > -OVERSHOOT * t and t / 20 < high < (1 + OVERSHOOT) * t)
    black, white = next(((0.0, top) for top in fitting), (low, high if high > low else low + 1))
    depth = np.uint16 if media.kind == "picture" and (media.saturation or 0) > 255 else np.uint8
    stored = quantise((values - black) / (white - black) * np.iinfo(depth).max, depth)
    if single:
        return write_png(stem.with_name(f"{stem.name}.png"), stored[0])
    stem.mkdir()
    for index, picture in enumerate(stored):
        write_png(stem / f"{index:0{len(str(len(stored)))}}.png", picture)


def _untrained(solver: tdx.Solver) -> tdx.Problem:
    """A training config holds no weights, so `demix` solves its problem instead."""
    if any(isinstance(prior, tdx.priors.Denoiser) for prior in solver.problem.components.values()):
        raise ValueError("this config's denoisers are untrained; train it and pass --model")
    return solver.problem


def _oriented(media: files.Media, shape: tuple[int, ...]) -> tuple[torch.Tensor, list[str] | None]:
    """y, and a label for each sample. Tables and MATLAB often hold one sample per column, and
    pictures hold their colours last.
    """
    y = torch.as_tensor(media.values)
    if len(shape) == 1 and y.ndim == 2 and y.shape[1] != shape[0] == y.shape[0]:
        return y.T, media.column_labels
    if (
        media.kind == "picture"
        and y.ndim == 3
        and y.movedim(-1, 0).shape[-len(shape) :] == shape != y.shape
    ):
        return y.movedim(-1, 0), None
    in_one_column = y.ndim == 1 and len(media.column_labels or ()) == 1
    return y, media.column_labels if in_one_column else media.row_labels
