"""DDSPLS scores as the input of a small network, beside PCA scores of the same width.

The data are the 8 × 8 digits of Alpaydin and Kaynak (UCI) that ship with scikit-learn.
"""

import torch
from sklearn.datasets import load_digits
from sklearn.decomposition import PCA
from sklearn.model_selection import train_test_split
from torch import nn

from torch_ddspls import DDSPLSClassifier

images, labels = load_digits(return_X_y=True)
parts = train_test_split(images.astype("float32"), labels, stratify=labels, random_state=0)
X, X_test, y, y_test = map(torch.from_numpy, parts)


def pca_layer(width):
    pca = PCA(width, random_state=0).fit(X)
    layer = nn.Linear(64, width).requires_grad_(False)
    layer.weight.copy_(torch.as_tensor(pca.components_))
    layer.bias.copy_(-layer.weight @ X.mean(0))
    return layer


def accuracy(features, width):
    torch.manual_seed(0)
    network = nn.Sequential(
        features, nn.BatchNorm1d(width), nn.Linear(width, 64), nn.ReLU(), nn.Linear(64, 10)
    )
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)
    for _ in range(300):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(X), y).backward()
        optimizer.step()
    return (network.eval()(X_test).argmax(1) == y_test).float().mean()


print("Held-out accuracy\nwidth  DDSPLS  PCA")
for width in (4, 8, 16):
    features = DDSPLSClassifier(
        n_components=width, criterion="auto", output="scores", random_state=0
    ).fit(X, y)
    print(f"{width:5}  {accuracy(features, width):.3f}   {accuracy(pca_layer(width), width):.3f}")
