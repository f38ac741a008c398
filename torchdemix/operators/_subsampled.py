"""Operators that keep m rows of an orthonormal transform."""

import math
import operator
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchdemix._core.autograd import being_fused
from torchdemix._core.constants import Constant, Indices, built_on_cpu, read_old_indices
from torchdemix._core.random import generator, random_signs
from torchdemix._core.shapes import Shape, ShapeLike, as_count, as_shape, require_powers_of_two
from torchdemix._core.tensors import as_float, as_real, as_tensor, cast
from torchdemix._kernels import ops
from torchdemix.operators._base import Transform
from torchdemix.operators._walsh import Walsh


class Subsampled(Transform):
    """Flips signs at random, if asked; a subclass then transforms and keeps `rows`."""

    flips: Tensor | None
    orthonormal_rows = True

    @built_on_cpu
    def __init__(self, shape: ShapeLike, m: int, seed: int = 0, signs: bool = True) -> None:
        n = math.prod(as_shape(shape))
        m = as_count(f"m, for a signal of {n} entries,", m, high=n)
        super().__init__(shape, m)
        self.m, self.seed, self.signs, self.mixing = m, seed, signs, signs
        source = generator(seed, "rows")
        self.kept = Indices(torch.randperm(n, generator=source)[:m].sort().values)
        self.register_buffer("flips", random_signs(self.in_shape, source) if signs else None)
        read_old_indices(self, {"rows": "kept"})

    @property
    def rows(self) -> Tensor:
        """The flat indices of the rows kept."""
        return self.kept.long()

    def _keep_where(self, keep: Tensor) -> None:
        self.kept = Indices(keep.flatten().nonzero()[:, 0])

    def _flip(self, x: Tensor) -> Tensor:
        return x if self.flips is None else x * cast(self.flips, x)

    def _keep(self, full: Tensor) -> Tensor:
        return full.flatten(1).index_select(1, self.rows)

    def _scatter(self, y: Tensor) -> Tensor:
        full = y.new_zeros(y.shape[0], math.prod(self.in_shape))
        return full.scatter(1, self.rows.expand_as(y), y).view(-1, *self.in_shape)


class Mask(Subsampled):
    r"""Keeps m entries of the signal.

    $$
    y_i = x_{j_i}, \quad j_1 < \dots < j_m
    $$

    `Mask(shape, m=, seed=)` picks them at random. `Mask(keep)` takes a boolean tensor of the
    signal's shape. Either way the output is a vector, in row-major order.

    Examples:
        >>> operators.Mask(torch.tensor([True, False, True]))(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 3.])
    """

    @built_on_cpu
    def __init__(self, shape: ShapeLike | Tensor, m: int | None = None, seed: int = 0) -> None:
        if m is not None and not isinstance(shape, Tensor):
            super().__init__(shape, m, seed, signs=False)
            return
        keep = as_tensor(shape)
        if keep.dtype != torch.bool or m is not None:
            raise ValueError("Mask takes either a shape and m, or a boolean tensor alone")
        super().__init__(keep.shape, int(keep.sum()), seed, signs=False)
        self._keep_where(keep)

    def _forward(self, x: Tensor) -> Tensor:
        return self._keep(x)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._scatter(y)


class FourierMask(Subsampled):
    r"""The entries of the unitary DFT where `keep` is true: k-space, as in MRI.

    $$
    y_l = R F (s_l \odot x)
    $$

    $F$ is the DFT, $R$ keeps those entries, and $s_l$ is a coil's map, or 1. The output is a
    complex vector, in row-major order.

    Args:
        keep: Boolean, of the signal's shape and in FFT order, so its first entry is the mean.
        axes: Transform along these alone, such as `(-2, -1)` for a series of frames.
        coils: Sensitivity maps, `(count, *shape)`, that each multiply the signal first. The output
            is then `(count, kept)`. Maps with fewer axes serve every frame.

    Examples:
        >>> keep = (torch.arange(32) % 4 == 0).expand(32, 32)  # every fourth line
        >>> operators.FourierMask(keep)(torch.rand(32, 32)).shape
        torch.Size([256])
    """

    complex_in = complex_out = True
    _takes_complex = True

    @built_on_cpu
    def __init__(
        self, keep: Tensor, axes: int | Sequence[int] | None = None, coils: Tensor | None = None
    ) -> None:
        keep = as_tensor(keep)
        if keep.dtype != torch.bool or not keep.any():
            raise ValueError(
                f"FourierMask takes booleans, of which some are true; got {keep.dtype}"
            )
        super().__init__(keep.shape, int(keep.sum()), signs=False)
        self._keep_where(keep)
        self.axes = None if axes is None else _checked_axes(axes, keep.ndim)
        self._dims = self.axes or tuple(range(-keep.ndim, 0))
        # As pairs of real numbers, since `module.double()` and the like would drop the phase.
        self.maps = None if coils is None else Constant(_checked_maps(coils, self.shape), True)
        if self.maps is not None:
            self._out_shape, self.orthonormal_rows = (len(self.maps.wide), self.m), False

    @property
    def keep(self) -> Tensor:
        return self._scatter(torch.ones_like(self.rows, dtype=torch.bool)[None])[0]

    @property
    def coils(self) -> Tensor | None:
        return None if self.maps is None else torch.complex(*self.maps.wide.unbind(-1))

    def _coils_like(self, maps: Constant, x: Tensor) -> Tensor:
        coils = torch.view_as_complex(maps.like(x))
        return coils.unflatten(0, (-1, *[1] * (len(self.shape) + 1 - coils.ndim)))

    def _forward(self, x: Tensor) -> Tensor:
        if self.maps is not None:
            x = (x[:, None] * self._coils_like(self.maps, x)).flatten(0, 1)
        kept = self._keep(torch.fft.fftn(x, dim=self._dims, norm="ortho"))
        return kept.reshape(-1, *self.out_shape)

    def _adjoint(self, y: Tensor) -> Tensor:
        x = torch.fft.ifftn(self._scatter(y.reshape(-1, self.m)), dim=self._dims, norm="ortho")
        if self.maps is None:
            return x
        return (x.unflatten(0, y.shape[:2]) * self._coils_like(self.maps, x).conj()).sum(1)


def _checked_axes(axes: int | Sequence[int], count: int) -> tuple[int, ...]:
    """Counted from the end."""
    given = [operator.index(axis) for axis in (axes if isinstance(axes, Iterable) else [axes])]
    found = {axis % count - count for axis in given if -count <= axis < count}
    if not given or len(found) < len(given):
        raise ValueError(f"axes must be different axes of a signal that has {count}, got {axes}")
    return tuple(sorted(found))


def _checked_maps(coils: Tensor, shape: Shape) -> Tensor:
    coils = as_float(coils).detach()
    if (
        not (coils.numel() and 1 < coils.ndim <= len(shape) + 1)
        or coils.shape[1:] != shape[1 - coils.ndim :]
    ):
        raise ValueError(f"coils has shape {tuple(coils.shape)}, expected (count, {str(shape)[1:]}")
    if not (coils.is_meta or coils.isfinite().all()):
        raise ValueError("coils holds NaN or infinity; set the maps to zero outside the object")
    return as_real(coils + 0j)


class SubsampledHadamard(Subsampled):
    """m random rows of the Walsh-Hadamard matrix, after random signs unless `signs=False`.

    $$
    y = R H D x
    $$

    $D$ holds the signs, $H$ is the orthonormal Hadamard matrix, and $R$ keeps m rows.

    Examples:
        >>> operator = operators.SubsampledHadamard(256, m=80)
        >>> operator(torch.randn(4, 256)).shape
        torch.Size([4, 80])
    """

    _gradient_by_adjoint = True

    def __init__(self, shape: ShapeLike, m: int, seed: int = 0, signs: bool = True) -> None:
        require_powers_of_two(as_shape(shape), "SubsampledHadamard")
        super().__init__(shape, m, seed, signs)
        self.walsh = Walsh()

    def _forward(self, x: Tensor) -> Tensor:
        return self._keep(self.walsh(self._flip(x)))

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._flip(self.walsh(self._scatter(y)))


class SubsampledFourier(Subsampled):
    r"""m random Fourier coefficients, after random signs unless `signs=False`.

    $$
    y = R (\mathrm{Re} F - \mathrm{Im} F) D x
    $$

    $D$ holds the signs, $F$ is the unitary DFT, and $R$ keeps m rows. That is the Hartley matrix,
    so real signals give real measurements and the rows are orthonormal. With signs, a long 1-D
    signal is folded to 2-D first, which mixes as well and transforms faster.

    Examples:
        >>> operator = operators.SubsampledFourier(256, m=80)
        >>> operator(torch.randn(4, 256)).shape
        torch.Size([4, 80])
    """

    _gradient_by_adjoint = True

    @built_on_cpu
    def __init__(self, shape: ShapeLike, m: int, seed: int = 0, signs: bool = True) -> None:
        super().__init__(shape, m, seed, signs)
        grid = self.in_shape
        if signs and len(grid) == 1 and grid[0] >= 4096 and grid[0] % 128 == 0:
            height = math.gcd(grid[0] // 2, 1 << (grid[0].bit_length() // 2 - 1))
            grid = (height, grid[0] // height)
        # Neighbours packed as one complex number halve the FFT, and in both directions
        # complex FFTs are faster in torch than irfftn.
        self._packed = grid[-1] % 2 == 0
        self._grid = (*grid[:-1], grid[-1] // 2) if self._packed else grid
        taps, weights = self._read_off(torch.unravel_index(self.rows, grid), grid[-1])
        self.bins = Indices(torch.stack([2 * taps, 2 * taps + 1], 1).flatten())
        read_old_indices(self, {"taps": "bins"})
        weights = torch.stack([weights.real, -weights.imag], 1).flatten(0, 1)
        self.weights = Constant(weights / math.prod(grid) ** 0.5, persistent=True)

    def _read_off(self, frequency: tuple[Tensor, ...], width: int) -> tuple[Tensor, Tensor]:
        """Bins of the FFT Z and weights w such that a measurement is Re(sum of w Z[bin])."""
        if not self._packed:
            return self.rows[None], torch.full((1, self.m), 1 + 1j, dtype=torch.complex128)
        bins = torch.zeros(2, self.m, dtype=torch.long)
        for index, size in zip(frequency, self._grid, strict=True):
            bins = bins * size + torch.stack([index, -index]) % size
        # X_k = (1 - i t) Z_k / 2 + (1 + i t) conj(Z_-k) / 2, with t the twiddle factor
        twiddle = torch.exp(-2j * math.pi * frequency[-1].double() / width)
        weights = [(1 + 1j) * (1 - 1j * twiddle), ((1 + 1j) * (1 + 1j * twiddle)).conj()]
        return bins, torch.stack(weights) / 2

    def _forward(self, x: Tensor) -> Tensor:
        x = self._flip(x)
        if self._packed:
            if self.signs and being_fused():  # or Inductor computes x in slow loops of two
                x = x.contiguous()
                x = x.as_strided(x.shape, x.stride())
            pairs = x.reshape(-1, *self._grid, 2)
            x = torch.view_as_complex(
                pairs if self.signs and pairs.is_contiguous() else _copy(pairs)
            )
        spectrum = torch.view_as_real(torch.fft.fftn(x, dim=tuple(range(1, x.ndim)))).flatten(1)
        return ops.read_bins(spectrum, self.bins.exact, self.weights.like(x))

    def _adjoint(self, y: Tensor) -> Tensor:
        length = 2 * math.prod(self._grid)
        spectrum = ops.write_bins(y, self.bins.exact, self.weights.like(y), length)
        spectrum = torch.view_as_complex(spectrum.view(-1, *self._grid, 2))
        x = torch.fft.ifftn(spectrum, dim=tuple(range(1, spectrum.ndim)), norm="forward")
        return self._flip(
            (torch.view_as_real(x) if self._packed else x.real).reshape(-1, *self.shape)
        )


def _copy(x: Tensor) -> Tensor:
    """A complex view needs contiguous, aligned memory, which a caller's slice may not be."""
    return x.clone(memory_format=torch.contiguous_format)
