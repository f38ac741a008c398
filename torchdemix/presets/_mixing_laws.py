"""Nonlinear mixing models of spectra. NaN in a spectrum counts as missing."""

import torch
from torch import Tensor

from torchdemix import Problem, bases, demix, learn, links, priors
from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide
from torchdemix.solvers._sparse.active_set import Program

LINKED_STEPS, BILINEAR_STEPS = 3, 5  # of Gauss-Newton
TABLE = 2048  # straight pieces that stand for a link
STRONGEST, SECTIONS = 2.0, 14  # its strength, and the golden sections that find it
CHUNK = 2**22  # entries of its Jacobians


class Linear:
    """Attributes:
    spectra: The materials', in rows and as they were measured.
    problem: Of the spectra less `offset`, over `unit`.
    numbers: That `fit` finds.
    """

    offset, unit, numbers = 0.0, 1.0, 0

    def __init__(self, spectra: Tensor, prior: type[priors.NonNegative] = priors.Simplex) -> None:
        self.spectra, self.problem = spectra, Problem({"x": prior(bases.Dictionary(spectra.T))})

    def fit(self, y: Tensor, seed: int) -> None:
        """Learn the law from these spectra."""

    def shares(self, y: Tensor) -> Tensor:
        return self.normalised(found := self._solved(y, std=False), found)

    def deviations(self, y: Tensor) -> Tensor:
        return self.normalised(self._solved(y, std=True), self._solved(y, std=False))

    def normalised(self, values: Tensor, found: Tensor) -> Tensor:
        return divide(values, found.sum(1, keepdim=True), 1 / len(self.spectra))

    def _solved(self, y: Tensor, std: bool) -> Tensor:
        """The few spectra with gaps go apart, as they cost far more."""

        def solve(y: Tensor, mask: Tensor | None = None) -> Tensor:
            result = demix(self.problem, y, mask=mask, std=std)
            return (result.std or result.coefficients)["x"]

        seen, y = y.isfinite(), self._scaled(y)
        if (whole := seen.all(1)).all():
            return solve(y)
        found = y.new_zeros(len(y), len(self.spectra))
        found[whole], found[~whole] = solve(y[whole]), solve(y[~whole], seen[~whole])
        return found

    def mixed(self, shares: Tensor) -> Tensor:
        return self.problem(self.problem.synthesise([shares])) * self.unit + self.offset

    def misfit(self, y: Tensor) -> float:
        return float((y - self.mixed(self.shares(y))).nan_to_num(0, 0, 0).square().mean())

    def _scaled(self, y: Tensor) -> Tensor:
        return y if self.unit == 1 and not self.offset else (y - self.offset) / self.unit


class Concentrations(Linear):
    """Any non-negative amounts, as under Beer and Lambert's law."""

    def __init__(self, spectra: Tensor) -> None:
        super().__init__(spectra, priors.NonNegative)

    def normalised(self, values: Tensor, found: Tensor) -> Tensor:
        return values


class PostNonlinear(Linear):
    """g(sum of a e), as from a sensor's response."""

    def __init__(self, spectra: Tensor) -> None:
        low, high = map(float, spectra.aminmax())
        self.spectra, self.offset, self.unit = spectra, (high + low) / 2, (high - low) / 2 or 1.0
        self.problem = self._problem(self._scaled(spectra).T).to(spectra.device)
        self.numbers = sum(parameter.numel() for parameter in self.problem.parameters())

    def _problem(self, atoms: Tensor) -> Problem:
        return Problem(
            {"x": priors.Simplex(bases.Dictionary(atoms))}, link=links.Monotone(span=1.0)
        )

    def fit(self, y: Tensor, seed: int) -> None:
        seen = y.isfinite()
        learn(self.problem, self._scaled(y), None if seen.all() else seen, seed)
        self.problem.requires_grad_(False)

    def shares(self, y: Tensor) -> Tensor:
        """Gauss-Newton from the link's inverse, with tables for the link: a cube is large."""
        seen, y, link = y.isfinite(), self._scaled(y).nan_to_num(0, 0, 0), self.problem.link
        atoms = self.problem.priors[0].basis(torch.eye(len(self.spectra), device=y.device).to(y))
        low, high = map(float, atoms.aminmax())
        width, pairs = (high - low) / TABLE or 1.0, (widest(atoms)[:, None] * atoms).flatten(0, 1).T
        values = link(low + width * torch.arange(TABLE + 1, device=y.device).to(y))
        slopes = values.diff() / width
        intercepts = values[:-1] - slopes * (
            low + width * torch.arange(TABLE, device=y.device).to(y)
        )
        u, found = link.inverse(y), y.new_ones(len(y), len(atoms))
        for _ in range(LINKED_STEPS):
            places = ((u - low) / width).clamp_(0, TABLE - 1).int().flatten()
            slope, intercept = (x.index_select(0, places).view_as(y) for x in (slopes, intercepts))
            slope = slope.mul_(seen)
            gram = widest(slope.square()) @ pairs
            correlations = widest(slope * (y - intercept)) @ widest(atoms).T
            found = _on_simplex(gram.unflatten(1, (len(atoms), -1)), correlations, found)
            u = found @ atoms
        return found


class Intimate(PostNonlinear):
    """g(sum of a g^-1(e)): in a powder it is the grains' albedos that mix, as in Hapke's law."""

    def _problem(self, atoms: Tensor) -> Problem:
        link = _Inverted(span=1.0)
        return Problem({"x": priors.Simplex(_Unlinked(atoms, link))}, link=link)


class Bilinear(Linear):
    """Some light meets two materials: Fan, Hu, Miller and Li, "Comparative study between a new
    nonlinear model and common linear model for analysing laboratory simulated-forest hyperspectral
    data". Each pair adds the product of its abundances and spectra, times one `strength`.
    """

    numbers, strength = 1, 0.0

    def fit(self, y: Tensor, seed: int) -> None:
        def misfit(strength: float) -> float:
            self.strength = strength
            return self.misfit(y)

        low, high = 0.0, STRONGEST / (float(self.spectra.abs().max()) or 1.0)
        for _ in range(SECTIONS):
            reach = 0.618 * (high - low)
            low, high = (
                (low, low + reach)
                if misfit(high - reach) < misfit(low + reach)
                else (high - reach, high)
            )

    def mixed(self, shares: Tensor) -> Tensor:
        spectra = cast(self.spectra, shares)
        linear = shares @ spectra
        return linear + self.strength / 2 * (linear**2 - shares**2 @ spectra**2)

    def shares(self, y: Tensor) -> Tensor:
        return torch.cat(
            [self._shares(rows) for rows in y.split(chunk_size(CHUNK, self.spectra.numel(), y))]
        )

    def _shares(self, y: Tensor) -> Tensor:
        spectra, seen = self.spectra, y.isfinite()
        found = y.new_full((len(y), len(spectra)), 1 / len(spectra))
        for _ in range(BILINEAR_STEPS):
            others = (found @ spectra)[:, None] - found[..., None] * spectra
            slopes = widest(spectra * (1 + self.strength * others) * seen[:, None])
            target = (
                torch.where(seen, y - self.mixed(found), 0)
                + (widest(found)[:, None] @ slopes)[:, 0]
            )
            found = _on_simplex(slopes @ slopes.mT, (slopes @ target[..., None])[..., 0], found)
        return found


def _on_simplex(gram: Tensor, correlations: Tensor, last: Tensor) -> Tensor:
    program = Program.of(gram, torch.ones_like(correlations[:1]))
    return cast(program.minimum(correlations, last > 0), last)


LAWS = Linear, Bilinear, Intimate, PostNonlinear


class _Inverted(links.Monotone):
    """With its knots even in y, whose range is known."""

    forward, inverse = links.Monotone.inverse, links.Monotone.forward


class _Unlinked(bases.Dictionary):
    """The atoms that the link would take to these."""

    def __init__(self, atoms: Tensor, link: links.Link) -> None:
        super().__init__(atoms)
        self.link = link

    def _entries(self) -> Tensor:
        return self.link.inverse(self.matrix)
