"""Where splitting starts for a picture: the smoothest one that fits y."""

import torch
from torch import Tensor

from torchdemix._core.random import hashed_signs
from torchdemix._core.tensors import divide, inner, norm, spread
from torchdemix.bases._dct import Cosines, cycles
from torchdemix.solvers._engine import Data, Model
from torchdemix.solvers._message_passing.linear_steps import LinearStep, System

SLOPE = 2.4  # the power of photographs falls about as frequency ** -2.4...
KNEE = 0.005  # ...above this many cycles a pixel
DEPTH = 24  # fewer fill large holes badly, and more let the noise in
BLIND = 1e-3  # an operator that answers a constant more weakly than this cannot tell its size


class _Smoothed(LinearStep):
    """The linear step for a Gaussian field with a photograph's spectrum."""

    memory = DEPTH  # or rounding would grow ten thousand times, and machines would disagree

    def __init__(self, model: Model, holder: int, like: Tensor) -> None:
        super().__init__(model, depth=DEPTH)
        self.part, shape = model.parts[holder], model.problem.shape
        self.cosines = Cosines(shape, like)
        self.power = (cycles(shape, like.real) / KNEE + 1) ** -SLOPE

    def forward(self, coefficients: list[Tensor], place: Tensor) -> Tensor:
        return self.model.operator(coefficients[0])

    def adjoint(self, values: Tensor, place: Tensor) -> list[Tensor]:
        spectrum = self.cosines(self.part.analyse(self.model.adjoint(values)), inverse=False)
        return [self.cosines(self.power * spectrum, inverse=True)]


def smooth_picture(model: Model, holder: int, rough: Tensor, gain: Tensor, data: Data) -> Tensor:
    """For the component `holder`, from a `rough` output of the operator, whose mean squared
    singular value is `gain`. The mean is fitted first, so that an offset changes nothing else.
    """
    ones = torch.ones_like(model.zeros(rough)[holder])
    response = data.observed(model.operator(ones))
    size = inner(response, response).clamp(min=BLIND * gain * data.size())
    mean = inner(response, rough) / size
    rest, unit = rough - spread(mean, response) * response, torch.ones_like(gain)
    system = System(rest, [unit], 1e-6 * gain, data, unit)
    return spread(mean, ones) * ones + _Smoothed(model, holder, rough).back_projected(system)[1][0]


@torch.no_grad()
def error_per_miss(model: Model, holder: int, hidden: Tensor, gain: Tensor, seen: Data) -> Tensor:
    """A picture's squared error over the mean squared miss on the `hidden` measurements, as it is
    for a random field with a photograph's spectrum. What an operator cannot see is mostly fine
    detail, which is far fainter than a measurement that is merely withheld.
    """
    field, zeros = _Smoothed(model, holder, seen.y), model.zeros(seen.y)[holder]
    picture = zeros + field.cosines(field.power.sqrt() * hashed_signs(zeros, salt=1), inverse=True)
    rough = seen.observed(model.operator(picture))
    error = smooth_picture(model, holder, rough, gain, seen) - picture
    missed = norm(model.operator(error) * hidden) ** 2
    return divide(norm(error) ** 2 * hidden.flatten(1).sum(1), missed, torch.inf)
