"""What a solver may ask of a problem. Each check returns what is wrong, or None."""

from collections.abc import Callable, Sequence

from torchdemix.operators._nonlinear import Factored
from torchdemix.problem import Problem
from torchdemix.solvers._engine.model import Model
from torchdemix.solvers._engine.part import Part

Requirement = Callable[[Model], str | None]


def check(problem: Problem, solver: str, requirements: Sequence[Requirement]) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"{solver} needs a Problem, got {type(problem).__name__}")
    for requirement in requirements:
        if (complaint := requirement(Model(problem))) is not None:
            raise ValueError(f"{solver} {complaint}")


def meets(model: Model, requirements: Sequence[Requirement]) -> bool:
    return all(requirement(model) is None for requirement in requirements)


def _name(thing: object) -> str:
    return type(thing).__name__


def _offender(model: Model, fits: Callable[[Part], bool]) -> str | None:
    pairs = zip(model.problem.components, model.parts, strict=True)
    return next((f"{name!r} ({_name(part.prior)})" for name, part in pairs if not fits(part)), None)


def linear_operator(model: Model) -> str | None:
    if model.linear:
        return None
    return f"needs a linear operator, got {_name(model.operator)}; use NonlinearIHT or GreedyOLS"


def factored_operator(model: Model) -> str | None:
    if model.linear or isinstance(model.operator, Factored):
        return None
    return f"needs an operator of the form F(x)x, got {_name(model.operator)}; use NonlinearIHT"


def mixing_operator(model: Model) -> str | None:
    if model.mixing is not False:
        return None
    return f"needs an i.i.d.-like operator, which {_name(model.operator)} is not; use VAMP or DST"


def shared_operator(model: Model) -> str | None:
    if model.samples is None:
        return None
    return "needs one operator for the whole batch; use DHT, DST or VAMP"


def known_link(model: Model) -> str | None:
    return None if model.likelihood.known else "needs to know the link; use AMP, VAMP or OneShot"


def monotone_link(model: Model) -> str | None:
    if model.likelihood.link.direction:
        return None
    return f"needs a monotone link, got {_name(model.problem.link)}; use demix or VAMP"


def monotone_or_phaseless_link(model: Model) -> str | None:
    if model.likelihood.link.direction or model.likelihood.phaseless_power:
        return None
    return f"needs a monotone or phaseless link, got {_name(model.likelihood.link)}; use VAMP"


def no_lost_phase(model: Model) -> str | None:
    maps = model.operator, *(part.basis for part in model.parts)
    if model.likelihood.phaseless_power and any(m.complex_out for m in maps):
        return f"needs real inputs to {_name(model.problem.link)}; use VAMP"
    return None


def sloped_link(model: Model) -> str | None:
    if model.likelihood.staircase:
        return f"needs a link with a slope, which {_name(model.problem.link)} lacks; use AMP or DHT"
    return None


def projecting_priors(model: Model) -> str | None:
    if culprit := _offender(model, lambda part: part.projects):
        return f"needs a projection, which {culprit} lacks; give it k or rank, or use DST or AMP"
    return None


def denoising_priors(model: Model) -> str | None:
    if culprit := _offender(model, lambda p: p.shrinks or p.has("expensive") or p.unweighted):
        return f"needs priors that shrink or denoise, got {culprit}; use SPIN or DST"
    return None


def sparse_priors(model: Model) -> str | None:
    if culprit := _offender(model, lambda part: part.top_k):
        return f"needs Sparse priors with their own projection, got {culprit}; use SPIN or DST"
    return None
