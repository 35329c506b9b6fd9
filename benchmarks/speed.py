"""Whole DDSPLS fits beside a git revision, R and dense PLS; then where their time goes, and more.

    python benchmarks/speed.py --against 7706aa3
    python benchmarks/speed.py --parts peers profile precision large scaling gradient forward

R is used if `Rscript` has the ddsPLS package, and takes most of the time: `--r-runs 0` skips it.
"""

import argparse
import cProfile
import multiprocessing
import pstats
import statistics
import time
import timeit
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import peers
import torch
import workloads
from common import duration, hardware, mebibytes, median_times, peak_bytes, print_table
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ddspls import functional

NAMES = ("standard", "default", "gasoline", "liver", "nutrimouse", "tcga")
SLOW = ("tcga-auto", "wide", "tall")  # which R is not asked to fit


def _fit_once(name, device, dtype, options):
    workloads.load("scaling 50 100 5").to(device, dtype).fit()  # loads the libraries
    workload = workloads.load(name).to(device, dtype)
    before, start = peak_bytes(), time.perf_counter()
    components = workload.fit(**options).n_components_
    seconds = time.perf_counter() - start
    if workload.X.is_cuda:
        return seconds, components, *[torch.cuda.max_memory_allocated()] * 2
    return seconds, components, peak_bytes(), peak_bytes() - before


def in_new_process(name, device, dtype, **options):
    """Seconds, components, peak bytes of the process (or of a GPU), and the fit's part of them."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_fit_once, name, device, dtype, options).result()


def products(workload, model):
    """The floor: the resamples' two moments, and a cross-covariance for each component tried."""
    X, count = workload.X, model.n_bootstrap
    moments, weighted = X.new_ones(count, len(X)), X.new_ones(count * workload.Y.shape[1], len(X))
    sweeps = sum(len(curve.lambdas) > 0 for curve in model.tuning_.curves)
    return lambda: [(rows @ X).shape for rows in [moments] * 2 + [weighted] * sweeps]


def _timed_fit(name, device, dtype):
    workload = workloads.load(name).to(device, torch.float32 if name == "tall" else dtype)
    start = time.perf_counter()
    model = workload.fit()
    chosen = model.lambdas_.cpu().numpy(), model.x_support_.cpu().numpy()  # waits for the device
    seconds = time.perf_counter() - start
    curves = [torch.stack([c.r2, c.q2, c.q2_component]) for c in model.tuning_.curves]
    return seconds, *chosen, torch.cat(curves, 1).cpu().numpy()


def compare_revision(arguments):
    if arguments.against is None:
        return
    rows = []
    with peers.process_of(arguments.against) as theirs, peers.process_of(None) as ours:
        for name in arguments.workloads:
            job, turns = partial(_timed_fit, name, arguments.device, arguments.dtype), []
            # After a warm-up, at least three turns, and more while they are cheap.
            while len(turns) < 4 or (len(turns) < 30 and sum(old[0] for old, _ in turns) < 4):
                turns.append([pool.submit(job).result() for pool in (theirs, ours)])
            seconds = np.array([[fit[0] for fit in turn] for turn in turns[1:]])
            low, ratio, high = np.quantile(seconds[:, 0] / seconds[:, 1], [0.25, 0.5, 0.75])
            lambdas, support, curves = zip(*(fit[1:] for fit in turns[0]), strict=True)
            same = all(a.shape == b.shape for a, b in (lambdas, curves))
            same = same and np.allclose(*lambdas) and np.array_equal(*support)
            rows.append(
                (
                    name,
                    *map(duration, np.median(seconds, 0)),
                    f"{ratio:.2f}× ({low:.2f}–{high:.2f})",
                    "yes" if same else "no",
                    f"{np.abs(np.subtract(*curves)).max():.0e}" if same else "",
                )
            )
    header = ["workload", arguments.against, "now", "speed-up (quartiles)"]
    print_table([*header, "same thresholds and selection", "curves differ by"], rows)


class Operators(TorchDispatchMode):
    """Counts the operator calls that do more than make a view."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not func.is_view
        return func(*args, **(kwargs or {}))


def seconds_by_file(job):
    """The time in each file of the package, with that of the operators which it calls itself."""
    with cProfile.Profile() as profiler:
        job()
    calls, seconds = pstats.Stats(profiler).stats, Counter()

    def charge(function, time, seen):
        if Path(function[0]).is_relative_to(Path(functional.__file__).parent):
            seconds[Path(function[0]).stem] += time
            return
        callers = {k: v[3] for k, v in calls[function][4].items() if k not in seen and v[3]}
        for caller, share in callers.items():
            charge(caller, time * share / sum(callers.values()), {*seen, caller})

    for function, (_, _, own, _, _) in calls.items():
        charge(function, own, {function})
    return seconds


def run_profile(arguments):
    rows = []
    for name in arguments.workloads:
        workload = workloads.load(name).to(arguments.device, arguments.dtype)
        with Operators() as operators:
            workload.fit()
        seconds = seconds_by_file(workload.fit)
        shares = (f"{file} {time / seconds.total():.0%}" for file, time in seconds.most_common(6))
        rows.append((name, f"{operators.count:,}", ", ".join(shares)))
    print_table(["workload", "operator calls", "time by source file"], rows)


def compare_peers(arguments):
    rows = []
    for name in (name for name in arguments.workloads if name in NAMES):
        workload = workloads.load(name).to(arguments.device, arguments.dtype)
        model, arrays = workload.fit(), (workload.X.cpu().numpy(), workload.Y.cpu().numpy())
        jobs = {"ours": workload.fit, "floor": products(workload, model)}
        rounds = [median_times(jobs, repeats=9)]
        if arguments.r_runs and peers.has_r():
            runs = {1: [], 2: []}
            for cores in [1, 2] * arguments.r_runs:  # we take turns with R, against drift
                runs[cores].append(peers.run_r(workload, cores))
                rounds.append(median_times(jobs))
            r_seconds, r_note = peers.summarize_r(runs)
        else:
            r_seconds, r_note = peers.RECORDED_R[name], "recorded"
        ours, floor = (statistics.median(times[job] for times in rounds) for job in jobs)
        dense = {peer: partial(peer, *arrays) for peer in (peers.scikit_learn, peers.ikpls)}
        rows.append(
            (
                name,
                duration(ours),
                model.n_components_,
                mebibytes(in_new_process(name, arguments.device, arguments.dtype)[2]),
                duration(floor),
                f"{duration(r_seconds)} ({r_note})",
                f"{r_seconds / ours:.0f}×",
                *map(duration, median_times(dense, repeats=5).values()),
            )
        )
    header = ["workload", "DDSPLS", "comp.", "peak", "floor", "R ddsPLS", "speed-up"]
    print_table([*header, "scikit-learn CV", "ikpls CV"], rows)


def compare_precision(arguments):
    rows = []
    for name in (name for name in arguments.workloads if name in NAMES):
        dtypes = (torch.float64, torch.float32)
        fits = {d: workloads.load(name).to(arguments.device, d).fit for d in dtypes}
        double, single = median_times(fits, repeats=3 if name == "tcga" else 15).values()
        same = torch.equal(*(fit().x_support_ for fit in fits.values()))
        speed = (duration(double), duration(single), f"{double / single:.2f}×")
        rows.append((name, *speed, "yes" if same else "no"))
    print_table(["workload", "float64", "float32", "speed-up", "same selection"], rows)


def run_large(arguments):
    rows = []
    for budget in (2**30, 2**28):
        seconds, components, peak, _ = in_new_process(
            "wide", arguments.device, arguments.dtype, max_memory=budget
        )
        rows.append((mebibytes(budget), duration(seconds), components, mebibytes(peak)))
    print_table(["200 × 100,000: max_memory", "time", "comp.", "peak"], rows)


def run_scaling(arguments):
    sizes = ("400 4000 50", "4000 4000 50", "400 40000 50", "400 4000 500")
    place = (arguments.device, arguments.dtype)
    fits = {size: workloads.load(f"scaling {size}").to(*place).fit for size in sizes}
    times = median_times(fits, repeats=3)
    memory = {size: in_new_process(f"scaling {size}", *place)[3] for size in sizes}
    rows = [
        (
            *size.split(),
            f"{duration(times[size])} ({times[size] / times[sizes[0]]:.1f}×)",
            f"{mebibytes(memory[size])} ({memory[size] / memory[sizes[0]]:.1f}×)",
        )
        for size in sizes
    ]
    print_table(["n", "p", "resamples", "time", "memory of the fit"], rows)


def run_gradient(arguments):
    X, Y = (block.to(arguments.device).requires_grad_() for block in workloads.embeddings(256))
    lambdas, resamples = [0.2, 0.15, 0.1], functional.draw_resamples(256, 8, random_state=0)

    def fit():
        (functional.fit_ddspls(X, Y, lambdas).predict(X) - Y).square().mean().backward()

    def loss():
        functional.oob_loss(X, Y, lambdas, resamples).backward()

    times = median_times({"fit_ddspls": fit, "oob_loss, 8 resamples": loss}, repeats=50)
    header = ["256 × 512, q = 10, 3 components, float32", "forward and backward"]
    print_table(header, [(name, duration(seconds)) for name, seconds in times.items()])


def run_forward(arguments):
    workload, rows = workloads.load("default").to(arguments.device, arguments.dtype), []
    model, row = workload.fit(), workload.X[:1]
    for model.output in ("predictions", "scores"):
        layers = {"model": model, "linear": model.to_linear()}
        jobs = {
            name: partial(timeit.timeit, partial(layers[name], row), number=1000) for name in layers
        }
        with torch.no_grad():  # process time, since other work on the machine would swamp this
            ours, linear = median_times(jobs, repeats=50, clock=time.process_time).values()
        rows.append(
            (
                model.output,
                f"{ours * 1e3:.1f} µs",
                f"{linear * 1e3:.1f} µs",
                f"{ours / linear:.2f}×",
            )
        )
    print_table(["forward on one row of 1,000 columns", "DDSPLS", "its nn.Linear", "ratio"], rows)


PARTS = {
    "revision": compare_revision,
    "peers": compare_peers,
    "profile": run_profile,
    "precision": compare_precision,
    "large": run_large,
    "scaling": run_scaling,
    "gradient": run_gradient,
    "forward": run_forward,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--workloads", nargs="+", choices=NAMES + SLOW, default=NAMES + SLOW)
    parser.add_argument("--against", metavar="REVISION", help="a git revision to take turns with")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--dtype", choices=("float32", "float64"), default="float64")
    parser.add_argument(
        "--r-runs", type=int, default=1, help="at each core setting; 0 uses the recorded times"
    )
    arguments = parser.parse_args()
    if arguments.parts == ["revision"] and arguments.against is None:
        parser.error("the part 'revision' needs --against")
    print(f"{hardware()}, {arguments.device}, {arguments.dtype}\n")
    arguments.dtype = getattr(torch, arguments.dtype)
    for part in arguments.parts:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
