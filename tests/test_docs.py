"""The code in the README, the pages and the docstrings runs, and gives the results shown."""

import doctest
import importlib
import inspect
import re
from decimal import Decimal
from pathlib import Path

import pytest
import torch

import torchdemix as tdx

pytestmark = pytest.mark.usefixtures("in_scratch")
ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.M | re.S)
DECIMAL = re.compile(r"(-?\d+\.\d*(?:e[-+]\d+)?|-\d+)")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "docs/api/index.md"]
    if BLOCK.search(page.read_text("utf-8"))
]
PACKAGES = ["bases", "diagnostics", "files", "links", "metrics", "operators", "plot", "presets"]
MODULES = {
    name: importlib.import_module(f"torchdemix.{name}")
    for name in [*PACKAGES, "priors", "training"]
}
PUBLIC = {
    f"{module.__name__}.{name}": inspect.getdoc(getattr(module, name))
    for module in [tdx, *MODULES.values()]
    for name in module.__all__
    if ">>>" in (getattr(module, name).__doc__ or "")
}


class Roughly(doctest.OutputChecker):
    """Text and counts must match. A decimal may be off by a tenth and two of its last digit, but by
    no more than 0.01; or by a twentieth if it is in dB.
    """

    def check_output(self, want, got, flags):
        shown, found = (DECIMAL.split(re.sub(r"\s", "", text)) for text in (want, got))
        return shown[::2] == found[::2] and all(map(close, shown[1::2], found[1::2]))


def close(shown, found):
    size, last = abs(float(shown)), 10.0 ** Decimal(shown).as_tuple().exponent
    allowed = size / 20 if size >= 10 else min(0.01, size / 10 + 2 * last)
    return abs(float(shown) - float(found)) <= allowed


def check(text, names):
    session = doctest.DocTestParser().get_doctest(text, names, "example", None, 0)
    report = []
    doctest.DocTestRunner(Roughly(), verbose=False).run(
        session, out=report.append, clear_globs=False
    )
    assert not report, "".join(report)
    names.update(session.globs)


def test_a_wrong_result_is_noticed():
    for shown in ("0.52", "5", "[0.5]"):
        with pytest.raises(AssertionError):
            check(f">>> 1 / 2\n{shown}", {})
    assert not close("0.0018", "0.0117")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_the_code_of_a_page_runs_from_top_to_bottom(page):
    names = {"__name__": "page"}
    for kind, block in BLOCK.findall(page.read_text("utf-8")):
        check(block, names) if kind == "pycon" else exec(compile(block, page.name, "exec"), names)
    assert "tdx" in names or "presets" in names


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_of_a_public_name(name):
    check(PUBLIC[name], {"torch": torch, "tdx": tdx, **MODULES})
