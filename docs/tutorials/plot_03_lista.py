"""
# LISTA beside unrolled DST and VAMP

Train the field's learnt baselines and two of our solvers on one sparse coding task.
"""

# %%
# This is a small version of the usual benchmark: a Gaussian matrix with unit columns,
# and a tenth of the coefficients non-zero.
import matplotlib.pyplot as plt
import torch

import torchdemix as tdx
from torchdemix import bases, operators, priors

matrix = operators.Gaussian(128, m=64, unit_columns=True)
problem = tdx.Problem({"x": priors.Sparse(bases.Identity(128))}, matrix)
curved = priors.Sparse(bases.Identity(128), shrinkage="learnable")

layers = {"iterations": 8, "learnable": True}
nets = {
    "LISTA, coupled": tdx.LISTA(problem, weights="coupled", **layers),
    "ALISTA": tdx.LISTA(problem, weights="analytic", **layers),
    "DST, whitened": tdx.DST(tdx.Problem({"x": curved}, matrix), whiten=True, **layers),
    "VAMP": tdx.VAMP(problem, **layers),
}

# %%
# They are ordinary modules, so a plain torch loop trains them.
for net in nets.values():
    optimizer = torch.optim.Adam(net.parameters(), lr=0.04)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 80)
    for seed in range(80):
        batch = problem.sample(64, seed=seed, density=0.1)
        optimizer.zero_grad()
        tdx.metrics.nmse(net(batch.y).signal, batch.signal, db=True).backward()
        optimizer.step()
        schedule.step()

# %%
# `depth` stops a network after any of its layers.
test = problem.sample(1000, seed=1000, density=0.1)
figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
errors = {}
for (name, net), style in zip(nets.items(), ["o-", "x--", "s-", "^-"], strict=True):
    with torch.no_grad():
        found = [net(test.y, depth=depth).signal for depth in range(1, 9)]
    errors[name] = [tdx.metrics.nmse(x, test.signal, db=True) for x in found]
    count = sum(p.numel() for p in net.parameters())
    print(f"{name:15} {errors[name][-1]:5.1f} dB with {count:,} parameters")
    axis.plot(range(1, 9), errors[name], style, label=name)
axis.set(xlabel="layers", ylabel="NMSE (dB)")
axis.legend()
plt.show()

# %%
# Eighty steps are too few to move the coupled weights far from their start, which is
# ALISTA's. The [benchmarks](../../benchmarks.md#training) have the full-sized task.
