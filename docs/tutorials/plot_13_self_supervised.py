"""
# Training from measurements alone

With `loss="measurements"`, an unrolled network learns without any ground truth. It is
shown most of each y, and scored on how well it predicts the rest.
"""

# %%
# The self-supervised network gets noisy measurements and nothing else. Its supervised
# twin also gets the true signals.
import matplotlib.pyplot as plt
import torch
from lightning.pytorch import Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchdemix as tdx
from torchdemix import bases, operators, priors
from torchdemix.training import DemixingModule

torch.manual_seed(0)
problem = tdx.Problem({"x": priors.Sparse(bases.DCT(128))}, operators.Gaussian(128, 64))
train = problem.sample(6400, seed=0, density=0.06, snr=30)
test = problem.sample(500, seed=1, density=0.06, snr=30)
data = {
    "measurements": TensorDataset(train.y),
    "signal": TensorDataset(train.y, train.signal),
}

networks = {"untrained": tdx.DST(problem, iterations=6, learnable=True)}
for loss, dataset in data.items():
    networks[loss] = tdx.DST(problem, iterations=6, learnable=True)
    trainer = Trainer(
        max_epochs=1,
        accelerator="cpu",
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
    trainer.fit(DemixingModule(networks[loss], loss=loss), DataLoader(dataset, 64))

# %%
# Under a random operator, the error on hidden measurements is an unbiased estimate of
# the signal's own, up to the noise. So both losses lead to much the same network.
figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
errors = {}
for name, net in networks.items():
    with torch.no_grad():
        path = net.path(test.y)
    errors[name] = [tdx.metrics.nmse(r.signal, test.signal, db=True) for r in path]
    axis.plot(range(1, 7), errors[name], "o-", label=name)
    print(f"{name}: {errors[name][-1]:.1f} dB")
axis.set(xlabel="layer", ylabel="test error (dB)")
axis.legend(title="loss")
plt.show()
