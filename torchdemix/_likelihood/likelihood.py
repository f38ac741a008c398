"""What a problem's link and noise are, and what follows from them for any solver."""

from typing import Protocol

import torch
from torch import Tensor

from torchdemix import links, noises
from torchdemix._core.precision import extreme_unit
from torchdemix._core.subclassing import overridden
from torchdemix._core.tensors import cast, divide, energy, norm, spread
from torchdemix._likelihood.data import Data, LevelledData
from torchdemix._likelihood.truncation import truncated
from torchdemix.links import Link
from torchdemix.links._fitted import Curve, fit_curve
from torchdemix.noises import Noise
from torchdemix.operators import Operator

HALF_COUNT = 0.5  # added to a count before undoing the link, as zero may be out of its range
LEAST_MEAN = 0.1  # of the mean count: a floor on the means, as the weight has a pole at zero


class MeasurementModel(Protocol):
    """What a likelihood reads of a `Problem`."""

    operator: Operator
    link: Link

    @property
    def deviation(self) -> Tensor | None: ...
    @property
    def _noise(self) -> Noise | None: ...


class Likelihood:
    """It is made anew for each use, so it cannot go stale.

    Attributes:
        link: The problem's.
        noise: None if it is Gaussian.
        scale: The noise's, if the problem states it.
    """

    def __init__(self, problem: MeasurementModel) -> None:
        self.problem, self.link, noise = problem, problem.link, problem._noise
        gaussian = isinstance(noise, noises.Gaussian) and not overridden(noise, "log_prob")
        self.noise = None if gaussian else noise
        self.scale = problem.deviation if noise is None else noise.scale

    def __reduce__(self) -> tuple:
        return Likelihood, (self.problem,)

    # The link

    @property
    def known(self) -> bool:
        return not isinstance(self.link, links.Unknown)

    @property
    def monotone(self) -> bool:
        """And known."""
        return bool(self.link.direction) and self.known

    @property
    def identity(self) -> bool:
        return self.link._power == 1 and self.link.direction == 1

    @property
    def phaseless_power(self) -> int | None:
        """p, if the link is |u|^p."""
        return None if self.link.direction else self.link._power

    @property
    def even(self) -> bool:
        """Whether y cannot tell a signal from its negative."""
        return not self.link.direction and self.link._even

    @property
    def invertible(self) -> bool:
        return self.link._has_inverse

    @property
    def has_limited_domain(self) -> bool:
        return self.link._domain is not None

    @property
    def staircase(self) -> bool:
        return bool(self.link._staircase)

    @property
    def one_bit(self) -> bool:
        return type(self.link) is links.Sign

    @property
    def piecewise(self) -> bool:
        return self.staircase or type(self.link)._pieces is not links.Link._pieces

    @property
    def log_linear(self) -> bool:
        """Whether the link is exp, whose matching loss is the likelihood of pure counts."""
        pure = not getattr(self.noise, "sigma", 0)
        return isinstance(self.link, links.Exp) and not overridden(self.link, "forward") and pure

    @property
    def learnable_link(self) -> links.Monotone | None:
        link = self.link
        return link if isinstance(link, links.Monotone) and link.log_slopes.requires_grad else None

    def fitted_link(self, u: Tensor, data: Data) -> Curve | None:
        """For an unknown link, the rising curve that best takes u to y."""
        mask = None if data.mask is None else data.mask.flatten(1)
        return None if self.known else fit_curve(u.real.flatten(1), data.y.real.flatten(1), mask)

    def misfit(self, u: Tensor, data: Data) -> Tensor:
        """Each sample's distance from y, relative to y."""
        curve = self.fitted_link(u, data)
        return data.misfit(self.link(self.link._inside(u)) if curve is None else curve(u))

    def undo(self, y: Tensor) -> Tensor:
        """A plausible input of the link for `y`, also where there is no inverse."""
        return self.link._undo(y + HALF_COUNT * self.noise.gain if self.counts else y)  # type: ignore[union-attr,operator]

    def chain(self, u: Tensor, cotangent: Tensor) -> Tensor:
        """A gradient with respect to link(u), made one with respect to u."""
        return self.link._chain(u, cotangent)

    def in_range(self, y: Tensor) -> Tensor:
        """The nearest values that the link can give, as far as that is known."""
        if self.link.direction:
            return self.link(self.link._undo(y))
        return y.relu() if self.phaseless_power else y

    def beyond_range(self, data: Data) -> Tensor:
        """The share of y that no input of the link could give, nor a stated noise."""
        if self.identity or self.counts or self.staircase or not self.known:
            return torch.zeros_like(data.size())
        excess = (data.y - self.in_range(data.y)).abs()
        if (deviation := self.deviation(data)) is not None:
            excess = (excess - deviation).relu()
        return divide(norm(data.observed(excess)), norm(data.y)).nan_to_num(0)

    # The noise

    @property
    def counts(self) -> bool:
        return isinstance(self.noise, noises.Poisson) and not overridden(self.noise, "log_prob")

    @property
    def general_noise(self) -> bool:
        """Whether only its `log_prob` is known."""
        return self.noise is not None and not self.counts

    @property
    def noise_is_stated(self) -> bool:
        return self.counts or self.scale is not None

    @property
    def sample_scales(self) -> Tensor | None:
        """The stated scale, if it differs by sample."""
        scale, axes = self.scale, len(self.problem.operator.out_shape)
        return None if scale is None or scale.ndim <= axes else scale

    def rescaled_for(self, y: Tensor) -> float:
        """The unit in which extreme y had better be given. A stated noise is converted in place."""
        if not self.identity or self.problem._noise or self.sample_scales is not None:
            return 1.0
        if (unit := extreme_unit(y)) != 1 and self.scale is not None:
            self.scale.div_(unit)
        return unit

    def data(self, y: Tensor, mask: Tensor | None, sample_scales: Tensor | None) -> Data:
        """With the weights that the stated noise implies."""
        scale = self.scale if sample_scales is None else sample_scales
        if scale is None or (scale.numel() == 1 and sample_scales is None):
            return Data(y, mask)
        if sample_scales is None:
            precision = (scale.min() / cast(scale, y)) ** 2
            return Data(y, mask, cast(precision / precision.mean(), y).expand(y.shape))
        rows = cast(scale, y).flatten(1)
        precision = divide(least := rows.amin(1, keepdim=True), rows, 1.0) ** 2
        mean, even = precision.mean(1, keepdim=True), not any(scale.stride()[1:])
        weights = None if even else (precision / mean).view(y.shape)
        return LevelledData(y, mask, weights, (least * mean.rsqrt())[:, 0])  # type: ignore[return-value]

    def stated_scale(self, data: Data) -> Tensor | None:
        """It broadcasts against y."""
        if isinstance(data, LevelledData):
            level = spread(data.level, data.y)
            return level if data.weights is None else level * data.weights.rsqrt()
        shared = self.scale if self.sample_scales is None else None
        return None if shared is None else cast(shared, data.y)

    def deviation(self, data: Data) -> Tensor | None:
        """Of Gaussian noise, if it is stated."""
        return None if self.noise else self.stated_scale(data)

    def level(self, data: Data) -> Tensor | None:
        """The same for each sample, where the weight is 1."""
        if isinstance(data, LevelledData):
            return None if self.noise else data.level
        deviation = self.deviation(data)
        return None if deviation is None else (deviation**-2).mean().rsqrt().expand(len(data.y))

    def white(self, data: Data) -> bool:
        """Whether the noise is of one size in all of a sample's measurements."""
        return not self.counts and data.weights is None

    def variance(self, mean: Tensor, least: Tensor | float) -> Tensor | float:
        """As far as it depends on the mean, which is taken as at `least` so many counts."""
        if not (self.counts and isinstance(noise := self.noise, noises.Poisson)):
            return 1.0
        return (mean / noise.gain).clamp(min=least) * noise.gain**2 + noise.sigma**2

    def count_variance(self, u: Tensor, data: Data) -> Tensor | float:
        """The likelihood's pole at a mean of zero is rounded off, by a quarter of the count."""
        if not self.counts:
            return 1.0
        return self.variance(self.link(u).maximum(data.y / 4), HALF_COUNT)

    def sample(self, mean: Tensor, snr: float | None, source: torch.Generator | None) -> Tensor:
        """Noisy measurements, whose gradient is that of the mean."""
        noise, scale = self.noise, None if self.scale is None else cast(self.scale, mean)
        if snr is not None:
            axes = tuple(range(-len(self.problem.operator.out_shape), 0))
            scale = energy(mean.detach()).mean(axes, keepdim=True).sqrt() * 10 ** (-snr / 20)
            noise = noise if self.general_noise else None
        if noise is None:
            unit = torch.randn(mean.shape, dtype=mean.dtype, device=mean.device, generator=source)
            return mean + unit * scale  # type: ignore[operator]

        def draw(part: Tensor) -> Tensor:
            return noise._draw(part.detach(), scale, source)  # type: ignore[arg-type]

        drawn = torch.complex(draw(mean.real), draw(mean.imag)) if mean.is_complex() else draw(mean)
        return mean + (drawn - mean).detach()

    # Both, as weighted least squares

    def gauss_newton(self, u: Tensor, data: Data) -> tuple[Tensor, Tensor]:
        """Each measurement's weight, and the loss's gradient. Where a sensor would saturate and
        did not, the secant stands in for a slope of zero.
        """
        link, undone = self.link, self.undo(data.y)
        secant = divide((link(u) - link(undone)).abs(), (u - undone).abs()) * link.direction
        slope = torch.where((slope := link.derivative(u)) == 0, secant, slope)
        weighted = data.weighted(slope / self.count_variance(u, data))
        return weighted * slope, weighted * (link(u) - data.y)

    def regression(
        self, u: Tensor, data: Data, noise: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """A target and weights whose squares stand for the misfit near u, however far that is from
        the truth. A staircase's edges are blurred by the variance `noise`.
        """
        link, weights = self.link, data.weighted(torch.ones_like(data.y.real))
        if self.staircase and noise is not None:
            low, high, _, levels = torch.broadcast_tensors(*link._pieces(data.y), u[..., None])[:4]
            nearest = (levels - data.y[..., None]).abs().argmin(-1, keepdim=True)
            ends = ((x.gather(-1, nearest)[..., 0] - u) / noise.sqrt() for x in (low, high))
            _, shift, variance = truncated(*ends)
            information = (1 - variance).clamp(min=1e-6)
            return u + noise.sqrt() * shift / information, weights * information
        if self.counts:
            mean_count = data.y.detach().flatten(1).sum(1) / (data.size() * self.noise.gain)  # type: ignore[union-attr,operator]
            least = (LEAST_MEAN * mean_count.clamp(min=1 / data.size())).clamp(max=HALF_COUNT)
            weights = weights / self.variance(link(u).detach(), spread(least, u))
        if self.identity:
            return data.y, weights
        if self.monotone and not self.counts:
            # A slope at the target alone would give more weight to the noise of one sign.
            secant = self.secant(u, (target := self.undo(data.y)).detach())
            return target, weights * secant * link.derivative(u).abs().clamp(secant / 2, 2 * secant)
        slope, miss = link.derivative(u), link._difference(data.y, link(u))
        return u + slope.sign() * divide(miss, slope.abs()), weights * slope**2

    def secant(self, u: Tensor, other: Tensor) -> Tensor:
        """The size of the link's slope between two inputs."""
        link, distance = self.link, (other - u).abs()
        near = distance <= torch.finfo(distance.dtype).eps ** 0.5 * (1 + u.abs())
        slope = divide((link(other) - link(u)).abs(), distance)
        return torch.where(near, link.derivative(u).abs(), slope).nan_to_num(0, 0)
