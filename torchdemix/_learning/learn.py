import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchdemix import bases, priors
from torchdemix._core.constants import copied, device_of
from torchdemix._core.precision import exact_float32, has_float64, no_autocast
from torchdemix._core.random import generator
from torchdemix._core.tensors import map_tensors
from torchdemix._learning import stream
from torchdemix._learning.coherent import ByPursuit, are_alike
from torchdemix._learning.dictionary import ByMessagePassing
from torchdemix._learning.examples import examples, inverted
from torchdemix._learning.law import ByVariableProjection
from torchdemix._learning.loop import Learner, Round, fit
from torchdemix._learning.mixtures import ByVertices
from torchdemix._learning.pulses import ByWhitening
from torchdemix._learning.unknowns import Unknowns
from torchdemix._likelihood import scoring
from torchdemix.problem import Problem, altered
from torchdemix.result import Result, Status
from torchdemix.solvers._demixing.demix import demix
from torchdemix.solvers._engine import Given, Model, checked
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.reporting import counting_failures, warn
from torchdemix.solvers._sparse.constrained import ActiveSet
from torchdemix.solvers._sparse.greedy_ols import GreedyOLS

REQUIREMENTS = needs.linear_operator, needs.known_link, needs.monotone_link


def learn(
    problem: Problem,
    y: Any,
    mask: Tensor | None = None,
    seed: int = 0,
    *,
    progress: bool = False,
) -> Result:
    """Fit, in place, whatever in the problem is learnable, from y alone. Then demix y.

    That may be one `Dictionary` under `Sparse`, `NonNegative` or `Simplex`, or one `Filters` under
    `Sparse`; and a `Monotone` link. Their present values are one of the starts. The order, sign and
    shift of atoms cannot be known. If the fit does not settle, a warning says so, and no sample is
    reported as converged.

    Args:
        problem: The model, with a linear operator, a monotone link and any noise.
        y: Measurements with any leading dimensions, as a tensor or a NumPy array. Or any iterable
            of batches, such as a `DataLoader`, which is read once and in constant memory; the
            result is then that of some of its signals. Another call goes on from there.
        mask: True where `y` was observed.
        seed: Of the other starts, and of the choice of signals if there are more than it needs.
        progress: Show a progress bar.

    Examples:
        >>> atoms = torch.nn.functional.normalize(torch.randn(16, 12), dim=0)
        >>> y = (torch.randn(600, 12) * (torch.rand(600, 12) < 0.15)) @ atoms.T
        >>> learnt = bases.Dictionary(torch.randn(16, 12), learnable=True)
        >>> result = tdx.learn(tdx.Problem({"x": priors.Sparse(learnt)}), y)
        >>> print(f"{(atoms.T @ learnt.atoms).abs().amax(1).median():.2f}")
        1.00
    """
    needs.check(problem, "learn", REQUIREMENTS)
    unknowns = Unknowns.of(Model(problem))
    source = generator(seed, "learn")
    if stream.is_stream(y):
        return _from_stream(Model(problem), y, mask, seed, progress)
    given = checked(Model(problem), y, None, mask)
    with torch.inference_mode(False), torch.no_grad(), no_autocast(given.y), exact_float32():
        # On a copy, so that a failure or an interruption leaves the problem as it was.
        model = Model(copied(problem))
        if not has_float64(given.y.device):
            model, given = Model(model.problem.cpu()), map_tensors(Tensor.cpu, given)
        unit = model.likelihood.rescaled_for(given.y)
        given = given if unit == 1 else given._replace(y=given.y / unit)
        scored = scoring.is_needed(model.likelihood, learnt=False)
        learner, last = (_fitted_in_turns if scored else _fitted)(model, given, source, progress)
    with torch.no_grad():
        unknowns.restore(learner.unknowns.values())
        shares = model.parts[unknowns.component or 0].constraint == "simplex"
        if unknowns.atoms is not None and shares:
            unknowns.atoms.mul_(unit)
        same = unit == 1 and given.y.device == device_of(problem) and not scored
        same = same and learner.model.operator is model.operator
        solver = learner.solver_for(last.memory, progress) if same else None
        result = _demixed(problem, y, mask, progress) if solver is None else solver(y, mask=mask)
    if last.settled:
        return result
    advice = "call learn again to go on"
    warn(f"learn: the fit had not settled after {learner.rounds} rounds; {advice}", stacklevel=2)
    status = result.status.masked_fill(result.converged, Status.MAX_ITERATIONS)
    return replace(result, status=status)


def _from_stream(
    model: Model, batches: Iterable, mask: Tensor | None, seed: int, progress: bool
) -> Result:
    """Only a plain sparse code gains from more signals than a random sample of them holds."""
    signals, source = stream.signals_of(model, batches, progress), generator(seed, "stream")
    online = stream.learns_online(model) and mask is None
    with torch.inference_mode(False), torch.no_grad(), exact_float32():
        if online:
            some = stream.online(model, signals, source)
        else:
            traces = any(isinstance(part.basis, bases.Filters) for part in model.parts)
            enough = (ByWhitening if traces else ByVertices).enough(model)
            some = stream.reservoir(signals, enough, source)
        if some is None:
            raise ValueError("learn has nothing to learn from: the stream held no finite sample")
        if online:
            return GreedyOLS(copied(model.problem).requires_grad_(False))(some)
    return learn(model.problem, some, mask, seed, progress=progress)


def _fitted(
    model: Model, given: Given, source: torch.Generator, progress: bool
) -> tuple[Learner, Round]:
    learner = _learner_for(model, given, source)
    first, last = learner.unknowns.values(), fit(learner, progress)
    diverged = isinstance(learner, ByMessagePassing) and math.isnan(last.cost)
    if diverged and learner.unknowns.atoms is not None:
        learner.unknowns.restore(first)
        last = fit(learner := ByPursuit(learner.model, learner.data, source), progress)
    if not all(x.isfinite().all() for x in learner.unknowns.parameters):
        raise ValueError(
            "learn diverged, and left the problem as it was: is y in the link's range?"
        )
    return learner, last


def _fitted_in_turns(
    model: Model, given: Given, source: torch.Generator, progress: bool
) -> tuple[Learner, Round]:
    """Each on measurements from which the last has taken the outliers."""
    likelihood, u = model.likelihood, None
    working = scoring.working_problem(model.problem, likelihood)
    data = examples(model, given, Learner.enough(model), source)
    for turn in range(1, 5 if likelihood.general_noise else 2):
        y, mask, _ = scoring.cleaned(likelihood, data, u, turn)
        found = _fitted(Model(working), Given(y, mask, None, (len(y),), None), source, progress)
        with counting_failures():
            u = model.operator(_demixed(working, y, mask, False).signal)
    return found


def _demixed(problem: Problem, y: Tensor, mask: Tensor | None, progress: bool) -> Result:
    """With parameters, `demix` would keep to the solvers that can follow a gradient."""
    return demix(copied(problem).requires_grad_(False), y, mask=mask, progress=progress)


def _learner_for(model: Model, given: Given, source: torch.Generator) -> Learner:
    q, atoms, link = Unknowns.of(model)

    def made(kind: type[Learner]) -> Learner:
        return kind(model, examples(model, given, kind.enough(model), source), source)

    traces = any(isinstance(part.basis, bases.Filters) or part.gaussian for part in model.parts)
    if link is not None and traces:
        raise ValueError("learn cannot fit a Monotone link beside Filters or Smooth; give the link")
    if q is None:
        return made(ByVariableProjection if ActiveSet.suits(model, given.y) else ByMessagePassing)
    part = model.parts[q]
    assert atoms is not None
    pulses = isinstance(part.basis, bases.Filters)
    if (pulses or part.constraint) and (given.y.is_complex() or model.operator.complex_out):
        raise ValueError("learn fits Filters, and constrained atoms, to real measurements only")
    if pulses:
        return made(ByWhitening)
    if part.constraint and link is not None:
        raise ValueError(
            f"learn cannot tell a Monotone link from atoms under {type(part.prior).__name__}; "
            "fix one of them"
        )
    if part.constraint == "simplex" or (part.constraint and part.size < len(atoms)):
        return made(ByVertices)
    if part.constraint:  # so many atoms would fit anything, unless few are used at once
        sparse = priors.Sparse(part.basis, nonnegative=True)
        model = Model(
            altered(model.problem, [sparse if p is part else p.prior for p in model.parts])
        )
    model, data = inverted(model, examples(model, given, Learner.enough(model), source))
    alike = are_alike(model, data, part.size) and not any(p.gaussian for p in model.parts)
    return (ByPursuit if alike else ByMessagePassing)(model, data, source)
