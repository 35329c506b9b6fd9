"""The speed of `criterion="predict"` beside its peers, which take turns with it, and its targets.

    python benchmarks/predict_speed.py [--parts real pruning ...] [--against 8190f05]

"prune" runs at the git revision `--against`. The part "real" needs R's Rscript with glmnet.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import peers
import torch
from common import (
    duration,
    hardware,
    mebibytes,
    median_times,
    peak_bytes,
    print_table,
    read_json,
    target,
)
from workloads import embedding_task, factors, real_set

from torch_ddspls import DDSPLS, DDSPLSClassifier
from torch_ddspls.datasets import make_latent

#: How many times as fast as "prune" each workload should be. Shapes are n, p and q of `factors`.
PRUNING = {"latent": 1.5, "liver": 2, "tcga": 3}
PRUNING |= {(500, 20_000, 20): 1.5, (3000, 768, 77): 2, (1000, 4000, 1): 1.5}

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


@cache
def load(name):
    if name in ("latent", "wide"):
        return make_latent(200, 1000 if name == "latent" else 100_000, 0)
    return factors(*name, dtype=torch.float32) if isinstance(name, tuple) else real_set(name)[:2]


def label(name):
    return "{:,} × {:,}, {:,}".format(*name) if isinstance(name, tuple) else name


def fit(X, Y, criterion="predict", kind=DDSPLS, **rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        kind(criterion=criterion, random_state=0, progress=False).fit(X, Y, **rows)


def fit_named(name, criterion="predict"):
    fit(*load(name), criterion)


def glmnet_seconds(X, Y):
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder) / "time.R", Path(folder) / "data"
        script.write_text(GLMNET)
        np.r_[X.shape, Y.shape[1], X.T.flatten(), Y.T.flatten()].tofile(data)
        return float(subprocess.check_output(["Rscript", script, data], text=True))


def real(_):
    if shutil.which("Rscript") is None:
        return [("the real sets", "not run: there is no Rscript", "", "")]
    rows, ratios = [], []
    for name in read_json("real/peers.json"):
        X, Y, folds, groups = real_set(name)
        used = folds != 0
        X, Y, groups = X[used], Y[used], None if groups is None else groups[used.numpy()]
        own = median_times({name: partial(fit, X, Y, groups=groups)}, 5)[name]
        dense = median_times({name: partial(peers.ikpls, X.numpy(), Y.numpy())}, 1)[name]
        others = glmnet_seconds(X, Y), dense
        ratios.append([other / own for other in others])
        cells = (f"{duration(other)}, {other / own:.1f}×" for other in others)
        rows.append((name, label((*X.shape, Y.shape[1])), duration(own), *cells))
    print_table(["data", "n × p, q", '"predict"', "cv.glmnet", "ikpls"], rows)
    glmnet, ikpls = map(geometric_mean, zip(*ratios, strict=True))
    return [
        target("real sets, beside cv.glmnet", f"{glmnet:.1f}×", "10×", glmnet >= 10),
        ("real sets, beside ikpls", f"{ikpls:.2f}×", "", ""),
    ]


def pruning(revision):
    from sklearn.linear_model import RidgeCV  # not at the top, where it would count in the peak

    rows, targets = [], []
    with peers.process_of(revision) as pool:
        for name, goal in PRUNING.items():
            jobs = {
                "predict": partial(fit_named, name),
                "prune": lambda name=name: pool.submit(fit_named, name, "prune").result(),
            }
            own, other = median_times(jobs, 3 if isinstance(name, tuple) else 15).values()
            ridge = partial(RidgeCV(np.logspace(-1, 5, 13)).fit, *(v.numpy() for v in load(name)))
            dense = median_times({name: ridge}, 1)[name]
            rows.append((label(name), *map(duration, (own, other, dense))))
            measure, ratio = f'{label(name)}, beside "prune"', other / own
            targets.append(target(measure, f"{ratio:.2f}×", f"{goal}×", ratio >= goal))
    print_table(["data", '"predict"', f'"prune" at {revision}', "RidgeCV"], rows)
    return targets


def responses(_):
    few, many = median_times(
        {q: partial(fit_named, (300, 2000, q)) for q in (20, 1000)}, 3
    ).values()
    value = f"{many / few:.1f}× ({duration(many)})"
    return [target("300 × 2,000: 1,000 responses over 20", value, "at most 4×", many <= 4 * few)]


def classifier(_):
    from classification import peer
    from threadpoolctl import threadpool_limits

    X, y, *_ = embedding_task("bank4k")

    def by_peer():
        with threadpool_limits(1):  # on two cores, it takes three times as long with two threads
            peer(max_iter=100).fit(X.numpy(), y.numpy())

    jobs = {"own": partial(fit, X, y, kind=DDSPLSClassifier), "peer": by_peer}
    own, other = median_times(jobs, 2).values()
    value = f"{other / own:.1f}× ({duration(own)})"
    return [target("bank4k, beside LogisticRegressionCV", value, "2×", other >= 2 * own)]


def first_fit(name):
    """The seconds of a fit, the peak bytes of the process, and how many of those the fit added."""
    fit_named((50, 100, 2))
    data = load(name)
    before, start = peak_bytes(), time.perf_counter()
    fit(*data)
    return time.perf_counter() - start, peak_bytes(), peak_bytes() - before


def in_new_process(name):
    with peers.process_of(None) as pool:
        return pool.submit(first_fit, name).result()


def sizes(_):
    base, (seconds, peak, _) = (200, 4000, 4), in_new_process("wide")
    value = f"{mebibytes(peak)} ({duration(seconds)})"
    rows = [target("200 × 100,000, peak", value, "under 1.5 GiB", peak < 1.5 * 2**30)]
    first = in_new_process(base)
    for axis, noun in enumerate(("rows", "columns", "responses")):
        shape = tuple(size * (10 if place == axis else 1) for place, size in enumerate(base))
        slower, _, larger = np.divide(in_new_process(shape), first)
        value = f"time {slower:.1f}×, memory {larger:.1f}×"
        measure = f"ten times the {noun} of {label(base)}"
        rows.append(target(measure, value, "at most 10×", max(slower, larger) <= 10))
    return rows


PARTS = {part.__name__: part for part in (real, pruning, responses, classifier, sizes)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--against", metavar="REVISION", default="8190f05")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print(hardware(), end="\n\n")
    targets = [row for name in arguments.parts for row in PARTS[name](arguments.against)]
    print_table(["measure", "value", "target", "met"], targets)


if __name__ == "__main__":
    main()
