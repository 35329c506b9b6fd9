"""How often `predict_interval` holds the responses of held-out rows, on 17 real data sets.

    python benchmarks/intervals.py [--models gap predict PLS] [--levels 0.9] [--sets liver ...]

Each of four fixed folds is predicted from the other three. Coverage is the share of all their cells
that lie in the interval. Its target at level 0.9 is 0.86 to 0.96 on average, and 0.78 for every
set. In brackets is the mean half-width, in training standard deviations. Classes are one-hot.
"""

import argparse
import warnings

import numpy as np
import torch
from common import print_table, read_json, reference_path

from torch_ddspls import DDSPLS, PLS, FitWarning

MODELS = {
    "gap": lambda seed: DDSPLS(random_state=seed, progress=False),
    "predict": lambda seed: DDSPLS(criterion="predict", random_state=seed, progress=False),
    "PLS": lambda seed: PLS(progress=False),
}


def coverage(model, data, levels):
    """The coverage and the half-width (levels, 2)."""
    X, Y = (torch.from_numpy(data[block]).double() for block in "XY")
    sums = np.zeros((len(levels), 2))
    for fold in np.unique(data["fold"]):
        test = data["fold"] == fold
        model.fit(X[~test], Y[~test], groups=data["groups"][~test] if "groups" in data else None)
        for total, level in zip(sums, levels, strict=True):
            low, high = model.predict_interval(X[test], level)
            inside = (low <= Y[test]) & (Y[test] <= high)
            total += int(inside.sum()), float(((high - low) / 2 / model.y_scale_).sum())
    return sums / Y.numel()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--levels", nargs="+", type=float, default=[0.9])
    parser.add_argument("--sets", nargs="+", default=list(read_json("real/peers.json")))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    found = []
    for name in options.sets:
        data = dict(np.load(reference_path(f"real/{name}.npz")))
        models = (MODELS[model](options.seed) for model in options.models)
        found.append([coverage(model, data, options.levels) for model in models])
    for level, table in zip(options.levels, np.moveaxis(found, 2, 0), strict=True):
        rows = [
            [name, *(f"{share:.3f} ({width:.2f})" for share, width in row)]
            for name, row in zip([*options.sets, "mean"], [*table, table.mean(0)], strict=True)
        ]
        rows.append(["lowest", *(f"{share:.3f}" for share in table[..., 0].min(0))])
        print_table([f"level {level:g}", *options.models], rows)


if __name__ == "__main__":
    main()
