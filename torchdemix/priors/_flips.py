"""The eight ways to turn and mirror a picture on the last two axes."""

from torch import Tensor


def turned(x: Tensor, turn: int) -> Tensor:
    return (x.mT if turn & 1 else x).flip(_mirrored(turn))


def unturned(x: Tensor, turn: int) -> Tensor:
    x = x.flip(_mirrored(turn))
    return x.mT if turn & 1 else x


def _mirrored(turn: int) -> list[int]:
    return [axis for axis, bit in ((-1, 4), (-2, 2)) if turn & bit]
