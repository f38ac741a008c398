"""
# A picture from an instrument

Recover one photograph through four instruments. Only the operator and the link change.
"""

# %%
# `priors.Photo` is a denoising network that ships with the library. The picture is
# scikit-image's `camera` (CC0).
import matplotlib.pyplot as plt
import torch
from skimage import data

import torchdemix as tdx
from torchdemix import links, operators, priors

torch.manual_seed(0)
shape = (128, 128)
photo = torch.tensor(data.camera() / 255).float().view(128, 4, 128, 4).mean((1, 3))
prior = {"photo": priors.Photo(shape)}

# %%
# A single-pixel camera takes 15% of the Hadamard patterns. An MRI scanner takes some
# lines of k-space. A shaking camera blurs. A diffraction experiment loses the phase.
patterns = operators.SubsampledHadamard(shape, m=2500)
lines = torch.rand(128) < 0.03 / torch.fft.fftfreq(128).abs()
scanner = operators.FourierMask(lines[:, None].expand(shape))
shake = operators.Convolution(shape, torch.eye(9) / 9, boundary="reflect")
masks = operators.CodedDiffraction(shape, masks=2)

instruments = {
    "single pixel": (tdx.Problem(prior, patterns), 40),
    "MRI": (tdx.Problem(prior, scanner), 40),
    "camera shake": (tdx.Problem(prior, shake), 35),
    "phase retrieval": (tdx.Problem(prior, masks, links.Magnitude()), 15),
}

# %%
# The upper row shows y, or its back-projection if it is no picture. The lower one is
# `demix`'s.
figure, axes = plt.subplots(2, 4, figsize=(10, 5.6), layout="constrained")
scores = {}
for (name, (problem, snr)), (upper, lower) in zip(
    instruments.items(), axes.T, strict=True
):
    y = problem.measure(photo, snr=snr, seed=0)
    found = tdx.demix(problem, y).signal
    scores[name] = tdx.metrics.psnr(found, photo)
    raw = problem.operator.adjoint(y).real if y.ndim == 1 else y.reshape(-1, *shape)[0]
    upper.imshow(raw, cmap="gray")
    upper.set(title=name, xticks=[], yticks=[])
    lower.imshow(found, cmap="gray", vmin=0, vmax=1)
    lower.set(title=f"PSNR {scores[name]:.1f} dB", xticks=[], yticks=[])
plt.show()

# %%
# [Pictures](../../pictures.md) covers several coils, complex pictures and your own
# weights.
