"""One rank of the tests of shards: `python -m tests.ddspls.streams.shards RANK SIZE FOLDER`."""

import datetime
import sys
import warnings

import torch
from torch import distributed

from tests.ddspls.problems import factor_data
from torch_ddspls import DDSPLS, DDSPLSClassifier

X, Y = factor_data(300, 10, 3, seed=1)
LABELS = ((Y - Y.mean(0)) / Y.std(0)).argmax(1)
ORDER = LABELS.argsort(descending=True)  # so that a shard lacks classes
X, Y, LABELS = X[ORDER] + 1e6, Y[ORDER], LABELS[ORDER]
X[:, 2] = 14.62
WEIGHTS, GROUPS, LAMBDAS = torch.arange(300) % 3 + 0.5, torch.arange(300) % 100, [0.3, 0.1]
SEARCH = {"n_bootstrap": 7, "lambda_grid": 12, "max_components": 3}
#: By the number of ranks, where the shards end. Of three, the first is empty.
ENDS = {2: [0, 40, 300], 3: [0, 0, 299, 300]}


def main(rank, size, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch.manual_seed(rank)
    timeout = datetime.timedelta(seconds=120)
    distributed.init_process_group("gloo", f"file://{folder}/store", timeout, size, rank)
    own, last = slice(*ENDS[size][rank : rank + 2]), rank == size - 1
    shared = {"process_group": distributed.group.WORLD, "sharded": True}
    x, y = X[own], Y[own]

    def loader(rows=x):
        return ((rows[i : i + 32], y[i : i + 32]) for i in range(0, len(rows), 32))

    stepwise = DDSPLS(LAMBDAS)
    for batch in loader():  # as many calls as this rank has batches
        stepwise.partial_fit(*batch, refit=False, **shared)
    fits = {
        "given": DDSPLS(LAMBDAS).fit(x, y, sample_weight=WEIGHTS[own], **shared),
        "loader": DDSPLS(LAMBDAS).fit_loader(loader(), **shared),
        "tokens": DDSPLS(LAMBDAS).fit_loader(
            ((torch.stack([a, -a], 1), torch.stack([b, 0 * b - 100], 1)) for a, b in loader()),
            **shared,
        ),
        "stepwise": stepwise.partial_fit(x[:0], y[:0], **shared).partial_fit(
            x[:0], y[:0], **shared
        ),
        "classifier": DDSPLSClassifier(LAMBDAS).fit(x, LABELS[own], **shared),
        "unseeded": DDSPLS(**SEARCH).fit(x, y, **shared),
        "grouped": DDSPLS(**SEARCH, criterion="prune", random_state=1).fit(
            x, y, groups=GROUPS[own], **shared
        ),
        "replicated": DDSPLS(**SEARCH, solver="gram", random_state=1).fit(
            X, Y, process_group=shared["process_group"]
        ),
    }
    results = {name: model.state_dict() for name, model in fits.items()}

    def failing():
        yield from loader()
        if last:
            raise OSError("the disk is gone")

    cases = {
        "invalid": lambda: DDSPLS().fit(x / 0 if last else x, y, **shared),
        "width": lambda: DDSPLS().fit(x[:, :9] if last else x, y, **shared),
        "options": lambda: DDSPLS(n_bootstrap=10 + last).fit(x, y, **shared),
        "memory": lambda: DDSPLS(max_memory=10 if last else 2**30).fit(x, y, **shared),
        "loader fails": lambda: DDSPLS().fit_loader(failing(), **shared),
        "batch": lambda: stepwise.partial_fit(x / 0 if last else x, y, **shared),
        "no rows": lambda: DDSPLS().fit(x[:0], y[:0], **shared),
    }
    for name, case in cases.items():
        try:
            case()
        except (ValueError, OSError) as error:
            results[name] = str(error)
    results["after"] = stepwise.partial_fit(x[:0], y[:0], **shared).state_dict()
    torch.save(results, f"{folder}/{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
