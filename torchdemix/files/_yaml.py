"""Parse YAML, within limits that are checked before anything is built."""

import re
from pathlib import Path
from typing import Any

import yaml

from torchdemix._core.atomic import PathLike

MAX_DEPTH = 50
MAX_REPEATED = 100_000  # values that all aliases together may stand for


class Loader(yaml.SafeLoader):
    """Also reads 1e-4 as a number, as the training commands do, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict:
        lines: dict[str, int] = {}
        for key, _ in node.value:
            line = key.start_mark.line + 1
            if (
                isinstance(key, yaml.ScalarNode)
                and key.value != "<<"
                and not hasattr(node, "checked")
            ):
                if key.value in lines:
                    raise yaml.YAMLError(
                        f"line {line} repeats the key {key.value!r} of line {lines[key.value]}"
                    )
                lines[key.value] = line
        node.checked = True  # type: ignore[attr-defined]  # merging adds keys that its own override
        return super().construct_mapping(node, deep)


Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"^[-+]?\d+(\.\d*)?[eE][-+]?\d+$"), list("-+0123456789")
)


def check_limits(text: str | bytes, source: object) -> None:
    """A few lines of aliases can stand for billions of values, or for themselves."""
    anchors: dict[str | None, tuple[int, int] | None] = {}  # size and depth; None until it ends
    unclosed: list[list[Any]] = []  # the anchor, size and depth of each
    repeated = 0
    for event in yaml.parse(text, Loader):
        place = f"{source}, line {event.start_mark.line + 1}" if event.start_mark else source
        size, depth = 1, 0
        if isinstance(event, yaml.CollectionStartEvent):
            anchors[event.anchor] = None
            unclosed.append([event.anchor, 1, 1])
            size = 0
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, size, depth = unclosed.pop()
            anchors[anchor] = size, depth
        elif isinstance(event, yaml.AliasEvent):
            if (known := anchors.get(event.anchor, (1, 0))) is None:
                raise ValueError(f"{place}: the alias *{event.anchor} stands inside its own anchor")
            size, depth = known
            repeated += size
        if len(unclosed) + depth > MAX_DEPTH:
            raise ValueError(f"{place}: it is nested more than {MAX_DEPTH} levels deep")
        if repeated > MAX_REPEATED:
            raise ValueError(
                f"{place}: its aliases stand for more than {MAX_REPEATED:,} values; keep large "
                "arrays in files"
            )
        if unclosed:
            unclosed[-1][1:] = unclosed[-1][1] + size, max(unclosed[-1][2], depth + 1)


def parse_yaml(text: str | bytes, source: object) -> Any:
    try:
        check_limits(text, source)
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from error


def read_yaml(path: PathLike) -> Any:
    return parse_yaml(Path(path).read_bytes(), path)
