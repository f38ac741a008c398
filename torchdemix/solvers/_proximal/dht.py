import math
from typing import Unpack

from torch import Tensor

from torchdemix._kernels import ops
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Options, State, parts_at
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._proximal import projection
from torchdemix.solvers._proximal.descent import Descent
from torchdemix.solvers._proximal.moves import Proposal
from torchdemix.solvers._proximal.one_shot import one_shot


class DHT(Descent):
    r"""Demixing with hard thresholding, started from `OneShot`.

    $$
    c \leftarrow P(c - \eta M^H (g(M c) - y))
    $$

    This is Algorithm 2 of Soltani and Hegde, "Fast algorithms for demixing sparse signals from
    nonlinear observations". Their step is m times this one.

    With `step=None` and no `init`, the support reaches its full size only after a few iterations.

    Args:
        problem: A linear operator, a monotone link and priors that project.
        joint: Let the `Sparse` components share the sum of their `k`, as in the paper.
            Otherwise each keeps its own.
        **options: See `Solver`.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 80), links.Tanh())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> result = tdx.DHT(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.)
    """

    _warms_up = _has_fused_step = True
    _requires = (
        needs.linear_operator,
        needs.known_link,
        needs.monotone_link,
        needs.projecting_priors,
    )

    def __init__(self, problem: Problem, *, joint: bool = True, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        self.joint = joint

    def _project(self, values: list[Tensor], state: State, layer: int) -> list[Tensor]:
        project = projection.jointly if self.joint else projection.each
        return project(parts_at(self.problem, layer), values, state, layer)

    def _guess(self, data: Data) -> list[Tensor]:
        return one_shot(self._model, data)

    def step(self, state: State, data: Data, layer: int) -> State:
        error = self._error(state.output, data, layer)  # link(A B t) - y
        gradient = self.problem.back_project(error)  # B^H A^H error
        if fused := self._take_fused_step(state, error, gradient, data, layer):
            return fused
        proposal = self._descend(state, error, gradient, data, layer)  # t - step * gradient
        kept = self._project(proposal.coefficients, state, layer)  # P, the k largest
        return self._settle(state, proposal, kept, data, layer)  # the next automatic step

    def _take_fused_step(
        self, state: State, error: Tensor, gradient: list[Tensor], data: Data, layer: int
    ) -> State | None:
        """Return the next state from one kernel for the step and the threshold, if there is one."""
        if not (self._can_fuse(error, data) and (layer or self.step_size)):
            return None
        parts, step, points = self._model.parts, state.memory.step, state.coefficients
        if not all(part.top_k and not part.nonnegative for part in parts):
            return None
        k = math.ceil(projection.get_support_fraction(state, layer) * self._model.limit)
        is_real = all(x.dtype == step.dtype for x in (*points, *gradient))
        is_joint = self.joint or len(parts) == 1
        if not (
            is_real and is_joint and ops.hard_threshold_step.backend_for(step, points, gradient, k)
        ):
            return None
        *kept, sums = ops.hard_threshold_step(step, points, gradient, k)
        return self._settle(state, Proposal(state, error, step, [], []), kept, data, layer, sums)
