from typing import Any

from torch import Tensor

from torchdemix import Problem, bases, priors
from torchdemix.presets import _common as common
from torchdemix.presets._pieces import in_pieces


class _Oscillating(priors.Clustered):
    """Local cosines that persist over a region, without the local mean."""

    def shrink(self, c: Tensor, threshold: Tensor | float) -> Tensor:
        c = super().shrink(c, threshold)
        c[..., 0, :, 0] = 0
        return c


def _problem(shape: tuple[int, ...]) -> Problem:
    texture = _Oscillating(bases.LocalDCT(shape, 64), (7, 1, 7, 1), "soft")
    return Problem({"cartoon": priors.TotalVariation(shape, iterations=10), "texture": texture})


def cartoon(
    picture: Any,
    *,
    saturation: float | None = None,
    device: common.Device = None,
    progress: bool = False,
) -> dict[str, Tensor]:
    """Split a picture into a piecewise flat `cartoon` and a repeating `texture`.

    The arguments are those of `stars`.

    Examples:
        >>> from skimage import data
        >>> list(presets.cartoon(data.brick()[:48, :48]))
        ['cartoon', 'texture']
    """
    x, has_channels = common.channels_first(picture, 2, "a picture")
    offset, span = common.offset_and_range(x)

    def recipe(piece: Tensor) -> dict[str, Tensor]:
        y, link = common.saturating(saturation, piece, offset, span)
        parts = common.separate(
            common.kept(_problem, piece.device, tuple(piece.shape[1:])),
            y,
            {"cartoon": 0.003, "texture": 0.0014},
            link=link,
            iterations=40,
            fall=400,
            step=0.6,
            momentum=0.7,
            progress=progress,
        )
        return {"cartoon": span * parts["cartoon"] + offset, "texture": span * parts["texture"]}

    parts = in_pieces(recipe, x, [768, 768], [128, 128], device, progress)
    return common.channels_last(parts, has_channels)
