from typing import Any

import torch
from torch import Tensor

from torchdemix import Problem, bases, priors
from torchdemix.presets import _common as common
from torchdemix.presets._pieces import in_pieces
from torchdemix.solvers._low_rank.robust_pca import RobustPCA

ITERATIONS = 20  # after which only the pixels where someone lingers still move
RANK = 4  # enough for changes of light; with more, whoever lingers joins the background
NOISE = 0.002  # of the range, at least: half a step of 8 bits


def _problem(shape: tuple[int, ...]) -> Problem:
    low = priors.LowRank(shape, min(RANK, shape[0] // 4, shape[1] * shape[2]))
    parts = {"background": low, "foreground": priors.Sparse(bases.Identity(shape))}
    return Problem(parts, noise=NOISE)


def background(
    video: Any,
    *,
    saturation: float | None = None,
    device: common.Device = None,
    progress: bool = False,
) -> dict[str, Tensor]:
    """Split video from a fixed camera into a low-rank `background`, which follows changes of
    light, and a `foreground` of what differs from it in a few places.

    `video` is `(frames, height, width)` or `(frames, height, width, channels)`. The other
    arguments are those of `stars`.

    Examples:
        >>> video = torch.rand(16, 16).repeat(12, 1, 1)
        >>> video[5, 3, 4] += 2
        >>> presets.background(video)["foreground"][5, 3, 4].round(decimals=1)
        tensor(2.)
    """
    x, has_channels = common.channels_first(video, 3, "a video")
    if x.shape[1] < 4:
        raise ValueError(f"a background needs at least 4 frames, got {x.shape[1]}")
    span = common.offset_and_range(x)[1]

    def recipe(piece: Tensor) -> dict[str, Tensor]:
        shape = tuple(piece.shape[1:])
        problem = common.kept(_problem, piece.device, shape)
        y = piece.float() / span
        known = y.isfinite() if saturation is None else y.isfinite() & (piece < saturation)
        solver = RobustPCA(problem, iterations=ITERATIONS, progress=progress)
        with torch.no_grad():
            low = solver(y, mask=None if known.all() else known).components["background"]
            rest = torch.where(known, y - low, 0)
            if saturation is not None:  # what saturates a darker background is at least that bright
                rest = torch.where(piece >= saturation, (saturation / span - low).relu(), rest)
            threshold = max(NOISE, 3 * common.quantile(rest.abs(), 0.5))  # two deviations of noise
            clusters = priors.Clustered(bases.Identity(shape), (1, 3, 3)).to(y.device)
            parts = {"background": low, "foreground": clusters.shrink(rest, threshold)}
        return {name: (span * part).to(piece.dtype) for name, part in parts.items()}

    parts = in_pieces(recipe, x, [200, 160, 160], [40, 16, 16], device, progress)
    return common.channels_last(parts, has_channels)
