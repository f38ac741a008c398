"""`torchdemix demo`."""

import time
from argparse import Namespace
from pathlib import Path

import torchdemix as tdx
from torchdemix import bases, links, operators, presets, priors
from torchdemix._core.atomic import refuse_inputs, staged_file
from torchdemix._reproductions.sky import SHAPE, sky_picture

MEASUREMENTS, NONZEROS = 15_000, 1000


def run(args: Namespace) -> str:
    names = (Path(f"demo-{n}.png" if n > 1 else "demo.png") for n in range(1, 10**6))
    out = args.out or next(name for name in names if args.force or not name.exists())
    refuse_inputs([out], [args.image])
    with staged_file(out, args.force) as staged:
        image = sky_picture(args.image).to(args.device)
        operator, link = operators.SubsampledFourier(SHAPE, m=MEASUREMENTS), links.Tanh()
        components = {
            "stars": priors.Sparse(bases.Identity(SHAPE), NONZEROS),
            "galaxy": priors.Sparse(bases.DCT(SHAPE), NONZEROS),
        }
        sparse = tdx.Problem(components, operator, link).to(args.device)
        y = sparse(image)

        start = time.perf_counter()
        parts = presets.stars(y, operator=operator, link=link, progress=True)
        middle = time.perf_counter()
        classical = tdx.DHT(sparse, progress=True)(y).signal
        end = time.perf_counter()

        naive, best = operator.adjoint(y), parts["stars"] + parts["diffuse"]
        scores = [float(tdx.metrics.psnr(x, image)) for x in (naive, classical, best)]
        pictures = {
            "original": image,
            f"back-projection, {scores[0]:.1f} dB": naive,
            f"DHT, {scores[1]:.1f} dB": classical,
            f"demix, {scores[2]:.1f} dB": best,
            "demix: stars": parts["stars"],
            "demix: galaxies": parts["diffuse"],
        }
        figure = tdx.plot.panels(pictures, limits=(0, 0.8))
        figure.suptitle(f"{MEASUREMENTS:,} tanh measurements of {image.numel():,} pixels")
        figure.savefig(staged, dpi=110)
    return (
        f"PSNR {scores[2]:.1f} dB in {middle - start:.1f} s with demix, "
        f"{scores[1]:.1f} dB in {end - middle:.1f} s with DHT; wrote {out}"
    )
