"""
# Stars, texture and clicks

Split a sky, a photograph and a recording with the presets, which need no model from
you.
"""

# %%
# The pictures come with scikit-image: Hubble's deep field (NASA), `camera` and `brick`
# (CC0).
import matplotlib.pyplot as plt
import torch
from skimage import data

from torchdemix import presets

sky = torch.tensor(data.hubble_deep_field()[440:640, 640:840].mean(2) / 255)
scene = torch.tensor(
    (data.camera()[60:220, 170:330] + data.brick()[:160, :160] / 2) / 380
)

time = torch.arange(8000) / 8000
notes = (
    torch.sin(2 * torch.pi * 220 * time) + torch.sin(2 * torch.pi * 331 * time) * time
)
clicks = 3 * torch.exp(-(time % 0.3) * 600) * torch.sin(2 * torch.pi * 2500 * time)

# %%
# Each preset returns its components by name.
rows = [
    {"sky": sky, **presets.stars(sky.float())},
    {"picture": scene, **presets.cartoon(scene.float())},
    {"sound": notes + clicks, **presets.tonal(notes + clicks, rate=8000)},
]

figure, axes = plt.subplots(
    3, 3, figsize=(8, 7.4), height_ratios=[2, 2, 1], layout="constrained"
)
for row, panels in zip(rows, axes, strict=True):
    for (name, x), axis in zip(row.items(), panels, strict=True):
        axis.set(title=name, xticks=[], yticks=[])
        if x.ndim == 1:
            axis.plot(x[2200:2800], linewidth=0.6)
            axis.set_ylim(-4, 4)
        else:
            low, high = (-0.3, 0.3) if name == "texture" else (0, 0.9)
            axis.imshow(x, cmap="gray", vmin=low, vmax=high)
plt.show()

# %%
# `torchdemix separate` runs them on [your own files](../../files.md).
