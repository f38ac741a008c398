"""The picture of the demo, and of Soltani and Hegde's Figure 5."""

from pathlib import Path

import torch
from torch import Tensor

from torchdemix._core.extras import needs_extra

SHAPE = (512, 512)


def sky_picture(path: Path | None) -> Tensor:
    """Grey, 512 x 512, and within [0, 1]."""
    with needs_extra("files"):
        from torchdemix import files
        from torchdemix.files._formats import unit_picture

    if path is None:  # a part with a large galaxy, enlarged so that the picture is compressible
        values = unit_picture("skimage:hubble_deep_field")[395:651, 620:876]
    else:
        values = files.read(path).values
    picture = torch.as_tensor(values).real.float()
    if picture.ndim == 3 and picture.shape[2] == 3:
        picture = picture.mean(2)
    if picture.ndim != 2 or not picture.isfinite().any():
        raise ValueError(
            f"{path} has shape {tuple(picture.shape)}, expected one picture with finite values"
        )
    side = min(picture.shape)
    top, left = ((size - side) // 2 for size in picture.shape)
    picture = picture[top : top + side, left : left + side].nan_to_num(0, 0, 0)
    picture = torch.nn.functional.interpolate(
        picture[None, None], SHAPE, mode="bicubic", antialias=True
    )[0, 0]
    return (picture / (float(picture.quantile(0.999)) or 1.0)).clamp(0, 1)
