"""FastICA against scikit-learn, on 10,000 mixtures of 20 signals, at the same tolerance.

    python benchmarks/ica.py

A time is the mean over five random starts. scikit-learn runs with each whitening solver, and the
faster one counts. For one thread, set OMP_NUM_THREADS=1.
"""

from functools import partial
from statistics import median

import numpy as np
from common import duration, hardware, median_times, print_table
from sklearn.decomposition import FastICA as Reference

from torch_ddspls import FastICA

SEEDS = range(5)
CASES = [
    ("parallel", "logcosh", np.float64, 1e-4),
    ("parallel", "logcosh", np.float64, 1e-10),
    ("parallel", "exp", np.float64, 1e-10),
    ("deflation", "logcosh", np.float64, 1e-10),
    ("parallel", "logcosh", np.float32, 1e-4),
]


def mixtures():
    rng = np.random.default_rng(0)
    S = np.hstack([rng.laplace(size=(10_000, 10)), rng.uniform(-1, 1, (10_000, 10))])
    return S, S @ rng.standard_normal((20, 20))


def recovery(S, found):
    """The correlation of the worst recovered signal with its best match."""
    return np.abs(np.corrcoef(S.T, np.asarray(found).T)[:20, 20:]).max(1).min()


def compare(S, X, algorithm, fun, dtype, tol):
    X, options = X.astype(dtype), {"algorithm": algorithm, "fun": fun, "tol": tol}
    makers = {
        "ours": partial(FastICA, **options),
        "svd": partial(Reference, whiten_solver="svd", **options),
        "eigh": partial(Reference, whiten_solver="eigh", **options),
    }

    def run(name):
        return [makers[name](random_state=seed).fit(X) for seed in SEEDS]

    # Each turn has a warm-up of its own: the idle threads of one library keep spinning for a
    # while, and would slow the other.
    turns = [
        {name: median_times({name: partial(run, name)}, 1)[name] for name in makers}
        for _ in range(5)
    ]
    times = {name: median(turn[name] for turn in turns) for name in makers}
    best = min(("svd", "eigh"), key=times.get)
    worst = [min(recovery(S, model.transform(X)) for model in run(n)) for n in ("ours", best)]
    return (
        f"{algorithm}, {fun}, {dtype.__name__}",
        f"{tol:g}",
        duration(times["ours"] / len(SEEDS)),
        duration(times[best] / len(SEEDS)),
        f"{times[best] / times['ours']:.1f}",
        " / ".join(f"{value:.3f}" for value in worst),
    )


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    data = mixtures()
    header = ["case", "tol", "torch_ddspls", "scikit-learn", "times ours", "worst correlation"]
    print_table(header, [compare(*data, *case) for case in CASES])
