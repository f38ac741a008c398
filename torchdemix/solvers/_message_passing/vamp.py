from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.tensors import divide, flat, inner, norm, spread, total, traceable, unflat
from torchdemix._likelihood.channel import Channel, Rows
from torchdemix.solvers._engine import Data, State, matrix
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._message_passing.base import MessagePassing, damped, real_sizes
from torchdemix.solvers._message_passing.linear_steps import (
    LinearStep,
    Orthonormal,
    Solution,
    System,
    linear_step,
)
from torchdemix.solvers._message_passing.phase_start import phaseless_start
from torchdemix.solvers._message_passing.progress import Damping, Progress


class Settings(NamedTuple):
    """Of `VAMP`."""

    first_noise: float = 0.01  # of the measurements' power, until there is a residual to tell by
    share: float = 0.7  # of each new message that is taken, unless the rows are orthonormal
    # A denoiser's slope is kept within these, so that variances stay finite:
    slopes: tuple[float, ...] = (1e-4, 0.95)
    # Of a message's variance that survives dividing out its own input:
    least_extrinsic: float = 0.02
    depth: int = 50  # of an iterative linear step
    fixed_depth: int = 12  # the same without early stopping


@traceable
class Messages(NamedTuple):
    """To the linear step. Variances are per real dimension."""

    means: list[Tensor]  # of the coefficients, from the priors
    variances: list[Tensor]
    target: Tensor  # the operator's output, from the channel
    noise: Tensor

    def in_output(self, gains: list[Tensor]) -> Tensor:
        """The variance that the priors leave in the operator's output."""
        return total([v * gain for v, gain in zip(self.variances, gains, strict=True)])


@traceable
class Memory(NamedTuple):
    linear: LinearStep
    place: Tensor
    rows: Rows
    gains: list[Tensor]
    floor: Tensor  # the power of rounding errors
    messages: Messages
    hyperparameters: list[Tensor]
    channel: Any
    risks: list[Tensor]  # the expected squared error of each component's coefficients
    progress: Progress


class VAMP(MessagePassing):
    r"""Vector approximate message passing, for any linear operator.

    $$
    \begin{aligned}
    c_1 &\leftarrow \mathrm{E}[c \mid r_1, \gamma_1] \\
    r_2 &\leftarrow (c_1 - \alpha_1 r_1) / (1 - \alpha_1) \\
    c_2 &\leftarrow \underset{c}{\operatorname{argmin}} \;
        \gamma_w \|y - M c\|^2 + \gamma_2 \|c - r_2\|^2 \\
    r_1 &\leftarrow (c_2 - \alpha_2 r_2) / (1 - \alpha_2)
    \end{aligned}
    $$

    Each $\gamma$ is a precision, and $\alpha_i$ the mean slope of $c_i$ in $r_i$. This is Algorithm
    1 of Rangan, Schniter and Fletcher, "Vector approximate message passing", with the output step
    of their "Vector approximate message passing for the generalized linear model". It alternates
    the priors' denoisers with a linear MMSE estimate, and the Onsager corrections keep the errors
    white. Noise and sparsity are estimated on the way.

    The linear step is closed-form for orthonormal rows, circular blurs and blocks, one cached SVD
    for a matrix that fits in memory, and iterative otherwise. For plain `Sparse` priors those
    last two scale the columns to unit norm.

    It takes any link, priors that shrink or denoise, and the options of `Solver`. A number as
    `step` fixes the damping, where 1 is none. Coherent atoms and blurs break its assumptions:
    `demix` then turns to other solvers.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, torch.rand(80, 256))
        >>> truth = problem.sample(seed=0)
        >>> result = tdx.VAMP(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(1.0000)
    """

    _settings = Settings()
    _requires = (needs.linear_operator, needs.denoising_priors)

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        settings = self._settings
        model = self._model
        if init is None and model.likelihood.phaseless_power:
            init = phaseless_start(model, data)
        state, rows, rough, channel, power, doubt = self._outset(data, init)
        output, early = state.output, self._stops_early
        depth = settings.depth if early else settings.fixed_depth
        linear = linear_step(model, data, output, depth, early, self.learnable)
        place = torch.arange(output.shape[0], device=output.device)
        floor = torch.finfo(power.dtype).eps ** 2 * power + (power == 0)
        if model.likelihood.phaseless_power:
            # Up to one magnitude for each unknown, a wrong start fits them exactly.
            few = rows.size[:, 0] <= min(real_sizes(state.coefficients))
            doubt = 2 * power * state.residual.clamp(max=1).maximum(few / 2) ** 2
        doubt = doubt + floor
        sizes, count = real_sizes(state.coefficients), rows.size[:, 0]
        gains = [gain + (gain == 0) for gain in linear.gains(output, data, place)]
        shares = [1 / (len(sizes) * gain) for gain in gains]
        noise = settings.first_noise * doubt if rows.noise is None else rows.mean(rows.noise)[:, 0]
        messages = Messages(
            means=linear.scaled(state.coefficients, place, -1),
            variances=self._pooled([doubt * share for share in shares], sizes, linear),
            target=unflat(rough, output),
            noise=noise,
        )
        hyperparameters = self._first_hyperparameters([power * x for x in shares], sizes, count)
        progress = Progress.start(output, power, self.step_size or self._rule(data, linear).ceiling)
        risks = [n * v for n, v in zip(sizes, messages.variances, strict=True)]
        memory = Memory(
            linear, place, rows, gains, floor, messages, hyperparameters, channel, risks, progress
        )
        return state._replace(memory=memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        memory, sizes = state.memory, real_sizes(state.coefficients)
        old, linear = memory.messages, memory.linear
        predicted = linear.forward(old.means, memory.place)
        old, channel, told = self._output_step(old, predicted, memory, data, layer)

        # The linear estimate, less what the priors had said: coefficients in white noise.
        system, unit = self._system(old, predicted, memory, data)
        solution = linear.solve(system)
        lengths = [
            divide(torch.full_like(t, n), t) for n, t in zip(sizes, solution.traces, strict=True)
        ]
        steps = self.steps.scale(lengths, layer)
        noisy = [
            torch.addcmul(mean, spread(step, mean), correlation)
            for mean, step, correlation in zip(old.means, steps, solution.correlations, strict=True)
        ]
        if solution.focused is not None:
            # Such a direction, as a 0/1 matrix's mean is among wavelets, would not average out.
            rows = zip(noisy, system.variances, steps, solution.focused, strict=True)
            noisy = [x.addcmul(spread(v - step, x), focused) for x, v, step, focused in rows]
        noises = self.thresholds.scale(_noises(lengths, system.variances, solution, memory), layer)

        # Each prior's estimate, less what the linear step had said.
        estimates, slopes, hyperparameters = self._denoised(
            noisy, noises, memory.hyperparameters, data, layer
        )
        risks = [n * a.abs() * v for n, a, v in zip(sizes, slopes, noises, strict=True)]
        slopes = self.momenta.scale(slopes, layer)
        odds = [a / (1 - a) for a in (slope.clamp(*self._settings.slopes) for slope in slopes)]
        means = [x + spread(o, x) * (x - r) for x, r, o in zip(estimates, noisy, odds, strict=True)]
        variances = self._pooled([v * o for v, o in zip(noises, odds, strict=True)], sizes, linear)
        if layer:
            share = memory.progress.share
            means = [damped(*pair, share) for pair in zip(old.means, means, strict=True)]
            variances = [
                damped(before.sqrt(), now.sqrt(), share) ** 2
                for before, now in zip(old.variances, variances, strict=True)
            ]
        # At its likeliest value, the noise makes |w|^2 equal the trace of C^-1.
        excess = divide(inner(solution.weights, solution.weights), solution.precision, unit)
        messages = Messages(means, variances, old.target, system.noise * (unit if told else excess))

        coefficients = linear.scaled(estimates, memory.place)
        output = self._output(coefficients)
        rule = self._rule(data, linear)
        progress = memory.progress.after(total(noises), output - state.output, rule, self._adapts)
        residual = self._residual(output, data)
        gap = self._gap(progress, output, data.observed(old.target - output), residual, rule)
        memory = memory._replace(
            messages=messages,
            hyperparameters=hyperparameters,
            channel=channel,
            risks=risks,
            progress=progress,
        )
        return State(coefficients, output, residual, gap, memory)

    def _repeats(self, state: State, layer: int) -> bool:
        # Dozens of inner iterations would take minutes to compile.
        return super()._repeats(state, layer) and not state.memory.linear.depth

    def _get_phase(self, state: State, layer: int) -> Hashable:
        return layer > 0

    def _output_step(
        self, old: Messages, predicted: Tensor, memory: Memory, data: Data, layer: int
    ) -> tuple[Messages, Any, bool]:
        """The channel's new message and memory, and whether it knows that message's noise."""
        channel, rows = self._channel(data), memory.rows
        if type(channel) is Channel:
            return old, memory.channel, rows.noise is not None
        variance = old.in_output(memory.gains)
        if layer and not isinstance(memory.linear, Orthonormal):
            # Each output is predicted from the other measurements too.
            system, unit = self._system(old, predicted, memory, data)
            solution = memory.linear.solve(system)
            width = divide(rows.size[:, 0], solution.precision)
            predicted = old.target - spread(width, predicted) * solution.weights
            variance = unit * _extrinsic(width, system.noise)
        score, information, kept = channel.read(
            flat(predicted), variance[:, None], rows, memory.channel
        )
        target = data.observed(predicted + unflat(score, predicted))
        if information is None:
            return old._replace(target=target), kept, False
        noise = variance * (divide(torch.ones_like(variance), information[:, 0], 1.0) - 1).relu()
        return old._replace(target=target, noise=noise), kept, True

    def _system(
        self, messages: Messages, predicted: Tensor, memory: Memory, data: Data
    ) -> tuple[System, Tensor]:
        """Its variances are in the unit that is returned: for small data, the gradients of their
        inverses would overflow.
        """
        typical = messages.in_output(memory.gains)
        noise = torch.maximum(messages.noise, memory.linear.least_noise * typical + memory.floor)
        residual = data.observed(messages.target - predicted)
        unit = (typical + noise).detach()
        variances = [variance / unit for variance in messages.variances]
        return System(residual, variances, noise / unit, data, memory.place), unit

    def _pooled(
        self, variances: list[Tensor], sizes: list[int], linear: LinearStep
    ) -> list[Tensor]:
        if not linear.pooled:
            return variances
        mean = total([v * n for v, n in zip(variances, sizes, strict=True)]) / sum(sizes)
        return [mean] * len(sizes)

    def _rule(self, data: Data, linear: LinearStep) -> Damping:
        rule = self._damping(data)
        if isinstance(linear, Orthonormal):
            return rule
        return rule._replace(ceiling=self._settings.share)

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        """The k largest are those that matter most to y, so they are chosen before unscaling."""
        linear, place = state.memory.linear, state.memory.place
        own = self._model.confined(linear.scaled(state.coefficients, place, -1))
        return linear.scaled(own, place)

    def _variances(self, state: State) -> list[Tensor]:
        risks, scales = state.memory.risks, state.memory.linear.scales
        if scales is None:
            return risks
        squares = matrix.by_part(self._model, scales.square().to(state.gap))
        return [risk * x.flatten(1).mean(1) for risk, x in zip(risks, squares, strict=True)]


def _noises(
    lengths: list[Tensor], variances: list[Tensor], solution: Solution, memory: Memory
) -> list[Tensor]:
    """The variance of each linear estimate, rescaled by how large the residual turned out."""
    excess = divide(total([norm(x) ** 2 for x in solution.correlations]), total(solution.traces))
    rows = zip(lengths, variances, memory.gains, strict=True)
    return [excess * _extrinsic(length, v) + memory.floor / gain for length, v, gain in rows]


def _extrinsic(variance: Tensor, own: Tensor) -> Tensor:
    return torch.maximum(variance - own, VAMP._settings.least_extrinsic * variance)
