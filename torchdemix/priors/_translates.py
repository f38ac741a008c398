import torch
from torch import Tensor

from torchdemix._core.precision import widest
from torchdemix._core.tensors import as_float, cast, divide, spread
from torchdemix.priors._groups import Groups
from torchdemix.priors._parametric import Parametric


class Translates(Parametric):
    """Circular shifts of one template, found by an FFT matched filter.

    `Result.coefficients` holds the shift along each axis, as `torch.roll` takes it, and then the
    amplitude if that is free. Gradients treat the shift as continuous.

    Args:
        template: The real signal at shift zero, at full size.
        free_amplitude: Fit a factor too.
        subpixel: Allow fractions of a sample, by Fourier interpolation.

    Examples:
        >>> pulse = (-((torch.arange(500) - 250) ** 2) / 200).exp()
        >>> sensor = operators.Gaussian(500, m=20)
        >>> problem = tdx.Problem({"pulse": priors.Translates(pulse)}, sensor)
        >>> tdx.demix(problem, sensor(pulse.roll(37))).coefficients["pulse"]
        tensor([37.])
    """

    template: Tensor

    def __init__(
        self, template: Tensor, free_amplitude: bool = False, subpixel: bool = False
    ) -> None:
        template = as_float(template)
        usable = template.is_meta or (template.any() and template.isfinite().all())
        if template.is_complex() or not usable:
            raise ValueError("the template must be real, finite and not all zero")
        super().__init__(template.shape, template.ndim, free_amplitude, 4 if subpixel else 0)
        self.subpixel = subpixel
        self.register_buffer("template", template.clone())

    def _shift_table(self, rows: Tensor) -> "ShiftTable":
        return ShiftTable(self, rows)

    @property
    def _grouped(self) -> bool:
        return super()._grouped and not self.subpixel

    def _groups(self, guess: Tensor) -> Groups:
        shifts = self._shifts(torch.arange(self.template.numel(), device=guess.device))
        atoms, fixed = self._signals(shifts.to(guess)).flatten(1)[None], not self.free_amplitude
        return Groups(atoms, most=1, nonnegative=fixed, unit_sum=fixed)

    def _correlate(self, x: Tensor) -> Tensor:
        """The inner product of each signal with every shift, flattened."""
        dims = tuple(range(1, x.ndim))
        spectrum = torch.fft.rfftn(x, dim=dims) * torch.fft.rfftn(cast(self.template, x)).conj()
        return torch.fft.irfftn(spectrum, s=self.shape, dim=dims).flatten(1)

    def _shifts(self, flat_index: Tensor) -> Tensor:
        shifts = []
        for size in reversed(self.shape):
            shifts.append(flat_index % size)
            flat_index = flat_index // size
        return torch.stack(shifts[::-1], -1)

    def _search(self, x: Tensor) -> Tensor:
        scores = self._match(self._correlate(x), cast(self.template, x).square().sum())
        return self._shifts(scores.argmax(1)).to(x.dtype)

    def _confine(self, parameters: Tensor) -> Tensor:
        return torch.stack(
            [s % n for s, n in zip(parameters.unbind(1), self.shape, strict=True)], 1
        )

    def _signals(self, parameters: Tensor) -> Tensor:
        spectrum = torch.fft.fftn(cast(self.template, parameters))[None]
        for axis, size in enumerate(self.shape):
            # In float32, the phase of a long shift would be off by whole degrees.
            frequencies = torch.fft.fftfreq(
                size, dtype=widest(parameters).dtype, device=parameters.device
            )
            phase = (
                -2
                * torch.pi
                * spread(parameters[:, axis], spectrum)
                * frequencies.view(size, *[1] * (len(self.shape) - axis - 1))
            )
            spectrum = spectrum * torch.complex(phase.cos(), phase.sin()).to(spectrum.dtype)
        return torch.fft.ifftn(spectrum, dim=tuple(range(1, spectrum.ndim))).real


class ShiftTable:
    """The measurements of a template at every shift, from the operator's rows."""

    def __init__(self, prior: Translates, rows: Tensor) -> None:
        self.prior, self.responses = prior, prior._correlate(rows).T  # (shifts, m)

    def best(self, target: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """For each row of `target`, the index of the shift that fits best, and its amplitude."""
        products, energies = target @ self.responses.T, weight @ self.responses.T**2
        index = self.prior._match(products, energies).argmax(-1, keepdim=True)
        if not self.prior.free_amplitude:
            return index[..., 0], torch.ones_like(target[..., :1])
        return index[..., 0], divide(products, energies).gather(-1, index)

    def signal(self, index: Tensor, amplitude: Tensor) -> Tensor:
        signals = self.prior._signals(self.prior._shifts(index).to(amplitude.dtype))
        return signals * spread(amplitude, signals)
