import torch
from torch import Tensor

from torchdemix._core.constants import built_on_cpu
from torchdemix._core.shapes import ShapeLike, as_count, as_shape
from torchdemix.bases._base import has_channels
from torchdemix.bases._filter_bank import FilterBank
from torchdemix.bases._pyramid import Pyramid


class Wavelet(Pyramid):
    """Periodised orthonormal wavelets in any number of dimensions, as `pywt.coeffs_to_array`
    lays them out. Where a size is odd, its last sample joins the lowpass part unchanged.

    Args:
        shape: Shape of the signal. A first axis that is too short for the filter, or of length
            3, holds channels.
        name: An orthogonal wavelet of PyWavelets, such as `"db4"`, `"sym8"` or `"coif2"`.
        levels: Each needs sizes no shorter than the filter. By default as many as fit; but if
            all sizes are even, only as many as keep them so, which is what PyWavelets matches.

    Examples:
        >>> bases.Wavelet((64, 64), "db4").adjoint(torch.rand(64, 64)).shape
        torch.Size([64, 64])
    """

    @built_on_cpu
    def __init__(self, shape: ShapeLike, name: str = "db4", levels: int | None = None) -> None:
        import pywt

        wavelet, shape = pywt.Wavelet(name), as_shape(shape)
        if not wavelet.orthogonal or name == "dmey":
            raise ValueError(f"{name} is not orthonormal; use haar, dbN, symN or coifN")
        taps = wavelet.dec_len
        super().__init__(shape, channels=has_channels(shape, shape[0] < taps or shape[0] == 3))
        deepest = even = 0
        while all(-(-size >> deepest) >= taps for size in self._sizes):
            deepest += 1
            even += all(size % 2**deepest == 0 for size in self._sizes)
        self.name = name
        self.levels = even or deepest if levels is None else as_count("levels", levels)
        if not 0 < self.levels <= deepest:
            nearest = tuple(max(taps, size) for size in self._sizes)
            raise ValueError(
                f"the deepest valid level of {name} on shape {self.shape} is {deepest}: each "
                f"level needs sizes of at least {taps}"
                + ("" if deepest else f"; the nearest valid shape is {nearest}")
            )
        self.bank = FilterBank(_orthonormal_pair(wavelet.rec_lo), 2, taps // 2 - 1, periodic=True)


def _orthonormal_pair(lowpass: list[float]) -> Tensor:
    """Lowpass and highpass filters. Symlet tables hold only 12 digits; a Newton step mends that."""
    low = torch.tensor(lowpass, dtype=torch.float64)
    lags = range(0, len(low), 2)
    padded = torch.nn.functional.pad(low, (len(low), len(low)))
    ahead = torch.stack([padded[len(low) + lag :][: len(low)] for lag in lags])
    behind = torch.stack([padded[len(low) - lag :][: len(low)] for lag in lags])
    defect = ahead @ low - torch.eye(len(lags), dtype=torch.float64)[0]
    low = low - torch.linalg.pinv(ahead + behind, rtol=1e-5) @ defect
    return torch.stack([low, low.flip(0) * (-1) ** torch.arange(len(low))])
