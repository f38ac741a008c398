import math
from collections.abc import Hashable
from typing import Any, NamedTuple, Unpack

import torch
from torch import Tensor

from torchdemix._core.tensors import (
    divide,
    flat,
    joint_norm,
    norm,
    rms,
    select,
    spread,
    total,
    unflat,
)
from torchdemix._likelihood.channel import Channel, Rows
from torchdemix._likelihood.channels import channel_for
from torchdemix.priors._base import probed
from torchdemix.problem import Problem
from torchdemix.solvers._engine import Data, Options, Part, Solver, State, relative_change
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._engine.holdout import without
from torchdemix.solvers._message_passing.linear_steps import (
    Diagonal,
    LinearStep,
    System,
    linear_step,
)
from torchdemix.solvers._message_passing.phase_start import phaseless_start
from torchdemix.solvers._proximal import positivity
from torchdemix.solvers._proximal.annealing import NETWORK, PENALTY, Pace, Search
from torchdemix.solvers._proximal.picture_start import error_per_miss, smooth_picture


class Settings(NamedTuple):
    """Of `ADMM`."""

    depth: int = 4  # of an iterative linear step, which starts from its last answer
    cooling: float = 0.9  # the share of the iterations after the search in which sigma falls back
    reheated: float = 0.7  # of the first sigma, at most
    at_rest: float = 0.5  # in sigmas: a last move shorter than this ends the fall as converged


class Setting(NamedTuple):
    """What stays the same through a solve."""

    searching: LinearStep | None  # without the held-out measurements; None if they are imputed
    linear: LinearStep
    place: Tensor
    contrast: Tensor  # about the rms of the signal less its mean
    gain: Tensor  # the operator's mean squared singular value
    error_per_miss: Tensor  # a picture's squared error, for a held-out mean square of 1


class Memory(NamedTuple):
    setting: Setting
    sigma: Tensor
    duals: list[Tensor]
    previous: list[Tensor]
    weights: Tensor  # the last linear step's
    kept: list[Any]  # by each prior
    channel: Any
    search: Search | None


class ADMM(Solver):
    r"""Plug-and-play splitting, for deblurring, inpainting, block measurements or tomography, whose
    errors are not white.

    $$
    \begin{aligned}
    x &\leftarrow \underset{x}{\operatorname{argmin}} \;
        -\log p(y \mid x) + \frac{\rho}{2} \|x - z + u\|^2 \\
    z &\leftarrow D_\sigma(x + u) \\
    u &\leftarrow u + x - z
    \end{aligned}
    $$

    $D_\sigma$ is the priors' denoiser for noise of standard deviation $\sigma$. After
    Venkatakrishnan, Bouman and Wohlberg, "Plug-and-play priors for model based reconstruction". A
    prior without a denoiser of its own shrinks by sigma.

    Sigma falls from the signal's contrast, and the prior's weight with it, while a few
    measurements are held out. Each sample stops at the sigma that predicts those best, and ends
    there on all of y. A learnable solver holds nothing out, and learns the sigmas instead.

    It takes any linear operator, a monotone or phaseless link, priors that shrink or denoise,
    and the options of `Solver`. `iterations` sets the pace of the fall: by default 320, or 48 with
    a network. A number as `step` multiplies the linear step's move, and holds nothing out.

    Examples:
        >>> steps = torch.tensor([0.0, 1.0, 0.3, 0.8]).repeat_interleave(32)
        >>> blur = operators.Convolution(128, torch.ones(9) / 9)
        >>> problem = tdx.Problem({"x": priors.TotalVariation(128)}, blur)
        >>> metrics.cosine_similarity(tdx.ADMM(problem)(blur(steps)).signal, steps)
        tensor(1.0000)
    """

    _settings = Settings()
    _requires = (
        needs.linear_operator,
        needs.known_link,
        needs.monotone_or_phaseless_link,
        needs.denoising_priors,
    )
    _extends = False

    def __init__(self, problem: Problem, **options: Unpack[Options]) -> None:
        super().__init__(problem, **options)
        if options.get("iterations") is None and not self.learnable:
            self.iterations = self._pace.iterations
        self.steps = self.schedule()
        self.thresholds = self.schedule([not p.unweighted for p in self._model.parts])
        self.momenta, self.duals = self.schedule(skip=1), self.schedule(skip=1)

    @property
    def _pace(self) -> Pace:
        return NETWORK if any(part.has("expensive") for part in self._model.parts) else PENALTY

    @property
    def _search_length(self) -> int:
        searches = self.step_size is None and not self.learnable
        return max(1, round(self._pace.search * self.iterations)) * searches

    def _imputes(self, data: Data) -> bool:
        """Whether predictions may stand in for the held-out measurements, which keeps the linear
        step in closed form. A network's few iterations would not let them settle.
        """
        return self._pace is PENALTY and type(channel_for(self._model.likelihood, data)) is Channel

    def _leaves_gaps(self, data: Data) -> bool:
        few = self._model.measurements < math.prod(self.problem.shape) or data.mask is not None
        return few and self._model.likelihood.identity

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        settings = self._settings
        model = self._model
        if init is None and model.likelihood.phaseless_power:
            init = phaseless_start(model, data)
        state = super().start(data, init)
        output, place = state.output, torch.arange(data.y.shape[0], device=data.y.device)
        rows = Rows.of(data, model.likelihood, output)
        rough, channel = channel_for(model.likelihood, data).start(rows)
        rough = data.observed(unflat(rough, output))
        limits = settings.depth, False, self.learnable
        linear, searching = linear_step(model, data, output, *limits), None
        gain = total(linear.gains(output, data, place))
        gain, seen, search = gain + (gain == 0), data, None
        if self._search_length:
            search = Search.start(data)
            seen = without(data, search.hidden)
            if not (isinstance(linear, Diagonal) and self._imputes(data)):
                searching = linear_step(model, seen, output, *limits)

        holder = next((q for q, part in enumerate(model.parts) if part.pictorial), None)
        if model.likelihood.phaseless_power:
            contrast = _deviation(self.problem.synthesise(state.coefficients))
        elif holder is None:
            contrast = rms(flat(rough)) / (2 * gain.sqrt())  # the first step goes half the way
        else:
            guess = model.zeros(data.y)
            guess[holder] = smooth_picture(model, holder, seen.observed(rough), gain, seen)
            contrast, state = _deviation(guess[holder]), super().start(data, init or guess)
        rounding = torch.finfo(gain.dtype).eps * rms(rough) / gain.sqrt()
        contrast = contrast + rounding + (norm(rough) == 0)

        sigma = self._pace.first * contrast
        per_miss = torch.zeros_like(gain)
        if search is not None and holder is not None and self._leaves_gaps(data):
            unseen = (math.prod(self.problem.shape) - data.size()).relu() / gain
            per_miss = unseen.minimum(error_per_miss(model, holder, search.hidden, gain, seen))
        setting = Setting(searching, linear, place, contrast, gain, per_miss)
        zeros = list(map(torch.zeros_like, state.coefficients))
        previous = linear.scaled(state.coefficients, place, -1)
        weights, kept = torch.zeros_like(output), [None] * len(zeros)
        memory = Memory(setting, sigma, zeros, previous, weights, kept, channel, search)
        return state._replace(memory=memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        memory, parts, pace = state.memory, self._model.parts, self._pace
        searching, linear, place, contrast, gain, _ = memory.setting
        seen = data
        if layer < self._search_length and searching is None:
            seen = data._replace(y=torch.where(memory.search.hidden, state.output, data.y))
        elif layer < self._search_length:
            linear, seen = searching, without(data, memory.search.hidden)
        before = linear.scaled(state.coefficients, place, -1)
        ahead, duals = list(before), self.duals.scale(memory.duals, layer - 1)
        for q, momentum in self.momenta.row(layer - 1, gain).items():
            ahead[q] = before[q] + momentum * (before[q] - memory.previous[q])

        # x: nearest to both y and z - u. The prior's weight against y falls with sigma.
        means = [z - u for z, u in zip(ahead, duals, strict=True)]
        residual, blur, channel = self._output_step(linear.forward(means, place), memory, seen)
        ones = [torch.ones_like(gain)] * len(parts)
        system = System(residual, ones, gain * memory.sigma / contrast + blur, seen, place)
        weights, correlations = linear.back_projected(system, memory.weights)

        # z: the priors' answer to x + u, whose remainder is the next u.
        steps = self.steps.scale([one * (self.step_size or pace.relaxation) for one in ones], layer)
        noisy = [
            torch.addcmul(z + (1 - spread(step, z)) * u, spread(step, z), correlation)
            for z, u, step, correlation in zip(ahead, duals, steps, correlations, strict=True)
        ]
        balanced = len(parts) > 1 and not self.learnable  # or the weights are learnt
        sigmas = [memory.sigma * p.prior._weight_in_mixtures**balanced for p in parts]
        sigmas = self.thresholds.scale(sigmas, layer)
        answers = [
            part.denoise(x, spread(sigma, x), kept, layer)
            for part, x, sigma, kept in zip(parts, noisy, sigmas, memory.kept, strict=True)
        ]
        after, kept = map(list, zip(*answers, strict=True))
        coefficients = linear.scaled(after, place)
        output = self._output(coefficients)

        sigma, search = self._next_sigma(memory, output, data, layer)
        fade = pace.keep * sigma / memory.sigma
        duals = [spread(fade, x) * (x - z) for x, z in zip(noisy, after, strict=True)]
        misfit = self._residual(output, data)
        gap = self._gap(before, after, misfit, memory.sigma, layer)
        memory = Memory(memory.setting, sigma, duals, before, weights, kept, channel, search)
        new = State(coefficients, output, misfit, gap, memory)
        if layer or self.learnable or any(p.pictorial for p in self._model.parts):
            return new
        # Coefficients that fit already are kept: the fall would only bias them.
        fitting = state._replace(gap=state.residual, memory=memory)
        return select(state.residual <= self.tol, fitting, new)

    def _repeats(self, state: State, layer: int) -> bool:
        return 0 < layer < (self._search_length or self.iterations) - 1

    def _get_phase(self, state: State, layer: int) -> Hashable:
        is_cooling = self._pace.reheat == 1 and 0 < self._search_length < layer < self._layers - 1
        return "cooling" if is_cooling else super()._get_phase(state, layer)

    def _output_step(
        self, predicted: Tensor, memory: Memory, data: Data
    ) -> tuple[Tensor, Tensor, Any]:
        """What y adds to the prediction, and the variance of that in units of sigma squared."""
        channel, gain = channel_for(self._model.likelihood, data), memory.setting.gain
        if type(channel) is Channel:
            return data.observed(data.y - predicted), torch.zeros_like(gain), None
        rows = Rows.of(data, self._model.likelihood, predicted)
        variance = (gain * memory.sigma**2)[:, None]
        score, information, kept = channel.read(flat(predicted), variance, rows, memory.channel)
        assert information is not None  # only the linear and the unknown link lack it
        blur = gain * (divide(torch.ones_like(variance), information, 1.0)[:, 0] - 1).relu()
        # The prior's weight stands for the noise here; the channel must not count it again.
        kept = channel.with_first_noise(kept, memory.channel)
        return data.observed(unflat(score, predicted)), blur, kept

    def _next_sigma(
        self, memory: Memory, output: Tensor, data: Data, layer: int
    ) -> tuple[Tensor, Search | None]:
        settings = self._settings
        pace, length = self._pace, self._search_length
        if not length:
            fall = (pace.unsearched / pace.first) ** (1 / max(1, self._layers - 1))
            return memory.sigma * fall, None
        search = memory.search
        assert search is not None
        if layer < length:
            misses = self.problem.link(output) - data.y
            search = search.after(misses, memory.sigma, layer + 1 == length)
        if layer + 1 < length:
            lower = memory.sigma * (pace.lowest / pace.first) ** (1 / (length - 1))
            return torch.where(search.falling, lower, search.best), search
        best, hottest = search.best, settings.reheated * pace.first * memory.setting.contrast
        if pace is NETWORK and self._model.likelihood.identity:
            # If the search was best at its very start, the noise is stronger than the picture. A
            # network that is told of less takes it for texture, and draws ripples.
            best = best.maximum((search.missed / memory.setting.gain).sqrt() * (best > hottest))
        # The returning measurements can reshape the picture only at a higher sigma.
        remaining = 1 - (layer + 1 - length) / max(1, settings.cooling * (self.iterations - length))
        return (best * pace.reheat ** max(0, remaining)).minimum(best.maximum(hottest)), search

    def _gap(
        self, before: list[Tensor], after: list[Tensor], misfit: Tensor, sigma: Tensor, layer: int
    ) -> Tensor:
        change = relative_change(before, after)
        if layer + 1 >= self._layers:  # a network's answers jitter for good
            jitter = self._settings.at_rest * sigma * self._model.atoms**0.5
            return change * ~(change * joint_norm(after) <= jitter)
        return change if 0 < self._search_length < layer else torch.maximum(change, misfit)

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        model, found = self._model, state.coefficients
        if model.likelihood.identity and any(positivity.clips(part) for part in model.parts):
            found = positivity.refitted(model, found, data, state.memory.setting.gain)
        return model.confined(found)

    @torch.no_grad()
    def _squared_errors(self, state: State, data: Data) -> list[Tensor] | None:
        """The noise that the denoisers let through, and what the held-out entries show beyond the
        misfit of the others.
        """
        memory, model = state.memory, self._model
        if memory.search is None or not any(p.pictorial for p in model.parts):
            return None
        passed = [
            part.size * memory.sigma**2 * _slope(part, c + u / self._pace.keep, memory.sigma).abs()
            for part, c, u in zip(model.parts, state.coefficients, memory.duals, strict=True)
        ]
        misfit = (state.residual * norm(data.y)) ** 2 / data.size()
        unseen = memory.setting.error_per_miss * (memory.search.missed - misfit).clamp(0, 1e30)
        return [total(passed) + unseen]


def _slope(part: Part, noisy: Tensor, sigma: Tensor) -> Tensor:
    """The mean derivative of its denoiser."""

    def in_turn(inputs: list[Tensor], sigma: Tensor) -> list[Tensor]:
        return [part.denoise(x, sigma, None, 0)[0] for x in inputs]

    return probed(in_turn, noisy, sigma**2, sigma).slope


def _deviation(x: Tensor) -> Tensor:
    rows = flat(x)
    return rms(rows - rows.mean(1, keepdim=True))
