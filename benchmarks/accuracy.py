"""Held-out R² of `criterion="prune"` on real and simulated data, beside its peers.

    python benchmarks/accuracy.py [--seeds 3] [--speed] [--published]

R² is 1 − RSS/TSS over the rows of four fixed folds and all responses, in training standard
deviations and against the training mean. Each seed draws other resamples. The peers' values are
recorded. `--speed` instead times a live `cv.glmnet`, which needs R, and 200 × 100,000 data.
`--published` instead sets "gap" and "auto" beside R's ddsPLS and dense PLS.
"""

import argparse
import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from statistics import geometric_mean, mean, median

import numpy as np
import torch
from common import (
    duration,
    hardware,
    median_times,
    print_table,
    read_csv,
    read_json,
    reference_path,
)

from torch_ddspls import DDSPLS, FitWarning
from torch_ddspls.datasets import make_latent

PEERS = {"gap": '"gap"', "dense_pls": "dense PLS", "ridge": "ridge", "elastic_net": "elastic net"}
FEW, MANY_RESPONSES = 50, 20
NOISE_SHAPES = ((30, 200, 5), (50, 1000, 3), (100, 500, 1), (200, 50, 2))

GLMNET = """
suppressMessages(library(glmnet))
input <- file(commandArgs(TRUE)[1], "rb")
size <- readBin(input, "double", 3)
X <- matrix(readBin(input, "double", size[1] * size[2]), size[1])
Y <- scale(matrix(readBin(input, "double", size[1] * size[3]), size[1]))
Y[is.na(Y)] <- 0
set.seed(1)
invisible(cv.glmnet(matrix(rnorm(500), 50), rnorm(50)))
cat(system.time(cv.glmnet(
    X, Y, alpha = 0.5, nfolds = 5, nlambda = 50,
    lambda.min.ratio = if (size[3] > 10) 1e-2 else 1e-3,
    family = if (size[3] > 1) "mgaussian" else "gaussian"
))[["elapsed"]])
"""


def model(seed, criterion="prune", **options):
    return DDSPLS(criterion=criterion, random_state=seed, progress=False, **options)


def load(name):
    """X, Y, the folds, and the groups or None."""
    with np.load(reference_path(f"real/{name}.npz")) as data:
        X, Y = (torch.tensor(data[key]).double().reshape(len(data["X"]), -1) for key in "XY")
        return X, Y, torch.tensor(data["fold"]), data.get("groups")


def errors(model, X, Y, test, groups=None):
    """RSS, TSS and the number of selected columns, after a fit on the rows outside `test`."""
    model.fit(X[~test], Y[~test], groups=None if groups is None else groups[~test.numpy()])
    sd = Y[~test].std(0)
    residuals = (Y[test] - guess for guess in (model.predict(X[test]), Y[~test].mean(0)))
    rss, tss = (float((part / sd)[:, sd > 0].square().sum()) for part in residuals)
    return rss, tss, int(model.x_support_.sum())


def held_out(model, X, Y, folds, groups=None):
    """R² over all folds, and the mean number of selected columns."""
    rss, tss, size = np.mean([errors(model, X, Y, folds == f, groups) for f in folds.unique()], 0)
    return 1 - rss / tss, size


def target(measure, value, goal, is_met):
    return measure, value, goal, "yes" if is_met else "NO"


def real(seeds):
    peers, results, widths = read_json("real/peers.json"), [], []
    for name, recorded in peers.items():
        data = load(name)
        own = [
            np.mean([held_out(model(seed, max_features=most), *data) for seed in seeds], 0)
            for most in (None, FEW)
        ]
        results.append([*own, *(recorded[key] for key in PEERS)])
        widths.append(data[0].shape[1])
    r2, sizes = np.moveaxis(np.array(results), 2, 0)  # (sets, models) each
    means, shares = r2.mean(0), np.median(sizes / np.array(widths)[:, None], 0)
    rows = [
        (name, width, *(f"{value:.3f} ({size:.0f})" for value, size in result))
        for name, width, result in zip(peers, widths, results, strict=True)
    ]
    overall = (f"{value:.4f} ({share:.0%})" for value, share in zip(means, shares, strict=True))
    header = ["R² (columns)", "p", '"prune"', f"at most {FEW}", *PEERS.values()]
    print_table(header, [*rows, ("mean (median share)", "", *overall)])
    lead = r2[:, 0] - r2[:, header.index("dense PLS") - 2]
    worst = f"{lead.min():+.3f} ({list(peers)[lead.argmin()]})"
    return [
        target("mean R²", f"{means[0]:.4f}", "above 0.541", means[0] > 0.541),
        target("median share of columns", f"{shares[0]:.1%}", "at most 25%", shares[0] <= 0.25),
        target("worst set against dense PLS", worst, "at least −0.03", lead.min() >= -0.03),
        target(f"mean R², max_features={FEW}", f"{means[1]:.4f}", "0.52", means[1] >= 0.52),
    ]


def latent(n, draws=10):
    test, scores = torch.arange(n + 1000) >= n, {"prune": [], "gap": []}
    for seed in range(draws):
        X, Y = make_latent(len(test), 1000, seed)
        for criterion, values in scores.items():
            rss, tss, _ = errors(model(seed, criterion), X, Y, test)
            values.append(1 - rss / tss)
    own, gap = map(mean, scores.values())
    value = f'{own:.3f}; "gap" {gap:.3f}'
    return target(f"latent model, n = {n}", value, "within 0.015", own >= gap - 0.015)


def noise(draws=25):
    generator, empty = torch.Generator().manual_seed(0), []
    for n, p, q in NOISE_SHAPES:
        for seed in range(draws):
            X, Y = torch.randn(n, p + q, generator=generator).double().split([p, q], 1)
            empty.append(model(seed).fit(X, Y).n_components_ == 0)
    value = f"{sum(empty)} of {len(empty)}"
    return target("empty models on noise", value, "9 of 10", mean(empty) >= 0.9)


def glmnet_seconds(X, Y):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder) / "time.R", Path(folder) / "data"
        script.write_text(GLMNET)
        np.r_[X.shape, Y.shape[1], X.T.flatten(), Y.T.flatten()].tofile(data)
        return float(subprocess.check_output(["Rscript", script, data], text=True))


def speed():
    if shutil.which("Rscript") is None:
        sys.exit("--speed needs R's Rscript, with the package glmnet.")
    rows, ratios, many = [], [], []
    for name in read_json("real/peers.json"):
        X, Y, folds, groups = load(name)
        used = folds != 0
        X, Y, groups = X[used], Y[used], None if groups is None else groups[used.numpy()]
        own = median_times({name: partial(model(0).fit, X, Y, groups=groups)}, 3)[name]
        peer = glmnet_seconds(X, Y)
        ratios.append(peer / own)
        many += ratios[-1:] * (Y.shape[1] >= MANY_RESPONSES)
        shape = f"{len(X)} × {X.shape[1]}, {Y.shape[1]}"
        rows.append((name, shape, duration(own), duration(peer), f"{ratios[-1]:.1f}×"))
    print_table(["data", "n × p, q", '"prune"', "cv.glmnet", "speed"], rows)
    means = (("all sets", geometric_mean(ratios), 3), ("many responses", geometric_mean(many), 10))
    return [
        target(f"speed beside cv.glmnet, {sets}", f"{ratio:.1f}×", f"{goal}×", ratio >= goal)
        for sets, ratio, goal in means
    ]


def wide_fit(criterion):
    """The seconds of a fit, and the peak GiB of the process."""
    X, Y = make_latent(200, 100_000, 0)
    start = time.perf_counter()
    model(0, criterion).fit(X, Y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - start, peak / 2 ** (30 if sys.platform == "darwin" else 20)


def wide():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        runs = pool.map(wide_fit, ["prune", "gap"] * 3, chunksize=1)
    own, gap = (median(seconds for seconds, _ in runs[first::2]) for first in (0, 1))
    peak = max(peak for _, peak in runs[::2])
    return [
        target("200 × 100,000, memory", f"{peak:.2f} GiB", "under 2 GiB", peak < 2),
        ("200 × 100,000, time", f'{duration(own)}; "gap" {duration(gap)}', "", ""),
    ]


def published(seeds):
    """Here R² is the mean over the folds, as in the recorded values."""
    goals = {"gap": ("r_ddspls", "R ddsPLS", 0.02), "auto": ("sklearn_pls_cv", "dense PLS", 0.03)}
    rows = []
    for name, recorded in read_json("ddspls/held_out.json").items():
        X, Y = (read_csv(f"ddspls/{name}_{block}.csv")[1] for block in "XY")
        folds = torch.tensor(recorded["fold"])
        for criterion, (key, peer, margin) in goals.items():
            fits = [
                [errors(model(seed, criterion), X, Y, folds == f) for f in folds.unique()]
                for seed in seeds
            ]
            rss, tss, sizes = np.moveaxis(np.array(fits), 2, 0)
            scores = (1 - rss / tss).mean(1)
            rows.append(
                (
                    name,
                    f'"{criterion}"',
                    f"{scores.mean():.3f} ({scores.min():.3f} to {scores.max():.3f})",
                    f"{sizes.mean():.0f} of {X.shape[1]}",
                    f"{peer} {recorded[key]:.3f}",
                    f"{(scores >= recorded[key] - margin).sum()} of {len(seeds)} within {margin}",
                )
            )
    print_table(["data", "criterion", "R² (range)", "columns", "recorded peer", "seeds"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, help="3 by default; 10 with --published")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--published", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", FitWarning)
    if arguments.published:
        published(range(arguments.seeds or 10))
        return
    if arguments.speed:
        print(hardware(), end="\n\n")
        targets = [*speed(), *wide()]
    else:
        targets = [*real(range(arguments.seeds or 3)), latent(50), latent(200), noise()]
    print_table(["measure", "value", "target", "met"], targets)


if __name__ == "__main__":
    main()
