"""Held-out R² on real data, beside the recorded results of R's ddsPLS and of dense PLS.

    python benchmarks/accuracy.py [--seeds 10]

R² is 1 − RSS/TSS over the test rows and responses, in training standard deviations and against
the training mean, averaged over four fixed folds. Each seed draws other resamples.
"""

import argparse
import statistics
import warnings

import torch
from common import print_table, read_csv, read_json

from torch_ddspls import DDSPLS, FitWarning

#: For each criterion: the recorded peer, and by how much we may fall short of it.
TARGETS = {"gap": ("r_ddspls", 0.02), "auto": ("sklearn_pls_cv", 0.03)}
PEERS = {"r_ddspls": "R ddsPLS", "sklearn_pls_cv": "dense PLS"}


def held_out(model, X, Y, folds):
    """The mean R² and the mean number of selected columns."""
    scores, sizes = [], []
    for fold in folds.unique():
        test = folds == fold
        model.fit(X[~test], Y[~test])
        errors = (Y[test] - model.predict(X[test]), Y[test] - Y[~test].mean(0))
        rss, tss = ((error / Y[~test].std(0)).square().sum() for error in errors)
        scores.append(float(1 - rss / tss))
        sizes.append(int(model.x_support_.sum()))
    return statistics.mean(scores), statistics.mean(sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", FitWarning)
    rows = []
    for name, recorded in read_json("ddspls/held_out.json").items():
        X, Y = (read_csv(f"ddspls/{name}_{block}.csv")[1] for block in "XY")
        folds = torch.tensor(recorded["fold"])
        for criterion, (peer, margin) in TARGETS.items():
            models = (DDSPLS(criterion=criterion, random_state=s, progress=False) for s in seeds)
            scores, sizes = zip(*(held_out(model, X, Y, folds) for model in models), strict=True)
            met = sum(score >= recorded[peer] - margin for score in scores)
            rows.append(
                (
                    name,
                    f'"{criterion}"',
                    f"{statistics.mean(scores):.3f} ({min(scores):.3f} to {max(scores):.3f})",
                    f"{statistics.mean(sizes):.0f} of {X.shape[1]}",
                    f"{PEERS[peer]} {recorded[peer]:.3f}",
                    f"{met} of {len(seeds)} within {margin}",
                )
            )
    print_table(["data", "criterion", "R² (range)", "columns", "recorded peer", "seeds"], rows)


if __name__ == "__main__":
    main()
