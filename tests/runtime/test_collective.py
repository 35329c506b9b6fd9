"""Errors in the communication between ranks."""

from unittest.mock import Mock

import pytest
import torch
from torch import distributed

from torch_ddspls._runtime.collective import Collective


def test_a_failed_all_reduce_raises_its_own_error_and_waits_no_further(monkeypatch):
    def gather(pairs, own, group):
        if all_reduce.called:
            raise TimeoutError("a second wait for the rank that is gone")
        pairs[:] = [own, own]

    all_reduce = Mock(side_effect=RuntimeError("the other rank is gone"))
    monkeypatch.setattr(distributed, "all_gather_object", gather)
    monkeypatch.setattr(distributed, "all_reduce", all_reduce)
    group = Mock(distributed.ProcessGroup, rank=lambda: 0, size=lambda: 2)
    collective = Collective(group)
    with pytest.raises(RuntimeError, match="the other rank is gone"), collective.sync_errors():
        collective.all_reduce_(torch.ones(1))
