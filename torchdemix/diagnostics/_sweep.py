"""Success rates over a grid of sparsities and measurement counts."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchdemix._core.atomic import PathLike, staged_file, write_csv
from torchdemix._core.shapes import as_count
from torchdemix.metrics import cosine_similarity
from torchdemix.problem import Problem, Sample
from torchdemix.result import Result
from torchdemix.solvers._demixing.demix import demix
from torchdemix.solvers._engine.reporting import counting_failures


@dataclass
class PhaseTransition:
    """The outcome of `phase_transition`: `rate[i, j]` is for `ks[i]` and `ms[j]`."""

    ks: list[int]
    ms: list[int]
    rate: Tensor

    def to_csv(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the columns k, m and rate."""
        cells = zip(itertools.product(self.ks, self.ms), self.rate.flatten().tolist(), strict=True)
        with staged_file(path, overwrite) as staged:
            write_csv(staged, ("k", "m", "rate"), ((k, m, f"{rate:.4g}") for (k, m), rate in cells))


def _recovered(result: Result, truth: Sample) -> Tensor:
    return cosine_similarity(result.signal.flatten(1), truth.signal.flatten(1), 1) >= 0.99


@torch.no_grad()
def phase_transition(
    make_problem: Callable[[int, int], Problem],
    ks: Sequence[int],
    ms: Sequence[int],
    *,
    solver: Callable[[Problem], Callable[[Tensor], Result]] | None = None,
    trials: int = 20,
    success: Callable[[Result, Sample], Tensor] = _recovered,
    seed: int = 0,
    progress: bool = False,
    **sample: Any,
) -> PhaseTransition:
    """How often random signals are recovered, for each sparsity and number of measurements.

    The trials of one cell are solved as a batch, so they share its operator.

    Args:
        make_problem: Builds the problem from `(k, m)`.
        ks: The sparsities, or any other measure of difficulty.
        ms: The numbers of measurements.
        solver: Builds the solver from a problem, for instance `DHT`. `demix` by default.
        trials: Signals per cell.
        success: Scores each sample of a batch. By default, whether its cosine is at least 0.99.
        seed: Of the signals.
        progress: Show a progress bar.
        **sample: For `Problem.sample`, such as `rms`, `snr` and `values`.

    Examples:
        >>> prior = lambda k: {"x": priors.Sparse(bases.DCT(128), k)}
        >>> make = lambda k, m: tdx.Problem(prior(k), operators.Gaussian(128, m))
        >>> diagnostics.phase_transition(make, [8], [12, 64], solver=tdx.DHT).rate
        tensor([[0., 1.]])
    """
    from tqdm.auto import tqdm

    cells, rates = list(itertools.product(ks, ms)), []
    for index, (k, m) in enumerate(
        tqdm(cells, "phase transition", leave=False, disable=not progress)
    ):
        problem = make_problem(k, m)
        truth = problem.sample(as_count("trials", trials), seed=seed * len(cells) + index, **sample)
        with counting_failures():
            result = demix(problem, truth.y) if solver is None else solver(problem)(truth.y)
        rates.append(float(success(result, truth).float().mean()))
    return PhaseTransition(list(ks), list(ms), torch.tensor(rates).view(len(ks), len(ms)))
