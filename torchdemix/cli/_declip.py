"""`torchdemix declip`."""

import math
import time
from argparse import Namespace

from torchdemix import presets
from torchdemix._core.atomic import staged_file
from torchdemix.cli import _inputs
from torchdemix.files._sound import write_float_wav
from torchdemix.presets._clipping import levels_of


def run(args: Namespace) -> str:
    start = time.perf_counter()
    if args.output.suffix.lower() != ".wav":
        raise ValueError(f"{args.output} must be a .wav file: restored peaks need floats")
    with staged_file(args.output, args.force) as staged:
        media = _inputs.read(args.input, args)
        if media.kind != "sound" or media.rate is None:
            raise ValueError(f"declip takes a recording, got {args.input}")
        level = args.level[0] if args.level and len(args.level) == 1 else args.level
        levels = levels_of(media.values, level)
        restored = presets.declip(
            media.values, media.rate, level=level, device=args.device, progress=True
        )
        write_float_wav(staged, restored.numpy(), media.rate, args.input)
    channels = zip(media.values.reshape(len(media.values), -1).T, levels, strict=True)
    clipped = sum(int(((x <= low) | (x >= high)).sum()) for x, (low, high) in channels)
    if not clipped:
        return f"nothing is clipped; wrote the same samples to {args.output}"
    found = sorted({f"{level:+.4g}" for pair in levels for level in pair if math.isfinite(level)})
    return (
        f"restored {clipped:,} samples ({clipped / media.values.size:.1%}) clipped at "
        f"{', '.join(found)} in {time.perf_counter() - start:.1f} s; wrote {args.output}"
    )
