"""Fresh memory for large results."""

import math

import numpy as np
import torch
from torch import Tensor

HUGE_PAGES = 2**19  # entries, below which NumPy does not ask for them


def large_empty(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty`. NumPy asks for huge pages, which fault in several times faster."""
    if not like.is_cpu or type(like) is not Tensor or math.prod(shape) < HUGE_PAGES:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(shape, like[:0].numpy(force=True).dtype))
