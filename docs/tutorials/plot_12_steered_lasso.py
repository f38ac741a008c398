"""
# A lasso layer that a network steers

An encoder predicts a threshold for each coefficient of each sample, and a solver in the
middle of the network solves that weighted lasso.
"""

# %%
# Each signal has its non-zeros in one of four blocks. A noisy hint, as from a second
# sensor, says which. The 16 measurements alone are too few for a plain lasso.
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchdemix as tdx
from torchdemix import bases, operators, priors

torch.manual_seed(0)
n, blocks = 64, 4
problem = tdx.Problem(
    {"x": priors.Sparse(bases.Identity(n))}, operators.Gaussian(n, 16)
)


def draw(count):
    block = torch.randint(blocks, (count,))
    inside = torch.arange(n) // (n // blocks) == block[:, None]
    x = torch.randn(count, n) * inside * (torch.rand(count, n) < 0.35)
    hint = torch.eye(blocks)[block] + 0.2 * torch.randn(count, blocks)
    return problem.measure(x, snr=40), hint, x


# %%
# A solver is cheap to build, so the forward pass builds one around its thresholds. With
# `tol=0` it runs a fixed number of iterations, and autograd passes through all of them.
class SteeredLasso(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Linear(blocks, n)

    def forward(self, y, hint):
        thresholds = 0.01 * self.encoder(hint).exp()
        return tdx.DST(problem, threshold=thresholds, iterations=20, tol=0)(y).signal


net = SteeredLasso()
optimizer = torch.optim.Adam(net.parameters(), lr=0.15)
for _ in range(50):
    y, hint, x = draw(64)
    optimizer.zero_grad()
    tdx.metrics.nmse(net(y, hint), x, db=True).backward()
    optimizer.step()

# %%
# The encoder has learnt to lower the thresholds in the block that the hint names.
y, hint, x = draw(500)
with torch.no_grad():
    plain = tdx.metrics.nmse(tdx.DST(problem, threshold=0.01)(y).signal, x, db=True)
    steered = tdx.metrics.nmse(net(y, hint), x, db=True)
    thresholds = 0.01 * net.encoder(torch.eye(blocks)).exp()
print(f"plain lasso: {plain:.1f} dB; steered: {steered:.1f} dB")

figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
axis.semilogy(thresholds.T, label=[f"hint {block}" for block in range(blocks)])
axis.set(xlabel="coefficient", ylabel="threshold")
axis.legend()
plt.show()
