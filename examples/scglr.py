"""Model the counts of six species on 600 plots of 30 sites, from 60 redundant measurements."""

import pandas as pd
import torch

from torch_ddspls import SCGLR

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)
themes = {"rain": 15, "soil": 15, "noise": 30}  # three bundles, of which the largest is of no use
factors, site = torch.randn(600, 3), torch.arange(600) // 20
bundled = factors.repeat_interleave(torch.tensor(list(themes.values())), 1)
names = [f"{theme}{j}" for theme, size in themes.items() for j in range(size)]
X = pd.DataFrame((0.8 * bundled + 0.6 * torch.randn(600, 60)).numpy(), columns=names)

niches = torch.tensor([[0.7, 0.5, 0.0, -0.5, -0.6, 0.1], [0.0, 0.5, 0.7, 0.4, -0.2, -0.6]])
area = 0.5 + torch.rand(600)
rate = (1 + factors[:, :2] @ niches + 0.5 * torch.randn(30, 6)[site]).exp()
Y = pd.DataFrame(torch.poisson(area[:, None] * rate).numpy(), columns=list("ABCDEF"))

# Train on three quarters of the plots of 20 sites.
train = (site < 20) & (torch.arange(600) % 4 > 0)


def part(rows):
    return {
        "X": X[rows.numpy()],
        "Y": Y[rows.numpy()],
        "groups": site[rows],
        "exposure": area[rows],
    }


model = SCGLR(
    family="poisson", tradeoff=[0.2, 0.5], locality=4, max_components=4, folds=5, random_state=0
)
print(model.fit(**part(train)).summary())

print("\nShare of the deviance explained")
print(f"  new plots of known sites: {model.score(**part((site < 20) & ~train)):.2f}")
print(f"  plots of new sites:       {model.score(**part(site >= 20)):.2f}")
model.plot().savefig("scglr.png")
print("The component plane and the cross-validation are in scglr.png.")
