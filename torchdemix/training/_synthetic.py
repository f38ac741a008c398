"""Examples for training a solver, drawn from its priors."""

from collections.abc import Callable
from typing import Any, Literal

from torchdemix._core.subclassing import arguments_of
from torchdemix._saving.spec import build
from torchdemix.files._formats import read_tensor
from torchdemix.operators import Operator
from torchdemix.problem import draw
from torchdemix.solvers._engine.transfer import under
from torchdemix.training._batches import Batch, Batches, Split
from torchdemix.training._ranges import Range, Snr, checked, drawn


class SyntheticData(Batches):
    """Fresh draws from the priors of the solver's problem.

    From a range `(low, high)`, each batch draws its own value: evenly, and for `rms` evenly in
    the logarithm.

    Args:
        batch_size: Signals per batch.
        batches: Batches per epoch, over all devices.
        validation_batches: Batches for validation, and as many others for testing.
        snr: Of the measurements, in dB, or a range; None is noiseless. The batches take turns
            through a list of these, so a config writes a range as `[[10, 40]]`.
        values: As in `Problem.sample`.
        density: As in `Problem.sample`, or a range.
        rms: As in `Problem.sample`, or a range.
        seed: Of all draws.
        num_workers: Processes that prepare batches. 0 leaves it to the training process.
        operator: Give each batch its own. True draws the problem's operator again with a new
            `seed`. So does the description of another, as in a config; the batches take turns
            through a list of those, which may differ in size. A function maps a seed to one.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> solver = tdx.DHT(tdx.Problem({"x": prior}, operators.Gaussian(256, 80)))
        >>> noisy = training.SyntheticData(snr=20, validation_batches=1)
        >>> training.error_by_depth(solver, noisy, depth=30)[-1].round()
        tensor(-29.)
    """

    def __init__(
        self,
        batch_size: int = 64,
        batches: int = 100,
        validation_batches: int = 8,
        snr: Snr = None,
        values: Literal["gaussian", "signs"] = "gaussian",
        density: Range = None,
        rms: Range = None,
        seed: int = 0,
        num_workers: int = 0,
        operator: bool | dict | list[dict] | Callable[[int], Operator] = False,
    ) -> None:
        super().__init__(batch_size, (batches, validation_batches), snr, seed, num_workers)
        self._values, self._operator = values, operator
        self._density, self._rms = checked("density", density, high=1), checked("rms", rms)

    def _make(self, split: Split, epoch: int, index: int) -> Batch:
        assert self._problem is not None
        source = self._source(split, epoch, index)
        seed, problem, batch = source.initial_seed(), self._problem, {}
        if self._operator:
            problem = under(problem, self._drawn_operator(seed, index))
            batch["operator"] = problem.operator
        density, rms = drawn(self._density, source), drawn(self._rms, source, geometric=True)
        components = draw(problem, (self.batch_size,), seed, self._values, density, rms)[0]
        return {"components": components, **batch}

    def _drawn_operator(self, seed: int, index: int) -> Any:
        assert self._problem is not None
        kind: Any = self._operator
        if callable(kind):
            return kind(seed)
        if kind is not True:
            spec = kind[index % len(kind)] if isinstance(kind, list) else kind
            return build({**spec, "seed": seed}, where="data.operator", read_array=read_tensor)
        own = self._problem.operator
        arguments = arguments_of(own) or {}
        if "seed" not in arguments:
            raise ValueError(
                f"operator=True needs an operator that is drawn from a seed, which this "
                f"{type(own).__name__} is not; pass a function that makes one"
            )
        return type(own)(**{**arguments, "seed": seed})
