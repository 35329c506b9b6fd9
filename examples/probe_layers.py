"""Which layers of a pretrained image model tell digits apart, and how few of their units suffice.

    python examples/probe_layers.py [name or folder of a DINOv2 model]

It downloads facebook/dinov2-small, of 88 MB. The data are the 1,797 digits of Alpaydin and Kaynak
(UCI) that ship with scikit-learn, enlarged to 56 × 56 pixels. Of those, 300 have labels, and the
others are the test set. The logistic probe is tuned by cross-validation, and uses all units.
"""

import sys

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.utils.data import DataLoader, TensorDataset
from transformers import AutoModel

from torch_ddspls import DDSPLSClassifier, LayerFeatures, extract_features

network = AutoModel.from_pretrained(sys.argv[1] if sys.argv[1:] else "facebook/dinov2-small")
layers = [f"encoder.layer.{depth}" for depth in range(2, network.config.num_hidden_layers, 3)]
encoder = LayerFeatures(network, layers)

pixels, labels = load_digits(return_X_y=True)
images = torch.tensor(pixels / 4 - 2, dtype=torch.float32).view(-1, 1, 8, 8)
images = torch.nn.functional.interpolate(images, 56, mode="bilinear").expand(-1, 3, -1, -1)
digits = TensorDataset(images, torch.from_numpy(labels))
splits = train_test_split(range(len(digits)), train_size=300, stratify=labels, random_state=0)
(X, y), (X_test, y_test) = (
    extract_features(DataLoader(digits, 64, sampler=rows), encoder) for rows in splits
)


def logistic_probe(paths):
    train, test = (np.hstack([blocks[path] for path in paths]) for blocks in (X, X_test))
    search = GridSearchCV(
        LogisticRegression(max_iter=1000), {"C": np.logspace(-2, 2, 5)}, scoring="neg_log_loss"
    )
    probe = make_pipeline(StandardScaler(), search).fit(train, y.numpy())
    return np.mean(probe.predict(test) == y_test.numpy())


def sparse_probe(paths, max_features=None):
    head = DDSPLSClassifier(
        criterion="predict", max_features=max_features, random_state=0, progress=False
    )
    head.fit({path: X[path] for path in paths}, y)
    accuracy = head.score({path: X_test[path] for path in paths}, y_test)
    return head, f"{accuracy:.3f} ({int(head.x_support_.sum())})"


print("Held-out accuracy, with the number of units in brackets")
print(f"{'':18}{'logistic probe':16}{'ddsPLS':16}ddsPLS, at most 30")
for name, paths in ({path: [path] for path in layers} | {"all of these": layers}).items():
    dense = f"{logistic_probe(paths):.3f} ({sum(X[path].shape[1] for path in paths)})"
    (_, free), (head, few) = sparse_probe(paths), sparse_probe(paths, 30)
    print(f"{name:18}{dense:16}{free:16}{few}")

blocks = head.summary()["blocks"]
print("\nThe units of the last model, by layer")
for path, count in zip(blocks["name"], blocks["n_selected"], strict=True):
    print(f"{path:18}{count}")
