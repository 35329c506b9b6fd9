"""Fits from moments: beside the rows and dense peers, then from a long stream.

    python benchmarks/tall.py [--rows 1000000]

The first data are the workload "tall" of `speed.py`, which compares it with an earlier revision.
"""

import argparse
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import torch
from common import duration, hardware, mebibytes, median_times, peak_bytes, print_table
from workloads import embeddings

from torch_ddspls import DDSPLS, FitWarning

TRAINING, TEST, BATCH = 20_000, 10_000, 1000


def ours(X, Y, **options):
    return DDSPLS(random_state=0, progress=False, **options).fit(X, Y).predict


def ridge(X, Y):
    from sklearn.linear_model import RidgeCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    return (
        make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 6, 9)))
        .fit(X.numpy(), Y.numpy())
        .predict
    )


def ikpls(X, Y):
    """Its covariance algorithm, with up to 30 components chosen by five folds."""
    import peers

    model = peers.ikpls(X.numpy(), Y.numpy(), algorithm=2)
    return lambda rows: model.predict(rows.numpy())[-1]


def compare():
    X, Y = embeddings(TRAINING + TEST)
    fits = {
        "DDSPLS()": ours,
        'DDSPLS(solver="rows")': partial(ours, solver="rows"),
        'DDSPLS(criterion="predict")': partial(ours, criterion="predict"),
        "ikpls": ikpls,
        "RidgeCV": ridge,
    }
    rows = []
    for name, fit in fits.items():
        job, start = partial(fit, X[:TRAINING], Y[:TRAINING]), time.perf_counter()
        errors = torch.as_tensor(job()(X[TRAINING:])) - Y[TRAINING:]
        seconds = time.perf_counter() - start
        seconds = seconds if seconds > 5 else median_times({name: job}, repeats=2)[name]
        r2 = 1 - (errors.square().mean(0) / Y[TRAINING:].var(0, correction=0)).mean()
        rows.append((name, duration(seconds), f"{r2:.4f}"))
    print_table(["20,000 × 512, q = 10, float32", "time", "held-out R²"], rows)


def stream(n_rows):
    """The seconds of the pass, less those of making the data, and after it; the peak bytes."""
    warnings.simplefilter("ignore", FitWarning)
    X, Y = embeddings(TRAINING)
    generator, clock = torch.Generator().manual_seed(0), {"making": 0.0}

    def batches():  # rows of one population, each with noise of its own
        for _ in range(n_rows // BATCH):
            start = time.perf_counter()
            rows = torch.randint(len(X), (BATCH,), generator=generator)
            batch = X[rows].add_(torch.rand(BATCH, 512, generator=generator), alpha=0.5), Y[rows]
            clock["making"] += time.perf_counter() - start
            yield batch
        clock["end"] = time.perf_counter()

    start = time.perf_counter()
    DDSPLS(random_state=0, progress=False).fit_loader(batches())
    return clock["end"] - start - clock["making"], time.perf_counter() - clock["end"], peak_bytes()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10**6, help="of the longer stream")
    longest = parser.parse_args().rows
    warnings.simplefilter("ignore", FitWarning)
    print(hardware(), end="\n\n")
    compare()
    rows = []
    for n_rows in (longest // 10, longest):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            *seconds, peak = pool.submit(stream, n_rows).result()
        rows.append((f"{n_rows:,}", *map(duration, (*seconds, sum(seconds))), mebibytes(peak)))
    print_table(["rows from a generator", "pass", "after it", "both", "peak of the process"], rows)


if __name__ == "__main__":
    main()
