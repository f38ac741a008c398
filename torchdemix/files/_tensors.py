"""The tensors in a file of `torch.save`. Those in dicts and lists are named `a.b` and `a.0`."""

from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
import torch

from torchdemix._core.atomic import load_tensors
from torchdemix.files._media import Loaders, check_size

SUFFIXES = ".pt", ".pth"
BARE = "tensor"  # the name of one that was saved alone


def loaders(path: Path) -> Loaders:
    members = _members("", load_tensors(path), set())
    return {name or BARE: partial(_as_array, path, tensor) for name, tensor in members}


def _members(name: str, value: object, seen: set[int]) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(value, torch.Tensor):
        yield name, value
    elif isinstance(value, Mapping | list | tuple) and id(value) not in seen:
        seen.add(id(value))
        for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
            yield from _members(f"{name}.{key}" if name else str(key), item, seen)


def _as_array(path: Path, tensor: torch.Tensor) -> Any:
    tensor = tensor.detach()
    if tensor.is_quantized:
        tensor = tensor.dequantize()
    check_size(path, tensor.shape if tensor.layout == torch.strided or tensor.ndim != 2 else (1,))
    if tensor.is_floating_point() and tensor.itemsize < 4:  # NumPy lacks bfloat16
        tensor = tensor.float()
    if tensor.layout != torch.strided and tensor.ndim == 2:
        entries = tensor.to_sparse_coo().coalesce()
        return scipy.sparse.coo_array(
            (entries.values().numpy(), entries.indices().numpy()), tensor.shape
        )
    return tensor.to_dense().numpy(force=True)


def save(target: Path, name: str, values: np.ndarray) -> None:
    tensor = torch.tensor(np.ascontiguousarray(values))
    torch.save(tensor if name == BARE else {name: tensor}, target)
