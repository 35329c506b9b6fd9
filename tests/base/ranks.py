"""One of two ranks in the tests of DDP: `python -m tests.base.ranks RANK FOLDER`."""

import datetime
import inspect
import pickle
import sys
import warnings

import pytest
import torch
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.distributed.algorithms import Join, Joinable
from torch.nn.parallel import DistributedDataParallel

from tests.base.models import case, fitted
from tests.internals.renaming import hide, rename
from tests.release import saved
from torch_ddspls._internals import lookup

NAMES = list(saved.cases())
OPTIONS = inspect.signature(DistributedDataParallel).parameters


class Network(nn.Module):
    def __init__(self, models):
        super().__init__()
        self.models, self.head = nn.ModuleList(models), nn.Linear(6, 1)

    def forward(self, rows):
        return self.head(rows).sum() * self.models[0].transform(rows).square().sum()


def network(rows):
    return Network(fitted(name, rows) if rows else case(name)[0] for name in NAMES)


def remove(patch, name):
    """Take from torch or Python a name by which the settings of DDP are found."""
    constructor = DistributedDataParallel.__init__
    lookup.lookup.cache_clear()
    lookup.warn_missing.cache_clear()
    if name == "_getframe":
        hide(patch, "sys._getframe")
    elif name == "__init__":
        patch.setattr(constructor, "__code__", constructor.__code__.replace(co_name="build"))
    elif name == "broadcast_buffers":  # as an argument
        names = tuple(n.replace(name, "gone") for n in constructor.__code__.co_varnames)
        patch.setattr(constructor, "__code__", constructor.__code__.replace(co_varnames=names))
    else:
        rename(patch, name, DistributedDataParallel, Join, Joinable)


def main(rank, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)
    early = pickle.loads(pickle.dumps(network((24, 18)[rank])))
    hooks = nn.modules.module._global_module_registration_hooks
    before = len(hooks)
    distributed.init_process_group("gloo", f"file://{folder}/store", timeout, 2, rank)
    X, results = torch.ones(2, 6), {}

    def record(key, net):
        results[key] = {name: value.clone() for name, value in net.models.state_dict().items()}

    DistributedDataParallel(early)
    record("before the group", early)
    for key, sizes in {"smaller": (24, 18), "larger": (18, 24), "unfitted": (24, None)}.items():
        wrapped = DistributedDataParallel(net := network(sizes[rank]))
        record(key, net)
        wrapped(X).backward()
    net.models.load_state_dict(network((18, 24)[rank]).models.state_dict())
    wrapped(X).backward()
    record("refitted", net)
    results["gradient"] = net.head.weight.grad.clone()
    with wrapped.join():
        for _ in range(1 + rank):
            wrapped(X).backward()

    checkpoint.save(net.state_dict(), checkpoint_id=folder)
    net = network(None)
    checkpoint.load(state := net.state_dict(), checkpoint_id=folder)
    net.load_state_dict(state)
    record("resumed", net)

    DistributedDataParallel(net := network((24, 18)[rank]), broadcast_buffers=False)(X).backward()
    record("local", net)
    for option in sorted({"forward_sync_buffers", "init_sync"} & set(OPTIONS)):
        wrapped = DistributedDataParallel(net := network((24, 18)[rank]), **{option: False})
        record(f"{option}: wrapped", net)
        net.models.load_state_dict(network((18, 24)[rank]).models.state_dict())
        wrapped(X).backward()
        record(f"{option}: refitted", net)

    for name in ("broadcast_buffers", "__init__", "_join_config", "_getframe"):
        with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            remove(patch, name)
            wrapped = DistributedDataParallel(net := network((24, 18)[rank]))
            wrapped(X).backward()
        record(f"without {name}", net)
        results[f"warnings without {name}"] = [str(warning.message) for warning in caught]
    results["hooks"] = before, len(hooks)
    try:
        DistributedDataParallel(network((None, 24)[rank]))
    except ValueError as error:
        results["error"] = str(error)
    torch.save(results, f"{folder}/{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[3])
