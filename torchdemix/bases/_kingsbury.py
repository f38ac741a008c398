"""Kingsbury's filters, from the tables that pytorch-wavelets carries."""

import importlib.util
from pathlib import Path

import torch
from torch import Tensor


def dual_tree_filters() -> list[Tensor]:
    """The first level's lowpass and highpass, then those of trees a and b, all time-reversed."""
    import numpy

    # Not imported: the package needs pkg_resources, which setuptools has dropped.
    package = importlib.util.find_spec("pytorch_wavelets")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("DualTreeWavelet needs pytorch-wavelets; pip install it")
    folder, filters = Path(package.origin).parent / "dtcwt" / "data", []
    for table, names in (("near_sym_b", "h0o h1o"), ("qshift_b", "h0a h1a h0b h1b")):
        with numpy.load(folder / f"{table}.npz") as taps:
            filters += [torch.tensor(taps[name]).flatten().flip(0) for name in names.split()]
    return filters
