"""Noise models: how the measurements scatter about the link's output."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix._core.autograd import pull_back
from torchdemix._core.random import poisson
from torchdemix._core.tensors import as_float, energy, in_chunks, is_readable

__all__ = ["Gaussian", "Noise", "Poisson", "StudentT"]

_NODES, _REACH = 1025, 12.0  # of the table from which any noise is drawn, in asinh(noise / scale)


class Noise(nn.Module):
    """The distribution of a measurement about its mean. A subclass writes `log_prob`.

    Args:
        scale: A number, or a tensor that broadcasts against y. By default it is estimated for each
            sample, by maximum likelihood.

    Examples:
        >>> class Laplace(noises.Noise):
        ...     def log_prob(self, y, mean, scale):
        ...         return -(y - mean).abs() / scale - (2 * scale).log()
        >>> level = priors.NonNegative(bases.Dictionary(torch.ones(5, 1)))
        >>> problem = tdx.Problem({"level": level}, noise=Laplace())
        >>> tdx.demix(problem, torch.tensor([2.0, 2.0, 2.0, 1.0, 9.0])).signal[0]
        tensor(2.0000)
    """

    scale: Tensor | None

    def __init__(self, scale: float | Tensor | None = None) -> None:
        super().__init__()
        self.register_buffer("scale", None)
        self.scale = scale  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "scale":  # `load_state_dict` assigns a parameter in place of a parameter
            value = _as_scale(value, is_trained=name in self._parameters)
        super().__setattr__(name, value)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        """Only a trained parameter can have a negative scale, so that is restored as one."""
        saved, own = state.get(prefix + "scale"), self._buffers.get("scale")
        if saved is not None and own is not None and not (saved > 0).all() and saved.any():
            self.scale = nn.Parameter(own)
        super()._load_from_state_dict(state, prefix, *args)

    def log_prob(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        """The log density of each entry of y, with every term that depends on `mean` or `scale`.
        The arguments broadcast against each other.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_prob(y, mean, scale)")

    def _score(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        """The slope of `log_prob` in the mean."""
        return pull_back(lambda at, y, scale: self.log_prob(y, at, scale), mean, None, y, scale)

    def _draw(self, mean: Tensor, scale: Tensor, source: torch.Generator | None) -> Tensor:
        """By inverting the cumulative distribution, for real means."""
        nodes = torch.linspace(-_REACH, _REACH, _NODES, dtype=mean.dtype, device=mean.device)

        def drawn(mean: Tensor, scale: Tensor, chances: Tensor) -> Tensor:
            masses = self.log_prob(mean + scale * nodes.sinh(), mean, scale) + nodes.cosh().log()
            below = masses.nan_to_num(-torch.inf).softmax(1).cumsum(1)
            cell = torch.searchsorted(below, chances[:, :1].contiguous()).clamp(max=_NODES - 1)
            return mean + scale * (nodes[cell] + (chances[:, 1:] - 0.5) * nodes.diff()[0]).sinh()

        shape = mean.numel(), 2
        chances = torch.rand(shape, dtype=mean.dtype, device=mean.device, generator=source)
        columns = (x.reshape(-1, 1) for x in torch.broadcast_tensors(mean, scale))
        return in_chunks(drawn, 4096, *columns, chances).view(mean.shape)


class Gaussian(Noise):
    """Normal noise whose standard deviation is `scale`: what a number as `noise` means."""

    def log_prob(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        return -energy((y - mean) / scale) / 2 - (math.sqrt(2 * math.pi) * scale).log()


class Poisson(Noise):
    """Shot noise, `gain * poisson(mean / gain)`, plus Gaussian read noise.

    Solvers use the shifted Poisson approximation, which has the same mean and variance and is exact
    without read noise.

    Args:
        gain: Units of y for each photon.
        sigma: The read noise's standard deviation, in units of y.

    Examples:
        >>> light = priors.NonNegative(bases.Identity(10_000))
        >>> camera = tdx.Problem({"light": light}, noise=noises.Poisson(gain=4, sigma=3))
        >>> camera.measure(torch.full((10_000,), 10.0), seed=0).std().round()
        tensor(7.)
    """

    def __init__(self, gain: float = 1.0, sigma: float = 0.0) -> None:
        super().__init__()
        if not (0 < gain < math.inf and 0 <= sigma < math.inf):
            raise ValueError(f"Poisson needs gain > 0 and sigma >= 0, got {gain} and {sigma}")
        self.gain, self.sigma = float(gain), float(sigma)

    def log_prob(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        """It has no `scale`."""
        count, rate = (x / self.gain + (self.sigma / self.gain) ** 2 for x in (y, mean))
        return torch.xlogy(count.relu(), rate) - rate - (count.relu() + 1).lgamma()

    def _draw(self, mean: Tensor, scale: Tensor, source: torch.Generator | None) -> Tensor:
        counts = self.gain * poisson(mean.relu() / self.gain, source)
        return (
            counts + self.sigma * torch.empty_like(mean).normal_(generator=source)
            if self.sigma
            else counts
        )

    def extra_repr(self) -> str:
        return f"gain={self.gain:g}, sigma={self.sigma:g}"


class StudentT(Noise):
    """Heavy-tailed noise, for measurements of which some are outliers.

    Args:
        dof: The degrees of freedom. Fewer resist more outliers, and 1 is Cauchy's distribution.
        scale: As in `Noise`.

    Examples:
        >>> prior, sensor = priors.Sparse(bases.DCT(256), k=5), operators.Gaussian(256, 100)
        >>> problem = tdx.Problem({"x": prior}, sensor, noise=noises.StudentT())
        >>> truth = problem.sample(seed=0)
        >>> y = truth.y + (torch.arange(100) % 20 == 0)
        >>> metrics.cosine_similarity(tdx.demix(problem, y).signal, truth.signal)
        tensor(1.0000)
    """

    def __init__(self, dof: float = 3.0, scale: float | Tensor | None = None) -> None:
        super().__init__(scale)
        if not 0 < dof < math.inf:
            raise ValueError(f"StudentT needs a positive, finite dof, got {dof}")
        self.dof = float(dof)

    def log_prob(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        dof, power = self.dof, (self.dof + 1) / 2
        constant = math.lgamma(power) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
        return constant - power * (energy((y - mean) / scale) / dof).log1p() - scale.log()

    def _score(self, y: Tensor, mean: Tensor, scale: Tensor) -> Tensor:
        z = (y - mean) / scale
        return (self.dof + 1) * z / (self.dof + energy(z)) / scale

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        if "log_prob" in vars(cls):
            cls._score = Noise._score  # type: ignore[method-assign]

    def extra_repr(self) -> str:
        return f"dof={self.dof:g}"


def _as_scale(
    scale: Any, device: torch.device | None = None, is_trained: bool = False
) -> Tensor | None:
    """Return the checked scale. A parameter that `is_trained` may have taken any value."""
    if scale is None:
        return None
    scale = scale if isinstance(scale, nn.Parameter) else as_float(scale, device).clone()
    if isinstance(scale, nn.Parameter) and is_trained:
        return scale
    least = 0 if scale.numel() == 1 else torch.finfo(torch.float32).tiny
    if not is_readable(scale) or not (
        scale.is_complex() or not (scale.isfinite() & (scale >= least)).all()
    ):
        return scale
    raise ValueError("noise must hold finite, positive standard deviations; a single one may be 0")
