"""The shipped configs. They live in `configs/`, which a wheel holds as `torchdemix/_configs`."""

from pathlib import Path

PACKAGE = Path(__file__).parents[1]


def shipped() -> dict[str, Path]:
    installed = PACKAGE / "_configs"
    folder = installed if installed.is_dir() else PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find(name: str | Path) -> Path:
    """The user's file if there is one, or else the shipped config of that name."""
    path = Path(name)
    if path.is_file() or len(path.parts) > 1 or (path.exists() and not path.is_dir()):
        return path
    if path.name.removesuffix(".yaml") not in shipped():
        raise FileNotFoundError(
            f"{name} is neither a file nor a shipped config; those are {', '.join(shipped())}"
        )
    return shipped()[path.name.removesuffix(".yaml")]
