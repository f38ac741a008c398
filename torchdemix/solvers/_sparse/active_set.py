"""Many small quadratic programs over x >= 0, by the active-set method of Lawson and Hanson,
"Solving least squares problems".

Each minimises x^T G x / 2 - b^T x, and some groups of its unknowns may have to sum to one. It is
held as its optimality conditions: `system @ [x, multipliers] = target` in the rows that are free.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchdemix._core.tensors import divide
from torchdemix._kernels import ops
from torchdemix.solvers._linalg import RIDGE


class Program(NamedTuple):
    system: Tensor  # (1 or batch, unknowns + sums, the same), scaled to a unit diagonal
    scales: Tensor  # (1 or batch, unknowns + sums)
    unknowns: int

    @staticmethod
    def of(gram: Tensor, sums: Tensor) -> "Program":
        """`sums` has a row of zeros and ones for each group."""
        unknowns, diagonal = gram.shape[1], gram.diagonal(dim1=1, dim2=2)
        scales = divide(torch.ones_like(diagonal), diagonal.abs().sqrt(), 1.0)
        # The ridge shares a weight between equal atoms, and gives an idle one none.
        system = gram + (RIDGE * torch.finfo(gram.dtype).eps / scales**2).diag_embed()
        system = system * scales[:, None] * scales[..., None]
        if not len(sums):
            return Program(system, scales, unknowns)
        edge = sums * scales[:, None]
        units = 1 / edge.amax(2)
        edge = edge * units[..., None]
        # A penalty on the sums changes nothing where they hold, and keeps that block definite.
        top = torch.cat([system + edge.mT @ edge, edge.mT], 2)
        system = torch.cat([top, pad(edge, (0, len(sums)))], 1)
        return Program(system, torch.cat([scales, units], 1), unknowns)

    def minimum(self, b: Tensor, free: Tensor | None) -> Tensor:
        """Its search begins with the `free` unknowns, which must hold one of each group; by
        default with all.
        """
        count, target = self.unknowns, self._padded(b, 1) * self.scales
        penalty = ops.times(pad(target[:, count:], (count, 0)), self.system)
        target[:, :count] += penalty[:, :count]
        if free is None and len(self.system) == 1:  # one solve serves every sample's first pivot
            free = target @ torch.linalg.inv_ex(self.system[0]).inverse[:, :count] >= 0
        free = torch.ones_like(b, dtype=torch.bool) if free is None else free
        found = ops.active_set(target, self._padded(free, True), self.system, count)
        return (found * self.scales)[:, :count].relu()

    def response(self, change: Tensor, free: Tensor) -> Tensor:
        """How the minimum moves under this `change` of b, for as long as the same are free."""
        target = self._padded(change, 0) * self.scales
        move = ops.solve_free(target, self._padded(free, True), self.system)
        return (move * self.scales)[:, : self.unknowns]

    def spread(self, metric: Tensor, free: Tensor) -> Tensor:
        """The expected move^T metric move, if b changes at random with covariance G."""
        order, used, block = ops.free_block(self._padded(free, True), self.system)
        scales = self.scales.expand(len(free), -1).gather(1, order) * used
        metric = pad(metric, (0, self.system.shape[1] - self.unknowns) * 2)
        metric = metric[order[..., None], order[:, None]] * scales[:, None] * scales[..., None]
        return (torch.linalg.inv_ex(block).inverse * metric).sum((1, 2)).abs()

    def _padded(self, x: Tensor, value: float) -> Tensor:
        return torch.cat([x, x.new_full((len(x), self.system.shape[1] - self.unknowns), value)], 1)
