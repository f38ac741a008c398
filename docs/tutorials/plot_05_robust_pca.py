"""
# Robust PCA

Split a video into a background of low rank and what moves across it, with no rank or
weight given.
"""

# %%
# Two lamps light a still scene in turn, so the frames span two dimensions. A square
# crosses the scene, and the camera adds a little noise.
import matplotlib.pyplot as plt
import torch
from skimage import data

import torchdemix as tdx
from torchdemix import bases, priors

torch.manual_seed(0)
scene = torch.tensor(data.coins()[:192:2, :288:2] / 255).float()
slope, time = torch.linspace(0, 1, 144), torch.linspace(0, 1, 40)[:, None, None]
background = scene * (0.3 + time * slope + (1 - time) * (1 - slope))
video = background.clone()
for index, frame in enumerate(video):
    frame[40:56, 3 * index : 3 * index + 16] = 1.3
video += 0.01 * torch.randn_like(video)

# %%
# The model is $y = L + S + e$, with $S$ sparse. `LowRank` takes each frame for a row of
# $L$.
problem = tdx.Problem(
    {
        "background": priors.LowRank(video.shape),
        "foreground": priors.Sparse(bases.Identity(video.shape)),
    }
)
result = tdx.demix(problem, video)

low = result.components["background"]
rank = torch.linalg.matrix_rank(low.flatten(1), rtol=1e-3)
error = tdx.metrics.nmse(low, background, db=True)
print(f"rank {rank}, error of the background {error:.0f} dB")

# %%
shown = {"one frame": video, **result.components}
figure, axes = plt.subplots(1, 3, figsize=(9, 2.5), layout="constrained")
for axis, (name, frames) in zip(axes, shown.items(), strict=True):
    axis.imshow(frames[20], cmap="gray", vmin=0, vmax=1.1)
    axis.set(title=name, xticks=[], yticks=[])
plt.show()

# %%
# Pass `mask=` for missing pixels; without the sparse component that is matrix
# completion. For a video file, `torchdemix separate --preset background` does all this.
