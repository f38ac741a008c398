"""The model: y = link(operator(x_1 + ... + x_Q)) + noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchdemix import links, noises, operators
from torchdemix._core import tensors
from torchdemix._core.constants import device_of
from torchdemix._core.random import generator, generator_for
from torchdemix._core.shapes import Shape, leading_shape
from torchdemix._likelihood.likelihood import Likelihood
from torchdemix.operators._wrapped import is_foreign
from torchdemix.priors._base import TRAITS, Prior

Noise = float | Tensor | Literal["poisson"] | noises.Noise | None


@dataclass
class Sample:
    """A synthetic draw: measurements `y`, and the truth under the names that `Result` uses."""

    y: Tensor
    signal: Tensor
    components: dict[str, Tensor]
    coefficients: dict[str, Tensor]


class Problem(nn.Module):
    r"""How a mixture is measured. Calling it gives noiseless, differentiable measurements.

    $$
    y = g(A(x_1 + \dots + x_Q)) + e, \quad x_q = B_q c_q
    $$

    $A$ is the operator, $g$ the link, and $B_q$ the basis of a component's prior.

    Args:
        components: A prior for each component, by name. All have one shape.
        operator: Applied to the sum of the components. The identity by default. A dense or
            sparse matrix, or anything that `operators.wrap` takes, will do.
        link: Applied to each entry of the operator's output. The identity by default.
        noise: `None` for Gaussian noise of a size to be estimated. Or its standard deviation: a
            number, or a tensor that broadcasts against y, and so may differ by measurement and by
            sample. Or `"poisson"`, for counts whose mean is the link's output. Or any of `noises`.

    Examples:
        >>> spikes = priors.Sparse(bases.Identity(256), k=3)
        >>> waves = priors.Sparse(bases.DCT(256), k=3)
        >>> sensor = operators.SubsampledFourier(256, m=80)
        >>> problem = tdx.Problem({"spikes": spikes, "waves": waves}, sensor, links.Tanh())
        >>> problem(torch.randn(4, 256)).shape
        torch.Size([4, 80])
    """

    deviation: Tensor | None

    def __init__(
        self,
        components: Mapping[str, Prior],
        operator: operators.Operator | Any | None = None,
        link: links.Link | None = None,
        noise: Noise = None,
    ) -> None:
        super().__init__()
        self.components = _checked(components)
        shapes = {name: prior.shape for name, prior in components.items()}
        if len(set(shapes.values())) > 1:
            raise ValueError(f"all components must have one shape, got {shapes}")
        self.operator = _as_operator(operator, self.shape)
        self.link = links.Identity() if link is None else link
        if not isinstance(self.link, links.Link):
            raise TypeError(f"expected a link, got {link!r}; wrap a function in links.Function")
        if self.operator.in_shape != self.shape:
            raise ValueError(
                f"the operator takes shape {self.operator.in_shape}, "
                f"but the components have shape {self.shape}"
            )
        self.link._survey()
        if isinstance(noise, str) and noise != "poisson":
            raise ValueError(
                f"noise must be None, a standard deviation, 'poisson' or a Noise, got {noise!r}"
            )
        if isinstance(noise, type):
            raise TypeError(f"noise must be an instance: write {noise.__name__}()")
        self._counts = isinstance(noise, str)
        noise = noises.Poisson() if self._counts else noise
        self._noise = noise if isinstance(noise, noises.Noise) else None
        deviation = None if self._noise else noises._as_scale(noise, device_of(self.operator))
        self.register_buffer("deviation", None)
        self.deviation = deviation  # a parameter takes the buffer's place
        _check_scale(Likelihood(self).scale, self.operator.out_shape)

    @property
    def shape(self) -> Shape:
        """Shape of one signal."""
        return self.priors[0].shape

    @property
    def noise(self) -> Noise:
        """`None`, the standard deviation as a tensor, `"poisson"`, or the given `Noise`."""
        return "poisson" if self._counts else self._noise or self.deviation

    @property
    def priors(self) -> list[Prior]:
        """In the order of `components`, which is how solvers list the coefficients."""
        return list(self.components.values())  # type: ignore[arg-type]

    def forward(self, signal: Tensor) -> Tensor:
        signal = tensors.as_float(signal)
        leading_shape(signal, self.shape, "the signal")
        return self.link(self.operator(signal))

    def synthesise(self, coefficients: Sequence[Tensor]) -> Tensor:
        """The signal, $B c$: the sum over the components of each basis times its coefficients."""
        return tensors.total([p.basis(c) for p, c in zip(self.priors, coefficients, strict=True)])

    def analyse(self, signal: Tensor) -> list[Tensor]:
        """The adjoint of `synthesise`."""
        return [p.basis.adjoint(signal.real if p.real else signal) for p in self.priors]

    def predict(self, coefficients: Sequence[Tensor]) -> Tensor:
        """The operator's output, $A B c$, before the link."""
        return self.operator(self.synthesise(coefficients))

    def back_project(self, values: Tensor) -> list[Tensor]:
        """The adjoint of `predict`, $B^H A^H$ times the values, for a linear operator."""
        return self.analyse(self.operator.adjoint(values))  # type: ignore[operator]

    def measure(
        self, signal: Tensor, *, snr: float | None = None, seed: int | None = None
    ) -> Tensor:
        """Noisy measurements of `signal`.

        Args:
            signal: Shape `(..., *shape)`.
            snr: Add white Gaussian noise this many dB below each sample's measurements; under
                `StudentT` or your own noise, that at this scale. `None` adds the problem's own
                `noise`, if its size is stated.
            seed: `None` draws from torch's global generator.
        """
        y, likelihood = self(signal), Likelihood(self)
        if snr is None and not likelihood.noise_is_stated:
            return y
        return likelihood.sample(y, snr, generator_for(y, seed, "noise"))

    @torch.no_grad()
    def sample(
        self,
        *batch: int,
        seed: int | None = None,
        values: Literal["gaussian", "signs"] = "gaussian",
        density: float | None = None,
        rms: float | None = None,
        snr: float | None = None,
        dtype: torch.dtype = torch.float32,
    ) -> Sample:
        """Draw signals from the priors, and measure them.

        Args:
            batch: Leading dimensions, if any.
            seed: `None` draws from torch's global generator.
            values: The distribution of the non-zero coefficients.
            density: The expected fraction of non-zeros, for priors without `k`.
            rms: Scale each signal so that a linear operator's output has this root mean square.
                About 1.5 exercises a smooth link; much less leaves it nearly linear.
            snr: As in `measure`.
            dtype: A complex type gives complex coefficients.
        """
        components, coefficients = draw(self, batch, seed, values, density, rms, dtype)
        signal = tensors.total(list(components.values()))
        return Sample(self.measure(signal, snr=snr, seed=seed), signal, components, coefficients)


@torch.no_grad()
def draw(
    problem: Problem,
    batch: Shape,
    seed: int | None,
    values: str = "gaussian",
    density: float | None = None,
    rms: float | None = None,
    dtype: torch.dtype = torch.float32,
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The components and coefficients of `Problem.sample`."""
    if values not in ("gaussian", "signs"):
        raise ValueError(f"values must be 'gaussian' or 'signs', got {values!r}")
    source = None if seed is None else generator(seed, "signal")
    blanks, drawn = zeros(problem, torch.empty(math.prod(batch), dtype=dtype, device="cpu")), []
    for prior, blank in zip(problem.priors, blanks, strict=True):
        noise = blank.normal_(generator=source).to(device_of(problem))
        drawn.append(prior._sample(noise.sgn() if values == "signs" else noise, density, source))
    if rms is not None:
        if not all(prior._scalable for prior in problem.priors):
            raise ValueError("rms needs priors of free amplitude")
        size = tensors.rms(problem.predict(drawn))
        scale = tensors.divide(torch.full_like(size, rms), size)
        drawn = [c * tensors.spread(scale, c) for c in drawn]
    return by_name(problem, [c.reshape(batch + c.shape[1:]) for c in drawn])


def zeros(problem: Problem, y: Tensor) -> list[Tensor]:
    """Zero coefficients for a batch of measurements, complex wherever they need to be."""
    is_complex = y.is_complex() or problem.operator.complex_in
    is_complex = is_complex or any(prior.basis.complex_out for prior in problem.priors)
    real, whole = y.real.dtype, torch.promote_types(y.dtype, torch.complex64)
    return [
        y.new_zeros(
            (y.shape[0], *prior.basis.in_shape),
            dtype=whole if prior.basis.complex_in or (is_complex and not prior.real) else real,
        )
        for prior in problem.priors
    ]


def altered(problem: Problem, priors: Sequence[Prior] | None = None, **changes: Any) -> Problem:
    """With other priors under the same names, or another `operator`, `link` or `noise`."""
    kept = {"operator": problem.operator, "link": problem.link, "noise": problem.noise}
    components = dict(zip(problem.components, priors or problem.priors, strict=True))
    return Problem(components, **(kept | changes))  # type: ignore[arg-type]


def by_name(
    problem: Problem, coefficients: Sequence[Tensor]
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The components, and the coefficients that users see."""
    parts = list(zip(problem.components, problem.priors, coefficients, strict=True))
    return (
        {name: prior.basis(c) for name, prior, c in parts},
        {name: prior._report(c) for name, prior, c in parts},
    )


def _as_operator(operator: Any, shape: Shape) -> operators.Operator:
    if operator is None:
        return operators.Identity(shape)
    if isinstance(operator, operators.Operator):
        return operator
    if is_foreign(operator):
        return operators.wrap(operator, shape)
    if hasattr(operator, "ndim"):
        return operators.Matrix(operator, shape)
    raise TypeError(
        f"expected an operator or a matrix, got {type(operator).__name__}; wrap a function in "
        "operators.Nonlinear"
    )


def _check_scale(scale: Tensor | None, shape: Shape) -> None:
    sizes = () if scale is None else tuple(scale.shape)
    if any(a not in (1, b) for a, b in zip(sizes[::-1], shape[::-1], strict=False)):
        raise ValueError(
            f"noise has shape {sizes}, expected a number or {shape}. One level for each sample "
            f"has shape (batch{', 1' * len(shape)})"
        )


def _checked(components: Mapping[str, Prior]) -> nn.ModuleDict:
    if not hasattr(components, "items") or not components:
        raise ValueError(f"components must be a dict of at least one prior, got {components!r}")
    modules = nn.ModuleDict()
    for name, prior in components.items():
        if not isinstance(prior, Prior):
            raise TypeError(
                f"component {name!r} must be a prior such as priors.Sparse(basis, k), "
                f"got {type(prior).__name__}"
            )
        if not set(prior.traits) <= set(TRAITS):
            raise ValueError(
                f"component {name!r} has the traits {prior.traits!r}; expected a tuple of some of "
                f"{TRAITS}"
            )
        try:
            modules[name] = prior
        except KeyError as error:
            raise ValueError(f"{name!r} cannot name a component: {error.args[0]}") from None
    return modules
