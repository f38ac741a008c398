"""What every solver returns."""

import math
from dataclasses import dataclass, fields
from enum import IntEnum

from torch import Tensor

from torchdemix._core.torch_internals import register_dataclass, register_namedtuple
from torchdemix.links._fitted import Curve


class Status(IntEnum):
    """How a sample's solve ended.

    Attributes:
        CONVERGED: The misfit or the change of the iterates fell below `tol`. That does not
            prove that the answer is the true signal: look at `error` too.
        MAX_ITERATIONS: The iterations ran out. This is the normal end of a fixed-depth pass.
        DIVERGED: The misfit grew. The output is the last finite iterate.
        NONFINITE: The measurements held NaN or infinity. The signal is not meaningful.
    """

    CONVERGED = 0
    MAX_ITERATIONS = 1
    DIVERGED = 2
    NONFINITE = 3


@dataclass(repr=False, eq=False)
class Result:
    """A pytree of tensors that keep the leading dimensions of y.

    Attributes:
        signal: The sum of the components.
        components: Each component, by name.
        coefficients: Each component's coefficients, by name. They can serve as `init`.
        status: Integers that compare equal to a `Status`.
        iterations: Iterations spent on each sample.
        residual: |y - problem(signal)| / |y| over the observed entries.
        error: The estimated |signal - truth| / |truth|; NaN where the solver cannot tell.
        component_errors: The same for each component, by name. They can be far above `error`,
            as the sum may be right and its split wrong.
        history: With `history=True`, the residual after each iteration, along the last axis.
        link: With `links.Unknown`, the fitted link. Call it on `problem.operator(signal)`, or
            read its knots from `link.inputs` and `link.outputs`.
        method: The method that ran, and its fallback if any. It is no part of the pytree.
        std: From `demix(std=True)`, the posterior standard deviation of each coefficient, by name.
    """

    signal: Tensor
    components: dict[str, Tensor]
    coefficients: dict[str, Tensor]
    status: Tensor
    iterations: Tensor
    residual: Tensor
    history: Tensor | None = None
    link: Curve | None = None
    error: Tensor = None  # type: ignore[assignment]
    component_errors: dict[str, Tensor] = None  # type: ignore[assignment]
    method: str = ""
    std: dict[str, Tensor] | None = None

    def __post_init__(self) -> None:
        if self.error is None and isinstance(self.residual, Tensor):
            self.error = self.residual.new_full(self.residual.shape, math.nan)
        if self.component_errors is None and isinstance(self.error, Tensor):
            unknown = self.error if len(self.components) == 1 else self.error * math.nan
            self.component_errors = dict.fromkeys(self.components, unknown)

    @property
    def converged(self) -> Tensor:
        """Where the status is `CONVERGED`."""
        return self.status == Status.CONVERGED.value

    def __repr__(self) -> str:
        text = f"Result({', '.join(self.components)}; signal {tuple(self.signal.shape)}"
        if not isinstance(self.status, Tensor) or self.status.is_meta or not self.status.numel():
            return text + ")"
        counts = {status.name: int((self.status == status).sum()) for status in Status}
        single = self.status.ndim == 0
        ends = ", ".join(name if single else f"{n} {name}" for name, n in counts.items() if n)
        bound = "" if single else "at most "
        residual = float(self.residual.detach().nan_to_num().max())
        iterations = int(self.iterations.max())
        error = float(self.error.detach().max())
        text = f"{text}; {ends}; {bound}{iterations} iterations, residual {residual:.2g}"
        return text + (")" if math.isnan(error) else f", error {error:.2g})")


register_dataclass(
    Result,
    field_names=[field.name for field in fields(Result) if field.name != "method"],
    drop_field_names=["method"],
    serialized_type_name="torchdemix.Result",
)
register_namedtuple(Curve, serialized_type_name="torchdemix.Curve")
