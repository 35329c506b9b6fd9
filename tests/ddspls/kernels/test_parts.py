"""The bookkeeping and the products under the sweep, each against its plain form."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_ddspls._ddspls.kernels import submatrices
from torch_ddspls._ddspls.kernels.entries import Entries, stable_order
from torch_ddspls._ddspls.kernels.products import left_multiplier
from torch_ddspls._ddspls.kernels.workspace import Workspace

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("bound", [1, 200, 2**16, 2**16 + 1, 2**34])
def test_stable_order(bound):
    keys = np.random.default_rng(0).integers(bound, size=300).repeat(2)
    keys[0] = bound - 1
    np.testing.assert_array_equal(stable_order(keys, bound), keys.argsort(kind="stable"))


@given(st.integers(2, 9), st.floats(0.1, 1.5), seeds)
def test_the_table_holds_each_pair_once(q, cut, seed):
    M = np.random.default_rng(seed).normal(size=(3, q, 11))
    M[0, :2, 0] = 2
    entries, sizes = Entries(torch.from_numpy(M), cut), (np.abs(M) > cut).sum(1).ravel()
    assert (entries.count, entries.n_pairs) == (sizes.sum(), (sizes * (sizes - 1)).sum() // 2)
    positions = entries.positions()
    resamples, _, columns = np.unravel_index(positions, M.shape)
    slots = resamples * 11 + columns
    places, lengths = entries.table_places(positions, slots)
    table = np.full((len(lengths), lengths[0] + 1), -1)
    table.flat[places] = slots
    assert sorted(table[0, :-1]) == np.flatnonzero(sizes > 1).tolist()
    for rank, length in enumerate(lengths[1:], 1):
        assert length == (sizes > rank).sum()
        assert table[rank, :length].tolist() == table[0, :length].tolist()


@given(st.integers(1, 60), st.integers(1, 5), st.integers(1, 4000), seeds)
def test_size_groups_cover_every_matrix_within_the_limit(count, b, limit, seed):
    sizes = np.random.default_rng(seed).integers(1, 40, (3, count))
    order, ragged = submatrices.group_pairs(sizes, 50, b, limit, limit // 2)
    assert sorted(order) == list(range(count))
    falling = -np.sort(-sizes)
    runs = submatrices.group_thresholds(falling, limit, limit // 2)
    for found, own, unit in ((ragged, sizes[:, order], b), (runs, falling, 1)):
        assert [k for group in found for k in range(count)[group.span]] == list(range(count))
        for group in found:
            assert ([group.rows, group.columns, group.shared] >= own[:, group.span].T).all()
            length, each = (
                own[:, group.span].shape[1],
                max(group.rows * group.columns, group.shared),
            )
            assert length * each <= unit * max(limit, each)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("shape", [(7, 3, 3), (5, 24, 17), (2, 1, 9), (3, 4, 600)], ids=str)
def test_left_multiplier(shape, transposed, dtype, device):
    generator = torch.Generator().manual_seed(0)
    matrices, vectors = (
        torch.randn(size, generator=generator).to(device, dtype) for size in (shape, shape[:2])
    )
    given = matrices.mT.contiguous().mT if transposed else matrices
    found = left_multiplier(given, Workspace(matrices))(vectors.T.contiguous().T)
    torch.testing.assert_close(found, torch.einsum("nr,nrc->nc", vectors, matrices))


@pytest.mark.parametrize("reserve", [0, 1000, 2**20])
def test_buffers_do_not_overlap(reserve):
    workspace = Workspace(torch.empty(0, dtype=torch.float64), reserve)
    workspace.take("a", torch.float32, 3)
    wanted = {"a": (torch.float64, 41), "b": (torch.float32, 7), "c": (torch.float32, 300)}
    buffers = [workspace.take(name, *kind).fill_(kind[1]) for name, kind in wanted.items()]
    assert [buffer.tolist() for buffer in buffers] == [[size] * size for size in (41, 7, 300)]
