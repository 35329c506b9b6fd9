"""One rank of the distributed tests: `python -m tests.ddspls.resampling.ranks RANK SIZE FOLDER`."""

import datetime
import sys
import warnings

import torch
from torch import distributed

from tests.ddspls.problems import small_latent
from tests.missing.tables import with_holes
from torch_ddspls import DDSPLS, DDSPLSClassifier
from torch_ddspls._ddspls.kernels.sweep import SweepKernel

X, Y = small_latent()
SEED = 100  # rank r seeds its global generator with SEED + r
FITS = {
    "seeded": lambda **shared: DDSPLS(n_bootstrap=11, random_state=1).fit(X, Y, **shared),
    "unseeded": lambda **shared: DDSPLS(n_bootstrap=11).fit(X, Y, **shared),
    "idle rank": lambda **shared: DDSPLS(n_bootstrap=1, random_state=1).fit(X, Y, **shared),
    "given": lambda **shared: DDSPLS([0.5]).fit(X, Y, **shared),
    "auto": lambda **shared: DDSPLS(
        criterion="auto", max_components=3, n_bootstrap=7, random_state=1
    ).fit(X, Y, groups=torch.arange(60) // 2, **shared),
    "pruned": lambda **shared: DDSPLS(
        criterion="prune", max_features=30, max_components=4, n_bootstrap=7, random_state=1
    ).fit(X, Y, **shared),
    "pruned with an idle rank": lambda **shared: DDSPLS(
        criterion="prune", max_features=30, n_components=2, n_bootstrap=1, random_state=1
    ).fit(X, Y, **shared),
    "predict": lambda **shared: DDSPLS(criterion="predict", random_state=1).fit(X, Y, **shared),
    "predict with an idle rank": lambda **shared: DDSPLS(criterion="predict", n_components=4).fit(
        X, Y, resamples=[list(range(45))], **shared
    ),
    "logistic": lambda **shared: DDSPLSClassifier(
        criterion="predict", n_components=1, random_state=1
    ).fit(X[:, ::10], Y.argmax(1), **shared),
    "missing": lambda **shared: DDSPLS(missing="model", n_bootstrap=7, random_state=1).fit(
        with_holes(X, 0.1), with_holes(Y, 0.2), **shared
    ),
    "classifier": lambda **shared: DDSPLSClassifier(n_bootstrap=7, random_state=1).fit(
        X, Y[:, 0] > 0, **shared
    ),
}


def main(rank, size, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo",
        init_method=f"file://{folder}/store",
        rank=rank,
        world_size=size,
        timeout=datetime.timedelta(seconds=120),
    )
    world, last, results = distributed.group.WORLD, rank == size - 1, {}
    seen, statistics = [], SweepKernel.statistics

    def spy(self, batch, *arguments):
        seen.append(len(batch.state.w))
        return statistics(self, batch, *arguments)

    def fail(*_):
        raise MemoryError("out of memory")

    SweepKernel.statistics = spy
    for name, fit in FITS.items():
        torch.manual_seed(SEED + rank)
        results[name] = fit(process_group=world).state_dict()
    results["share"] = seen[0]
    if last:  # would hang if a fit without the argument were collective
        results["alone"] = FITS["seeded"]().state_dict()

    def error_of(model, X):
        try:
            model.fit(X, Y, process_group=world)
        except (ValueError, MemoryError) as error:
            return str(error)

    results["data"] = error_of(DDSPLS(), X + 1e-9 * last)
    results["options"] = error_of(DDSPLS(n_bootstrap=10 + last), X)
    results["invalid"] = error_of(DDSPLS(), X / 0 if last else X)
    results["budget"] = error_of(DDSPLS(max_memory=10 if last else 2**30), X)
    SweepKernel.statistics = fail if last else statistics
    results["failure"] = error_of(DDSPLS(), X)
    torch.save(results, f"{folder}/{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
