"""What the benchmarks share: reference data, side-by-side timing and tables."""

import csv
import json
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

REFERENCE = Path(
    os.environ.get("DDSPLS_REFERENCE", Path(__file__).resolve().parents[2] / "shared" / "reference")
)


def reference_path(name: str) -> Path:
    """A file of the reference data, which are not part of the project for their licences."""
    if not (REFERENCE / name).exists():
        sys.exit(f"{name} is not in {REFERENCE}. Set DDSPLS_REFERENCE to the folder that has it.")
    return REFERENCE / name


def read_json(name: str) -> Any:
    return json.loads(reference_path(name).read_text())


def read_csv(name: str) -> tuple[list[str], torch.Tensor]:
    with reference_path(name).open(newline="") as file:
        header, *rows = csv.reader(file)
    return header, torch.tensor([[float(c) for c in row] for row in rows], dtype=torch.float64)


def median_times(
    jobs: Mapping[str, Callable[[], object]],
    repeats: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> dict[str, float]:
    """Median seconds of each job after one warm-up. Jobs take turns, so drift hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(repeats + 1):
        for name, job in jobs.items():
            start = clock()
            job()
            if torch.cuda.is_initialized():
                torch.cuda.synchronize()
            times[name].append(clock() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def peak_bytes():
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage also counts the parent's memory at the fork
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1024, 1)[sys.platform == "darwin"]


def mebibytes(size):
    return f"{size / 2**20:.0f} MiB"


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor = next(names, platform.processor() or platform.machine())
    return f"{processor}, {torch.get_num_threads()} threads, torch {torch.__version__}"


def target(measure, value, goal, is_met):
    """A row of a table of targets."""
    return measure, value, goal, "yes" if is_met else "NO"


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """An aligned Markdown table."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(cell) for cell in column) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    for row in cells:
        padded = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print(f"| {' | '.join(padded)} |")
    print(flush=True)
