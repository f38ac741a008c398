"""The posterior standard deviation of each coefficient, around an answer from any solver."""

import torch
from torch import Tensor

from torchdemix._core.devices import chunk_size
from torchdemix._core.precision import widest
from torchdemix._core.tensors import cast, divide, energy, in_chunks, norm, or_one
from torchdemix._likelihood import scoring
from torchdemix.result import Result
from torchdemix.solvers._engine import Data, Inputs, Model, matrix
from torchdemix.solvers._engine.regressors import precondition_regressors
from torchdemix.solvers._evidence.dictionary import Dictionary
from torchdemix.solvers._evidence.posterior import Candidates, candidates_of, with_unit_sums
from torchdemix.solvers._evidence.search import Evidence, Memory
from torchdemix.solvers._linalg import noise_variance

LAST_TURN = 16  # of reweighting, at which no outlier holds up the scale of the noise any more
IN_USE = 4.0  # noise variances that a group's atoms must each explain; posterior means are never 0


def check_deviations(model: Model, y: Tensor) -> None:
    """Raises if there is no joint posterior to take them from."""
    cause = Evidence.obstacle(model, y, matrix.MAX_ENTRIES)
    shifts = [p for p in model.problem.priors if p._reported_shape != p.basis.in_shape]
    if shifts and cause is None:
        cause = f"the coefficients of {type(shifts[0]).__name__} are shifts"
    if cause is not None:
        raise ValueError(
            f"demix cannot give std=True, as {cause}. Result.component_errors estimates the error "
            "of each whole component"
        )


@torch.no_grad()
def standard_deviations(model: Model, inputs: Inputs, result: Result) -> dict[str, Tensor]:
    data, found = inputs.data, [c.detach() for c in result.coefficients.values()]
    if scoring.is_needed(likelihood := model.likelihood, learnt=False):
        data = scoring.working_data(likelihood, data, model.operator(result.signal), LAST_TURN)[0]
        model = Model(scoring.working_problem(model.problem, likelihood))
    y, (conditioned, transforms, needs_float64) = data.y, precondition_regressors(model, data.y)
    if needs_float64:
        data = data._replace(y=widest(y))
    found = [
        cast(c, data.y)
        if transform is None
        else cast(widest(c.flatten(1)) @ _invert(transform).T, data.y)
        for c, transform in zip(found, transforms, strict=True)
    ]
    solver = Evidence(conditioned.problem, data.y)
    size = chunk_size(2**21, solver.dictionary.measured.numel(), data.y)

    def variances(rows: Tensor, data: Data) -> Tensor:
        return _variances(solver, matrix.by_part(conditioned, rows), data, transforms)

    rows = cast(in_chunks(variances, size, matrix.joined(found), data).sqrt(), y)
    rows = rows.masked_fill(~inputs.valid[:, None], torch.nan)
    return dict(zip(result.coefficients, matrix.by_part(model, rows), strict=True))


def _invert(transform: Tensor) -> Tensor:
    """Return the pseudo-inverse of a matrix whose rows are in different units."""
    scales = or_one(norm(transform := widest(transform)))
    return torch.linalg.pinv(transform / scales[:, None]) / scales


def _variances(
    solver: Evidence, answer: list[Tensor], data: Data, transforms: list[Tensor | None]
) -> Tensor:
    """Return `(batch, atoms)`. The `transforms` lead to the coefficients that are reported."""

    def report(components: list[Tensor]) -> list[Tensor]:
        pairs = zip(components, transforms, strict=True)
        return [x if transform is None else x @ transform.T.to(x) for x, transform in pairs]

    own_atoms = any(own.groups.atoms is not None for own in solver.dictionary.components)
    if searched := own_atoms or solver._model.likelihood.staircase:
        memory = solver._run(data, answer, solver.iterations).state.memory
    else:
        memory = _around(solver, answer, data)
    dictionary, regression, found = solver.fit(data, memory)
    faint = _of_unused(dictionary, memory, candidates_of(dictionary, found, regression))
    found = with_unit_sums(dictionary, found, solver._model.likelihood.one_bit)
    ways = report(dictionary.coefficients(found.everywhere(found.root, dictionary)))
    rows = [
        memory.noise * energy(x).sum(1) + (rest if own.groups.atoms is None else 0)
        for own, x, rest in zip(dictionary.components, ways, dictionary.split(faint), strict=True)
    ]
    if not searched or solver._model.likelihood.one_bit:
        return torch.cat(rows, 1)
    shifts = matrix.by_part(solver._model, found.coefficients(dictionary) - matrix.joined(answer))
    return torch.cat(rows, 1) + energy(matrix.joined(report(shifts)))


def _around(solver: Evidence, answer: list[Tensor], data: Data) -> Memory:
    """The groups that the answer uses, and the noise that it leaves."""
    state, dictionary, model = solver.start(data, answer), solver.dictionary, solver._model
    output, rows = widest(state.output).flatten(1), widest(matrix.joined(answer))
    regression = solver.regression(output, state.memory.noise, data)
    misfit = regression.misfit(output)
    size, energies = data.size()[:, None], regression.weights @ energy(dictionary.measured[0]).T
    used = dictionary.sums(energies * rows**2) > IN_USE * dictionary.sizes * misfit / size
    used |= dictionary.free
    count = used.to(rows) @ dictionary.sizes[:, None]
    noise = noise_variance(misfit, size, count).maximum(solver.least_noise(regression, count, data))

    squares = dictionary.sums(rows**2) / dictionary.sizes.clamp(min=1)
    variances = _by_component(dictionary, squares, used).where(dictionary.sizes == 1, squares)
    for q, part in enumerate(model.parts):  # a share of zero is as uncertain as any other
        if part.constraint and 2 * part.size < model.measurements:
            used |= dictionary.owners == q
    variances = torch.where(dictionary.free, state.memory.variances, variances * used)
    return state.memory._replace(variances=variances, noise=noise, anchor=output)


def _by_component(dictionary: Dictionary, values: Tensor, among: Tensor) -> Tensor:
    """For each group, the mean of the values of its component's groups `among` these."""
    blank = values.new_zeros(len(values), len(dictionary.components))
    sums, counts = (
        blank.index_add(1, dictionary.owners, x.to(values)) for x in (values * among, among)
    )
    return divide(sums, counts)[:, dictionary.owners]


def _of_unused(dictionary: Dictionary, memory: Memory, others: Candidates) -> Tensor:
    """An atom that is not in use may be too faint to have been found. It gets the variance that it
    would have in use, and its likely square under a spike and slab like the others.
    """
    used, labels = memory.variances > 0, dictionary.labels
    slab = _by_component(dictionary, memory.variances, used & ~dictionary.free)[:, labels]
    density = _by_component(dictionary, used.to(slab), torch.ones_like(used))
    snr = slab * others.complements / memory.noise
    variance = slab / (1 + snr)
    mean = variance * others.correlations / memory.noise
    odds = dictionary.sums(mean * others.correlations / memory.noise - snr.log1p()) / 2
    chance = (odds + density.logit(1e-9)).sigmoid()
    return (variance + chance[:, labels] * mean**2) * ~used[:, labels]
