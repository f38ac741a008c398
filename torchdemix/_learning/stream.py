"""Learn from a stream of batches, in one pass and constant memory."""

from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import normalize

from torchdemix import bases
from torchdemix._core.constants import device_of
from torchdemix._core.tensors import as_float, energy, finite, norm, or_one
from torchdemix._kernels import ops
from torchdemix.solvers._engine import Model, checked
from torchdemix.solvers._engine.reporting import progress_bar
from torchdemix.solvers._sparse.gram import rules_of


class Settings(NamedTuple):
    """Of the online learner."""

    signals: int = 4  # for each atom, that an update takes at least
    least: int = 256  # in all
    forgetting: float = 5.0  # the power of their recency by which earlier updates count
    large: float = 0.9  # the quantile of a batch's magnitudes that is the signals' unit
    max_growth: float = 3.0  # of that unit from one batch to the next
    ridge: float = 1e-3  # of the mean atom's use
    idle: float = 0.01  # likewise: such an atom gives way to a signal that is fitted badly


SETTINGS = Settings()


def is_stream(y: Any) -> bool:
    if isinstance(y, list | tuple):
        return bool(y) and isinstance(y[0], Tensor | Mapping) and getattr(y[0], "ndim", 1) > 0
    return not hasattr(y, "shape") and isinstance(y, Iterable) and not isinstance(y, str | Mapping)


def signals_of(model: Model, batches: Iterable, progress: bool) -> Iterator[Tensor]:
    """Each batch's finite samples. Of a tuple y comes first, and of a dict it is called "y"."""
    total = len(batches) if isinstance(batches, Sized) else None
    with progress_bar("learn" if progress else None, total) as advance:
        for batch in batches:
            if isinstance(batch, Mapping) and "y" not in batch:
                raise ValueError(f"a batch that is a dict needs the key 'y', got {list(batch)}")
            y = batch["y"] if isinstance(batch, Mapping) else batch
            y = as_float(y[0] if isinstance(y, list | tuple) else y).detach()
            rows = checked(model, y.to(device_of(model.problem)), None, None).y
            yield rows if (usable := finite(rows)).all() else rows[usable]
            advance(1)


def reservoir(stream: Iterable[Tensor], size: int, source: torch.Generator) -> Tensor | None:
    """An even random sample of all its signals."""
    kept, keys = None, torch.zeros(0, device="cpu")
    for rows in _gathered(stream, size // 4):
        keys = torch.cat([keys, torch.rand(len(rows), generator=source, device="cpu")])
        keys, order = keys.topk(min(size, len(keys)))
        kept = (rows if kept is None else torch.cat([kept, rows]))[order.to(rows.device)]
    return kept


def _gathered(stream: Iterable[Tensor], least: int) -> Iterator[Tensor]:
    waiting, count = [], 0
    for rows in stream:
        waiting.append(rows)
        if (count := count + len(rows)) >= least:
            yield torch.cat(waiting)
            waiting, count = [], 0
    if count:
        yield torch.cat(waiting)


def learns_online(model: Model) -> bool:
    """Whether it is a plain sparse code of real signals."""
    part, likelihood = model.parts[0], model.likelihood
    plain = model.direct and likelihood.identity and model.problem.noise is None
    own = type(part.basis) is bases.Dictionary and not part.basis.complex_in and not model.samples
    greedy = len(model.parts) == 1 and part.separable and bool(part.k) and not part.nonnegative
    return plain and own and greedy


def online(model: Model, stream: Iterable[Tensor], source: torch.Generator) -> Tensor | None:
    """Mairal, Bach, Ponce and Sapiro, "Online learning for matrix factorization and sparse coding".
    The dictionary holds the running moments, so a later call goes on from them.

    Returns:
        The last signals.
    """
    basis: Any = model.parts[0].basis
    rows, least = None, max(SETTINGS.least, SETTINGS.signals * model.atoms)
    for index, rows in enumerate(_gathered(stream, least)):
        if rows.is_complex():
            raise ValueError("the stream is complex, but the dictionary is real")
        y = rows.flatten(1).to(basis.matrix.dtype)
        if basis.moments is None:
            _start(model, y, source)
        elif not index:  # training may have moved them since
            basis.matrix.copy_(basis.atoms)
        atoms, size, count = basis.matrix, model.atoms, basis.tally[0] + 1
        y, basis.tally[1] = _normalise_signals(y, basis.tally[1])
        codes, output = _coded(model, atoms, y)
        kept = (1 - 1 / count) ** SETTINGS.forgetting
        moments = basis.moments * kept + (codes.to_sparse().T @ torch.cat([codes, y], 1)).T
        gram, products = moments[:size], moments[size:]
        use = gram.diagonal()
        ridge = (SETTINGS.ridge * or_one(use.mean())).expand(size).diag()
        gradient = products - atoms @ gram  # a triangular solve is one sweep of block descent
        move = torch.linalg.solve_triangular(gram + ridge, gradient, upper=True, left=False)
        atoms = atoms + move
        if len(idle := (use < SETTINGS.idle * use.mean()).nonzero()[: len(y), 0]):
            atoms[:, idle] += 10 * normalize(y[norm(y - output).topk(len(idle)).indices]).T
        basis.matrix.copy_(atoms * or_one(energy(atoms).sum(0)).rsqrt())
        basis.moments, basis.tally[0] = moments, count
    return rows


def _normalise_signals(y: Tensor, last_unit: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return `y` in units of a large signal's magnitude, and that unit. An outlier is scaled down,
    or its square would outweigh the whole stream in the moments.
    """
    magnitudes = y.abs().amax(1)
    rank = int((1 - SETTINGS.large) * int(magnitudes.count_nonzero()))
    unit = magnitudes.topk(rank + 1).values[-1]
    if last_unit is not None:  # a whole batch may be outliers
        unit = unit.clamp(last_unit / SETTINGS.max_growth, last_unit * SETTINGS.max_growth)
    unit = unit.where(unit > 0, 1.0 if last_unit is None else last_unit)
    return y / magnitudes.maximum(unit)[:, None], unit


def _start(model: Model, y: Tensor, source: torch.Generator) -> None:
    """From some of the signals, unless the present atoms code the others better."""
    basis: Any = model.parts[0].basis
    y, unit = _normalise_signals(y, None)
    order = torch.randperm(len(y), generator=source, device="cpu").to(y.device)
    some, others = order[: min(model.atoms, len(y) // 2)], y[order[len(y) // 2 :]]
    atoms = basis.atoms.clone()
    atoms[:, : len(some)] = normalize(normalize(y[some]).T + 0.01 * atoms[:, : len(some)], dim=0)
    given, drawn = (
        energy(others - _coded(model, x, others)[1]).sum() for x in (basis.atoms, atoms)
    )
    basis.matrix.copy_(atoms if drawn < given else basis.atoms)
    basis.moments = y.new_zeros(model.atoms + y.shape[1], model.atoms)
    basis.tally = torch.stack([0 * unit, unit])  # the updates so far, and the signals' unit


def _coded(model: Model, atoms: Tensor, y: Tensor) -> tuple[Tensor, ...]:
    ones = torch.ones_like(atoms[0])
    return ops.greedy(y, atoms, atoms.T @ atoms, ones, *rules_of(model, y), model.limit, 1e-5)[:2]
