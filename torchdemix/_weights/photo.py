"""The denoiser behind `priors.Photo`."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchdemix._core.tensors import spread
from torchdemix._weights.unet import UNet

MEAN_BLOCK = 16  # pixels; the local mean is interpolated between blocks of this size


class PhotoNetwork(UNet):
    """Removes white noise from grey or colour pictures, whatever their units and offset.

    It sees brightness and two opponent colours, less their local mean, and the noise level of
    each. A grey picture is one whose colours are zero and free of noise.
    """

    name = "photo"

    def __init__(self) -> None:
        super().__init__(5, 3, widths=(48, 64, 96), blocks=(1, 2, 3))

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        """Denoise `(batch, 1 or 3, height, width)`, given a deviation per picture or per pixel."""
        colour = x.shape[1] == 3
        planes = _to_opponents(x) if colour else x
        detail, level = planes - _local_mean(planes), spread(sigma, x).expand_as(x[:, :1])
        if colour:
            return x - _from_opponents(self.features(torch.cat([level, detail, level], 1)))
        return x - self.features(pad(torch.cat([level, detail], 1), (0, 0, 0, 0, 0, 3)))[:, :1]


def _local_mean(x: Tensor) -> Tensor:
    height, width = x.shape[-2:]
    whole = pad(x, (0, -width % MEAN_BLOCK, 0, -height % MEAN_BLOCK), "replicate")
    smooth = interpolate(avg_pool2d(whole, MEAN_BLOCK), scale_factor=MEAN_BLOCK, mode="bilinear")
    return smooth[..., :height, :width]


def _to_opponents(x: Tensor) -> Tensor:
    """An orthonormal change of colours, so that white noise stays white."""
    red, green, blue = x.unbind(1)
    planes = (red + green + blue) / 3**0.5, (red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5
    return torch.stack(planes, 1)


def _from_opponents(x: Tensor) -> Tensor:
    grey, warm, purple = x[:, 0] / 3**0.5, x[:, 1] / 2**0.5, x[:, 2] / 6**0.5
    return torch.stack([grey + warm + purple, grey - 2 * purple, grey - warm + purple], 1)
