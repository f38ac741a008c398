"""`torchdemix baseline`."""

import time
from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure

from torchdemix import presets
from torchdemix._core.atomic import refuse_existing, refuse_inputs, staged_folder
from torchdemix._core.labels import literal
from torchdemix.cli import _inputs
from torchdemix.cli._spectra import Spectra, spectra_in
from torchdemix.files._formats import files_of

NAMES = "peaks", "baseline", "corrected"
SHOWN = 4  # traces in the overview


def run(args: Namespace) -> str:
    start, media = time.perf_counter(), _inputs.read(args.file, args)
    traces = spectra_in(args.file, media, args.bands_axis)
    suffix = media.suffix if media.exact else ".npy"
    ends = [suffix] + [".img"] * (suffix == ".hdr")
    targets = [
        *(args.out / (name + end) for name in NAMES for end in ends),
        args.out / "overview.png",
    ]
    refuse_inputs(targets, files_of(args.file))
    refuse_existing(targets, args.force)

    found = presets.baseline(traces.values, args.width, device=args.device, progress=True)
    parts = {name: x.numpy() for name, x in found.items()}
    parts["corrected"] = traces.values - parts["baseline"]
    with staged_folder(args.out, args.force) as stage:
        for name, part in parts.items():
            part = np.moveaxis(part, -1, traces.axis).reshape(media.values.shape)
            (media.write if media.exact else np.save)(stage / f"{name}{suffix}", part)
        _overview(traces, parts).savefig(stage / "overview.png", dpi=110)
    taken = time.perf_counter() - start
    return f"wrote {', '.join(NAMES)} and overview.png to {args.out} in {taken:.1f} s"


def _overview(traces: Spectra, parts: dict[str, np.ndarray]) -> Figure:
    """Traces from all over the file: each with its baseline, from near, and then corrected."""
    axis = traces.abscissa[1]
    y, drift, corrected = (
        x.reshape(-1, len(axis)) for x in (traces.values, parts["baseline"], parts["corrected"])
    )
    names, filled = traces._replace(values=y).labels("trace"), np.flatnonzero(np.isfinite(y).any(1))
    shown = np.unique(filled[np.linspace(0, len(filled) - 1, SHOWN).astype(int)])
    figure = Figure(figsize=(12, 0.5 + 2.4 * len(shown)), layout="constrained")
    for (left, right), i in zip(figure.subplots(len(shown), 2, squeeze=False), shown, strict=True):
        left.plot(axis, y[i], linewidth=0.6, label="measured")
        left.plot(axis, drift[i], label="baseline")
        low, high = np.nanmin(y[i]), max(np.nanquantile(y[i], 0.97), drift[i].max())
        margin = (high - low) / 10 or 1.0
        left.set(title=literal(names[i]), ylim=(low - margin, high + 3 * margin))
        right.plot(axis, corrected[i], linewidth=0.6)
        right.set_title("corrected")
    figure.axes[0].legend()
    return figure
