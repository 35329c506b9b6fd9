"""Select a few of 300 genes that classify 80 patients, among them a suppressor.

The gene "baseline" does not differ between the classes, so screening one gene at a time discards
it. But it measures the noise in "marker", and the second component finds it.
"""

import pandas as pd
import torch

from torch_ddspls import CCR, RandomFolds, StepDown, ValidationSet

generator = torch.Generator().manual_seed(0)
genes = torch.randn(280, 300, generator=generator, dtype=torch.float64)
is_ill = torch.arange(280) % 2 == 1
genes[:, 0] = 0.4 * genes[:, 0] + genes[:, 1] + 1.5 * is_ill
X = pd.DataFrame(genes.numpy(), columns=["marker", "baseline", *(f"g{j}" for j in range(2, 300))])
y = pd.Series(["positive" if ill else "negative" for ill in is_ill], name="diagnosis")

model = CCR(
    "lda",
    n_components=3,
    folds=RandomFolds(5, rounds=4),
    step_down=StepDown(max_predictors=12, percent=2),
    random_state=0,
)
model.fit(X, y, validation=ValidationSet(200, "last"))

summary = model.summary()
for key in ("fit", "classification", "predictor_counts", "coefficients"):
    print(summary[key], end="\n\n")
print(model.result().equation)

strength = model.descriptives_.y_correlation[0, 1:].abs()
rank = int((strength >= strength[1]).sum())
print(f'By its own correlation with the diagnosis, "baseline" ranks {rank} of 300.')
model.plot().savefig("ccr.png")
print("The overview plot is in ccr.png.")
