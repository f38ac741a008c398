"""What in a problem is to be learnt, and how new values are put in its place."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchdemix import bases, links
from torchdemix._core.tensors import cast, flat, rms
from torchdemix.links._fitted import Curve, fit_curve
from torchdemix.operators._dense import Dense
from torchdemix.solvers._engine import Data, Model

LEAST_SLOPE = 1e-3  # of a learnt link, relative to its mean one
SPREAD = 3.0  # deviations of the link's input that its span holds, where y leaves the scale open


class Unknowns(NamedTuple):
    component: int | None  # the place of the one whose basis is learnt
    atoms: Tensor | None  # that basis' parameter
    link: links.Monotone | None

    @staticmethod
    def of(model: Model) -> "Unknowns":
        """Raises `ValueError` if there are none, or one cannot be learnt from y alone."""
        problem, found, allowed = model.problem, [], set()
        for index, (name, part) in enumerate(zip(problem.components, model.parts, strict=True)):
            own = [p for p in part.basis.parameters() if p.requires_grad]
            if own and type(part.basis) in (bases.Dictionary, bases.Filters):
                if not (part.separable or (part.constraint and isinstance(part.basis, Dense))):
                    raise ValueError(
                        f"learn cannot fit the {type(part.basis).__name__} of {name!r} under "
                        f"{type(part.prior).__name__}; use Sparse, or for a Dictionary "
                        "NonNegative or Simplex"
                    )
                found.append((index, own[0], name))
                allowed.add(id(own[0]))
        link = model.likelihood.learnable_link
        allowed |= set() if link is None else set(map(id, link.parameters()))
        for name, parameter in problem.named_parameters():
            if parameter.requires_grad and id(parameter) not in allowed:
                owner = type(problem.get_submodule(name.rpartition(".")[0])).__name__
                raise ValueError(
                    f"learn cannot fit {name} of {owner} from y alone. It fits a Dictionary, "
                    "Filters and a Monotone link: fix the rest, or train it on examples"
                )
        if len(found) > 1:
            raise ValueError(
                f"learn fits one basis at a time, but those of {[name for *_, name in found]} are "
                "learnable; join their atoms in one"
            )
        if not found and link is None:
            raise ValueError(
                "nothing in the problem is learnable: give a Dictionary or Filters learnable=True, "
                "or use links.Monotone(). To solve it as it is, call demix"
            )
        return Unknowns(found[0][0], found[0][1], link) if found else Unknowns(None, None, link)

    @property
    def parameters(self) -> list[Tensor]:
        atoms = [] if self.atoms is None else [self.atoms]
        return [*atoms, *self.link.parameters()] if self.link else atoms

    def set_atoms(self, values: Tensor) -> None:
        assert self.atoms is not None
        self.atoms.copy_(values)

    def values(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.parameters]

    def restore(self, values: list[Tensor]) -> None:
        for parameter, value in zip(self.parameters, values, strict=True):
            parameter.copy_(value)


def follow(link: links.Monotone, curve: Curve) -> None:
    """Make the link pass through the curve at its knots, as far as that rises."""
    knots = torch.linspace(-link.span, link.span, link.knots, device=link.offset.device)
    values = curve(cast(knots, curve.inputs))
    slopes = values.diff() / knots.diff()
    least = LEAST_SLOPE * slopes.mean().abs() + torch.finfo(slopes.dtype).tiny ** 0.5
    link.log_slopes.copy_(slopes.maximum(least).log())
    link.offset.copy_((values[link.knots // 2] + values[(link.knots - 1) // 2]) / 2)


def straighten(link: links.Monotone, data: Data) -> None:
    """Make it the line that takes its span to the spread of y."""
    y = flat(data.y if data.mask is None else data.y[data.mask][None]).flatten()
    ends = torch.arange(-1, 2, 2, device=y.device).to(y)
    follow(link, Curve(ends * link.span / SPREAD, y.mean() + ends * y.std()))


def regress(link: links.Monotone, u: Tensor, data: Data) -> None:
    """Fit y against u. The priors are free of scale, so that of u is held."""
    seen = data.observed(torch.ones_like(data.y.real)) > 0
    u, y = flat(u[seen][None]), flat(data.y[seen][None])
    u = u * (link.span / SPREAD / rms(u).clamp(min=torch.finfo(u.dtype).tiny ** 0.5))
    follow(link, Curve(*(x[0] for x in fit_curve(u, y, None))))
