"""Choose the number of PLS components by Q², and compare the model with ddsPLS."""

from torch_ddspls import DDSPLS, PLS
from torch_ddspls.datasets import make_latent

X, Y = make_latent(n_samples=300, n_features=500, random_state=0)
train, test = (X[:100], Y[:100]), (X[100:], Y[100:])

model = PLS(max_components=5).fit(*train)  # leave-one-out
print(model.summary())

print("\nQ² of components 1 to 3")
for label, options in {
    "leave-one-out": {},
    "10 random folds": {"folds": 10, "random_state": 0},
    "deflated PRESS": {"press": "deflated"},
    "canonical mode, of X": {"mode": "canonical"},
}.items():
    q2 = PLS(max_components=3, min_q2=0, **options).fit(*train).q2_
    print(f"  {label:21}", *(f"{value:7.3f}" for value in q2.tolist()))

print("\nR² on 200 new rows")
for name, fitted in {"PLS": model, "DDSPLS": DDSPLS(random_state=0).fit(*train)}.items():
    print(f"  {name:7} {fitted.score(*test):.3f} with {int(fitted.x_support_.sum())} variables")

model.plot().savefig("pls.png")
print("\nThe overview plot, with Q² against its limit, is in pls.png.")
