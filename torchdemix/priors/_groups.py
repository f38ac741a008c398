"""A prior as groups of Gaussian atoms, each group with a variance that the evidence chooses."""

from typing import NamedTuple

from torch import Tensor


class Groups(NamedTuple):
    """Attributes:
    atoms: `(1 or batch, atoms, coefficients)`; None if each coefficient is an atom.
    labels: Each atom's group, counted from 0; None if each is a group by itself.
    number: Of the groups, if there are labels.
    free: So many of the first groups are always in use, and are not shrunk.
    most: Groups in the answer.
    nonnegative: Whether the atoms' weights must be.
    unit_sum: Whether they add up to one.
    chance: The largest ratio of a group's energy to its expectation that noise gives, if the atoms
        were chosen to fit. Otherwise it follows from the number of groups.
    """

    atoms: Tensor | None = None
    labels: Tensor | None = None
    number: int = 0
    free: int = 0
    most: int | None = None
    nonnegative: bool = False
    unit_sum: bool = False
    chance: float | None = None
