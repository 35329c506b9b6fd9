"""What missing="model" recovers, beside "mean" and scikit-learn's KNNImputer, and what it costs.

    python benchmarks/missing.py [--parts real blocks responses cost] [--sets cookie mash]

Training and test rows have holes alike. "cells" takes 20% of the cells at random. "runs" takes a
run of 40% of the columns from half of the rows. R² is 1 − RSS/TSS over four fixed folds and all
responses, in training standard deviations and against the training mean.
"""

import argparse
import statistics
import warnings

import numpy as np
import torch
from common import duration, hardware, median_times, print_table, read_json, reference_path
from sklearn.impute import KNNImputer
from torch.utils._python_dispatch import TorchDispatchMode
from workloads import Workload, load

from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier, FitWarning
from torch_ddspls.datasets import make_latent

PATTERNS, METHODS = ("cells", "runs"), ("mean", "knn", "model")
CRITERIA = ("gap", "predict")
ROWS = 100  # a smaller set is noisy: it is repeated with other seeds until it has so many
QUIET = {"random_state": 0, "progress": False}


def with_holes(values, pattern="cells", share=0.2, seed=0):
    generator, (n, p) = torch.Generator().manual_seed(seed), values.shape
    if pattern == "cells":
        return values.masked_fill(torch.rand(n, p, generator=generator) < share, torch.nan)
    length = round(2 * share * p)
    offsets = torch.arange(p) - torch.randint(p - length + 1, (n, 1), generator=generator)
    lost = (offsets >= 0) & (offsets < length) & (torch.rand(n, 1, generator=generator) < 0.5)
    return values.masked_fill(lost, torch.nan)


def by_neighbours(train, test):
    """Both tables, standardized and filled from the 5 nearest training rows."""
    mean, sd = np.nanmean(train.numpy(), 0), np.nanstd(train.numpy(), 0)
    train, test = ((rows.numpy() - mean) / np.where(sd > 0, sd, 1) for rows in (train, test))
    imputer = KNNImputer().fit(train)
    return (torch.from_numpy(imputer.transform(rows)) for rows in (train, test))


def held_out(data, X, method, criterion, seed):
    Y, rss, tss = torch.from_numpy(data["Y"]).double().view(len(X), -1), 0.0, 0.0
    missing = "error" if method == "knn" else method
    for fold in range(4):
        out = data["fold"] == fold
        train, test = by_neighbours(X[~out], X[out]) if method == "knn" else (X[~out], X[out])
        model = DDSPLS(criterion=criterion, missing=missing, random_state=seed, progress=False)
        model.fit(train, Y[~out], groups=data["groups"][~out] if "groups" in data else None)
        sd = Y[~out].std(0)
        rss += float(((Y[out] - model.predict(test)) / sd).square().sum())
        tss += float(((Y[out] - Y[~out].mean(0)) / sd).square().sum())
    return 1 - rss / tss


def scores_of(data, criterion, seed):
    """R² of the complete set, and then of each method for each pattern."""
    X = torch.from_numpy(data["X"]).double()
    cases = [(with_holes(X, p, seed=seed), method) for p in PATTERNS for method in METHODS]
    return [held_out(data, *case, criterion, seed) for case in [(X, "error"), *cases]]


def report_real(scores):
    header = ["data", "complete", *(f"{p}: {m}" for p in PATTERNS for m in METHODS)]
    table = np.array(list(scores.values()))
    rows = [*scores.items(), ("mean of all", table.mean(0))]
    print_table(header, [[name, *(f"{r2:.3f}" for r2 in row)] for name, row in rows])
    rows = []
    for pattern, part in zip(PATTERNS, np.split(table[:, 1:], len(PATTERNS), 1), strict=True):
        for method, gains in zip(METHODS[1:], (part[:, 1:] - part[:, :1]).T, strict=True):
            share = gains.sum() / (table[:, 0] - part[:, 0]).sum()
            worst = f"{gains.min():+.3f} ({list(scores)[gains.argmin()]})"
            rows.append([pattern, method, f"{share:.0%}", worst])
    print_table(["holes", "fill", "loss recovered (target 67%)", "worst set (−0.02)"], rows)


def real(arguments):
    scores = {}
    for name in arguments.sets or read_json("real/peers.json"):
        data = dict(np.load(reference_path(f"real/{name}.npz")))
        seeds = range(-(-ROWS // len(data["X"])))
        scores[name] = np.mean([scores_of(data, arguments.criterion, seed) for seed in seeds], 0)
    report_real(scores)


def blocks(arguments):
    data, rows = np.load(reference_path("real/blocks_tcga.npz")), []
    train, test = (
        {
            key.removeprefix(side): torch.from_numpy(data[key]).double()
            for key in data
            if key.startswith(side) and not key.endswith("labels")
        }
        for side in ("train_", "test_")
    )
    for criterion in CRITERIA:
        rows.append([f'"{criterion}"'])
        for missing in ("mean", "model"):
            options = {"criterion": criterion, "missing": missing, "progress": False}
            models = (DDSPLSClassifier(**options, random_state=seed) for seed in range(5))
            fits = (model.fit(train, data["train_labels"]) for model in models)
            hits = [fit.score(test, data["test_labels"]) for fit in fits]
            rows[-1].append(f"{statistics.mean(hits):.3f} ({min(hits):.3f} to {max(hits):.3f})")
    print_table(["blocks_tcga, 5 seeds", "accuracy: mean", "model (target 0.94)"], rows)


def responses(arguments):
    models = {'"gap"': DDSPLS(missing="model", **QUIET)}  # "predict" refuses NaN in Y
    new, rows = make_latent(2000, 1000, random_state=1000), []
    for name, model in (models | {"PLS": PLS(folds=10, missing="model", **QUIET)}).items():
        scores = []
        for seed in range(20):
            X, Y = make_latent(100, 1000, random_state=seed)
            holed = with_holes(Y, share=0.3, seed=seed)
            whole = ~holed.isnan().any(1)
            fits = (X, Y), (X, holed), (X[whole], Y[whole])
            scores.append([model.fit(*given).score(*new) for given in fits])
        rows.append([name, *(f"{r2:.3f}" for r2 in np.mean(scores, 0))])
    header = ["latent model, 20 samples", "complete", "30% of Y missing (target −0.02)"]
    print_table([*header, "its complete rows"], rows)


class Largest(TorchDispatchMode):
    """The most elements that an operator has returned."""

    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if isinstance(result := func(*args, **(kwargs or {})), torch.Tensor):
            self.size = max(self.size, result.untyped_storage().nbytes() // result.element_size())
        return result


def cost(arguments):
    print(hardware(), end="\n\n")
    whole = load("standard")
    holed = Workload(with_holes(whole.X), whole.Y, whole.options)
    both = Workload(holed.X, with_holes(whole.Y, share=0.3), whole.options)
    times = median_times(
        {
            'complete, "error"': whole.fit,
            'complete, "model"': lambda: whole.fit(missing="model"),
            "20% of X missing": lambda: holed.fit(missing="model"),
            "and 30% of Y": lambda: both.fit(missing="model"),
        }
    )
    first = next(iter(times.values()))
    rows = [[name, duration(time), f"{time / first:.2f}"] for name, time in times.items()]
    print_table(["standard workload", "time", "ratio (target 3)"], rows)
    rows = []
    for p in (1000, 10_000, 100_000):
        X, Y = make_latent(200, p, random_state=0)
        holed = Workload(with_holes(X), Y, {"lambdas": [0.5], "missing": "model"})
        with Largest() as largest:
            holed.fit()
        time = median_times({"fit": holed.fit}, repeats=1)["fit"]
        rows.append([p, duration(time), f"{largest.size / X.numel():.2f}"])
    print_table(["p, at a given threshold", "time", "largest tensor over X"], rows)


def main():
    parts = {part.__name__: part for part in (real, blocks, responses, cost)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--sets", nargs="+", help="of the real data; by default all")
    parser.add_argument("--criterion", default="predict", help="for the real data")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    for name in arguments.parts:
        parts[name](arguments)


if __name__ == "__main__":
    main()
