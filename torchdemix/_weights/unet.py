"""The one architecture of the shipped networks, and their files."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle

from torchdemix._core.atomic import PathLike, load_tensors
from torchdemix._core.random import normal

FORMAT = "torchdemix network"


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1, bias=False)
        self.second = nn.Conv2d(width, width, 3, padding=1, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


def _blocks(width: int, count: int) -> nn.Sequential:
    return nn.Sequential(*(_Residual(width) for _ in range(count)))


class UNet(nn.Module):
    """Residual blocks at half resolution and below, without biases, so that scaling the input
    scales the output: Mohan et al., "Robust and interpretable blind image denoising via bias-free
    convolutional neural networks".

    Args:
        inputs: Channels in.
        outputs: Channels out.
        widths: Channels at a half, a quarter, ... of the resolution.
        blocks: Residual blocks at each of those, on the way down and again on the way up.
    """

    name: ClassVar[str]

    def __init__(
        self, inputs: int, outputs: int, widths: Sequence[int], blocks: Sequence[int]
    ) -> None:
        super().__init__()
        self.stride = 2 ** len(widths)
        steps = list(itertools.pairwise(widths))
        with torch.device("meta"):  # `untrained` and `load` fill the weights in
            self.head = nn.Conv2d(inputs, widths[0], 4, stride=2, padding=1, bias=False)
            self.encoders = nn.ModuleList(map(_blocks, widths, blocks))
            self.downs = nn.ModuleList(nn.Conv2d(a, b, 2, stride=2, bias=False) for a, b in steps)
            self.ups = nn.ModuleList(nn.Conv2d(b, 4 * a, 1, bias=False) for a, b in steps)
            self.decoders = nn.ModuleList(map(_blocks, widths[:-1], blocks))
            self.tail = nn.Conv2d(widths[0], 4 * outputs, 3, padding=1, bias=False)

    def features(self, x: Tensor) -> Tensor:
        """`(batch, inputs, height, width)` to `(batch, outputs, height, width)`, at any size."""
        (height, width), dtype = x.shape[-2:], x.dtype  # which autocast would lose
        x = pad(x, (0, -width % self.stride, 0, -height % self.stride), "replicate")
        x = self.head(x)  # its weights are channels-last, and so is all that follows
        skips = []
        for encoder, down in zip(self.encoders, self.downs, strict=False):
            skips.append(encoder(x))
            x = down(skips[-1])
        x = self.encoders[-1](x)
        for level in reversed(range(len(skips))):
            x = self.decoders[level](pixel_shuffle(self.ups[level](x), 2) + skips[level])
        return pixel_shuffle(self.tail(x), 2)[..., :height, :width].to(dtype)

    def hidden_weights(self) -> list[nn.Parameter]:
        """All but the first and the last layer's."""
        return list(self.parameters())[1:-1]

    @classmethod
    def untrained(cls, seed: int = 0) -> Self:
        network, source = cls(), torch.Generator().manual_seed(seed)  # type: ignore[call-arg]
        state = {}
        for key, weight in network.state_dict().items():
            # Branches start small, so that the whole starts near the identity.
            gain = 0.1 if key.endswith(("second.weight", "tail.weight")) else 1.0
            noise = normal(weight.shape, source)
            state[key] = noise * gain / weight[0].numel() ** 0.5
        return network._holding(state)

    @classmethod
    def load(cls, path: PathLike | None = None) -> Self:
        """The shipped weights, or those in a file or checkpoint that `torchdemix fit` wrote."""
        path = Path(__file__).with_name(f"{cls.name}.pt") if path is None else path
        contents = load_tensors(path)
        if isinstance(contents, dict):
            contents = contents.get(FORMAT, contents)
        if not isinstance(contents, dict) or contents.get("format") != FORMAT:
            raise ValueError(f"{path} does not hold a network trained by torchdemix")
        if contents["network"] != cls.name:
            raise ValueError(f"{path} holds a {contents['network']} network, expected {cls.name}")
        return cls()._holding(contents["state"])  # type: ignore[call-arg]

    def pack(self) -> dict[str, Any]:
        """What `load` reads. Half precision halves the file, and costs under 0.001 dB."""
        state = {key: weight.cpu().half() for key, weight in self.state_dict().items()}
        return {"format": FORMAT, "network": self.name, "state": state}

    def _holding(self, state: dict[str, Tensor]) -> Self:
        layout = {"dtype": torch.float32, "memory_format": torch.channels_last}
        device = torch.get_default_device()
        self.load_state_dict({k: w.to(device, **layout) for k, w in state.items()}, assign=True)  # type: ignore[call-overload]
        return self
