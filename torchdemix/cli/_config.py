"""`torchdemix config`."""

import shutil
from argparse import Namespace
from pathlib import Path

from torchdemix._core import configs
from torchdemix._core.atomic import staged_file


def run(args: Namespace) -> str:
    shipped = configs.shipped()
    if args.name is None:
        width = max(map(len, shipped))
        return "\n".join(f"{name:<{width}}  {_summary(path)}" for name, path in shipped.items())
    if args.name not in shipped:
        raise ValueError(f"no config is named {args.name!r}; there are {', '.join(shipped)}")
    target = args.out or Path(f"{args.name}.yaml")
    with staged_file(target, args.force) as staged:
        shutil.copyfile(shipped[args.name], staged)
    return f"wrote {target}"


def _summary(path: Path) -> str:
    """The first sentence of the comment that it starts with."""
    lines = path.read_text("utf-8").splitlines()
    comment = " ".join(line.removeprefix("# ") for line in lines if line.startswith("#"))
    return comment.partition(". ")[0].removesuffix(".")
