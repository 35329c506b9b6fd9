"""The batched bootstrap against the literal loop, for every strategy, solver and batch size."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests import literal
from tests.ddspls.problems import factor_data, small_latent
from tests.reference import read_blocks
from torch_ddspls import functional
from torch_ddspls._ddspls.kernels import accuracy, budget, eigen, sparse, state, sweep
from torch_ddspls._ddspls.kernels.screening import ScreeningIndex
from torch_ddspls._ddspls.kernels.workspace import Workspace
from torch_ddspls._ddspls.resampling.rows import sweep as row_sweep
from torch_ddspls._numerics import leading, moments

GRID = [0.0, 0.1, 0.25, 0.3, 0.45, 0.6, 0.75, 0.9, 1.5]


@pytest.fixture(params=["dense", "sparse"])
def strategy(request, monkeypatch):
    monkeypatch.setattr(sweep, "sparse_is_cheaper", lambda *_: request.param == "sparse")


def check(X, Y, grid=GRID, previous=(), count=5, atol=1e-8, **options):
    resamples = functional.draw_resamples(len(X), count, random_state=1)
    scores = functional.bootstrap_scores(X, Y, grid, resamples, previous, **options)
    expected = literal.bootstrap_scores(X.cpu(), Y.cpu(), grid, resamples, previous)
    for name, values in expected.items():
        found = getattr(scores, name).cpu().double()
        np.testing.assert_allclose(found, values, atol=atol, rtol=0, err_msg=name)
    return scores


@pytest.mark.parametrize("previous", [(), (0.5,), (0.6, 0.95, 0.1)])
@pytest.mark.parametrize(
    "shape",
    [(30, 40, 1), (30, 40, 3), (25, 30, 9), (20, 4, 15), (20, 1, 4), (24, 70, 50), (24, 45, 60)],
    ids=str,
)
def test_equals_the_loop(shape, previous, strategy, device):
    X, Y = factor_data(*shape)
    scores = check(X.to(device), Y.to(device), previous=previous)
    assert scores.q2.device.type == device.type
    assert not scores.built[:, -1].any()


@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 4, 7), (3, 9, 1000), (7, 2, 3)], ids=str)
@pytest.mark.parametrize("q", [1, 3, 9, 45])
def test_equals_the_loop_in_batches(q, sizes, strategy, monkeypatch):
    resamples, thresholds, tile = sizes

    def plan(*arguments):
        planned = budget.plan(*arguments)
        return replace(planned, resamples=resamples, thresholds=thresholds, tile=tile, cache=0)

    monkeypatch.setattr(row_sweep, "plan", plan)
    check(*factor_data(20, 50, q), previous=(0.4,), count=7)


@pytest.mark.parametrize("factor", [1, 2, 8])
def test_equals_the_loop_at_the_least_memory(factor):
    X, Y = factor_data(30, 200, 3)
    with pytest.raises(ValueError, match="max_memory=1000 is too small") as error:
        check(X, Y, previous=(0.4,), max_memory=1000)
    needed = int(re.search(r"needs (\d+) bytes", str(error.value))[1])
    check(X, Y, previous=(0.4,), max_memory=factor * needed)


@pytest.mark.parametrize("name", ["gasoline", "nutrimouse", "liver", "tcga"])
def test_equals_the_loop_on_real_data(name, strategy):
    check(*read_blocks(name), grid=np.linspace(0.15, 0.9, 8), previous=(0.6,), count=2)


@given(
    st.integers(8, 25), st.integers(1, 50), st.integers(1, 14), st.integers(0, 10**6), st.booleans()
)
def test_equals_the_loop_for_any_shape(n, p, q, seed, sparse):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sweep, "sparse_is_cheaper", lambda *_: sparse)
        check(*factor_data(n, p, q, seed), previous=(0.5,), count=3)


def test_the_loop_can_tell_a_wrong_answer():
    X, Y = factor_data(30, 40, 3)
    with pytest.raises(AssertionError):
        check(X.float(), Y.float())


@pytest.mark.parametrize("q", [1, 3, 9, 50])
def test_float32_is_close(q, strategy):
    X, Y = factor_data(40, 60, q)
    assert check(X.float().double(), Y.float().double(), previous=(0.5,)).q2.dtype == torch.float64
    resamples = functional.draw_resamples(40, 5, random_state=1)
    single = functional.bootstrap_scores(X.float(), Y.float(), GRID, resamples, (0.5,))
    double = functional.bootstrap_scores(X, Y, GRID, resamples, (0.5,))
    assert single.q2.dtype == torch.float32
    torch.testing.assert_close(single.q2.double(), double.q2, atol=2e-4, rtol=0)


def test_columns_that_are_constant_in_some_resamples(strategy):
    X, Y = factor_data(50, 20, 3)
    X[:, :3], Y[:, 2] = 14.62, 0.1
    X[7, 0], X[9, 1], Y[7, 2] = 20.0, -3.0, 5.0
    X[11, 4] = 1e7  # without this row, the column's mean is far from that of all rows
    resamples = functional.draw_resamples(50, 12, random_state=1)
    assert 0 < (resamples == 7).any(1).sum() < 12
    check(X[:, :4], Y, previous=(0.3,), count=12)
    X[11, 4] = 1e4
    check(X, Y, previous=(0.3,), count=12)


def test_grid_in_any_order(strategy):
    check(*factor_data(20, 15, 2), grid=[0.5, 0.0, 2.0, 0.5, 0.2])


def test_weights_count_as_repeated_rows(strategy):
    X, Y = factor_data(12, 15, 3)
    resamples = functional.draw_resamples(12, 4, random_state=0)
    doubled = functional.bootstrap_scores(
        X.repeat(2, 1), Y.repeat(2, 1), GRID, torch.cat([resamples, resamples + 12], 1)
    )
    weighted = functional.bootstrap_scores(X, Y, GRID, resamples, sample_weight=[2] * 12)
    torch.testing.assert_close(weighted.q2, doubled.q2, atol=1e-10, rtol=0)


@pytest.mark.parametrize("previous", [(), (0.5, 0.3)])
def test_noise_floor(previous):
    X, Y = small_latent()
    X[:, 5] = 3.0
    Y = torch.cat([Y, torch.ones(60, 1)], 1)
    expected = literal.noise_floor(X, Y, previous)
    assert float(functional.noise_floor(X, Y, previous)) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("eigengap", [0.3, 1e-2, 1e-5])
@pytest.mark.parametrize("size", [3, 12, 30, 60])
def test_leading_vector_in_a_nearly_tied_block(size, eigengap):
    # The weaker block has the larger diagonal, and a warm start from it is nearly converged.
    S = torch.zeros(1, size, size + 1, dtype=torch.float64)
    S[0, 0, 0] = 1 - eigengap
    S[0, 1:, 1:] = 1 / ((size - 1) * size) ** 0.5
    expected = leading.normalize(S[0, 1])
    workspace = Workspace(S)
    found = leading.normalize(eigen.right_vectors(S, workspace))[0]
    torch.testing.assert_close(found.abs(), expected, atol=1e-8, rtol=0)
    start = torch.eye(1, size) + 1e-3 * workspace.start_vector(size, S.dtype)
    plan = accuracy.exact(S.dtype)
    for attempt in plan.attempts:
        left, error = eigen.left_vectors(S, plan, attempt, workspace, start)
        found = leading.normalize(left @ S[0])[0].abs()
        assert error > plan.tolerance or torch.allclose(found, expected, atol=1e-8)


def test_eigh_is_called_in_bounded_batches(monkeypatch):
    sizes, original = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda A: sizes.append(len(A)) or original(A))
    matrices = torch.arange(1.0, 40_001).view(2, 20_000, 1, 1) * torch.tensor([[2.0, 1], [1, 2]])
    values, _ = leading.eigh(matrices)
    assert sizes == [16_000, 16_000, 8_000]
    torch.testing.assert_close(values[..., 1], 1.5 * matrices[..., 0, 0])


@pytest.mark.parametrize("power", [1, 1.001, 2], ids=["even", "nearly", "uneven"])
def test_an_entry_goes_to_the_threshold_below_it(power, dtype):
    grid = torch.linspace(0.2, 0.9, 57, dtype=torch.float64) ** power
    active, eps = (
        ScreeningIndex(torch.zeros(1, 1, 1, dtype=dtype)).at(grid.tolist()),
        torch.finfo(dtype).eps,
    )
    below = active.thresholds
    sizes = torch.cat([below[1:] - 16 * eps, below + 16 * eps, below + 0.003, below + 5])
    expected = (sizes[:, None] > below).sum(1) - 1
    positions, values = sparse._locate(active, sizes)
    assert positions.equal(expected.to(dtype))
    torch.testing.assert_close(values, below[expected], atol=2 * eps, rtol=0)


@pytest.mark.parametrize("q", [1, 4])
def test_thresholds_that_equal_entries(q, strategy):
    X, Y = factor_data(20, 12, q)
    rows = functional.draw_resamples(20, 5, random_state=1)[0]
    sizes = torch.corrcoef(torch.cat([Y, X], 1)[rows].T)[:q, q:].abs().nan_to_num().flatten()
    low, middle = sizes.sort().values[[len(sizes) // 4, len(sizes) // 2]].tolist()
    check(X, Y[:, [*range(q), 0]] if q > 1 else Y, grid=[low, (low + middle) / 2, middle, 0.9, 1.0])


def test_float32_fits_where_the_gram_matrix_is_mostly_zero():
    X, Y = read_blocks("tcga")  # LAPACK did not converge at some of these thresholds
    for threshold in np.linspace(0.4, 0.7, 40):
        single, double = (
            functional.fit_ddspls(X.to(dtype), Y.to(dtype), [threshold]).x_weights.double()
            for dtype in (torch.float32, torch.float64)
        )
        torch.testing.assert_close(single, double, atol=1e-4, rtol=0)


def test_an_m_that_deflation_nearly_cancels_is_computed_anew(monkeypatch):
    X, Y = factor_data(30, 12, 8, factors=1, noise=0)
    generator = torch.Generator().manual_seed(0)
    X, Y = (b + 1e-6 * torch.randn(b.shape, generator=generator).double() for b in (X, Y))
    varies = X.std(0) > 1e-3, Y.std(0) > 1e-3
    X, Y = X[:, varies[0]], Y[:, varies[1]]
    check(X, Y, grid=[0.0], previous=(0.0,), atol=1e-7)
    monkeypatch.setattr(state, "_LEFT_AFTER_UPDATE", 0)
    with pytest.raises(AssertionError):
        check(X, Y, grid=[0.0], previous=(0.0,), atol=1e-7)


@pytest.mark.parametrize("batch", [(0,), (1,), (2, 3), (13, 3), (100,)], ids=str)
def test_products_with_a_long_matrix(batch, monkeypatch):
    monkeypatch.setattr(moments, "CACHED_X", 0)
    monkeypatch.setattr(moments, "_TILE", 5 * 256)
    generator = torch.Generator().manual_seed(0)
    rows, columns = (torch.randn(*shape, 5, generator=generator) for shape in (batch, (600,)))
    found = moments.times(rows, columns.T)
    assert found.is_contiguous()
    torch.testing.assert_close(found, rows @ columns.T)
