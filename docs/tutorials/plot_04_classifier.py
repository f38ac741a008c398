"""
# A layer inside a classifier

Put a demixing layer in front of a small classifier, so that it sees the signal without
the interference.
"""

# %%
# Each of four classes is a cosine of its own frequency, with a random sign. Spikes ten
# times as strong are added, and a sensor keeps half as many numbers.
import matplotlib.pyplot as plt
import torch
from torch import nn

import torchdemix as tdx
from torchdemix import bases, operators, priors

torch.manual_seed(0)
n = 128
problem = tdx.Problem(
    {
        "tone": priors.Sparse(bases.DCT(n)),
        "spikes": priors.Sparse(bases.Identity(n)),
    },
    operators.SubsampledFourier(n, m=64),
)


def draw(count):
    labels = torch.randint(4, (count,))
    signs = torch.randn(count, 1).sign()
    tones = bases.DCT(n)(signs * torch.eye(n)[5 + 3 * labels])
    spikes = 10 * torch.randn(count, n) * (torch.rand(count, n) < 0.03)
    return problem(tones + spikes), labels


# %%
# `as_layer` makes a solver return one tensor: here the coefficients of the tone. The
# same small head then classifies either those, or the measurements themselves.
def head(width):
    return nn.Sequential(nn.Linear(width, 32), nn.ReLU(), nn.Linear(32, 4))


solver = tdx.AMP(problem, iterations=10, learnable=True)
models = {
    "head alone": head(64),
    "AMP layer + head": nn.Sequential(
        solver.as_layer("tone", coefficients=True), head(n)
    ),
}

# %%
# The labels' gradient trains the solver's layers along with the head. Both models get
# the same short training.
y_test, labels_test = draw(500)
figure, axis = plt.subplots(figsize=(7, 4), layout="constrained")
accuracy = {name: [] for name in models}
for name, model in models.items():
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for step in range(1, 61):
        y, labels = draw(64)
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(y), labels).backward()
        optimizer.step()
        if step % 10 == 0:
            with torch.no_grad():
                right = model(y_test).argmax(1) == labels_test
            accuracy[name].append(right.float().mean())
    print(f"{name}: {accuracy[name][-1]:.0%} right")
    axis.plot(range(10, 61, 10), accuracy[name], "o-", label=name)
axis.set(xlabel="training steps", ylabel="test accuracy", ylim=(0, 1.05))
axis.legend()
plt.show()
