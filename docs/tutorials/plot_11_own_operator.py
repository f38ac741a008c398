"""
# An operator from PyLops

Find a pulse of unknown position under spikes, from measurements that PyLops computes.
"""

# %%
# `operators.wrap` takes the operators of PyLops and SciPy, and deepinv's physics.
# `dot_test` checks that the adjoint is right. Here a random filter is followed by
# keeping every third sample.
import matplotlib.pyplot as plt
import numpy as np
import pylops
import torch

import torchdemix as tdx
from torchdemix import bases, operators, priors

n = 256
taps = np.random.default_rng(0).standard_normal(101)
filtering = pylops.signalprocessing.Convolve1D(n, taps, offset=50)
sensor = operators.wrap(pylops.Restriction(n, np.arange(0, n, 3)) @ filtering)
print("the adjoint is right:", operators.dot_test(sensor))

# %%
# A prior need not be sparse. `Translates` allows any shift of one template, and its
# coefficient is that shift.
pulse = torch.exp(-((torch.arange(n) - n // 2) ** 2) / 200)
problem = tdx.Problem(
    {
        "pulse": priors.Translates(pulse),
        "spikes": priors.Sparse(bases.Identity(n), k=6),
    },
    operator=sensor,
)
truth = problem.sample(seed=2, values="signs", snr=40)
result = tdx.demix(problem, truth.y)

shift, true_shift = (
    result.coefficients["pulse"].item(),
    truth.coefficients["pulse"].item(),
)
print(f"shift {shift:.0f}, truly {true_shift:.0f}")

# %%
figure, axes = plt.subplots(2, figsize=(8, 4), layout="constrained")
axes[0].plot(truth.y, ".", color="gray")
axes[0].set_title("measured")
for name, found in result.components.items():
    axes[1].plot(truth.components[name], color="lightgray", linewidth=4)
    axes[1].plot(found, label=name)
axes[1].set_title("recovered, over the truth")
axes[1].legend()
plt.show()
