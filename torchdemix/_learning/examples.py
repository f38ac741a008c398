"""The measurements that `learn` learns from."""

import torch
from torch.nn.functional import pad

from torchdemix import bases, priors
from torchdemix._core.tensors import energy, map_tensors
from torchdemix.problem import Problem, altered
from torchdemix.solvers._engine import Data, Given, Model, matrix, prepare
from torchdemix.solvers._engine.reporting import warn

STRETCHES, BURST = 40, 30.0  # among at least so many, the factor on the fifth strongest's energy
CONDITION = 30  # of an operator whose inverse leaves the noise bearable


def examples(model: Model, given: Given, enough: int, source: torch.Generator) -> Data:
    """At most `enough` of the samples, and none that holds NaN or nothing."""
    if model.samples is None and len(given.y) > enough:
        rows = torch.randperm(len(given.y), generator=source, device="cpu")[:enough].sort().values
        given = map_tensors(lambda x: x[rows.to(x.device)], given)
    inputs = prepare(model, given._replace(y=given.y.detach()))
    data = _without_a_burst(model, inputs.data)
    usable = inputs.valid & (data.y != 0).flatten(1).any(1)
    if not usable.any():
        raise ValueError(
            "learn has nothing to learn from: every sample of y is empty or holds NaN. "
            "Mark gaps with mask="
        )
    if usable.all():
        return data
    if model.samples is None:
        return map_tensors(lambda x: x[usable], data)
    seen = usable.view(-1, *[1] * (data.y.ndim - 1)).expand_as(data.y)
    return data._replace(mask=seen if data.mask is None else data.mask & seen)


def inverted(model: Model, data: Data) -> tuple[Model, Data]:
    """Without an operator that loses nothing. Its uneven singular values would upset AMP, and make
    the signals look alike.
    """
    operator = model.operator
    alone = Model(Problem({"x": priors.Sparse(bases.Identity(operator.in_shape))}, operator))
    plain = model.likelihood.identity and data.mask is None and model.problem.noise is None
    if operator.orthonormal_rows or model.samples or not (plain and matrix.fits_in_memory(alone)):
        return model, data
    whole = matrix.rows_of_adjoint(alone, data.y).conj()
    if len(whole) < whole.shape[1] or torch.linalg.cond(whole) > CONDITION:
        return model, data
    signals = (data.y.flatten(1) @ torch.linalg.pinv(whole).T).unflatten(1, operator.in_shape)
    return Model(altered(model.problem, operator=None)), Data(signals)


def _without_a_burst(model: Model, data: Data) -> Data:
    """One stretch of a trace, or one sample, that outweighs all others would become an atom."""
    filters = next((p.basis for p in model.parts if isinstance(p.basis, bases.Filters)), None)
    y, traces = data.y, filters is not None and model.direct and data.y.ndim == 2
    length = filters.atoms.shape[-1] if filters is not None and traces else y[0].numel()
    changes = energy(y.diff(prepend=y[:, :1]) if traces else y).flatten()
    energies = pad(changes, (0, -len(changes) % length)).view(-1, length).sum(1)
    if len(energies) < STRETCHES:
        return data
    places = (energies > BURST * energies.topk(5).values[-1]).nonzero()[:, 0].tolist()
    if not places or places[-1] - places[0] > 3 * traces:
        return data
    warn("learn: one burst in y outweighs all the rest, and is not learnt from", 5)
    seen = torch.ones_like(changes, dtype=torch.bool)
    seen[places[0] * length : (places[-1] + 1) * length] = False
    seen = seen.view(y.shape) if data.mask is None else data.mask & seen.view(y.shape)
    return data._replace(y=y * seen, mask=seen if traces else data.mask)
