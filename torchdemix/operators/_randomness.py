"""Whether a stored matrix mixes as a random one does."""

from torch import Tensor

from torchdemix._core.random import generator, random_signs
from torchdemix._core.tensors import cast

POWER_ITERATIONS = 10
SPECTRAL_MARGIN = 1.3  # over the top squared singular value of a Gaussian matrix
MAX_KURTOSIS = 6.0  # twice a Gaussian's
COLUMN_SPREAD = 0.5  # of the columns' energies about their mean, beyond what chance gives


def looks_random(matrix: Tensor) -> bool:
    """Whether the entries are spread out and the top singular value is a random matrix's."""
    m, n = matrix.shape[-2:]
    squares = matrix.abs().square()
    scale = squares.mean((-2, -1), keepdim=True)
    matrix, squares = matrix / scale.sqrt(), squares / scale
    vector = cast(random_signs((n, 1), generator(0, "power method")), matrix).to(matrix)
    for _ in range(POWER_ITERATIONS):
        vector = matrix.mH @ (matrix @ (vector / vector.norm(dim=-2, keepdim=True)))
    flat_spectrum = vector.norm(dim=-2).max() < SPECTRAL_MARGIN * (m**0.5 + n**0.5) ** 2
    even_columns = (squares.mean(-2) - 1).square().mean() < COLUMN_SPREAD**2 + 4 / m
    return bool(flat_spectrum & even_columns & (squares.square().mean() < MAX_KURTOSIS))
