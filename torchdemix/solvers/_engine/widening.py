"""Solve in double precision where the powers of y would leave the range of single precision."""

import torch
from torch import Tensor

from torchdemix._core.devices import reads_freely
from torchdemix._core.precision import SAFE_RANGE, has_float64, widest
from torchdemix._core.tensors import cast, is_readable, map_tensors
from torchdemix.result import Result
from torchdemix.solvers._engine.inputs import Given
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.reporting import warn


def widen_extreme_inputs(model: Model, inputs: Given, fixed_depth: bool) -> Given:
    """Return `inputs` with y in double precision, if a sample's peak lies outside `SAFE_RANGE`.

    A pass of `fixed_depth` on a GPU may not read y, and so keeps its dtype.
    """
    y = inputs.y
    if y.dtype not in (torch.float32, torch.complex64) or not is_readable(y):
        return inputs
    if torch.jit.is_tracing() or (fixed_depth and not reads_freely(y)):
        return inputs
    rows = y.detach().flatten(1)
    if y.is_complex() or not reads_freely(y):
        peaks = torch.linalg.vector_norm(rows, torch.inf, dim=1).cpu()
    else:  # several times faster on a CPU
        peaks = rows.amax(1).maximum(-rows.amin(1))
    if not (peaks < torch.inf).all():  # which may be masked
        peaks = rows.abs().nan_to_num(0, 0).amax(1).cpu()
    extremes = peaks[((peaks > 0) & (peaks < SAFE_RANGE[0])) | (peaks > SAFE_RANGE[1])]
    if not len(extremes):
        return inputs
    if has_float64(y.device) and _accepts_float64(model, y):
        return inputs._replace(y=widest(y))
    message = f"y has a sample of magnitude {float(extremes[0]):.0e}, whose powers float32 may lose"
    warn(f"{message}, and the problem cannot compute in float64; rescale y", stacklevel=3)
    return inputs


@torch.no_grad()
def _accepts_float64(model: Model, y: Tensor) -> bool:
    """A user's operator may multiply by float32 tensors."""
    try:
        model.problem.predict(model.zeros(widest(y[: model.samples or 1])))
    except RuntimeError:
        return False
    return True


def restore_precision(result: Result, y: Tensor) -> Result:
    """Return `result` in the precision of `y`."""
    return map_tensors(lambda x: x if x.dtype == torch.long else cast(x, y), result)
