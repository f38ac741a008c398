r"""
# An unknown pulse in an ECG

Split a real electrocardiogram into heartbeats and baseline wander, without knowing the
beat's shape.
"""

# %%
# The model is $y = d \ast c + b + e$: a filter $d$ at a few times $c$, on a smooth
# baseline $b$. The filter starts at random, and is longer than the sharp part of a
# beat. The trace comes with PyWavelets.
import matplotlib.pyplot as plt
import pywt
import torch

import torchdemix as tdx
from torchdemix import bases, priors

torch.manual_seed(0)
y = pywt.data.ecg()
filters = bases.Filters(torch.randn(1, 64), len(y), learnable=True)
problem = tdx.Problem(
    {"beats": priors.Sparse(filters), "baseline": priors.Smooth(len(y))}
)
result = tdx.learn(problem, y)

events = result.coefficients["beats"][0].abs()
beats = (events > events.max() / 2).nonzero().flatten().tolist()
print(f"beats at {beats}; residual {result.residual:.1%}")

# %%
pulse = filters.atoms.detach()[0]
panels = [["trace", "pulse"], ["beats", "pulse"]]
figure, axes = plt.subplot_mosaic(
    panels, figsize=(9, 4), width_ratios=[3, 1], layout="constrained"
)
axes["trace"].plot(y, color="gray", label="ECG")
axes["trace"].plot(result.components["baseline"], label="baseline")
axes["trace"].legend(loc="upper right", ncols=2)
axes["beats"].plot(result.components["beats"], color="C3")
axes["beats"].set(title="beats", xlabel="sample")
axes["pulse"].plot(pulse * pulse[pulse.abs().argmax()].sign(), color="C3")
axes["pulse"].set(title="the learnt pulse", xlabel="sample")
plt.show()

# %%
# The slow T wave after each beat is smooth, so it goes with the baseline.
