from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, flat, norm, spread, total, unflat
from torchdemix._likelihood.channel import Channel, Rows
from torchdemix._likelihood.quadrature import Quadrature
from torchdemix.solvers._engine import Data, State
from torchdemix.solvers._engine import requirements as needs
from torchdemix.solvers._message_passing.base import MessagePassing, damped, real_sizes
from torchdemix.solvers._message_passing.progress import Progress


class Settings(NamedTuple):
    """Of `AMP`."""

    faint: float = 0.1  # of an atom's share of the squared error: a coefficient that does not count
    least_onsager: float = 1e-3  # keeps the output's variance positive while every estimate is zero


class Messages(NamedTuple):
    estimates: list[Tensor]  # damped
    score: Tensor  # the Onsager-corrected residual, damped alike
    onsager: Tensor
    variance: Tensor  # of the error in the operator's output
    freedoms: list[Tensor]  # each denoiser's divergence
    hyperparameters: list[Tensor]
    channel: Any


class Memory(NamedTuple):
    rows: Rows
    steps: list[Tensor]  # for each component, the one that makes the back-projection unbiased
    floor: Tensor  # the power of rounding errors
    messages: Messages
    progress: Progress
    peak: Tensor  # of the Onsager term so far, in size
    sound_risk: Tensor  # the last expected squared error before that reached 1


class AMP(MessagePassing):
    r"""Generalised approximate message passing over all components at once.

    $$
    \begin{aligned}
    p &\leftarrow M c - v s \\
    s &\leftarrow (\mathrm{E}[z \mid y, p, v] - p) / v \\
    c &\leftarrow \mathrm{E}[c \mid c + \tau M^H s, \tau]
    \end{aligned}
    $$

    Here $z = M c$ is the operator's output, $v$ its variance about $p$, and $-v s$ the Onsager
    correction. Each prior then sees its coefficients in white noise of variance $\tau$. After
    Rangan, "Generalized approximate message passing for estimation with random linear mixing".
    Sparsity, signal variance and noise level are estimated on the way, so `k` is optional; if
    given, the answer has at most `k` non-zeros.

    It takes an i.i.d.-like linear operator, any link, priors that shrink or denoise, and the
    options of `Solver`. A number as `step` fixes the damping, where 1 is none; otherwise the
    damping sets in when the residual grows or swings. A sample also counts as converged when its
    residual has stopped falling for ten iterations, or sixty under a link that is not monotone.

    Examples:
        >>> prior = priors.Sparse(bases.DCT(256), k=5)
        >>> problem = tdx.Problem({"x": prior}, operators.Gaussian(256, 500), links.Sign())
        >>> truth = problem.sample(seed=0, rms=1.0)
        >>> result = tdx.AMP(problem)(truth.y)
        >>> metrics.cosine_similarity(result.signal, truth.signal)
        tensor(0.9999)
    """

    _settings = Settings()
    _requires = (
        needs.linear_operator,
        needs.mixing_operator,
        needs.no_lost_phase,
        needs.denoising_priors,
    )

    @property
    def _adapts(self) -> bool:
        """A network too: unlike `VAMP`'s, its iterates can swing without bound."""
        return self.step_size is None and self._safeguarded

    def start(self, data: Data, init: list[Tensor] | None) -> State:
        state, rows, _, channel, power, variance = self._outset(data, init)
        coefficients, output = state.coefficients, state.output
        sizes, count, zeros = real_sizes(coefficients), rows.size[:, 0], torch.zeros_like(power)
        gains = self._gains(data._replace(y=output), sizes)
        powers = [power / (len(sizes) * n * gain) for n, gain in zip(sizes, gains, strict=True)]
        messages = Messages(
            estimates=coefficients,
            score=torch.zeros_like(rows.y),
            onsager=zeros,
            variance=variance,
            freedoms=[zeros] * len(sizes),
            hyperparameters=self._first_hyperparameters(powers, sizes, count),
            channel=channel,
        )
        memory = Memory(
            rows,
            steps=[1 / (count * gain) for gain in gains],
            floor=torch.finfo(power.dtype).eps ** 2 * power + (power == 0),
            messages=messages,
            progress=Progress.start(output, power, self.step_size or self._damping(data).ceiling),
            peak=zeros,
            sound_risk=total([n * each for n, each in zip(sizes, powers, strict=True)]),
        )
        return state._replace(memory=memory)

    def step(self, state: State, data: Data, layer: int) -> State:
        model, (rows, unbiased, floor, old, progress, peak, risk) = self._model, state.memory

        # The output step: what y adds to the prediction, less the echo of the last score.
        mean = torch.addcmul(flat(state.output), old.onsager[:, None], old.score, value=-1)
        score, _, channel = self._channel(data).read(mean, old.variance[:, None], rows, old.channel)
        score, estimates = rows.observed(score), state.coefficients
        if layer and not self._undamped(progress.share, estimates[0]):
            score = damped(old.score, score, progress.share)
            pairs = zip(old.estimates, estimates, strict=True)
            estimates = [damped(before, now, progress.share) for before, now in pairs]
        power = self._power(score, rows, channel) + floor

        # The input step: each prior sees its coefficients in noise of variance power * step.
        proxy = model.adjoint(unflat(score, state.output))
        steps = self.steps.scale(unbiased, layer)
        noises = self.thresholds.scale([power * step for step in unbiased], layer)
        noisy = (
            x.addcmul(spread(step, x), part.analyse(proxy))
            for part, x, step in zip(model.parts, estimates, steps, strict=True)
        )
        coefficients, slopes, hyperparameters = self._denoised(
            noisy, noises, old.hyperparameters, data, layer
        )
        output = self._output(coefficients)

        freedoms = [n * slope for n, slope in zip(real_sizes(coefficients), slopes, strict=True)]
        onsager = total(self.momenta.scale(freedoms, layer)) / rows.size[:, 0]
        variance = onsager.clamp(min=self._settings.least_onsager) * power
        messages = Messages(estimates, score, onsager, variance, freedoms, hyperparameters, channel)
        rule = self._damping(data)
        progress = progress.after(power, output - state.output, rule, self._adapts, self.learnable)
        residual = self._residual(output, data)
        gap = self._gap(progress, output, score, residual, rule)
        peak = torch.maximum(peak, onsager.detach().abs())
        risk = torch.where(peak < 1, _risk(freedoms, unbiased, power), risk)
        memory = Memory(rows, unbiased, floor, messages, progress, peak, risk)
        return State(coefficients, output, residual, gap, memory)

    def _channel(self, data: Data) -> Channel:
        """The closed form for magnitudes needs a better start than this solver has."""
        likelihood = self._model.likelihood
        return Quadrature(likelihood) if likelihood.phaseless_power else super()._channel(data)

    def _power(self, score: Tensor, rows: Rows, channel: Any) -> Tensor:
        return rows.mean(score * score)[:, 0]

    def _undamped(self, share: Tensor, like: Tensor) -> bool:
        """Whether the passes that damp can be skipped."""
        if not self._adapts:
            return self.step_size in (None, 1)
        return self._may_look(like) and bool(share.min() == 1)

    def _gains(self, data: Data, sizes: list[int]) -> list[Tensor]:
        """The mean square entry of operator @ basis, for each component."""
        ones = torch.ones_like(data.size())
        if self._model.unit_gain:
            return [ones / size for size in sizes]
        probe = hashed_signs(data.y)
        probe = probe if self._model.samples is None else probe.expand_as(data.y)
        responses = self.problem.back_project(probe)
        return [
            ones * (norm(r) / norm(probe)) ** 2 / n for r, n in zip(responses, sizes, strict=True)
        ]

    def _finish(self, state: State, data: Data) -> list[Tensor]:
        """A network is trained on the posterior mean, without a cut to a rank or to groups."""
        if not self.learnable:
            return self._model.confined(state.coefficients)
        return [p._tidy(c) for p, c in zip(self.problem.priors, state.coefficients, strict=True)]

    def _variances(self, state: State) -> list[Tensor]:
        """With more freedom than measurements, as under `Clustered`, the iterates go on to fit y
        exactly and the noise that they track vanishes. Their error stays about where it was,
        unless they have found an answer with few coefficients.
        """
        memory, messages = state.memory, state.memory.messages
        risk = _risk(messages.freedoms, memory.steps, memory.progress.power)
        faint = (self._settings.faint * memory.sound_risk / self._model.atoms).sqrt()[:, None]
        count = total([(flat(c).abs() > faint).sum(1) for c in state.coefficients])
        overfitted = (messages.onsager >= 1) & (2 * count > memory.rows.size[:, 0])
        risk = risk.maximum(memory.sound_risk * overfitted)
        pairs = zip(messages.freedoms, memory.steps, strict=True)
        own = [n.abs().clamp(min=torch.finfo(risk.dtype).eps) * step for n, step in pairs]
        return [risk * divide(x, total(own)) for x in own]


def _risk(freedoms: list[Tensor], steps: list[Tensor], power: Tensor) -> Tensor:
    """A posterior mean's variance is its slope times the variance of its input's noise."""
    slope = total([n * step for n, step in zip(freedoms, steps, strict=True)])
    return (slope.abs() * power).detach()
