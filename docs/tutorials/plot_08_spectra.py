"""
# Unmixing spectra

Find the materials of a hyperspectral scene and their shares in each pixel, given only
their number.
"""

# %%
# Simulate three minerals, each with its absorption bands, and a scene in which they
# mix.
import matplotlib.pyplot as plt
import torch

from torchdemix import presets

torch.manual_seed(0)
nanometres = torch.linspace(400, 2500, 120)


def mineral(level, *bands):
    dips = sum(
        (-(((nanometres - centre) / width) ** 2)).exp() for centre, width in bands
    )
    return level * (1 - 0.5 * dips)


materials = torch.stack(
    [
        mineral(0.8, (1400, 60), (2200, 70)),
        mineral(0.5, (1000, 250)),
        mineral(0.65, (500, 200), (1900, 120)),
    ]
)
terrain = torch.nn.functional.interpolate(
    torch.randn(1, 3, 6, 6), size=60, mode="bicubic"
)
shares = (2 * terrain[0]).softmax(0).movedim(0, -1)
cube = shares @ materials + 0.005 * torch.randn(60, 60, 120)

# %%
# `presets.unmix` takes a cube with its bands last. In place of the count it also takes
# known spectra, or a library of hundreds.
found = presets.unmix(cube, materials=3)

order = torch.cdist(materials, found["endmembers"]).argmin(1)  # they come in no order
endmembers, abundances = found["endmembers"][order], found["abundances"][..., order]
error = (abundances - shares).square().mean().sqrt()
print(f"RMS error of the shares: {error:.3f}")

# %%
panels = [["spectra"] * 3, [0, 1, 2]]
figure, axes = plt.subplot_mosaic(panels, figsize=(8, 5.5), layout="constrained")
axes["spectra"].plot(nanometres, materials.T, color="lightgray", linewidth=5)
axes["spectra"].plot(nanometres, endmembers.T)
axes["spectra"].set(
    title="learnt spectra, over the true ones", xlabel="wavelength (nm)"
)
for index in range(3):
    image = axes[index].imshow(abundances[..., index], vmin=0, vmax=1)
    axes[index].set_title(f"share of material {index + 1}", color=f"C{index}")
    axes[index].set_axis_off()
figure.colorbar(image)
plt.show()

# %%
# [Spectra](../../spectra.md) covers libraries, nonlinear mixing and ENVI files.
