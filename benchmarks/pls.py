"""Leave-one-out Q² of PLS against a loop of scikit-learn fits and ikpls's fast cross-validation.

    python benchmarks/pls.py [wide | tall]

Every program computes the PRESS of 1 to 10 components from scaled refits, and the table shows
how far each is from ours. ikpls runs both algorithms, in one process and on all cores.
"""

import contextlib
import io
import sys
from functools import partial

import numpy as np
from common import duration, hardware, median_times, print_table
from ikpls.fast_cross_validation.numpy import PLS as FastCV
from sklearn.cross_decomposition import PLSRegression

from torch_ddspls import PLS
from torch_ddspls.datasets import make_latent

COMPONENTS = 10
SHAPES = {"wide": (200, 1000), "tall": (3000, 30)}


def ours(X, Y):
    return PLS(max_components=COMPONENTS, progress=False).fit(X, Y).cross_validation_.press.numpy()


def scikit_learn(X, Y):
    """One fit for each row serves every number of components."""
    press = np.zeros((COMPONENTS, Y.shape[1]))
    for row in range(len(X)):
        x, y = np.delete(X, row, 0), np.delete(Y, row, 0)
        model = PLSRegression(COMPONENTS).fit(x, y)
        steps = model.transform(X[row : row + 1]).T * model.y_loadings_.T
        press += (y.mean(0) + steps.cumsum(0) * y.std(0, ddof=1) - Y[row]) ** 2
    return press / Y.var(0, ddof=1)


def squared_errors(observed, predicted):
    return ((predicted - observed) ** 2).sum(1)


def ikpls(X, Y, algorithm, n_jobs):
    with contextlib.redirect_stdout(io.StringIO()):
        folds = FastCV(algorithm, ddof=1, copy=False).cross_validate(
            X, Y, COMPONENTS, range(len(X)), squared_errors, n_jobs=n_jobs, verbose=0
        )
    return sum(folds.values()) / Y.var(0, ddof=1)


def compare(name):
    n, p = SHAPES[name]
    X, Y = (block.numpy() for block in make_latent(n, p, random_state=0))
    programs = {"torch_ddspls": ours}
    for algorithm in (1, 2):
        for n_jobs in (1, -1):
            label = f"ikpls, algorithm {algorithm}, n_jobs={n_jobs}"
            programs[label] = partial(ikpls, algorithm=algorithm, n_jobs=n_jobs)
    if name == "wide":
        programs["scikit-learn, a loop"] = scikit_learn
    else:  # each fold of algorithm 1 reads all rows, which takes many times as long
        programs = {label: job for label, job in programs.items() if "algorithm 1" not in label}
    press = {}

    def run(label):
        press[label] = programs[label](X, Y)

    times = median_times({label: partial(run, label) for label in programs}, repeats=3)
    rows = [
        (
            label,
            duration(seconds),
            f"{seconds / times['torch_ddspls']:.1f}",
            f"{np.abs(press[label] / press['torch_ddspls'] - 1).max():.0e}",
        )
        for label, seconds in times.items()
    ]
    print(f"Leave-one-out, {n} × {p}, 3 responses, {COMPONENTS} components, float64")
    print_table(["program", "time", "times ours", "PRESS differs by"], rows)


if __name__ == "__main__":
    print(hardware(), end="\n\n")
    for shape in sys.argv[1:] or SHAPES:
        compare(shape)
