"""The solvers' view of one component. It reads what the prior declares, and never its type."""

import math
from typing import Any

from torch import Tensor

from torchdemix._core.subclassing import overridden
from torchdemix.operators._identity import Identity
from torchdemix.priors._base import Prior
from torchdemix.problem import Problem


class Part:
    def __init__(self, prior: Prior) -> None:
        self.prior, self.basis = prior, prior.basis

    @property
    def size(self) -> int:
        return math.prod(self.basis.in_shape)

    def has(self, trait: str) -> bool:
        """One of `Prior.traits`."""
        return trait in self.prior.traits

    @property
    def projects(self) -> bool:
        return self.prior._projects

    @property
    def shrinks(self) -> bool:
        """Whether a threshold or noise level has any effect."""
        return self.prior._shrinks

    @property
    def pictorial(self) -> bool:
        return self.has("spatial") and self.shrinks

    @property
    def projection_suffices(self) -> bool:
        """Whether it projects, and no override of the user's would be lost on projecting alone."""
        ignored = overridden(self.prior, "shrink", "denoise")
        return self.projects and (overridden(self.prior, "project") or not ignored)

    @property
    def constraint(self) -> str | None:
        """Either "nonnegative" or "simplex", if the prior asks nothing else."""
        return self.prior._constraint

    @property
    def entrywise(self) -> bool:
        """Whether the coefficients are the component's own entries."""
        return type(self.basis) is Identity

    @property
    def low_rank(self) -> bool:
        """Whether it asks only that one matrix have a low rank."""
        return self.prior._low_rank

    @property
    def gaussian(self) -> bool:
        return self.prior._gaussian

    @property
    def free(self) -> bool:
        return self.prior._free

    @property
    def unweighted(self) -> bool:
        """Whether it has no penalty for a threshold to weigh."""
        return self.free or bool(self.constraint)

    # Plain sparsity

    @property
    def top_k(self) -> bool:
        """Whether projecting just keeps the k largest, which solvers may then do themselves."""
        return self.prior._keeps_largest

    @property
    def separable(self) -> bool:
        """Whether it is plain sparsity throughout, so that each atom may be scaled by itself."""
        return self.top_k and not overridden(self.prior, "shrink", "denoise")

    @property
    def k(self) -> int | None:
        return self.prior.k if self.top_k else None  # type: ignore[return-value]

    @property
    def limit(self) -> int:
        """The most atoms that it may use."""
        return self.size if self.k is None else self.k

    @property
    def nonnegative(self) -> bool:
        return self.top_k and bool(self.prior.nonnegative)

    def signed(self, c: Tensor) -> Tensor:
        return self.prior._signed(c)

    # What any prior does

    def analyse(self, signal: Tensor) -> Tensor:
        return self.basis.adjoint(signal.real if self.prior.real else signal)

    def shrink(self, c: Tensor, threshold: Tensor) -> Tensor:
        return self.prior._pull(c, threshold)

    def denoise(self, noisy: Tensor, sigma: Tensor, memory: Any, layer: int) -> tuple[Tensor, Any]:
        """For splitting, which wants a penalty's proximal map where the prior has one."""
        if self.pictorial or overridden(self.prior, "denoise"):
            return self.prior._denoise_from(noisy, sigma, memory, layer)
        return self.shrink(noisy, sigma), memory

    def confine(self, estimate: Tensor) -> Tensor:
        """The answer from a denoiser's last estimate, within any limit such as k or a rank."""
        limited = self.projection_suffices and not self.has("expensive")
        return self.prior.project(estimate) if limited else self.prior._tidy(estimate)


def parts_at(problem: Problem, layer: int) -> list[Part]:
    """For priors that differ from layer to layer."""
    return [Part(prior._at_layer(layer)) for prior in problem.priors]
