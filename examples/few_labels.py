"""Features from 200 labels, where most of the variance of the input is a nuisance.

    python examples/few_labels.py [seeds]

Each 8 × 8 digit of Alpaydin and Kaynak (UCI), as shipped with scikit-learn, lies in the middle of a
24 × 24 frame of clutter, under uneven light. A frozen, random convolution embeds the frames in
1,152 columns. Each method reduces those to 9 features for the same logistic regression.
"""

import sys
import warnings

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression, RidgeClassifierCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

from torch_ddspls import DDSPLS, PLS, FitWarning

LABELLED, WIDTH = 200, 9
warnings.simplefilter("ignore", FitWarning)
images, labels = load_digits(return_X_y=True)
digits = torch.tensor(images / 16, dtype=torch.float32).view(-1, 1, 8, 8)


@torch.no_grad()
def embeddings():
    def texture(cells):
        return nn.functional.interpolate(
            torch.randn(len(digits), 1, cells, cells), 24, mode="bilinear"
        )

    frames = texture(12)
    frames[..., 8:16, 8:16] = digits
    encoder = nn.Sequential(nn.Conv2d(1, 8, 3, 2, 1), nn.ReLU(), nn.Flatten())
    return encoder(frames + texture(2) / 2)


def accuracies(seed):
    torch.manual_seed(seed)
    order = torch.randperm(len(digits))
    X, y = embeddings()[order], labels[order]
    train, test = slice(LABELLED), slice(LABELLED, None)
    Y = nn.functional.one_hot(torch.tensor(y[train]), 10)

    def probe(features, classifier):
        steps = make_pipeline(StandardScaler(), classifier).fit(features[train], y[train])
        return steps.score(features[test], y[test])

    pruned = DDSPLS(n_components=WIDTH, criterion="prune", progress=False).fit(X[train], Y)
    features = {
        'DDSPLS, "prune"': pruned.transform(X),
        'DDSPLS, "gap"': DDSPLS(n_components=WIDTH, progress=False).fit(X[train], Y).transform(X),
        "dense PLS": PLS(WIDTH).fit(X[train], Y).transform(X),
        "PCA": PCA(WIDTH, random_state=seed).fit(X[train]).transform(X),
    }
    found = {
        name: probe(np.asarray(T), LogisticRegression(max_iter=1000))
        for name, T in features.items()
    }
    return found | {
        "ridge on all columns": probe(X.numpy(), RidgeClassifierCV(np.logspace(0, 5, 11)))
    }


runs = [accuracies(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 2)]
print(f"Held-out accuracy: mean (lowest to highest) of {len(runs)} seeds")
for name in runs[0]:
    values = [run[name] for run in runs]
    print(f"{name:21} {np.mean(values):.3f} ({min(values):.3f} to {max(values):.3f})")
