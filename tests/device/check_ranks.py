"""Two threads as ranks, with collectives as strict as NCCL's."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributed

from tests.device.mock import DEVICE
from tests.device.paths import CPU, Data, N, Sparse, assert_alike, leaves
from torch_ddspls import DDSPLS
from torch_ddspls._runtime import devices

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
NCCL, BOTH, GLOO = "mock:nccl", "cpu:gloo,mock:nccl", "cpu:gloo"


class Ranks:
    """A group whose `backends` are written as for `init_process_group`."""

    def __init__(self, monkeypatch, backends=NCCL):
        self.barrier, self.slots = threading.Barrier(2, timeout=60), [b"", b""]
        self.backends = backends
        monkeypatch.setattr(distributed, "all_gather_object", self.gather)
        monkeypatch.setattr(distributed, "all_reduce", self.reduce)
        monkeypatch.setattr(distributed, "get_backend_config", lambda group: backends)

    def gather(self, values, value, group):
        assert all(v.is_cpu for v in leaves(value).values() if isinstance(v, torch.Tensor))
        self.slots[group.rank()] = pickle.dumps(value)
        self.barrier.wait()
        values[:] = map(pickle.loads, self.slots)
        self.barrier.wait()

    def reduce(self, tensor, group):
        assert tensor.device.type in self.backends and tensor.is_contiguous()
        self.gather(parts := [], (tensor.device.type, tensor.cpu()), group)
        kinds, values = zip(*parts, strict=True)
        assert kinds[0] == kinds[1], "the ranks would wait in different backends"
        tensor.copy_(values[0] + values[1])

    def run(self, work):
        def rank(index):
            try:
                return work(distributed.ProcessGroup(index, 2))
            except BaseException:
                self.barrier.abort()
                raise

        with ThreadPoolExecutor(2) as pool:
            jobs = [pool.submit(rank, index) for index in (0, 1)]
            return [job.result() for job in jobs]


@pytest.mark.parametrize(
    ("criterion", "sharded"), [("gap", False), ("gap", True), ("predict", False)]
)
def test_ranks_agree_whatever_is_free_on_their_cards(criterion, sharded, monkeypatch):
    d, own_card = Data(DEVICE), threading.local()
    monkeypatch.setattr(devices, "_free_memory", lambda device: own_card.free)

    def fit(group):
        own_card.free = (2**35, 2**22 if criterion == "predict" else 2**18)[group.rank()]
        own = slice(group.rank(), None, 2) if sharded else slice(None)
        model = Sparse(criterion=criterion)
        return model.fit(d.X[own], d.Y[own], process_group=group, sharded=sharded)

    assert_alike(*Ranks(monkeypatch).run(fit))


@pytest.mark.parametrize("backends", [NCCL, BOTH, GLOO])
@pytest.mark.parametrize(
    ("places", "cut"),
    [((DEVICE, DEVICE), 0), ((CPU, CPU), 20), ((CPU, DEVICE), 20)],
    ids=["an empty shard", "on the CPU", "on both"],
)
def test_shards_give_the_fit_of_all_rows(places, cut, backends, monkeypatch):
    def fit(group):
        d, own = Data(places[group.rank()]), (slice(cut), slice(cut, N))[group.rank()]
        return DDSPLS([0.2]).fit(d.X[own], d.Y[own], process_group=group, sharded=True)

    expected = DDSPLS([0.2]).fit(*Data(CPU).arrays)
    for model, place in zip(Ranks(monkeypatch, backends).run(fit), places, strict=True):
        assert model.coef_.device == place
        assert_alike(model.coef_, expected.coef_)
