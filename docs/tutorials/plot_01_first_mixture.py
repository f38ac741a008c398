"""
# A first mixture

Separate spikes from waves, given ten times fewer measurements than samples, each of
which has passed through a saturating sensor.
"""

# %%
# A `Problem` states the model $y = g(A(x_1 + x_2)) + e$. Each component has a prior:
# here it is sparse in a basis. The operator $A$ takes 200 random Fourier coefficients,
# and the link $g$ is tanh.
import matplotlib.pyplot as plt
import torch

import torchdemix as tdx
from torchdemix import bases, links, operators, priors

n = 2048
problem = tdx.Problem(
    {
        "spikes": priors.Sparse(bases.Identity(n)),
        "waves": priors.Sparse(bases.DCT(n)),
    },
    operator=operators.SubsampledFourier(n, m=200),
    link=links.Tanh(),
)

# %%
# Make a signal of four spikes and three cosines, and measure it at 30 dB SNR.
spikes, cosines = torch.zeros(2, n)
spikes[[300, 700, 1200, 1800]] = torch.tensor([16.0, -12.0, 9.0, 14.0])
cosines[[6, 15, 41]] = torch.tensor([22.0, -16.0, 12.0])
truth = {"spikes": spikes, "waves": bases.DCT(n)(cosines)}
y = problem.measure(truth["spikes"] + truth["waves"], snr=30, seed=0)

# %%
# `demix` picks the solver. It is told neither the sparsity nor the noise level, and it
# estimates its own error.
result = tdx.demix(problem, y)

errors = {}
for name, found in result.components.items():
    errors[name] = tdx.metrics.nmse(found, truth[name]).sqrt()
    claimed = result.component_errors[name]
    print(f"{name}: relative error {errors[name]:.1%}, estimated as {claimed:.1%}")

# %%
figure, axes = plt.subplots(3, figsize=(8, 5), layout="constrained")
axes[0].plot(y, ".", color="gray")
axes[0].set_title("the 200 measurements")
for axis, name in zip(axes[1:], truth, strict=True):
    axis.plot(truth[name], color="lightgray", linewidth=4, label="true")
    axis.plot(result.components[name], linewidth=1, label="recovered")
    axis.set_title(name)
axes[1].legend(loc="lower right", ncols=2)
plt.show()
