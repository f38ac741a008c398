"""What the releases promised. Add to the fixtures; never change what they hold."""

import ast
import graphlib
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch
from catalogue import BASES, LINEAR, LINKS, MODULES, NOISES, NONLINEAR, PRIORS
from torch.testing import assert_close

import torchdemix as tdx
from torchdemix import cli, files
from torchdemix._saving import spec as _spec

FIXTURES = Path(__file__).parent / "fixtures"
RECORD = FIXTURES / "public_surface_current.txt"
SAVED = {  # by the format, or by a later release that kept it
    "v1": ["dst", "amp"],
    "v2": ["vamp_photo", "admm_tv"],
    "v3": ["lista", "dht", "amp_nonnegative", "dst_filters", "spin_simplex", "admm_coils"],
    "1.3": ["dst_seasons", "dst_weighted", "vamp_modulo", "amp_camera"],
}
PACKAGES = [
    "",
    ".bases",
    ".diagnostics",
    ".files",
    ".links",
    ".metrics",
    ".noises",
    ".operators",
    ".plot",
    ".presets",
    ".priors",
    ".training",
]


def signature(function):
    parameters = [
        p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()
    ]
    text = str(inspect.Signature([p for p in parameters if p.name != "self" and p.name[0] != "_"]))
    return re.sub(r"<function \w+ at \w+>", "<function>", text)


def members(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("torchdemix"):
            yield from (
                name for name in vars(base) if not name.startswith("_") and name != "extra_repr"
            )
    yield from (name for name in getattr(cls, "__dataclass_fields__", ()) if name[0] != "_")


def public_surface():
    for suffix in PACKAGES:
        module = importlib.import_module("torchdemix" + suffix)
        for name in module.__all__:
            thing, label = getattr(module, name), f"{module.__name__}.{name}"
            if thing is tdx.Status:
                yield from (f"{label}.{status.name} = {status.value}" for status in thing)
            elif inspect.isclass(thing):
                yield label + (
                    "()"
                    if thing.__init__ is torch.nn.Module.__init__
                    else signature(thing.__init__)
                )
                for member in set(members(thing)) - {"loss"}:
                    value = getattr(thing, member, None)
                    yield f"{label}.{member}" + (
                        signature(value) if inspect.isfunction(value) else ""
                    )
            elif callable(thing):
                yield label + signature(thing)
    for name, command in cli._arguments.parser()._subparsers._group_actions[0].choices.items():
        yield from (
            f"torchdemix {name} {flag}"
            for action in command._actions
            for flag in action.option_strings
        )


def test_the_public_surface_is_the_recorded_one():
    """To record a compatible addition: python tests/test_compatibility.py"""
    assert sorted(public_surface()) == RECORD.read_text("utf-8").splitlines()


def test_index_tables_of_the_first_release_are_read():
    """Its solvers and checkpoints held masks, groups and subspaces as integers and raw bits."""
    y, expected = torch.load(FIXTURES / "tables_answer_v1.pt")
    solver = tdx.load(FIXTURES / "tables_v1.pt")
    assert_close(solver(y).signal, expected)
    spec = torch.load(FIXTURES / "tables_v1.pt")
    fresh = _spec.build(spec["spec"])
    fresh.load_state_dict(spec["state"])
    assert_close(fresh(y).signal, expected)


@pytest.mark.parametrize(("name", "version"), [(n, v) for v in SAVED for n in SAVED[v]])
def test_solvers_saved_by_a_release_give_the_same_answers(name, version):
    y, expected = torch.load(FIXTURES / f"answers_{version}.pt")[name]
    found = tdx.load(FIXTURES / f"{name}_{version}.pt")(y).signal
    assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_a_config_of_the_first_release_builds_the_same_operator():
    x, expected = torch.load(FIXTURES / "answers_v1.pt")["config"]
    assert_close(files.read_config(FIXTURES / "training.yaml").problem(x), expected)


def test_every_public_class_is_in_a_battery():
    listed = {name.split()[0] for name in BASES | LINEAR | NONLINEAR | LINKS | PRIORS | MODULES}
    listed |= set(NOISES)
    classes = {
        name.rpartition(".")[2]
        for name, cls in _spec._classes().items()
        if cls.__module__.startswith("torchdemix")
    }
    assert classes - listed == {
        "Problem",
        "Solver",
        "Operator",
        "Link",
        "Noise",
        "Prior",
        "SmallCNN",
        "Composition",
    }


def test_imports_run_one_way():
    layers = [
        ("_core",),
        ("_kernels", "_weights"),
        ("operators", "bases", "links", "priors"),
        ("_likelihood",),
        ("solvers",),
        ("_saving", "_learning"),
        ("presets", "files"),
        ("_reproductions",),
        ("training",),
        ("cli",),
    ]
    for depth, layer in enumerate(layers):
        above = [name for later in layers[depth + 1 :] for name in later]
        for path in (
            f for name in layer for f in Path(tdx.__file__).parent.glob(f"{name}/**/*.py")
        ):
            imports = "\n".join(
                re.findall(r"^\s*(?:from|import) torchdemix.*", path.read_text("utf-8"), re.M)
            )
            assert not [name for name in above if re.search(rf"\b{name}\b", imports)], path


def test_no_import_cycle():
    """Imports inside a function or under `TYPE_CHECKING` count too."""
    root = Path(tdx.__file__).parent
    paths = {
        ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in root.rglob("*.py")
    }
    graph = {name: set() for name in paths}
    for name, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in paths:
                children = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[name] |= {x if x in paths else node.module for x in children} - {name}
    order = list(graphlib.TopologicalSorter(graph).static_order())  # a cycle raises
    assert set(order) == set(paths)


def test_one_module_uses_private_names_of_torch():
    pattern = re.compile(r"\btorch(\.\w+)*\._[a-zA-Z]|from torch\b\S* import _")
    paths = Path(tdx.__file__).parent.rglob("*.py")
    assert [x.name for x in paths if pattern.search(x.read_text("utf-8"))] == ["torch_internals.py"]


def test_saving_does_not_import_the_public_package():
    for path in (Path(tdx.__file__).parent / "_saving").glob("*.py"):
        assert not re.search(r"import torchdemix|_public|import_module", path.read_text("utf-8")), (
            path
        )


def test_solvers_ask_for_the_type_of_no_prior_link_or_noise():
    """Priors declare what they are, and only the likelihood looks into a link or a noise."""
    for path in (Path(tdx.__file__).parent / "solvers").rglob("*.py"):
        code = re.sub(r"^ *from .*", "", path.read_text("utf-8"), flags=re.M)
        assert not re.search(r"isinstance\([^)]*\b(prior|links\.|noises\.)", code), path
        assert not re.search(r"\blink\._(?!holds_users_code)|problem\.(deviation|_noise)", code), (
            path
        )


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(public_surface())) + "\n")
