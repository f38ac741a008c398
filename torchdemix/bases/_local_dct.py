import torch
from torch import Tensor

from torchdemix._core.constants import Constant, built_on_cpu
from torchdemix._core.precision import unrounded
from torchdemix._core.shapes import ShapeLike, as_shape
from torchdemix.bases._base import Basis
from torchdemix.bases._dct import DCT
from torchdemix.bases._frames import cut, frame_count, overlap_add, tight_window


class LocalDCT(Basis):
    """A tight frame of cosines in overlapping windows, in which textures are sparse.

    Each axis of the signal becomes two of the coefficients: `(frames, window)`.

    Args:
        shape: Shape of the signal.
        window: Samples per window along each axis.
        overlap: How many windows cover each sample along each axis.

    Examples:
        >>> bases.LocalDCT((64, 64), window=16).adjoint(torch.rand(64, 64)).shape
        torch.Size([9, 16, 9, 16])
    """

    @built_on_cpu
    def __init__(self, shape: ShapeLike, window: int = 32, overlap: int = 2) -> None:
        shape, taper = as_shape(shape), tight_window(window, overlap)
        axes = [(frame_count(size, window, overlap), window) for size in shape]
        super().__init__(shape, [size for axis in axes for size in axis])
        self.window, self.overlap = window, overlap
        self._neighbourhood = (3, 1) * len(shape)
        self.atoms = Constant(DCT(window)(torch.eye(window, dtype=torch.float64)) * taper)

    def _adjoint(self, y: Tensor) -> Tensor:
        c = unrounded(y)
        for _ in self.shape:
            c = cut(c.movedim(1, -1), self.window, self.overlap).contiguous() @ self.atoms.like(c).T
        return c.to(y.dtype)

    def _forward(self, x: Tensor) -> Tensor:
        signal = unrounded(x)
        for size in reversed(self.shape):
            frames = signal.contiguous() @ self.atoms.like(signal)
            signal = overlap_add(frames, size, self.overlap).movedim(-1, 1)
        return signal.to(x.dtype)
