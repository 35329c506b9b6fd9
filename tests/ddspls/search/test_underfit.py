"""The warning that a tuned "gap" fit underfits."""

import warnings

import numpy as np
import pytest
import torch

from tests import reference
from tests.ddspls.problems import factor_data
from tests.ddspls.search.test_elimination import draw, gram_data, row_data
from tests.ddspls.search.test_elimination_guards import normal
from torch_ddspls import DDSPLS, UnderfitWarning
from torch_ddspls._ddspls.search import underfit
from torch_ddspls.datasets import make_latent


def hidden_signal():
    """A response whose larger part lies under a factor that dominates every column."""
    X, scores = normal(50, 60, 3)
    X = 0.05 * X + 5 * scores[:, :1] + scores[:, 1:2] * torch.linspace(-0.5, 0.5, 60)
    return X, scores[:, 0] + scores[:, 1] + 0.1 * scores[:, 2]


def underfit_warnings(X, Y, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        DDSPLS(**{"random_state": 0} | options).fit(X, Y)
    return [str(one.message) for one in caught if one.category is UnderfitWarning]


@pytest.mark.parametrize("options", [{}, {"scale": "auto"}, {"ridge": 0.1}, {"n_components": 1}])
def test_it_warns_once_with_both_errors_and_the_remedy(options, dtype):
    X, y = (block.to(dtype) for block in hidden_signal())
    (message,) = underfit_warnings(X, y, lambda_floor=0.4, **options)
    own, dense = (float(word.rstrip(".")) for word in message.split() if word[0].isdigit())
    assert dense < 0.05 < 0.3 < own
    assert 'criterion="predict"' in message


@pytest.mark.parametrize(
    "options", [{"criterion": "prune"}, {"criterion": "q2"}, {"lambdas": [0.5]}]
)
def test_only_the_default_search_is_checked(options):
    assert not underfit_warnings(*hidden_signal(), lambda_floor=0.4, **options)


def test_it_is_quiet_on_the_latent_model_and_on_noise(monkeypatch):
    monkeypatch.setattr(underfit, "_affordable", lambda *_: 10)
    for seed in range(5):
        for data in (make_latent(50, 200, seed), normal(20, 30, 1, seed), normal(60, 9, 3, seed)):
            assert not underfit_warnings(*data, n_bootstrap=20, random_state=seed)


@pytest.mark.parametrize("name", ["cookie", "forages", "mash", "nutrimouse", "stemcells"])
def test_it_warns_on_real_data_that_gap_underfits(name):
    with np.load(reference.path(f"real/{name}.npz")) as data:
        assert underfit_warnings(data["X"].astype(float), data["Y"].astype(float))


@pytest.mark.parametrize(("p", "source"), [(8, "rows"), (50, "rows"), (8, "buckets")])
def test_the_dense_error_is_that_of_ridge(p, source):
    X, Y = factor_data(36, p, 2)
    X, Y = ((block - block.mean(0)) / block.std(0) for block in (X, Y))
    counts, errors = draw(36, 10, groups=torch.arange(36) // 2), []
    for row in counts:
        inside = torch.arange(36).repeat_interleave(row)
        Z, centred = (X - X[inside].mean(0)) / X[inside].std(0), Y - Y[inside].mean(0)
        gram, cross = Z[inside].T @ Z[inside] / 35, Z[inside].T @ centred[inside] / 35
        slopes = (
            torch.linalg.solve(gram + a * torch.eye(p).double(), cross) for a in underfit._RIDGES
        )
        total = centred[row == 0].square().sum()
        errors.append([float((centred - Z @ b)[row == 0].square().sum() / total) for b in slopes])
    if source == "rows":
        data = row_data(X, Y)
    else:
        data, counts = gram_data(X, Y, None, torch.arange(36) // 2), counts[:, ::2]
    found = underfit.dense_errors(data, counts, np.full(10, -1.0), 100, 2**30)
    assert found == pytest.approx((np.mean(errors, 0).min(), 2))
    # Without the memory or the time, it does nothing.
    assert underfit.dense_errors(data, counts, np.full(10, -1.0), 100, 1000) is None
    assert underfit.dense_errors(data, counts, np.full(10, -1.0), 0, 2**30) is None
