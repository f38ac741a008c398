"""Check a caller's y, mask and init, and flatten their leading dimensions."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdemix._core.constants import device_of
from torchdemix._core.random import hashed_uniform
from torchdemix._core.shapes import Shape, leading_shape
from torchdemix._core.tensors import (
    as_float,
    as_tensor,
    cast,
    finite,
    has_wide_integers,
    is_large,
    spread,
)
from torchdemix.operators._wrapped import is_opaque
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.state import Data


class Inputs(NamedTuple):
    data: Data
    init: list[Tensor] | None
    valid: Tensor  # False where y is not finite; such a sample is solved as y = 0
    leading: Shape

    @staticmethod
    def of(data: Data) -> "Inputs":
        """For data that are known to be finite."""
        valid = torch.ones(len(data.y), dtype=torch.bool, device=data.y.device)
        return Inputs(data, None, valid, (len(data.y),))


class Given(NamedTuple):
    """The caller's own tensors with one batch dimension, so far without a copy."""

    y: Tensor
    mask: Tensor | None
    init: dict[str, Tensor] | None
    leading: Shape
    scales: Tensor | None  # of the noise, if they differ by sample


def checked(
    model: Model, y: Tensor, init: Mapping[str, Tensor] | None, mask: Tensor | None
) -> Given:
    device = y.device if isinstance(y, Tensor) else device_of(model.problem)
    seen = None
    if not isinstance(y, Tensor) and np.ma.is_masked(y):
        y, seen = np.ma.getdata(y), as_tensor(~np.ma.getmaskarray(y), device)
    y, shape = as_tensor(y, device, copy=False), model.operator.out_shape
    y = as_float(y) if has_wide_integers(y) else y  # not block by block, which might disagree
    leading = leading_shape(y, shape, "y")
    if model.samples is not None and leading[-1:] != (model.samples,):
        raise ValueError(
            f"the problem holds a matrix or kernel for each of {model.samples} samples, so y must "
            f"have shape (..., {model.samples}, {', '.join(map(str, shape))}); got {tuple(y.shape)}"
        )
    if mask is not None:
        mask = as_tensor(mask, device)
        if mask.dtype != torch.bool:
            raise ValueError(f"mask must be boolean, True where y was observed; got {mask.dtype}")
        mask = _rows(mask, leading, shape, "mask")
    if seen is not None:
        seen = _rows(seen, leading, shape, "mask")
        mask = seen if mask is None else mask & seen
    start = None if init is None else _checked_init(model, init, leading, device)
    scales = model.likelihood.sample_scales
    scales = None if scales is None else _rows(scales, leading, shape, "the problem's noise")
    return Given(_rows(y, leading, shape, "y"), mask, start, leading, scales)


@torch.no_grad()
def without_blind_measurements(model: Model, given: Given) -> Given:
    """A user's operator may answer with zeros where it measures nothing, which would pass for
    measurements that are predicted perfectly.
    """
    if not (model.linear and is_opaque(model.operator)) or model.samples:
        return given
    like = model.problem.synthesise(model.zeros(as_float(given.y[:1])))
    probes = hashed_uniform((2, *like.shape[1:]), like).to(like)
    live = (model.operator(probes) != 0).any(0).expand_as(given.y)
    if live[0].all():
        return given
    return given._replace(mask=live if given.mask is None else given.mask & live)


def prepare(model: Model, given: Given) -> Inputs:
    y = Data(given.y, given.mask).observed(_as_output(model, as_float(given.y)))
    valid = finite(y)
    if not (is_large(y) and valid.all()):
        y = torch.where(spread(valid, y), y, 0)
    data = model.likelihood.data(y, given.mask, given.scales)
    start = None if given.init is None else _start(model, given.init, y)
    return Inputs(data, start, valid, given.leading)


def _as_output(model: Model, y: Tensor) -> Tensor:
    """y, real or complex as the problem's own measurements are."""
    if model.likelihood.counts and y.is_complex():
        raise ValueError(f"counts must be real, got {y.dtype}")
    if model.operator.complex_out or any(part.basis.complex_out for part in model.parts):
        return y + 0j if model.likelihood.link.direction and not y.is_complex() else y
    return y.real if all(prior.real for prior in model.problem.priors) else y


def _rows(x: Tensor, leading: Shape, shape: Shape, name: str) -> Tensor:
    """Broadcast to one batch dimension. An empty batch gets one blank row, dropped at the end."""
    full = leading + shape
    sizes = zip(x.shape[::-1], full[::-1], strict=False)
    if x.ndim > len(full) or any(a != b and a != 1 for a, b in sizes):
        raise ValueError(f"{name} has shape {tuple(x.shape)}, expected {full}")
    if math.prod(leading) == 0:
        return x.new_zeros(1, *shape)
    return x.expand(full) if len(leading) == 1 else x.expand(full).reshape(-1, *shape)


def _checked_init(
    model: Model, init: Mapping[str, Tensor], leading: Shape, device: torch.device
) -> dict[str, Tensor]:
    parts = dict(zip(model.problem.components, model.parts, strict=True))
    if not isinstance(init, Mapping) or not set(init) <= set(parts):
        given = list(init) if isinstance(init, Mapping) else type(init).__name__
        raise ValueError(f"init must be a dict of coefficients for {list(parts)}, got {given}")
    rows = {}
    for name, values in init.items():
        values, shape = as_float(values, device), parts[name].prior._reported_shape
        leading_shape(values, shape, f"init[{name!r}]")
        rows[name] = _rows(values, leading, shape, f"init[{name!r}]")
    return rows


def _start(model: Model, init: dict[str, Tensor], y: Tensor) -> list[Tensor]:
    start = model.zeros(y)
    for index, (name, part) in enumerate(zip(model.problem.components, model.parts, strict=True)):
        if name in init:
            values = cast(init[name], y)
            values = values.real if part.prior.real else values
            start[index] = start[index] + part.prior._restore(values)
    return start
