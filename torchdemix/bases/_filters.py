import torch
from torch import Tensor
from torch.fft import irfftn, rfftn

from torchdemix._core.shapes import Shape, ShapeLike, as_shape
from torchdemix._core.tensors import as_float, cast
from torchdemix.operators._base import Transform
from torchdemix.operators._convolution import centred
from torchdemix.operators._dense import hold


class Filters(Transform):
    r"""A convolutional dictionary: each filter $d_k$ has its own map of coefficients.

    $$
    x = \sum_k d_k \ast c_k
    $$

    The convolutions are circular, and centred as `operators.Convolution`'s are.

    Args:
        filters: Real, of shape `(count, length)` or `(count, height, width)`.
        shape: Shape of the signal. Leading axes beyond the filters' are channels, which share
            them. The coefficients have shape `(count, *shape)`.
        learnable: Make the filters parameters. They are then used at unit norm, so that their
            size cannot trade against the threshold.

    Examples:
        >>> bases.Filters(torch.randn(8, 5, 5), (32, 32)).in_shape
        (8, 32, 32)
    """

    filters: Tensor
    mixing = False

    def __init__(self, filters: Tensor, shape: ShapeLike, learnable: bool = False) -> None:
        filters, shape = as_float(filters), as_shape(shape)
        size = tuple(filters.shape[1:])
        fits = all(0 < a <= b for a, b in zip(size[::-1], shape[::-1], strict=False))
        if (
            not 0 < len(size) <= min(2, len(shape))
            or not fits
            or not len(filters)
            or filters.is_complex()
        ):
            raise ValueError(
                f"expected real filters (count, length) or (count, height, width) that fit in "
                f"{shape}, got {filters.dtype} of shape {tuple(filters.shape)}"
            )
        super().__init__((len(filters), *shape), shape)
        self.learnable, self._axes = learnable, tuple(range(-len(size), 0))
        self._neighbourhood = (1,) * (1 + len(shape) - len(size)) + (3,) * len(size)
        hold(self, "filters", filters, learnable)

    @property
    def shape(self) -> Shape:
        """Shape of one signal."""
        return self.out_shape

    @property
    def atoms(self) -> Tensor:
        """The filters as they are used."""
        if not self.learnable:
            return self.filters
        return torch.nn.functional.normalize(self.filters.flatten(1)).view_as(self.filters)

    def _responses(self, like: Tensor) -> Tensor:
        kernels = centred(cast(self.atoms, like), self.shape, self._axes)
        channels = (1,) * (len(self.shape) - len(self._axes))
        return rfftn(kernels, dim=self._axes).unflatten(0, (-1, *channels))

    def _forward(self, x: Tensor) -> Tensor:
        spectrum = (rfftn(x, dim=self._axes) * self._responses(x)).sum(1)
        return irfftn(spectrum, self.shape[self._axes[0] :], self._axes)

    def _adjoint(self, y: Tensor) -> Tensor:
        spectra = rfftn(y, dim=self._axes).unsqueeze(1) * self._responses(y).conj()
        return irfftn(spectra, self.shape[self._axes[0] :], self._axes)
