"""What the site would otherwise fetch from the network: equations and outside links."""

import ast
import html
import logging
import re
import sys
import warnings

import lightning.pytorch
from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
FUNCTION = re.compile(
    r"(\\(?:sin|cos|tanh|log|ln))\b"
)  # MathML leaves no space around them
TORCH = "https://docs.pytorch.org/docs/stable/"
LIGHTNING = "https://lightning.ai/docs/pytorch/stable/common/"
TYPES = {
    "torch.Tensor": f"{TORCH}tensors.html",
    "torch.dtype": f"{TORCH}tensor_attributes.html",
    "torch.device": f"{TORCH}tensor_attributes.html",
    "torch.Generator": f"{TORCH}generated/torch.Generator.html",
    "torch.nn.Module": f"{TORCH}generated/torch.nn.Module.html",
    "lightning.pytorch.Trainer": f"{LIGHTNING}trainer.html",
    "lightning.pytorch.LightningModule": f"{LIGHTNING}lightning_module.html",
    "numpy.ndarray": "https://numpy.org/doc/stable/reference/arrays.ndarray.html",
    "matplotlib.figure.Figure": "https://matplotlib.org/stable/api/figure_api.html",
}


def on_startup(**_):
    if sys.version_info >= (3, 14):  # mkdocs-gallery 0.10 reads docstrings the old way
        ast.Str, ast.Constant.s = ast.Constant, property(lambda node: node.value)
    # Other libraries' greetings and deprecations would fill the tutorials' output.
    logging.getLogger(lightning.pytorch.__name__).setLevel(logging.WARNING)
    warnings.filterwarnings(
        "ignore", ".*(LeafSpec|__array__ implementation|many workers)"
    )


def on_pre_build(config):
    for name, url in TYPES.items():
        config.plugins["autorefs"].register_url(name, url)


def on_page_content(text, **_):
    """Browsers draw MathML themselves, with no script or font to download."""

    def rendered(match):
        latex = html.unescape(match[2]).replace("{aligned}", "{align*}")
        latex = FUNCTION.sub(r"\\,\1\\,", latex)
        formula = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in formula:
            raise ValueError(f"an unknown command in the formula {latex}")
        return f'<{match[1]} class="formula">{formula}</{match[1]}>'

    return FORMULA.sub(rendered, text)
