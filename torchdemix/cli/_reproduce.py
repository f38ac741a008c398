"""`torchdemix reproduce`."""

import importlib
import time
from argparse import Namespace

from torchdemix._core.atomic import refuse_existing, staged_folder, write_csv
from torchdemix._core.extras import needs_extra


def run(args: Namespace) -> str:
    start = time.perf_counter()
    with needs_extra("files"):
        paper = importlib.import_module(f"torchdemix._reproductions.{args.paper.replace('-', '_')}")
    experiments = {f.__name__: f for f in paper.EXPERIMENTS if args.only in (None, f.__name__)}
    if not experiments:
        raise ValueError(
            f"{args.paper} has {[f.__name__ for f in paper.EXPERIMENTS]}, not {args.only!r}"
        )
    stems = {name: f"{args.paper}-{name}" for name in experiments}
    refuse_existing(
        [args.out / f"{s}.{kind}" for s in stems.values() for kind in ("csv", "png")], args.force
    )
    for name, experiment in experiments.items():
        figure, rows = experiment(args.full)
        with staged_folder(args.out, args.force) as stage:  # each is kept as soon as it is done
            figure.savefig(stage / f"{stems[name]}.png", dpi=80)
            cells = (
                [f"{v:.4g}" if isinstance(v, float) else v for v in row.values()] for row in rows
            )
            write_csv(stage / f"{stems[name]}.csv", list(rows[0]), cells)
    return f"wrote {', '.join(experiments)} to {args.out} in {time.perf_counter() - start:.0f} s"
