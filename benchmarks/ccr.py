"""Time CCR with 10 folds, four components and 1% step-down on 100 rows and 2,000 columns.

python benchmarks/ccr.py [method ...] [--columns N] [--float32]
"""

import argparse
import time

import torch
from common import duration, hardware, median_times, print_table

from torch_ddspls import CCR, StepDown
from torch_ddspls.datasets import make_latent

TARGETS = {"lm": 3, "pls": None, "lda": None, "logistic": 60}  # seconds, at 2,000 columns
COLUMNS = 2000


def seconds_to_fit(model: CCR, X: torch.Tensor, y: torch.Tensor) -> float:
    if model.method != "logistic":
        return median_times({"fit": lambda: model.fit(X, y)}, repeats=3)["fit"]
    start = time.perf_counter()  # long enough to need neither a warm-up nor repeats
    model.fit(X, y)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(TARGETS), help=", ".join(TARGETS))
    parser.add_argument("--columns", type=int, default=COLUMNS)
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    dtype = torch.float32 if arguments.float32 else torch.float64
    X, Y = make_latent(100, arguments.columns, random_state=0, dtype=dtype)
    rows = []
    for method in arguments.methods:
        model = CCR(method, 4, step_down=StepDown(percent=1), random_state=0, progress=False)
        seconds = seconds_to_fit(model, X, Y[:, 0] if method in ("lm", "pls") else Y[:, 0] > 0)
        target = TARGETS[method] if arguments.columns == COLUMNS else None
        verdict = f"{target} s, {'met' if seconds <= target else 'MISSED'}" if target else "-"
        rows.append([method, duration(seconds), verdict, int(model.x_support_.sum())])
    print(f"{hardware()}; 100 × {arguments.columns}, {dtype}\n")
    print_table(["method", "time", "target", "predictors kept"], rows)


if __name__ == "__main__":
    main()
