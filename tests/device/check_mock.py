"""The mock device refuses each mistake, allows what CUDA allows, and counts each kind of event."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests.device.mock import DEVICE, counting

host, index = torch.arange(6.0).view(2, 3), torch.tensor([1, 0])
x, one, mask = host.to(DEVICE), torch.tensor(1.0), (host > 2).to(DEVICE)
MISTAKES = {
    "add": lambda: x + host,
    "one element is no scalar": lambda: x * torch.ones(1),
    "device scalar on a host tensor": lambda: host * x.sum(),
    "into a host scalar": lambda: one.clone().add_(x.sum()),
    "matmul": lambda: x @ host.T,
    "cat": lambda: torch.cat([x, host]),
    "stack of scalars": lambda: torch.stack([x.sum(), one]),
    "where": lambda: torch.where(host > 2, x, x),
    "masked_fill": lambda: x.masked_fill(host > 2, 0),
    "index_select": lambda: x.index_select(0, index),
    "gather": lambda: x.gather(0, index[None]),
    "index_add": lambda: x.index_add(0, index, x),
    "device index of a host tensor": lambda: host[index.to(DEVICE)],
    "host values at an index": lambda: x.clone().__setitem__(index, host),
    "numpy": lambda: x.numpy(),
    "asarray": lambda: np.asarray(x),
    "generator": lambda: torch.randn(2, device=DEVICE, generator=torch.Generator()),
    "integer matmul": lambda: x.long() @ x.long().T,
}
#: A call, and its launches, waits and uploads.
EVENTS = [
    (lambda: x.T[0].unsqueeze(0).expand(2, 2), (0, 0, 0)),
    (lambda: one - x * one, (2, 0, 0)),
    (lambda: x[index], (1, 0, 1)),
    (lambda: torch.tensor([1.0], device=DEVICE), (0, 0, 1)),
    (lambda: (x[0, 0].item(), bool(x[0, 0]), x.tolist(), x.cpu()), (0, 4, 0)),
    (lambda: (x.nonzero(), x[mask], x.unique()), (3, 3, 0)),
    (lambda: torch.linalg.eigh(x[:, :2]), (1, 1, 0)),
    (lambda: torch.linalg.cholesky_ex(x[1:, 2:]), (1, 0, 0)),
    (lambda: torch.linalg.cholesky(x[1:, 2:]), (2, 1, 0)),
]


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_is_refused(name):
    with pytest.raises((RuntimeError, TypeError), match=r"device|numpy"):
        MISTAKES[name]()


@pytest.mark.parametrize(
    "call",
    [
        x.double,
        lambda: host.double().to(DEVICE),
        lambda: x.sum(dtype=torch.float64),
        lambda: torch.linalg.eigvalsh(x[:, :2]),
    ],
)
def test_like_mps_it_has_no_float64_and_no_eigh(call):
    call()
    with counting(like_mps=True), pytest.raises((TypeError, NotImplementedError), match="device"):
        call()


@pytest.mark.parametrize(("call", "expected"), EVENTS)
def test_events_are_counted(call, expected):
    with counting() as seen:
        call()
    assert (seen.launches.total(), seen.waits.total(), seen.uploads.total()) == expected


def test_only_a_stable_sort_keeps_the_order_of_ties():
    with counting(other_answers=True):
        assert x.new_ones(3).argsort().tolist() == [2, 1, 0]
        assert x.new_ones(3).argsort(stable=True).tolist() == [0, 1, 2]


def test_its_tensors_are_ordinary_ones():
    assert type(x) is torch.Tensor and x.device == DEVICE and not x.is_cpu
    leaf = x.clone().requires_grad_()
    leaf.square().sum().backward()
    assert leaf.grad.cpu().equal(2 * host)
    assert torch.empty(2, device=DEVICE).isnan().all()
    assert copy.deepcopy(x).equal(x) and pickle.loads(pickle.dumps(x)).equal(x)
