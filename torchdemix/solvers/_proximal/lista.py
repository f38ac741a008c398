import math
from typing import Literal, NamedTuple, Self, Unpack, get_args

import torch
from torch import Tensor, nn

from torchdemix._core.constants import device_of
from torchdemix._core.precision import widest
from torchdemix._core.shapes import as_count
from torchdemix._core.tensors import as_float, divide, rms, spread
from torchdemix._kernels.ops import largest
from torchdemix._likelihood.losses import MatchingLoss
from torchdemix.operators._dense import multiply
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Model, Options, Solver, State, matrix
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.derived import Derived

Weights = Literal["free", "coupled", "analytic"]


class Settings(NamedTuple):
    """Of `LISTA`."""

    trusted: float = 0.26  # the papers' selection: this share of the measurements, by this layer
    ramp: int = 11
    first_threshold: float = 1.5  # of the first proxy's rms
    decay: float = 0.8  # from layer to layer
    step: float = 1.9  # inverse norms of W M; beyond 2 a dense error would grow
    # Of a learnt matrix against W's entries, so that one rate suits all parameters:
    gentle: float = 0.01
    # Squared singular values below this share of the largest are not whitened fully:
    null: float = 1e-4


def _small_real_matrix(model: Model) -> str | None:
    maps = [model.operator, *(part.basis for part in model.parts)]
    if matrix.fits_in_memory(model) and not any(m.complex_in or m.complex_out for m in maps):
        return None
    return "needs a real matrix that fits in memory; use DST with learnable=True"


class LISTA(Derived, Solver):
    r"""Learnt iterative shrinkage and thresholding. It is always learnable.

    $$
    \begin{aligned}
    \text{free:} \quad c &\leftarrow S_{\theta_k}(U_k y + V_k c) \\
    \text{coupled:} \quad c &\leftarrow S_{\theta_k}(c + W_k (y - M c)) \\
    \text{analytic:} \quad c &\leftarrow S_{\theta_k}(c + \eta_k W (y - M c))
    \end{aligned}
    $$

    - `"free"`: Gregor and LeCun, "Learning fast approximations of sparse coding". Theirs shares the
      layers' weights, as `tied=True` does.
    - `"coupled"`: Chen, Liu, Wang and Yin, "Theoretical linear convergence of unfolded ISTA and its
      practical weights and thresholds".
    - `"analytic"`: Liu, Chen, Wang and Yin, "ALISTA: analytic weights are as good as learned
      weights in LISTA".

    The analytic $W$ minimises $\|W M\|_F$ with a unit diagonal. The other forms start from it too,
    and not from $M^T$, which saves most of their training. The thresholds are relative to the size
    of each sample, so that one network serves every scale. Under a link or a mask, $y$ stands for
    $M c$ less the residual of the measurements.

    Args:
        problem: A real linear operator, a monotone link, and `Sparse` priors.
        weights: Which form. Only `"analytic"` can take another operator once it is built.
        selected: Support selection: this many of the largest coefficients are kept unshrunk if
            they pass the threshold, from the eleventh layer on, and fewer before it. By default
            the sum of the priors' `k`, or else 0.26 m as in the papers; none for `"free"`.
        **options: See `Solver`. `step` is the first value of every $\eta_k$.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 80))
        >>> net = tdx.LISTA(problem, iterations=16, weights="analytic")
        >>> sum(p.numel() for p in net.parameters())
        32
    """

    _settings = Settings()
    _requires = (
        needs.linear_operator,
        needs.known_link,
        needs.monotone_link,
        needs.sparse_priors,
        needs.shared_operator,
        _small_real_matrix,
    )
    _extends = False
    analytic: Tensor  # W^T
    first_step: Tensor

    def __init__(
        self,
        problem: Problem,
        *,
        weights: Weights = "free",
        selected: int | None = None,
        **options: Unpack[Options],
    ) -> None:
        if not options.setdefault("learnable", True):
            raise ValueError("LISTA is always learnable; its classical twin is DST")
        if weights not in get_args(Weights):
            raise ValueError(f"weights must be one of {get_args(Weights)}, got {weights!r}")
        super().__init__(problem, **options)
        model, self.weights = self._model, weights
        self.selected = None if selected is None else as_count("selected", selected, 0, model.atoms)
        self.steps, self.thresholds = self.schedule(), self.schedule()
        layers = min(self.iterations, 1) if self.tied else self.iterations

        def corrections(count: int, rows: int) -> nn.ParameterList:
            size, device = (rows, model.atoms), device_of(problem)
            return nn.ParameterList(torch.zeros(size, device=device) for _ in range(count))

        self.of_y = corrections(layers * (weights != "analytic"), model.measurements)
        # The first layer's x is zero.
        self.of_x = corrections((layers - (not self.tied)) * (weights == "free"), model.atoms)
        self.register_buffer("analytic", None)
        self.register_buffer("first_step", None)
        self._follow()

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state = super().start(data, init)
        return state._replace(memory=rms(multiply(self._misfit(state, data), self.analytic)))

    def step(self, state: State, data: Data, layer: int) -> State:
        settings = self._settings
        parts, size, own = self._model.parts, state.memory, 0 if self.tied else layer
        x = matrix.joined(state.coefficients)
        misfit = self._misfit(state, data)  # y - M x

        learnt = torch.zeros_like(x)  # what U_k, V_k or W_k add to the analytic weights
        if self.of_y:
            seen = misfit + state.output.flatten(1) if self.weights == "free" else misfit
            learnt = multiply(seen, self.of_y[own]) * rms(self.analytic[None])[0]
        if self.of_x and (self.tied or layer):
            learnt = learnt + multiply(x, self.of_x[own - 1]) / math.sqrt(x.shape[1])

        step = torch.ones_like(size) * (self.step_size or self.first_step)
        steps = self.steps.scale([step] * len(parts), layer)
        level = settings.first_threshold * settings.decay**layer * step * size
        levels = self.thresholds.scale([level] * len(parts), layer)
        rows = x + settings.gentle * learnt, multiply(misfit, self.analytic)
        pieces = zip(parts, steps, *(matrix.by_part(self._model, r) for r in rows), strict=True)
        moved = [part.signed(c + spread(g, c) * gradient) for part, g, c, gradient in pieces]
        return self.advance(state, self._shrunk(moved, levels, layer), data)

    def _misfit(self, state: State, data: Data) -> Tensor:
        loss, likelihood = MatchingLoss(), self._model.likelihood
        error = loss.gradient(likelihood, state.output, data).flatten(1)
        return -error if likelihood.identity else error / -loss.curvature(likelihood, data)[:, None]

    def _shrunk(self, values: list[Tensor], levels: list[Tensor], layer: int) -> list[Tensor]:
        model = self._model
        triples = zip(model.parts, values, levels, strict=True)
        shrunk = [part.shrink(x, spread(level, x)) for part, x, level in triples]
        count = math.ceil(self._most_selected * min(1, (layer + 1) / self._settings.ramp))
        if not count:
            return shrunk
        rows = matrix.joined(values)
        chosen = torch.zeros_like(rows, dtype=torch.bool).scatter(1, largest(rows, count), True)
        each = zip(matrix.by_part(model, chosen), values, shrunk, strict=True)
        return [torch.where(selected & (small != 0), x, small) for selected, x, small in each]

    @property
    def _most_selected(self) -> int:
        model = self._model
        if self.selected is not None or self.weights == "free":
            return self.selected or 0
        if all(part.k is not None for part in model.parts):
            return model.limit
        return min(model.atoms, int(self._settings.trusted * model.measurements))

    def _repeats(self, state: State, layer: int) -> bool:
        return False  # each layer has its own weights and selection

    def _sources(self) -> list[nn.Module]:
        return [self.problem.operator, *(part.basis for part in self._model.parts)]

    def _derive(self) -> None:
        """Row i of W is (M M^T)^-1 m_i, scaled so that its product with the atom m_i is 1."""
        settings = self._settings
        dtype = torch.get_default_dtype() if self.analytic is None else self.analytic.dtype
        like = as_float(torch.zeros((), dtype=dtype, device=device_of(self.problem)))
        whole = widest(matrix.rows_of_adjoint(self._model, like))
        squares, vectors = torch.linalg.eigh(whole @ whole.T)
        white = (vectors / squares.clamp(min=settings.null * squares[-1])) @ (vectors.T @ whole)
        weights = divide(white, (white * whole).sum(0).expand_as(white))
        largest_gain = torch.linalg.matrix_norm((vectors * squares.relu().sqrt()).T @ weights, 2)
        self.analytic = weights.to(like.dtype)
        self.first_step = (settings.step / largest_gain).clamp(max=1).to(like.dtype)

    def _take_over(self, other: Self) -> None:
        if self.of_y:
            raise ValueError(
                f"LISTA's {self.weights} weights are learnt for one matrix; for another operator "
                "use weights='analytic', or DST"
            )
