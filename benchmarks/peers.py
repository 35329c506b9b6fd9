"""The programs that the speed benchmark runs beside DDSPLS."""

import contextlib
import functools
import io
import multiprocessing
import shutil
import statistics
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]

#: Seconds of R ddsPLS 1.2.1 on one core of a two-core x86 machine: the fastest that was seen.
RECORDED_R = {
    "standard": 20.0,
    "default": 13.0,
    "gasoline": 1.4,
    "liver": 36.0,
    "nutrimouse": 1.4,
    "tcga": 44.0,
}

_R_FIT = """
suppressMessages(library(ddsPLS))
X <- as.matrix(read.table("X.txt")); Y <- as.matrix(read.table("Y.txt"))
seconds <- system.time(model <- ddsPLS(X, Y, NCORES = {cores}{options}))[["elapsed"]]
cat("\\n", seconds, model$R)
"""


def _package_folder():
    import torch_ddspls

    return Path(torch_ddspls.__file__).resolve().parents[1]


@contextlib.contextmanager
def process_of(revision):
    """A pool of one process, which imports this package at a git revision; None is the checkout."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve() if revision else ROOT
        if revision:
            archive = folder / "package.tar"
            command = ["git", "-C", ROOT, "archive", "-o", archive, "--", revision, "torch_ddspls"]
            if subprocess.run(command).returncode:
                sys.exit(f"git cannot unpack the revision {revision!r}.")
            subprocess.run(["tar", "-xf", archive, "-C", folder], check=True)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            sys.path.insert(0, str(folder))  # the process starts at its first job, with this path
            try:
                found = pool.submit(_package_folder).result()
            finally:
                sys.path.pop(0)
            if found != folder:
                sys.exit(f"The package was imported from {found}, not from {folder}.")
            yield pool


@functools.cache
def has_r():
    command = ["Rscript", "-e", "library(ddsPLS)"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def run_r(workload, cores):
    """The seconds that one fit takes inside R, and its number of components."""
    options = ""
    if workload.options:
        grid = ", ".join(map(repr, workload.options["lambda_grid"]))
        options = f", n_B = {workload.options['n_bootstrap']}, lambdas = c({grid})"
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(f"{folder}/X.txt", workload.X.cpu())
        np.savetxt(f"{folder}/Y.txt", workload.Y.cpu())
        command = ["Rscript", "-e", _R_FIT.format(cores=cores, options=options)]
        output = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
    seconds, components = output.stdout.split()[-2:]
    return float(seconds), int(components)


def summarize_r(runs):
    """The median seconds at the faster core setting, and a description of it."""
    medians = {cores: statistics.median(s for s, _ in results) for cores, results in runs.items()}
    cores = min(medians, key=medians.get)
    components = "/".join(str(count) for _, count in runs[cores])
    return medians[cores], f"NCORES={cores}, {components} comp."


def _most_components(X):
    return min(30, len(X) * 4 // 5 - 1, X.shape[1])


def scikit_learn(X, Y):
    """Five-fold choice of up to 30 components. One fit in each fold serves every count."""
    from sklearn.cross_decomposition import PLSRegression
    from sklearn.model_selection import KFold

    count = _most_components(X)
    press = np.zeros(count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for train, test in KFold(5, shuffle=True, random_state=0).split(X):
            model = PLSRegression(count).fit(X[train], Y[train])
            steps = model.transform(X[test]).T[:, :, None] * model.y_loadings_.T[:, None]
            observed = (Y[test] - Y[train].mean(0)) / Y[train].std(0, ddof=1)
            press += ((steps.cumsum(0) - observed) ** 2).sum((1, 2))
        return PLSRegression(int(press.argmin()) + 1).fit(X, Y)


def ikpls(X, Y, algorithm=1):
    """The same choice by ikpls's fast cross-validation."""
    from ikpls.fast_cross_validation.numpy import PLS as FastCV
    from ikpls.numpy import PLS

    scale, folds = Y.std(0), np.random.default_rng(0).permutation(len(X)) % 5

    def press(observed, predicted):
        return (((predicted - observed) / scale) ** 2).sum((1, 2))

    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors = FastCV(algorithm=algorithm).cross_validate(
            X, Y, _most_components(X), folds, press, n_jobs=1, verbose=0
        )
        return PLS(algorithm=algorithm).fit(X, Y, int(sum(errors.values()).argmin()) + 1)
