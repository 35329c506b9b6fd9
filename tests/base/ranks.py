"""One of two ranks in the tests of DDP: `python -m tests.base.ranks RANK FOLDER`."""

import datetime
import sys
import warnings

import torch
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.nn.parallel import DistributedDataParallel

from tests.base.models import case, fitted
from tests.release import saved

NAMES = list(saved.cases())


class Network(nn.Module):
    def __init__(self, models):
        super().__init__()
        self.models, self.head = nn.ModuleList(models), nn.Linear(6, 1)

    def forward(self, rows):
        return self.head(rows).sum() * self.models[0].transform(rows).square().sum()


def network(rows):
    return Network(fitted(name, rows) if rows else case(name)[0] for name in NAMES)


def main(rank, folder):
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)
    distributed.init_process_group("gloo", f"file://{folder}/store", timeout, 2, rank)
    X, results = torch.ones(2, 6), {}

    def record(key, net):
        results[key] = {name: value.clone() for name, value in net.models.state_dict().items()}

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
    try:
        DistributedDataParallel(network((None, 24)[rank]))
    except ValueError as error:
        results["error"] = str(error)
    torch.save(results, f"{folder}/{rank}.pt")
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[3])
