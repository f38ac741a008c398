"""What users are told of answers that cannot be trusted."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import torch
from torch.nn.functional import adaptive_avg_pool2d

from torchdemix._core.tensors import norm
from torchdemix.result import Result, Status
from torchdemix.solvers._demixing.errors import FAILED, UNCERTIFIED, estimate_out_of_range
from torchdemix.solvers._engine import Data, Model

EMPTY = 1e-3  # of the signal: a component that is smaller counts as absent
COARSE = 8  # pixels along each side of a picture so blurred that no noise is left in it
IMAGINARY = 0.1  # of such a picture


def doubts(result: Result, faults: Collection[str] = ()) -> Iterator[str]:
    """A sentence for each kind of doubt. The model's `faults` are the likeliest cause of any."""
    every = torch.stack([result.error, *result.component_errors.values()])
    error, count = result.error.detach().flatten(), result.error.numel()
    failed = error > FAILED
    if failures := int(failed.sum()):
        yield (
            f"{failures} of {count} samples were probably not recovered, with estimated errors up "
            f"to {float(error.nan_to_num().max()):.0%}. They may need more measurements, less "
            f"noise, or priors that fit them better{''.join(f'. {x}' for x in sorted(faults))}"
        )
    else:
        yield from sorted(faults)
    errors = every[1:].reshape(len(result.components), -1)
    if not (doubtful := (errors > FAILED) & ~failed).any():
        return
    whole, *sizes = (
        norm(x.detach().reshape(count, -1)) for x in (result.signal, *result.components.values())
    )
    # An absent component has no relative error to speak of, unless another may be holding it.
    present = torch.stack(sizes) > EMPTY * whole
    doubtful &= present | (present & (errors > UNCERTIFIED)).any(0)
    named = [
        f"{name!r} in {int(where.sum())} of {count} samples, by up to {float(own[where].max()):.0%}"
        for name, own, where in zip(result.components, errors, doubtful, strict=True)
        if where.any()
    ]
    if named:
        yield (
            f"the split is doubtful. These components may be wrong: {'; '.join(named)}. They may "
            "be too faint, or too like another"
        )


@torch.no_grad()
def on_host(result: Result) -> Result:
    """All that the warnings need, in one copy. Each signal is reduced to its norm."""
    sizes = map(norm, (result.signal, *result.components.values()))
    every = result.error, *result.component_errors.values()
    status, error, *rest = torch.stack([result.status.to(result.error), *every, *sizes]).cpu()
    errors, (whole, *parts) = rest[: len(result.components)], rest[len(result.components) :]
    return replace(
        result,
        status=status.long(),
        error=error,
        signal=whole,
        components=dict(zip(result.components, parts, strict=True)),
        component_errors=dict(zip(result.components, errors, strict=True)),
    )


@torch.no_grad()
def alarms_of(model: Model, data: Data, result: Result) -> tuple[bool, list[str]]:
    """Whether anything calls for a warning, and what y shows to be wrong with the problem."""
    errors = torch.stack([result.error, *result.component_errors.values()])
    failed = (errors > FAILED).any(0) | (result.status >= Status.DIVERGED)
    real = any(vars(prior).get("phase") is False for prior in model.problem.priors)
    phase = real and _has_phase(model, data, result)
    if not (phase or (failed | (result.residual > FAILED)).any()):
        return False, []
    faults = ["y is of a complex picture, but Photo is real: give it phase=True"] * phase
    if estimate_out_of_range(model, data, result).any():
        faults.append(
            f"Much of y is beyond the range of {type(model.problem.link).__name__}: is it scaled?"
        )
    return True, faults


def _has_phase(model: Model, data: Data, result: Result) -> bool:
    if not (data.y.is_complex() and model.linear and model.likelihood.identity):
        return False
    left = model.adjoint(data.observed(data.y - model.problem(result.signal)))
    whole = model.adjoint(data.y)
    if not whole.is_complex():
        return False
    missed, real, imaginary = (
        norm(adaptive_avg_pool2d(x, COARSE)) for x in (left.imag, whole.real, whole.imag)
    )
    return bool((missed > IMAGINARY * torch.hypot(real, imaginary)).any())
