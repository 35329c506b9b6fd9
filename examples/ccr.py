"""Select a few of 100 genes that classify 120 patients, among them a suppressor.

The gene "baseline" does not differ between the classes, so screening one gene at a time discards
it. But it measures the noise that the three markers share, and the later components find it.
"""

import pandas as pd
import torch

from torch_ddspls import CCR, RandomFolds, StepDown, ValidationSet

generator = torch.Generator().manual_seed(0)
genes = torch.randn(320, 100, generator=generator, dtype=torch.float64)
is_ill = torch.arange(320) % 2 == 1
genes[:, 1:4] = 0.7 * genes[:, 1:4] + genes[:, :1] + 1.5 * is_ill[:, None]
names = ["baseline", "marker1", "marker2", "marker3", *(f"g{j}" for j in range(4, 100))]
X = pd.DataFrame(genes.numpy(), columns=names)
y = pd.Series(["positive" if ill else "negative" for ill in is_ill], name="diagnosis")

model = CCR(
    "lda",
    n_components=4,
    folds=RandomFolds(5, rounds=4),
    step_down=StepDown(max_predictors=12),
    random_state=0,
)
model.fit(X, y, validation=ValidationSet(200, "last"))

summary = model.summary()
for key in ("fit", "classification", "predictor_counts", "coefficients"):
    print(summary[key], end="\n\n")
print(model.result().equation)

strength = model.descriptives_.y_correlation[0, 1:].abs()
rank = int((strength >= strength[0]).sum())
print(f'By its own correlation with the diagnosis, "baseline" ranks {rank} of 100.')
model.plot().savefig("ccr.png")
print("The overview plot is in ccr.png.")
