"""Find the 75 useful columns among 1,000, and predict new rows."""

from torch_ddspls import DDSPLS
from torch_ddspls.datasets import make_latent

X, Y = make_latent(n_samples=400, n_features=1000, random_state=0)
model = DDSPLS(random_state=0).fit(X[:200], Y[:200])

print(model.summary())
print(f"\nR² on 200 new rows: {model.score(X[200:], Y[200:]):.3f} (about 0.60 is possible)")
model.plot().savefig("quickstart.png")
print("The overview plot is in quickstart.png.")
