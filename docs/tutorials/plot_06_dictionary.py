"""
# Learning a dictionary

Find the atoms of a set of signals from the signals alone, although 40% of each is
missing.
"""

# %%
# Each signal is an 8 x 8 patch made of two out of 24 hidden Gabor atoms, with noise.
import matplotlib.pyplot as plt
import torch
from torch.nn.functional import normalize

import torchdemix as tdx
from torchdemix import bases, priors

torch.manual_seed(0)
grid = torch.cartesian_prod(torch.arange(8.0), torch.arange(8.0))
centres, frequencies = 7 * torch.rand(24, 2), 5 * torch.rand(24, 2) - 2.5
bumps = (-(torch.cdist(grid, centres) ** 2) / 16).exp()
atoms = normalize(bumps * (grid @ frequencies.T).cos(), dim=0)

hidden = tdx.Problem({"x": priors.Sparse(bases.Dictionary(atoms), k=2)})
truth = hidden.sample(1500, seed=0, snr=25)
seen = torch.rand_like(truth.y) > 0.4

# %%
# `learn` fits whatever is learnable in a problem, in place, and returns the demixed
# signals. It needs no clean examples, no sparsity and no noise level.
dictionary = bases.Dictionary(torch.randn(64, 24), learnable=True)
result = tdx.learn(tdx.Problem({"x": priors.Sparse(dictionary)}), truth.y, mask=seen)

# %%
# The order and the signs of the atoms cannot be known, so match them to the hidden
# ones.
learnt = dictionary.atoms.detach()
cosines, best = (atoms.T @ learnt).abs().max(1)
matched = learnt[:, best] * (atoms * learnt[:, best]).sum(0).sign()
error = tdx.metrics.nmse(result.signal, truth.signal, db=True)
print(
    f"{(cosines > 0.99).sum()} of 24 atoms found; error of the signals {error:.0f} dB"
)

shown = {"signals, as seen": truth.y[:24].where(seen[:24], torch.nan).T}
shown |= {"hidden atoms": atoms, "learnt atoms": matched}
figure, axes = plt.subplots(1, 3, figsize=(9, 2.5), layout="constrained")
for axis, (name, columns) in zip(axes, shown.items(), strict=True):
    tiles = torch.nn.functional.pad(
        columns.T.view(4, 6, 8, 8), [0, 1, 0, 1], value=torch.nan
    )
    axis.imshow(
        tiles.transpose(1, 2).reshape(36, 54), cmap="coolwarm", vmin=-0.4, vmax=0.4
    )
    axis.set_title(name)
    axis.set_axis_off()
plt.show()
