"""Time SCGLR on the genus and Congo Basin data, against the recorded times of the R package.

python benchmarks/scglr_speed.py [--threads N] [--repeats N]

R ran on one thread, and stopped at squared changes of 1e-6. These fits stop at changes of 1e-6,
which is stricter. The last column is the largest distance of a weight from a fit at 1e-11.
"""

import argparse
from collections.abc import Callable
from typing import Any

import torch
from common import duration, hardware, median_times, print_table, read_csv, read_json

from torch_ddspls import SCGLR
from torch_ddspls.functional import cross_validate_scglr

TARGET = 5  # times as fast as R


def load(name: str) -> tuple[int, dict[str, Any], dict[str, Any]]:
    """The number of components, the options and the data of R's fit."""
    settings = read_json("scglr/standard_criterion.json")[name]["settings"]
    header, table = read_csv(f"scglr/{name}.csv")

    def column(key: str) -> torch.Tensor:
        if key in header:
            return table[:, header.index(key)]
        return (column("geology") == int(key.removeprefix("geology"))).double()

    data = {
        argument: torch.stack([column(key) for key in settings[block]], 1)
        for argument, block in (("X", "x"), ("Y", "y"), ("covariates", "additional"))
    }
    data["exposure"] = column("surface")
    if "group" in header:
        data["groups"] = column("group").long()
    options = {"tradeoff": settings["s"], "locality": settings["l"], "progress": False}
    return settings["H"], {"family": "poisson", **options}, data


def fit_job(name: str, **extra: float) -> Callable[[], SCGLR]:
    count, options, data = load(name)
    return lambda: SCGLR(count, **options, **extra).fit(**data)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)

    count, options, data = load("genus")
    folds = torch.arange(len(data["X"])) % 5
    genus, congo = read_json("scglr/genus_scglr.json"), read_json("scglr/datagen_mixed.json")
    cases = {
        "genus": (fit_job("genus"), genus["l1_s05"], "genus"),
        "genus, 5-fold cross-validation": (
            lambda: cross_validate_scglr(max_components=count, folds=folds, **options, **data),
            genus["cross_validation"],
            None,
        ),
        "Congo Basin, mixed": (fit_job("datagen"), congo, "datagen"),
    }
    times = median_times({label: case[0] for label, case in cases.items()}, arguments.repeats)
    rows = []
    for label, (job, record, name) in cases.items():
        seconds, distance = record["cpu_seconds_default"], "-"
        if name:
            tight = fit_job(name, tol=1e-11)()
            distance = f"{float((job().x_weights_ - tight.x_weights_).abs().max()):.0e}"
        ratio = seconds / times[label]
        verdict = f"{TARGET}×, {'met' if ratio >= TARGET else 'MISSED'}"
        cells = duration(times[label]), duration(seconds), f"{ratio:.1f}×", verdict, distance
        rows.append([label, *cells])
    print(f"{hardware()}; float64\n")
    print_table(["fit", "SCGLR", "R, recorded", "ratio", "target", "weight error"], rows)


if __name__ == "__main__":
    main()
