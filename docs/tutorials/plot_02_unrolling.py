"""
# Unrolling and training

Turn six iterations of a classical solver into a network, and train it with Lightning.
"""

# %%
# `DST` is demixing by soft thresholding. With `learnable=True` each iteration becomes a
# layer with its own steps, thresholds and momentum, which start at the classical
# values.
import matplotlib.pyplot as plt
from lightning.pytorch import Trainer

import torchdemix as tdx
from torchdemix import bases, links, operators, priors, training

n = 256
problem = tdx.Problem(
    {
        "steps": priors.Sparse(bases.Haar(n), k=4),
        "noise": priors.Sparse(bases.Noiselet(n), k=4),
    },
    operator=operators.SubsampledFourier(n, m=128),
    link=links.Tanh(),
)
net = tdx.DST(problem, iterations=6, learnable=True)
print(sum(p.numel() for p in net.parameters()), "parameters")

# %%
# `SyntheticData` draws fresh signals from the priors. `DemixingModule` trains on the
# error of the components, in decibels.
data = training.SyntheticData(batch_size=32, batches=120, rms=1.0)
trainer = Trainer(
    max_epochs=1,
    accelerator="cpu",
    logger=False,
    enable_checkpointing=False,
    enable_progress_bar=False,
    enable_model_summary=False,
)
trainer.fit(training.DemixingModule(net, learning_rate=0.1), data)

# %%
# On test signals, compare each layer's error with that of the classical iterations.
trained = training.error_by_depth(net, data)
classical = training.error_by_depth(tdx.DST(problem), data, depth=30)
print(f"after 6: {trained[-1]:.1f} dB trained, {classical[5]:.1f} dB classical")

figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
axis.plot(range(1, 31), classical, label="classical DST")
axis.plot(range(1, 7), trained, "o-", label="trained DST")
axis.set(xlabel="iterations or layers", ylabel="NMSE (dB)")
axis.legend()
plt.show()

# %%
# `tdx.save(net, "solver.pt")` stores the network with its problem, and `tdx.load` needs
# no Lightning. [Training](../../training.md) has the losses, the data modules and the
# command line.
