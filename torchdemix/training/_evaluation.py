"""A trained solver against its classical twin."""

import copy
import itertools
from collections.abc import Iterator
from pathlib import Path

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor

from torchdemix import bases, plot, priors
from torchdemix._core.atomic import refuse_existing, staged_folder, write_csv
from torchdemix._core.constants import device_of
from torchdemix._core.tensors import total
from torchdemix.problem import Problem
from torchdemix.result import Result
from torchdemix.solvers._engine.schedule import Schedule
from torchdemix.solvers._engine.solver import Solver
from torchdemix.solvers._named import DST, LISTA
from torchdemix.training._batches import Batch, Batches
from torchdemix.training._examples import compared, completed, problem_for, squares
from torchdemix.training._ranges import Range, between
from torchdemix.training._synthetic import SyntheticData

SNRS = (10, 20, 40, None)


def error_by_depth(solver: Solver, data: Batches, depth: int | None = None) -> Tensor:
    """The relative squared error in dB after each iteration, on the test data.

    It compares the components if the data hold them, or else the signal, or else y.

    Args:
        solver: Classical or trained.
        data: One of this package's data modules.
        depth: The solver's `iterations` by default.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> solver = tdx.DST(tdx.Problem({"x": prior}, operators.Gaussian(256, 80)))
        >>> training.error_by_depth(solver, training.SyntheticData(), depth=5).shape
        torch.Size([5])
    """
    data._bind(solver.problem)
    return _by_depth(solver, data, depth)


@torch.no_grad()
def _by_depth(solver: Solver, data: Batches, depth: int | None) -> Tensor:
    depth, device = depth or solver.iterations, device_of(solver)
    solver = copy.copy(solver)
    solver.tol = 0.0
    solver.iterations = min(depth, solver.iterations) if solver.learnable else depth
    sums = [
        _sums(solver, move_data_to_device(batch, device), index)
        for index, batch in enumerate(data.test_dataloader())
    ]
    error, size = total(sums).unbind(1)
    return 10 * (error / size).log10()


def _sums(solver: Solver, batch: Batch, seed: int) -> Tensor:
    """The squared error and the squared truth after each iteration."""
    batch, sums = completed(problem_for(solver, batch), batch, seed), []
    own = {"operator": batch["operator"]} if "operator" in batch else {}

    def record(iteration: int, result: Result) -> None:
        if "signal" in batch:
            pairs = compared(result, batch, "components" if "components" in batch else "signal")
            sums.append(torch.stack(squares(pairs)).sum(1))
        else:
            sums.append(
                torch.stack(
                    [result.residual.square().sum(), torch.ones_like(result.residual).sum()]
                )
            )

    solver.callback = record
    solver(batch["y"], mask=batch.get("mask"), **own)
    return torch.stack(sums)


def classical_twin(solver: Solver, untrained: Problem) -> Solver:
    """The same solver with nothing learnt, and its automatic step; `DST` for `LISTA`.

    A learnt matrix, dictionary or link gets its value in the `untrained` problem. Untrained
    networks would be no rival, so `Clustered` cosines stand in for each `Denoiser`.
    """
    twin = copy.deepcopy(DST(solver.problem) if isinstance(solver, LISTA) else solver)
    twin.learnable, twin.step_size = False, None
    for name, prior in list(twin.problem.components.items()):
        if isinstance(prior, priors.Denoiser):
            twin.problem.components[name] = priors.Clustered(bases.DCT(prior.shape))
    first = dict(untrained.named_parameters())
    for name, learnt in twin.problem.named_parameters():
        if name not in first or first[name].shape != learnt.shape:
            raise ValueError(
                f"the config does not tell where problem.{name} started; give evaluate the config "
                "and the settings that fit had"
            )
        learnt.detach().copy_(first[name].detach())
    for module in twin.modules():
        if isinstance(module, Schedule):
            module.table = None
    return twin.to(device_of(solver))


def report(
    solver: Solver, untrained: Problem, data: Batches, depth: int, folder: Path, overwrite: bool
) -> str:
    """Write the error against depth as a table and a plot, and under other conditions as a table.
    Return a summary.
    """
    refuse_existing([folder / name for name in ("depth.csv", "depth.png", "shifts.csv")], overwrite)
    twin, (figure, (axis,)) = classical_twin(solver, untrained), plot._grid(1, 1, 7, 4.5)
    data._bind(twin.problem)  # as in training: a learnt dictionary must not draw its own test
    lines, rows = [], []
    for snr in data._snrs:
        single, noise = _with(data, _snrs=[snr]), _noise(snr)
        trained = _by_depth(solver, single, None).tolist()
        classical = _by_depth(twin, single, max(depth, len(trained))).tolist()
        for name, errors, style in (("trained", trained, "o-"), ("classical", classical, "--")):
            layers = range(1, len(errors) + 1)
            axis.semilogx(layers, errors, style, markersize=3, label=f"{name}, {noise}")
            rows += [(name, noise, i, f"{error:.2f}") for i, error in enumerate(errors, 1)]
        match = next((i for i, error in enumerate(classical, 1) if error <= trained[-1]), None)
        lines.append(
            f"{noise}: {len(trained)} trained layers {trained[-1]:.1f} dB, "
            f"as many classical iterations {classical[len(trained) - 1]:.1f} dB; "
            + (
                f"{match} match"
                if match
                else f"{len(classical)} reach {min(classical):.1f} dB at best"
            )
        )
    shifts = [
        (name, *(f"{_by_depth(s, shifted, solver.iterations)[-1]:.1f}" for s in (solver, twin)))
        for name, shifted in _shifted(data)
    ]
    if shifts:
        lines.append(f"{'under other conditions, in dB':<44}{'trained':>8}{'classical':>11}")
        lines += [f"  {name:<42}{own:>8}{rival:>11}" for name, own, rival in shifts]
    axis.set(xlabel="layers or iterations", ylabel="NMSE (dB)", title=type(solver).__name__)
    axis.legend()
    with staged_folder(folder, overwrite) as stage:
        figure.savefig(stage / "depth.png", dpi=110)
        write_csv(stage / "depth.csv", ("solver", "noise", "depth", "nmse_db"), rows)
        write_csv(stage / "shifts.csv", ("conditions", "trained_db", "classical_db"), shifts)
    return "\n".join([*lines, f"wrote {folder / 'depth.png'}, depth.csv and shifts.csv"])


def _shifted(data: Batches) -> Iterator[tuple[str, Batches]]:
    """Each level of noise at half, once and twice the usual density; then other amplitudes."""
    if "y" in next(iter(data.test_dataloader())):  # measured already
        return
    densities: dict[str, dict] = {"": {}}
    synthetic = isinstance(data, SyntheticData)
    density, rms = (
        between(getattr(data, x), 0.5, True) if synthetic else None for x in ("_density", "_rms")
    )
    if density is not None:
        values = (min(1.0, factor * density) for factor in (0.5, 1, 2))
        densities = {f"density {value:.3g}, ": {"_density": value} for value in values}
    for (name, settings), snr in itertools.product(densities.items(), SNRS):
        yield name + _noise(snr), _with(data, _snrs=[snr], **settings)
    for value in () if rms is None else (rms / 2, rms * 2):
        yield f"rms {value:.3g}", _with(data, _rms=value)


def _with(data: Batches, **settings: object) -> Batches:
    changed = copy.copy(data)
    vars(changed).update(settings)
    return changed


def _noise(snr: Range) -> str:
    if isinstance(snr, tuple | list):
        return f"{snr[0]:g} to {snr[1]:g} dB SNR"
    return "noiseless" if snr is None else f"{snr:g} dB SNR"
