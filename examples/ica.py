"""Separate a sine wave from a triangle wave, and rank them by the variance that they explain.

The signals and their mixing are those of Michael Kent's example, with the result 86.84 / 13.16.
"""

import torch

from torch_ddspls import FastICA, functional

t = torch.arange(100, dtype=torch.float64)
sine, triangle = (t / 2).sin(), -(15 - (t % 30 - 15).abs()) / 5
sources = torch.stack([sine, triangle], 1)
mixing = sources.new_tensor([[-0.141, -0.301], [-0.293, 0.603]])  # a row for each signal
X = sources @ mixing

model = FastICA(random_state=0).fit(X)
print(model.summary())

larger = torch.stack([FastICA(random_state=seed).fit(X).pve_[0] for seed in range(100)])
print(f"\nFrom 100 random starts, the first PVE is {larger.min():.4f} to {larger.max():.4f}.")

first, second = functional.percent_variance_explained(sources, mixing, X).tolist()
print(f"The true signals explain {second:.2f}% and {first:.2f}%: they are slightly correlated.")

model.plot("signals", X=X, sources=sources).savefig("ica.png")
print("The signals, the mixtures and the separated signals are in ica.png.")
