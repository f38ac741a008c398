"""What solvers need to know of a whole `Problem`: its sizes, and the structure of its parts."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchdemix import operators
from torchdemix._core.constants import Cache, cache_of, cached, tensors_of
from torchdemix._core.random import hashed_uniform
from torchdemix._core.tensors import flat
from torchdemix._likelihood.likelihood import Likelihood
from torchdemix.problem import Problem, zeros
from torchdemix.solvers._engine.part import Part

Value = TypeVar("Value")


class Model:
    """The whole problem. It is made anew for each use, so it cannot go stale."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.operator = problem, problem.operator
        self.likelihood = Likelihood(problem)
        self._parts: list[Part] | None = None

    def __reduce__(self) -> tuple:
        return Model, (self.problem,)

    @property
    def parts(self) -> list[Part]:
        if self._parts is None:
            self._parts = [Part(prior) for prior in self.problem.priors]
        return self._parts

    @property
    def atoms(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def entries(self) -> int:
        """Of a sample's largest array."""
        return max(self.atoms, self.measurements, math.prod(self.problem.shape))

    @property
    def limit(self) -> int:
        """The most atoms that an answer may use."""
        return sum(part.limit for part in self.parts)

    @property
    def measurements(self) -> int:
        return math.prod(self.operator.out_shape)

    @property
    def separable(self) -> bool:
        return all(part.separable for part in self.parts)

    @property
    def projection_suffices(self) -> bool:
        return all(part.projection_suffices for part in self.parts)

    def zeros(self, y: Tensor) -> list[Tensor]:
        return zeros(self.problem, y)

    def confined(self, coefficients: Sequence[Tensor]) -> list[Tensor]:
        return [part.confine(c) for part, c in zip(self.parts, coefficients, strict=True)]

    # The operator and the bases

    @property
    def linear(self) -> bool:
        return isinstance(self.operator, operators.LinearOperator)

    @property
    def mixing(self) -> bool | None:
        return self.operator.mixing if self.linear else False  # type: ignore[return-value]

    @property
    def direct(self) -> bool:
        """Whether the operator is the identity."""
        return type(self.operator) is operators.Identity

    @property
    def samples(self) -> int | None:
        """The size of the batch, if each sample has its own operator or basis."""
        own = (part.basis._samples for part in self.parts if part.basis._samples)
        return self.operator._samples or next(own, None)

    @property
    def unit_gain(self) -> bool:
        """Whether A B has rows of unit norm for each basis B, exactly or in expectation."""
        maps: list[Any] = [self.operator, *(part.basis for part in self.parts)]
        return self.linear and all(each._tight and not each.complex_in for each in maps)

    @property
    def preserves_sparse_errors(self) -> bool:
        """Whether the operator keeps the norm of sparse errors, which a blur does not."""
        return self.linear and bool(self.mixing or self.operator.orthonormal_rows)

    @property
    def orthonormal_bases(self) -> bool:
        return all(part.basis._orthonormal for part in self.parts)

    @property
    def tight_bases(self) -> bool:
        return all(part.basis.orthonormal_rows for part in self.parts)

    @property
    def learns(self) -> bool:
        """Whether the operator or a basis has parameters, which no cached matrix could follow."""
        maps = [self.operator, *(part.basis for part in self.parts)]
        return any(p.requires_grad for linear in maps for p in linear.parameters())

    @property
    def tracked(self) -> bool:
        """Whether autograd is recording, and a gradient may be wanted for a tensor of the model."""
        return torch.is_grad_enabled() and any(x.requires_grad for x in tensors_of(self.problem))

    def cached(self, name: str, like: Tensor, make: Callable[[], Value]) -> Value:
        """`make()`, kept for as long as the operator and the bases answer a probe as they did."""
        cache = _cache(like.dtype, like.device, self.problem)
        with torch.no_grad():
            return make() if cache is None else cache.get(name, make)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y)  # type: ignore[operator]


def _cache(dtype: torch.dtype, device: torch.device, problem: Problem) -> Cache | None:
    model = Model(problem)

    def probe() -> Tensor:
        return _responses(problem, torch.empty(0, dtype=dtype, device=device))

    kinds = tuple((part.separable, part.basis.in_shape) for part in model.parts)
    return cache_of(model.operator, (dtype, device, kinds), probe, problem)


def _get_probe(operator: operators.Operator, like: Tensor) -> Tensor:
    def draw() -> Tensor:
        return hashed_uniform((1, *operator.out_shape), like).to(like.dtype)

    return cached(operator, ("probe", like.dtype, like.device, operator.out_shape), draw)


def _responses(problem: Problem, like: Tensor) -> Tensor:
    probe = _get_probe(problem.operator, like)
    responses = problem.back_project(probe.expand(Model(problem).samples or 1, *probe.shape[1:]))
    return torch.cat([flat(x) for x in (*responses, problem.predict(responses))], 1)
