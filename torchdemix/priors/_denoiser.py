import copy
import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchdemix._core.constants import built_on_cpu
from torchdemix._core.random import normal, uniform
from torchdemix._core.shapes import ShapeLike, as_count, leading_shape
from torchdemix._core.tensors import spread
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import Prior, as_threshold
from torchdemix.priors._flips import turned, unturned


class Denoiser(Prior):
    """Whatever a denoising network leaves alone.

    Args:
        module: Maps `(batch, 1, *shape)` to the same; a shape of three axes is taken as
            `(channels, height, width)` and gets no extra one. If its `forward` needs a second
            argument, or has one called `sigma`, that receives the noise level of each sample: the
            threshold in `DST`.
            A list gives each layer of a solver its own. Its last serves any further layers.
        shape: Shape of the component.
        flips: Turn and mirror the picture another way in each iteration of `AMP`, `VAMP` and
            `ADMM`, as `Photo` does, so that the network's errors do not pile up.

    Examples:
        >>> prior = priors.Denoiser(priors.SmallCNN(), (16, 16))
        >>> net = tdx.DST(tdx.Problem({"picture": prior}), iterations=3, learnable=True)
        >>> net(torch.rand(2, 16, 16)).signal.requires_grad
        True
    """

    traits: tuple[str, ...] = ("spatial", "expensive")
    _scalable = False
    _views: Sequence["Denoiser"] = ()
    _threshold_per_sigma = 1.0

    def __init__(
        self, module: nn.Module | Sequence[nn.Module], shape: ShapeLike, flips: bool = False
    ) -> None:
        super().__init__(Identity(shape))
        if flips and len(self.shape) < 2:
            raise ValueError(f"flips=True is for pictures, got shape {self.shape}")
        self.flips, self.traits = flips, self.traits + ("stochastic",) * flips
        several = isinstance(module, list | tuple | nn.ModuleList)
        networks: list[Any] = list(module) if several else [module]  # type: ignore[arg-type]
        if not networks or not all(isinstance(network, nn.Module) for network in networks):
            raise TypeError(f"Denoiser needs an nn.Module, or a list of them, got {module!r}")
        told = set(map(_noise_argument, networks))
        if len(told) > 1:
            raise ValueError("either all of a Denoiser's networks take sigma alike, or none does")
        self.module = nn.ModuleList(networks) if several else networks[0]
        self._noise_name, self._layer = told.pop(), len(networks) - 1
        # Plain views of this prior, which share its modules and are not registered.
        self._views = [copy.copy(self) for _ in networks] if several else []
        for layer, view in enumerate(self._views):
            view._layer, view._views = layer, []

    def _at_layer(self, layer: int) -> Prior:
        return self._views[min(layer, self._layer)] if self._views else self

    @property
    def _projects(self) -> bool:
        return self._noise_name is None

    @property
    def _shrinks(self) -> bool:
        return self._noise_name is not None

    def project(self, c: Tensor) -> Tensor:
        return self.shrink(c, 0.0)

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        return self._through_module(c, threshold)

    def denoise(self, noisy: Tensor, sigma: Tensor | float) -> Tensor:
        return self._through_module(noisy, sigma)

    def _denoise_from(
        self, noisy: Tensor, sigma: Tensor, memory: Any, layer: int
    ) -> tuple[Tensor, Any]:
        if not self.flips:
            return super()._denoise_from(noisy, sigma, memory, layer)
        turn = layer if self.shape[-1] == self.shape[-2] else 2 * layer  # the shape must stay
        return unturned(self._at_layer(layer).denoise(turned(noisy, turn), sigma), turn), memory

    def _through_module(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        if c.is_complex():
            return torch.complex(*(self._through_module(x, threshold) for x in (c.real, c.imag)))
        leading = leading_shape(c, self.shape, "the signal")
        channels = () if len(self.shape) == 3 else (1,)
        module = self.module[self._layer] if isinstance(self.module, nn.ModuleList) else self.module
        dtype = next((parameter.dtype for parameter in module.parameters()), c.dtype)
        batch = c.reshape(math.prod(leading), *channels, *self.shape).to(dtype)
        sigma = as_threshold(threshold, c).expand(c.shape)
        sigma = sigma.flatten(len(leading)).mean(-1).flatten()  # the module takes one per sample
        if self._noise_name:
            clean = module(batch, **{self._noise_name: sigma.to(dtype)})
        else:
            clean = module(batch) if self._noise_name is None else module(batch, sigma.to(dtype))
        return clean.reshape(c.shape).to(c.dtype)

    def _sample(
        self, noise: Tensor, density: float | None, source: torch.Generator | None
    ) -> Tensor:
        raise ValueError("signals cannot be drawn from a Denoiser prior; use examples of your own")


def _noise_argument(network: nn.Module) -> str | None:
    """Its name; empty if it comes second, and None if there is none."""
    parameters = inspect.signature(network.forward).parameters
    if "sigma" in parameters:
        return "sigma"
    for p in list(parameters.values())[1:]:
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            return p.name if p.kind == p.KEYWORD_ONLY else ""
    return None


class SmallCNN(nn.Module):
    """A small denoiser for `Denoiser`, told the noise level, and trainable from scratch.

    Dilated convolutions without biases predict a gate and a correction for each sample of the
    signal, so scaling the input and `sigma` together scales the output. Untrained, it is close
    to soft thresholding at `sigma`.

    Args:
        dimensions: 1 for vectors, 2 for pictures.
        channels: Channels of the signal.
        width: Channels of the hidden layers.
        depth: Number of hidden layers.
        seed: Seed of the initial weights.
    """

    @built_on_cpu
    def __init__(
        self, dimensions: int = 2, channels: int = 1, width: int = 16, depth: int = 3, seed: int = 0
    ) -> None:
        super().__init__()
        self.dimensions, self.channels = as_count("dimensions", dimensions, high=2), channels
        self.width, self.depth, self.seed = width, as_count("depth", depth), seed
        kind, source = nn.Conv1d if dimensions == 1 else nn.Conv2d, torch.Generator()
        source.manual_seed(seed)

        def convolution(inputs: int, outputs: int, dilation: int, std: float) -> nn.Module:
            layer = kind(inputs, outputs, 3, 1, dilation, dilation, bias=False, device="meta")
            uniform(layer.weight.shape, source)  # configs name the seed, so its draws must stay
            layer.weight = nn.Parameter(
                normal(layer.weight.shape, source, std).to(layer.weight.dtype)
            )
            return layer

        layers: list[nn.Module] = []
        for index in range(depth):
            inputs = width if index else channels + 1
            kaiming = math.sqrt(2 / (inputs * 3**dimensions))
            layers += [convolution(inputs, width, 2 ** (index % 3), kaiming), nn.ReLU()]
        last = convolution(width, 2 * channels, 1, 1e-3)
        self.layers = nn.Sequential(*layers, last)
        if dimensions == 2:
            self.layers.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        level = spread(sigma, x).expand_as(x[:, :1])
        correction, offset = self.layers(torch.cat([x, level], 1)).chunk(2, 1)
        threshold, x = (level + offset).relu(), x + correction
        return x - x.clamp(-threshold, threshold)
