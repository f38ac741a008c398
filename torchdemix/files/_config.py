"""Read a problem or a solver from YAML."""

import difflib
import re
from pathlib import Path
from typing import Any

import yaml

from torchdemix._core.atomic import PathLike
from torchdemix._core.subclassing import parameters_of
from torchdemix._saving.spec import build, build_solver, with_booleans
from torchdemix.files._formats import read_tensor
from torchdemix.files._yaml import Loader, read_yaml
from torchdemix.problem import Problem
from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._proximal.dht import DHT
from torchdemix.solvers._proximal.dst import DST

SECTIONS = "problem", "solver", "model", "trainer", "data"
# The settings of a problem or a solver, which mean nothing beside one.
SETTINGS = [
    name for kind in (Problem, DST, DHT) for name in parameters_of(kind) if name != "problem"
]


def read_config(path: PathLike) -> Problem | Solver:
    """Build the `problem`, `solver` or `model.solver` that a YAML file describes.

    Examples:
        >>> from pathlib import Path
        >>> text = "problem: {components: {drift: {class: priors.Smooth, shape: 64}}}"
        >>> _ = Path("drift.yaml").write_text(text)
        >>> files.read_config("drift.yaml").shape
        (64,)
    """
    config = read_yaml(path)
    place = ["model"] if isinstance(config, dict) and "model" in config else []
    section = config["model"] if place else config
    if not isinstance(section, dict) or not {"solver", "problem"} & set(section):
        raise ValueError(f"{path} needs a 'problem' with 'components', or a 'solver'")
    root = yaml.compose(Path(path).read_bytes(), Loader)
    _refuse_strays(path, root, [], config)
    _refuse_strays(path, root, place, section)
    try:
        model = (
            build_solver(section["solver"], read_tensor)
            if "solver" in section
            else build(
                with_booleans(section["problem"], "problem"),
                where="problem",
                read_array=read_tensor,
            )
        )
    except ValueError as error:
        # The message starts with the part's place, and quotes the key at fault.
        keys = [*place, *str(error).split()[0].rstrip(":").split(".")]
        keys += ["components"] * ("component '" in str(error)) + re.findall(r"'(\w+)'", str(error))
        raise ValueError(f"{path}, line {_find(root, keys)}: {error}") from error
    if not isinstance(model, Problem | Solver):
        raise ValueError(f"{path} needs a 'problem' with 'components', or a 'solver'")
    return model


def _find(node: Any, keys: list[str]) -> int:
    """The line of the deepest of these nested keys, passing over those that are not there."""
    line = node.start_mark.line
    for name in keys:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        line, node = next(
            ((k.start_mark.line, v) for k, v in pairs if k.value == name), (line, node)
        )
    return line + 1


def _refuse_strays(path: PathLike, root: Any, place: list[str], section: dict) -> None:
    """Other keys are left alone: notes, and definitions that an alias uses elsewhere."""
    text = Path(path).read_text("utf-8", errors="replace").splitlines()
    for key, value in section.items():
        line = _find(root, [*place, str(key)])
        if key in SECTIONS or "&" in "".join(text[line - 1 : line]):
            continue
        described = isinstance(value, dict) and "class" in value
        if described or difflib.get_close_matches(str(key), SETTINGS, cutoff=0.85):
            raise ValueError(
                f"{path}, line {line}: {key!r} would be ignored there; indent it under the "
                "'problem' or 'solver' that it belongs to"
            )
