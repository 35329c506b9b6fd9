"""Check that a GPU gives what the CPU gives, and print its speed-up.

    python benchmarks/gpu.py
    python benchmarks/gpu.py --device cuda:1 --shapes 1000,200000,3 --criteria predict

The exit status is 1 if a path differs or fails.
"""

import argparse
import sys
import warnings
from functools import partial
from pathlib import Path

import torch
import workloads
from common import duration, hardware, median_times, print_table

from torch_ddspls import FitWarning

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.device.paths import CPU, PATHS, Data, assert_alike

SHAPES = [(200, 1000, 3), (1000, 4000, 1), (500, 20_000, 20), (3000, 768, 77)]


def check_parity(device, names):
    """Print each path that differs from the CPU, and return whether all that could run agree."""
    dtype, tolerance = (torch.float32, 1e-3) if device.type == "mps" else (torch.float64, 1e-6)
    agree = []
    for name in names:
        try:
            assert_alike(*(PATHS[name](Data(d, dtype)) for d in (device, CPU)), tolerance)
            agree.append(True)
        except ImportError as error:
            print(f"{name}: skipped. {error}")
        except Exception as error:
            agree.append(False)
            print(f"{name}: {type(error).__name__}: {' '.join(str(error).split())[:300]}")
    print(f"{sum(agree)} of {len(agree)} paths agree with the CPU to {tolerance:g} in {dtype}.\n")
    return all(agree)


def coefficients(workload, criterion):
    return workload.fit(criterion=criterion).coef_.cpu()  # which waits for the device


def compare_speed(device, shapes, criteria):
    rows = []
    for n, p, q in shapes:
        workload = workloads.Workload(*workloads.factors(n, p, q))
        for criterion in criteria:
            places = {"cpu": CPU, "device": device}
            jobs = {
                k: partial(coefficients, workload.to(d, torch.float32), criterion)
                for k, d in places.items()
            }
            cpu, own = median_times(jobs, repeats=3).values()
            rows.append(
                (
                    f"{n:,} × {p:,}, {q}",
                    criterion,
                    duration(cpu),
                    duration(own),
                    f"{cpu / own:.2f}×",
                )
            )
    print_table(["n × p, q in float32", "criterion", "CPU", str(device), "speed-up"], rows)


def shape(text):
    n, p, q = map(int, text.split(","))
    return n, p, q


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--device", default="mps" if torch.backends.mps.is_available() else "cuda")
    parser.add_argument("--paths", nargs="+", choices=PATHS, default=list(PATHS), metavar="PATH")
    parser.add_argument("--shapes", nargs="*", type=shape, default=SHAPES, metavar="N,P,Q")
    parser.add_argument("--criteria", nargs="+", default=["predict", "gap"])
    arguments = parser.parse_args()
    try:
        device = torch.zeros(1).to(arguments.device).device
    except (AssertionError, RuntimeError) as error:
        parser.error(f"torch {torch.__version__} cannot use the device {arguments.device}: {error}")
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{card}, beside {hardware()}\n")
    warnings.simplefilter("ignore", FitWarning)
    agree = check_parity(device, arguments.paths)
    compare_speed(device, arguments.shapes, arguments.criteria)
    sys.exit(int(not agree))


if __name__ == "__main__":
    main()
