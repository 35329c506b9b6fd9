"""Read a fit and hand it on: its summary, its plots and its weights.

Writes overview.png, scores.png, outliers.png, summary.json and weights.csv to the current folder.
"""

from pathlib import Path

from torch_ddspls import DDSPLS
from torch_ddspls.datasets import make_latent

X, Y = make_latent(200, 1000, random_state=0)
model = DDSPLS(random_state=0).fit(X, Y)

summary = model.summary()
print(summary)
Path("summary.json").write_text(summary.to_json(indent=2))
model.export_weights("weights.csv")

model.plot().savefig("overview.png", dpi=80)
model.plot("scores", color=Y[:, 0], biplot=True).savefig("scores.png")

# Of 30 new rows, the first has a shift in columns that the model does not use.
new, _ = make_latent(30, 1000, random_state=1)
new[0, 500:] += 1.5
model.plot("outliers", X=new).savefig("outliers.png")
