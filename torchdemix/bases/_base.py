from torchdemix._core.shapes import Shape, ShapeLike, as_shape
from torchdemix.operators._base import Transform

MAX_CHANNELS = 8


class Basis(Transform):
    """A linear map from coefficients to a signal: `forward` synthesises, `adjoint` analyses.

    Args:
        shape: Shape of the signal.
        coefficients: Shape of one channel's coefficients, if it differs from its signal's.
        channels: Whether the first axis holds channels, which are transformed one by one.
    """

    mixing = False
    orthonormal_rows = True
    _neighbourhood: Shape | None = None  # the window in which its coefficients cluster

    def __init__(
        self, shape: ShapeLike, coefficients: ShapeLike | None = None, channels: bool = False
    ) -> None:
        shape = as_shape(shape)
        super().__init__(shape[:channels] + as_shape(coefficients or shape[channels:]), shape)
        self._channel_axes, self._sizes = int(channels), shape[channels:]

    @property
    def shape(self) -> Shape:
        """Shape of one signal."""
        return self.out_shape


def has_channels(shape: Shape, unfit: bool) -> bool:
    """A short first axis that a basis could not transform is taken for channels."""
    return unfit and len(shape) > 1 and shape[0] <= MAX_CHANNELS
