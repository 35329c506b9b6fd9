"""`OOBLoss` against cross-entropy, for training a last layer on few labels.

    python benchmarks/losses.py [--tasks pixels dinov2 minilm gpt2] [--seeds 5] [--labels 5]

Each class has `--labels` rows for training and as many for validation; the other rows are the test
set. A new layer of 128 units is trained on centred, frozen features, by full-batch Adam. Each
loss gets 12 tries: two learning rates, two strengths of its own regularizer, and three lengths of
training. The validation rows choose among them. A logistic regression is then the head for both,
and cross-entropy is also scored with the head that it trained.

"dinov2" downloads facebook/dinov2-small. "minilm" and "gpt2" read the reference data: embeddings of
Banking77, by Casanueva et al. (2020).
"""

import argparse
import time
from functools import partial
from itertools import product

import numpy as np
import torch
from common import duration, hardware, print_table, reference_path
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch import nn

from torch_ddspls import LayerFeatures, OOBLoss, extract_features

WIDTH, RATES, STEPS = 128, (0.001, 0.01), (5, 15, 40)
LOSSES = {
    "cross-entropy": [partial(nn.CrossEntropyLoss, label_smoothing=s) for s in (0.0, 0.1)],
    "OOBLoss": [partial(OOBLoss, ridge=ridge) for ridge in (1.0, 10.0)],
}


def embedded_digits():
    from transformers import AutoModel

    pixels, labels = load_digits(return_X_y=True)
    images = torch.tensor(pixels / 4 - 2, dtype=torch.float32).view(-1, 1, 8, 8)
    images = nn.functional.interpolate(images, 56, mode="bilinear").expand(-1, 3, -1, -1)
    encoder = LayerFeatures(AutoModel.from_pretrained("facebook/dinov2-small"), "")
    return extract_features(images.split(64), encoder, progress=False)[0].numpy(), labels


def intents(name):
    """The texts of the first 12 intents."""
    data = np.load(reference_path(f"embeddings/{name}.npz"))
    codes = np.unique(data["labels"], return_inverse=True)[1]
    return data["X"][codes < 12], codes[codes < 12]


TASKS = {
    "pixels": partial(load_digits, return_X_y=True),
    "dinov2": embedded_digits,
    "minilm": partial(intents, "bank4k"),
    "gpt2": partial(intents, "bank_mlp"),
}


def split(y, count, seed):
    """The training, validation and test rows."""
    random = np.random.default_rng(seed)
    members = [random.permutation(np.flatnonzero(y == label)) for label in np.unique(y)]
    parts = zip(*(np.split(rows, [count, 2 * count]) for rows in members), strict=True)
    return [np.concatenate(part) for part in parts]


def judged(logits, y, rows):
    """The accuracy and log likelihood on the validation rows, then the accuracy on the test set."""
    _, validation, test = rows
    hits = (logits.argmax(1) == y).double()
    likelihood = -nn.functional.cross_entropy(logits[validation], y[validation])
    return float(hits[validation].mean()), float(likelihood), float(hits[test].mean())


def logistic(features, y, rows, C=1.0):
    head = make_pipeline(StandardScaler(), LogisticRegression(C=C, max_iter=1000))
    head.fit(features[rows[0]].numpy(), y[rows[0]].numpy())
    return judged(torch.from_numpy(head.decision_function(features.numpy())), y, rows)


def accuracies(X, y, count, seed, seconds):
    """The test accuracy of each method's best try. Adds the CPU time of each step to `seconds`."""
    train, *_ = rows = split(y, count, seed)
    X, y = torch.from_numpy(X).float(), torch.from_numpy(y)
    X = X - X[train].mean(0)
    X = X / X[train].std()  # one scale, since some columns hardly vary in so few rows
    tries = {"no new layer": [logistic(X, y, rows, C) for C in np.logspace(-3, 2.5, 12)]}
    for name, losses in LOSSES.items():
        for make_loss, rate in product(losses, RATES):
            torch.manual_seed(seed)
            layer = nn.Sequential(nn.Linear(X.shape[1], WIDTH), nn.GELU())
            own_head = nn.Linear(WIDTH, int(y.max()) + 1)
            network = layer if name == "OOBLoss" else nn.Sequential(layer, own_head)
            optimizer, loss = torch.optim.Adam(network.parameters(), rate), make_loss()
            for step in range(1, STEPS[-1] + 1):
                start = time.process_time()
                optimizer.zero_grad()
                loss(network(X[train]), y[train]).backward()
                optimizer.step()
                seconds[name].append(time.process_time() - start)
                if step in STEPS:
                    with torch.no_grad():
                        if network is not layer:
                            own = judged(network(X), y, rows)
                            tries.setdefault(f"{name}, own head", []).append(own)
                        tries.setdefault(name, []).append(logistic(layer(X), y, rows))
    return {name: max(found, key=lambda one: one[:2])[2] for name, found in tries.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--labels", type=int, default=5)
    options, table, seconds = parser.parse_args(), [], {name: [] for name in LOSSES}
    for task in options.tasks:
        X, y = TASKS[task]()
        runs = [accuracies(X, y, options.labels, seed, seconds) for seed in range(options.seeds)]
        gains = [run["OOBLoss"] - run["cross-entropy"] for run in runs]
        means = [f"{np.mean([run[name] for run in runs]):.3f}" for name in runs[0]]
        error = np.std(gains, ddof=1) / len(gains) ** 0.5
        table.append([task, *means, f"{np.mean(gains):+.3f} ± {error:.3f}"])
    print(hardware())
    print_table(["task", *runs[0], "OOBLoss − cross-entropy, ± standard error"], table)
    for name, times in seconds.items():
        print(f"The median step of {name} takes {duration(np.median(times))}.")


if __name__ == "__main__":
    main()
