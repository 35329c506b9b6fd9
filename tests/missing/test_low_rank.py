"""The model of X, and its conditional means."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from torch_ddspls._inputs.training import read_training_data
from torch_ddspls._numerics import factors, low_rank

from .tables import factor_table, normal, seeded, with_holes

pytestmark = pytest.mark.filterwarnings("ignore:X has no value at all")


def model_of(X, weights=None):
    return read_training_data(X, None, weights, target="none", missing="model").fill


def share_of_error(X, holed, model=None):
    """The squared error of the fill, over that of the column means."""
    filled, means = (model or model_of(holed)).fill(holed), holed.nanmean(0)
    errors = (filled - X, torch.where(holed.isnan(), means - X, 0.0))
    ours, theirs = ((error / X.std(0).clamp_min(1e-9)).square().sum() for error in errors)
    return float(ours / theirs)


def test_the_fill_is_the_conditional_mean_of_a_normal_distribution():
    holed = with_holes(factor_table()[0])
    model = model_of(holed)
    mean, scale, W, noise = (v.numpy() for v in list(vars(model).values())[:4])
    covariance = (W @ W.T + np.diag(noise)) * np.outer(scale, scale)
    expected = holed.numpy().copy()
    for row in expected:
        lost, seen = np.isnan(row), ~np.isnan(row)
        slopes = np.linalg.solve(covariance[seen][:, seen], covariance[seen][:, lost])
        row[lost] = mean[lost] + (row[seen] - mean[seen]) @ slopes
    assert_close(model.fill(holed), torch.from_numpy(expected))


@pytest.mark.parametrize("share", [0.0, 0.3])
@pytest.mark.parametrize("rank", [1, 3, 9])
@pytest.mark.parametrize("shape", [(300, 60), (60, 300)])
def test_the_rank_is_found(shape, rank, share, dtype):
    X = factor_table(*shape, rank, noise=0.5)[0].to(dtype)
    model = model_of(with_holes(X, share))
    assert rank <= model.loadings.shape[1] <= 2 * rank + 1
    new = factor_table(*shape, rank, noise=0.5, seed=5)[0].to(dtype)
    best = (0.25 / (0.25 + normal(rank, shape[1], seed=1000).square().sum(0))).mean()
    assert share_of_error(new, with_holes(new), model) < 1.7 * best


@pytest.mark.parametrize("shape", [(100, 200), (400, 20)])
def test_noise_has_no_factor_and_gets_its_means(shape):
    holed = with_holes(normal(*shape))
    model = model_of(holed)
    assert model.loadings.shape[1] == 0
    assert_close(model.fill(holed), torch.where(holed.isnan(), holed.nanmean(0), holed))


@pytest.mark.parametrize(("n", "p"), [(40, 5), (100, 5), (100, 12)])
def test_small_bundles_among_few_columns_are_found(n, p):
    def bundles(n, seed):
        X = normal(n, p, seed=seed)
        X[:, :5] = 0.2**0.5 * X[:, :5] + 0.8**0.5 * normal(n, 2, seed=seed + 50)[:, [0, 0, 0, 1, 1]]
        return X

    new = bundles(1000, 20)
    holed = torch.cat([with_holes(new[:, :5], 0.1), new[:, 5:]], 1)
    models = (model_of(with_holes(bundles(n, seed), 0.1, seed)) for seed in range(6))
    # The true covariances leave about 0.37 of the error, and the larger bundle alone 0.6.
    assert np.mean([share_of_error(new, holed, model) for model in models]) < 0.5


def test_whole_runs_of_columns_are_filled(dtype):
    X = factor_table(90, 60)[0].to(dtype)
    holed = X.clone()
    for start in range(3):  # no row is complete
        holed[start::3, 20 * start : 20 * start + 20] = torch.nan
    assert share_of_error(X, holed) < 0.08


def test_skewed_columns_and_far_rows_do_not_derail_it():
    X = (normal(150, 3) @ normal(3, 40, seed=1) + 0.3 * normal(150, 40, seed=2)).exp()
    holed = with_holes(X)
    model = model_of(holed)
    assert share_of_error(X, holed, model) < 1
    far = with_holes(X[:5] * 1e12)
    assert (model.fill(far) <= 3 * X.amax(0))[far.isnan()].all()


def test_exactly_dependent_columns_are_filled_almost_exactly(dtype):
    X = factor_table(noise=0.0)[0].to(dtype)
    assert share_of_error(X, with_holes(X)) < 1e-3


def test_constant_columns_and_empty_rows(dtype):
    X = factor_table()[0].to(dtype)
    X[:, 2] = 0.1
    holed = with_holes(X)
    holed[7], holed[1:, 5], holed[0, 5] = torch.nan, torch.nan, 3.0
    model = model_of(holed)
    filled = model.fill(holed)
    assert filled[:, 2].equal(X[:, 2]) and (filled[:, 5] == 3).all()
    assert filled[7].equal(model.mean) and filled.isfinite().all()


@pytest.mark.parametrize("shape", [(2, 1), (2, 9), (3, 2), (5, 40), (40, 1), (40, 2)])
def test_tiny_tables(shape, dtype):
    for X in (factor_table(*shape, rank=1)[0], torch.ones(shape)):
        X[0, 0] = torch.nan
        assert model_of(X.to(dtype)).fill(X.to(dtype)).isfinite().all()


def test_units_and_the_order_of_columns_do_not_matter():
    holed, order = with_holes(factor_table()[0]), torch.randperm(24, generator=seeded(0))
    expected, units = model_of(holed).fill(holed), torch.logspace(-25, 25, 24).double()
    assert_close(model_of(holed[:, order]).fill(holed[:, order]), expected[:, order])
    single = (holed * units).float()
    assert_close(model_of(single).fill(single) / units, expected, atol=2e-3, rtol=1e-3)


def test_weights():
    X, other = factor_table()[0], normal(80, 24) * 50
    holed, weights = with_holes(X), 1 + torch.arange(80.0).double() % 3
    expected, both = vars(model_of(holed, weights)), torch.cat([holed, other])
    assert_close(vars(model_of(both, torch.cat([weights * 1e-3, weights * 0]))), expected)
    assert share_of_error(X, holed, model_of(both, torch.cat([weights, weights * 1e-8]))) < 0.1
    assert share_of_error(X, holed, model_of(both)) > 0.3


def test_it_is_deterministic_and_leaves_the_global_generator_alone():
    holed, before = with_holes(factor_table()[0]), torch.get_rng_state()
    first = model_of(holed)
    assert torch.get_rng_state().equal(before)
    with torch.random.fork_rng(), torch.device("meta"):
        torch.manual_seed(1)
        second = model_of(holed)
    assert_close(vars(second), vars(first), atol=0, rtol=0)


def test_a_sample_of_many_rows_keeps_those_of_a_rare_column(monkeypatch):
    monkeypatch.setattr(factors, "ENOUGH_ROWS", 100)
    X = factor_table(3000)[0]
    holed = X.clone()
    holed[30:, 0] = torch.nan
    rows = factors._enough_rows(holed.isnan(), X.new_ones(3000))
    assert len(rows) < 200 and set(range(30)) <= set(rows.tolist())
    assert share_of_error(X, holed) < 0.1


def test_chunks_change_nothing(monkeypatch):
    holed = with_holes(factor_table(600)[0])
    expected = model_of(holed).fill(holed)
    for module in (factors, low_rank):
        monkeypatch.setattr(module, "BLOCK_ELEMENTS", 50)
    assert_close(model_of(holed).fill(holed), expected)


def test_no_tensor_has_p_squared_entries_or_double_precision():
    seen = []

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if isinstance(result := func(*args, **(kwargs or {})), torch.Tensor):
                seen.append((result.numel(), result.dtype))
            return result

    holed = with_holes(factor_table(40, 2000)[0]).float()
    with Watch():
        model_of(holed)
    sizes, dtypes = zip(*seen, strict=True)
    assert max(sizes) <= 2 * holed.numel() and torch.float64 not in dtypes
