"""The commands' options. Nothing here imports torch, so help and mistakes answer at once."""

import argparse
from argparse import ArgumentParser
from pathlib import Path

import torchdemix

PAPERS = ("barbier", "soltani-hegde", "hegde-baraniuk", "blumensath", "ehler-fornasier-sigl")
PRESETS = {  # the kind of file that each takes, and its components
    "stars": ("picture", "stars", "diffuse"),
    "cartoon": ("picture", "cartoon", "texture"),
    "tonal": ("sound", "tonal", "transient"),
    "background": ("video", "background", "foreground"),
}
TRAINING = {  # these hand all their arguments to LightningCLI
    "fit": "train an unrolled solver, or a shipped network",
    "evaluate": "plot a trained solver's error against depth",
}


def _demo(parser: ArgumentParser) -> None:
    """separate stars from a galaxy field, from 15,000 tanh measurements

    torchdemix demo
    torchdemix demo --image M51.fits --out m51.png
    """
    parser.add_argument(
        "--image", type=Path, help="a picture or FITS file; Hubble's deep field by default"
    )
    parser.add_argument(
        "--out", type=Path, help="the figure; demo.png by default, or demo-2.png if that exists"
    )


def _separate(parser: ArgumentParser) -> None:
    """split a picture, recording or video into its components

    torchdemix separate M51.fits --preset stars --out m51
    torchdemix separate photo.jpg --preset cartoon --out photo
    torchdemix separate song.flac --preset tonal --out song
    torchdemix separate street.mp4 --preset background --out street
    """
    add = parser.add_argument
    add("file", type=Path, help="a file, or a folder of frames")
    add("--preset", required=True, choices=PRESETS)
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add("--fwhm", type=float, help="the stars' width in pixels; estimated by default")
    add("--weights", type=Path, help="a star network of your own, from torchdemix fit")
    add(
        "--saturation",
        type=float,
        help="the level at which the sensor saturates; the file's by default",
    )
    add("--rate", type=float, default=44100, help="samples per second of an array or table (44100)")
    add(
        "--time-axis",
        type=int,
        metavar="AXIS",
        help="which axis of an array counts the frames; -1 is the last",
    )
    _array_options(parser)


def _declip(parser: ArgumentParser) -> None:
    """restore the peaks of a clipped recording

    torchdemix declip loud.flac restored.wav
    torchdemix declip loud.mp3 restored.wav --level 0.9
    """
    add = parser.add_argument
    add("input", type=Path, metavar="IN", help="a recording")
    add(
        "output",
        type=Path,
        metavar="OUT",
        help="a WAV file, written as floats so that peaks survive",
    )
    add(
        "--level",
        type=float,
        nargs="+",
        help="where it clipped, at full scale 1: LEVEL, or LOW HIGH; found by default",
    )


def _unmix(parser: ArgumentParser) -> None:
    """split a hyperspectral cube or a table of spectra into endmembers and abundances

    torchdemix unmix scene.hdr --materials 4 --out parts
    torchdemix unmix powders.csv --materials minerals.csv --nonlinear --out parts
    """
    add = parser.add_argument
    add("file", type=Path, help="an ENVI header, another cube, or a table")
    add(
        "--materials",
        required=True,
        help="how many there are, or a file of their spectra: the known ones, or a library",
    )
    add("--nonlinear", action="store_true", help="learn the mixing law too, as of mineral powders")
    add("--materials-key", metavar="KEY", help="as --key, for the file of materials")
    add(
        "--no-sum-to-one",
        dest="sum_to_one",
        action="store_false",
        help="any non-negative concentrations, instead of abundances that sum to one",
    )
    add("--std", action="store_true", help="also write each abundance's standard deviation")
    _bands_axis(parser)
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    _array_options(parser)


def _baseline(parser: ArgumentParser) -> None:
    """take the baseline off spectra or chromatograms

    torchdemix baseline raman.csv --out corrected
    torchdemix baseline runs.npy --width 300 --out corrected
    """
    add = parser.add_argument
    add("file", type=Path, help="a table, an array or a cube, of one trace or many")
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the results")
    add(
        "--width",
        type=float,
        help="the baseline's narrowest feature in samples; estimated by default",
    )
    _bands_axis(parser)
    _array_options(parser)


def _bands_axis(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--bands-axis",
        type=int,
        metavar="AXIS",
        help="the axis of an array along which each spectrum runs; -1 is the last",
    )


def _solve(parser: ArgumentParser) -> None:
    """recover the components of your own measurements

    torchdemix solve y.npy --config problem.yaml --out solved
    torchdemix solve y.csv --model runs/version_0/solver.pt --out solved
    """
    parser.add_argument(
        "measurements", type=Path, help="one sample or a batch; NaN marks a missing entry"
    )
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--config",
        type=Path,
        help="a YAML file with a problem or a solver, or the name of a shipped one",
    )
    source.add_argument("--model", type=Path, help="a saved solver or a training checkpoint")
    parser.add_argument(
        "--std", action="store_true", help="also write each coefficient's standard deviation"
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("solved"),
        metavar="DIR",
        help="folder for the results (solved)",
    )
    _array_options(parser)


def _reproduce(parser: ArgumentParser) -> None:
    """rerun the experiments of one of the papers

    torchdemix reproduce hegde-baraniuk
    torchdemix reproduce soltani-hegde --full --out reproductions
    """
    add = parser.add_argument
    add("paper", choices=PAPERS)
    add("--full", action="store_true", help="the paper's sizes, instead of a quick look")
    add("--only", metavar="NAME", help="one experiment, such as figure2")
    add(
        "--out",
        type=Path,
        default=Path("reproductions"),
        metavar="DIR",
        help="folder for the results (reproductions)",
    )


def _config(parser: ArgumentParser) -> None:
    """list the shipped configs, or write one out to edit

    torchdemix config
    torchdemix config lista_benchmark --out mine.yaml
    """
    parser.add_argument("name", nargs="?", help="without it, all are listed")
    parser.add_argument("--out", type=Path, help="the file to write; NAME.yaml by default")


def _array_options(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--key", help="which array, FITS extension, TIFF series or table columns, by name or number"
    )
    parser.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', if a table leaves it open",
    )


def parser() -> ArgumentParser:
    main = ArgumentParser(prog="torchdemix", description=torchdemix.__doc__)
    main.add_argument("--version", action="version", version=torchdemix.__version__)
    commands = main.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add_arguments in (
        _demo,
        _separate,
        _declip,
        _unmix,
        _baseline,
        _solve,
        _reproduce,
        _config,
    ):
        summary, _, examples = (add_arguments.__doc__ or "").partition("\n")
        command = commands.add_parser(
            add_arguments.__name__.lstrip("_"),
            help=summary,
            description=summary,
            epilog=f"examples:{examples.rstrip()}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        add_arguments(command)
        if add_arguments not in (_reproduce, _config):
            command.add_argument(
                "--device", default="cpu", help="cpu (the default), cuda, cuda:1, ..."
            )
        command.add_argument("--force", action="store_true", help="replace existing results")
    for name, summary in TRAINING.items():
        commands.add_parser(name, help=summary)
    return main
