import torch
from torch import Tensor

from torchdemix._core.least_squares import levenberg_marquardt, with_gradient
from torchdemix._core.shapes import Shape, ShapeLike, leading_shape
from torchdemix._core.tensors import as_real, divide, inner, spread
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import Prior


class Parametric(Prior):
    """Signals described by a few numbers, and by an amplitude after them if that is free."""

    def __init__(
        self, shape: ShapeLike, count: int, free_amplitude: bool, refinements: int
    ) -> None:
        super().__init__(Identity(shape))
        self.free_amplitude = self._scalable = free_amplitude
        self._count, self._refinements = count, refinements

    def _signals(self, parameters: Tensor) -> Tensor:
        """`(batch, count)` to `(batch, *shape)`."""
        raise NotImplementedError

    def _search(self, x: Tensor) -> Tensor:
        """The best parameters on a grid, for each signal of a batch."""
        raise NotImplementedError

    def _confine(self, parameters: Tensor) -> Tensor:
        return parameters

    def _match(self, products: Tensor, energies: Tensor) -> Tensor:
        """How much of a signal each candidate explains, from <signal, candidate> and its energy."""
        if self.free_amplitude:
            return divide(products.abs(), energies.sqrt())
        return products - energies / 2

    @property
    def _reported_shape(self) -> Shape:
        return (self._count + self.free_amplitude,)

    def _restore(self, coefficients: Tensor) -> Tensor:
        leading = leading_shape(coefficients, self._reported_shape, "the coefficients")
        rows = coefficients.real.reshape(-1, *self._reported_shape)
        if rows.numel() == 0:
            return rows.new_zeros(leading + self.shape)
        signals = self._signals(rows[:, : self._count])
        if self.free_amplitude:
            signals = signals * spread(rows[:, -1], signals)
        return signals.reshape(leading + self.shape)

    def _report(self, c: Tensor) -> Tensor:
        leading = leading_shape(c, self.shape, "the signal")
        x = c.real.reshape(-1, *self.shape)
        if x.numel() == 0:
            return x.new_zeros(leading + self._reported_shape)

        def residuals(coefficients: Tensor) -> Tensor:
            signals = self._restore(coefficients.flatten(0, 1)).unflatten(0, coefficients.shape[:2])
            return as_real(signals - x[:, None]).flatten(2)

        def confined(fit: Tensor) -> Tensor:
            parameters, amplitude = fit[:, 0, : self._count], fit[..., self._count :]
            return torch.cat([self._confine(parameters)[:, None], amplitude], 2)

        with torch.no_grad():
            fit = self._search(x.detach())
            if self.free_amplitude:
                unit = self._signals(fit)
                fit = torch.cat([fit, divide(inner(unit, x), inner(unit, unit))[:, None]], 1)
        fit = fit[:, None]
        if self._refinements:
            fit = levenberg_marquardt(residuals, fit, self._refinements, confine=confined)[0]
        fit = with_gradient(residuals, fit)
        return fit.reshape(leading + self._reported_shape)

    def _freedom(self, c: Tensor) -> Tensor:
        return c.real.new_full(c.shape[:1], self._count + self.free_amplitude)

    def project(self, c: Tensor) -> Tensor:
        return self._restore(self._report(c)).to(c.dtype)
