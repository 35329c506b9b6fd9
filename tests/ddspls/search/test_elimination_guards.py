"""Pruning on noise, and on data at the edge of what can be fitted."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, factor_data
from tests.ddspls.search.test_elimination import draw, elimination_of, row_data
from torch_ddspls import DDSPLS
from torch_ddspls._ddspls.search.options import SearchOptions
from torch_ddspls.datasets import make_latent

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


def normal(n, p, q, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(n, p + q, generator=generator, dtype=torch.float64).split([p, q], 1)


def pruned(**options):
    return DDSPLS(**{"criterion": "prune", "n_bootstrap": 10, "random_state": 0} | options)


def test_noise_gives_no_model_unless_the_guard_is_off():
    def empty(min_effect):
        options = SearchOptions(max_components=3, min_effect=min_effect)
        paths = (
            elimination_of(
                row_data(*normal(30, 20, 1 + seed % 3, seed)), draw(30, 20, seed), options
            )
            for seed in range(30)
        )
        return sum(elimination.search().chosen is None for elimination in paths)

    assert empty(0.4) >= 27
    assert empty(0) < 22


def test_the_permutation_test_keeps_its_level_and_has_power():
    counts, weights = draw(16, 20), 1.0 + torch.arange(16).double() % 3
    samples = [normal(16, 8, 2, seed) for seed in range(200)]
    null = [row_data(X, Y, weights).p_value(counts) for X, Y in samples]
    assert 0.4 < np.mean(null) < 0.6
    assert np.mean(np.array(null) <= 0.05) <= 0.1
    X, Y = factor_data(16, 8, 2, factors=1, noise=0.3)
    assert row_data(X, Y).p_value(counts) < 0.01
    assert row_data(X, Y).p_value(draw(16, 20, groups=torch.arange(16) // 2)) == 1


def test_repeated_subjects_do_not_pass_for_a_signal():
    X, Y = (block.repeat_interleave(5, 0) for block in normal(20, 40, 1))
    X = X + 0.01 * normal(100, 40, 1, 1)[0]
    assert pruned().fit(X, Y, groups=torch.arange(100) // 5).n_components_ == 0
    assert pruned().fit(X, Y).q2_[-1] > 0.8


def test_a_response_of_noise_does_not_crowd_out_the_columns_of_another():
    X, Y = make_latent(350, 1000, random_state=2)
    model = pruned(max_features=20).fit(X[:50], Y[:50])
    assert model.y_support_.tolist() == [True, True, False]
    assert model.score(X[50:], Y[50:]) > 0.5  # the best is 0.602, and one response gives 0.3


def test_a_sparse_truth_is_found():
    X, noise = normal(100, 300, 1)
    model = pruned().fit(X, X[:, :4].sum(1, keepdim=True) + 0.5 * noise)
    assert model.x_support_[:4].all()
    assert model.x_support_.sum() <= 10


@pytest.mark.parametrize("shape", [(5, 1, 1), (5, 30, 3), (3, 4, 20), (40, 1, 3), (30, 3, 20)])
@pytest.mark.parametrize("n_components", [None, 4])
def test_tiny_shapes(shape, n_components, dtype):
    X, Y = (block.to(dtype) for block in normal(*shape))
    Y = 0.01 * Y + X[:, :1]
    model = pruned(n_components=n_components).fit(X, Y)
    assert all(tensor.isfinite().all() for _, tensor in model.named_buffers())
    assert model.n_components_ <= min(shape[0] - 1, shape[1])
    if shape[0] > 5:
        assert model.score(X, Y) > 0.99


def test_low_rank_and_duplicated_columns(dtype):
    factors, mixing = normal(40, 2, 1)[0], normal(2, 30, 1, 1)[0]
    X, y = (factors @ mixing).repeat(1, 2).to(dtype), (factors @ mixing[:, :9].sum(1)).to(dtype)
    for options in ({}, {"n_components": 5}, {"max_features": 3}):
        model = pruned(**options).fit(X, y)
        assert model.n_components_ <= 2
        assert model.score(X, y) > 0.999
        assert model.coef_.abs().max() < 100


def test_constant_columns_and_responses_change_nothing():
    X, Y = factor_data(40, 30, 2)
    constant = torch.full_like(X[:, :1], 14.62)
    plain = pruned(max_features=9).fit(X, Y)
    model = pruned(max_features=9).fit(torch.cat([constant, X], 1), torch.cat([Y, constant], 1))
    assert plain.tuning_.rule == "prune"
    assert_close(model.coef_, torch.nn.functional.pad(plain.coef_, (1, 0, 0, 1)))
    for blocks in ((constant, Y), (X, constant)):
        for n_components in (None, 2):
            assert pruned(n_components=n_components).fit(*blocks).n_components_ == 0


def test_rows_of_weight_zero_are_never_read(dtype):
    X, Y = (block.to(dtype) for block in factor_data(40, 60, 2))
    weights = (torch.arange(40) >= 4).to(dtype)
    spoiled = (torch.where(weights[:, None] > 0, block, 1e30) for block in (X, Y))
    model = pruned(max_features=20).fit(*spoiled, sample_weight=weights)
    atol = 1e-8 if dtype == torch.float64 else 1e-2
    assert_same_model(model, pruned(max_features=20).fit(X[4:], Y[4:]), atol)


def test_columns_that_are_equal_in_a_bag_are_ranked_alike_in_every_form():
    X, Y = normal(30, 80, 2)
    X = (X > 1.5).double()  # many have a single 1 in a bag
    Y = 0.3 * Y + X[:, :20].sum(1, keepdim=True)
    small, large = (pruned(n_components=2, max_memory=size).fit(X, Y) for size in (2**17, 2**30))
    assert_close(small.pruning_.q2, large.pruning_.q2)
    assert_same_model(small, large, 1e-7)
