"""The search of criterion="predict": its numbers, and what it makes of noise."""

import numpy as np
import pytest
import torch

from tests.ddspls.search import literal_averaging
from torch_ddspls import DDSPLS, FitWarning
from torch_ddspls._ddspls.resampling import candidate_models, directions, ridge_fits
from torch_ddspls._ddspls.resampling.gram import folds
from torch_ddspls._ddspls.resampling.rows.data import RowData
from torch_ddspls._inputs.training import read_training_data
from torch_ddspls.datasets import make_latent

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


def predict(seed=0, **options):
    return DDSPLS(criterion="predict", random_state=seed, progress=False, **options)


def normal(seed, *shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def correlated(n, p, q, seed=0):
    factors = normal(seed, n, 4)
    X = factors @ normal(seed + 1, 4, p) + normal(seed + 2, n, p)
    return X, X[:, :6] @ normal(seed + 3, 6, q) + 2 * normal(seed + 4, n, q)


@pytest.mark.parametrize(("n", "p", "q"), [(30, 64, 2), (50, 25, 1), (150, 36, 3)])
def test_it_equals_a_literal_loop(n, p, q):
    """The shapes reach the kernel of the rows, the rows themselves and the folds' Gram matrices."""
    (X, Y), numbers = correlated(n, p, q), np.arange(n) % 5
    resamples = np.stack([np.flatnonzero(numbers != fold) for fold in range(5)])
    model = predict(n_components=q).fit(X, Y, resamples=resamples)
    coef, order, q2 = literal_averaging.search(X.numpy(), Y.numpy(), numbers)
    path = model.path_
    assert 1 < model.x_support_.sum() < p
    assert path.order.tolist() == order[: len(path.order)]
    np.testing.assert_allclose(path.q2, q2[path.sizes - 1], atol=1e-7)
    np.testing.assert_allclose(model.coef_, coef, atol=1e-7)
    assert float(model.q2_[-1]) == pytest.approx(float(path.q2[path.chosen]))


def test_ridge_within_pls_components_is_close_to_the_exact_one(monkeypatch):
    factors = normal(0, 140, 2)
    X = 0.5 * factors.repeat_interleave(300, 1) + normal(1, 140, 600)
    Y = factors + 0.5 * normal(2, 140, 2)
    approximate = predict().fit(X, Y)
    monkeypatch.setattr(ridge_fits, "EXACT_SIDE", 1000)
    exact = predict().fit(X, Y)
    assert exact.x_support_.sum() > 128
    assert 0 < (approximate.coef_ - exact.coef_).norm() < 0.01 * exact.coef_.norm()


def test_gram_matrices_of_the_folds_change_nothing(monkeypatch):
    X, Y = correlated(200, 30, 2)
    rows = {"sample_weight": torch.arange(200) % 3, "groups": torch.arange(200) // 4}
    folded = [predict(scale=scale).fit(X, Y, **rows) for scale in (True, False)]
    monkeypatch.setattr(folds, "MOST_BUCKETS", 0)
    for model in folded:
        plain = predict(scale=model.scale).fit(X, Y, **rows)
        torch.testing.assert_close(dict(model.named_buffers()), dict(plain.named_buffers()))


def q2_on_noise():
    fits = (
        predict(s, n_components=1).fit(normal(s, 40, 200), normal(99 + s, 40)) for s in range(12)
    )
    return np.mean([float(fit.q2_[0]) for fit in fits])


def test_q2_on_noise_is_not_positive(monkeypatch):
    assert q2_on_noise() < 0
    select = candidate_models.forward_selection

    def leaking(*arguments):  # the folds take the columns that all rows chose
        return (columns := select(*arguments))[:1].expand_as(columns)

    monkeypatch.setattr(candidate_models, "forward_selection", leaking)
    assert q2_on_noise() > 0.3


def test_noise_mostly_gives_an_empty_model():
    fits = [predict(s).fit(normal(s, 40, 100), normal(99 + s, 40, 3)) for s in range(60)]
    assert sum(fit.n_components_ == 0 for fit in fits) >= 54


def test_an_empty_model_predicts_the_mean_and_says_why():
    X, Y = normal(0, 40, 100), normal(99, 40, 3)
    with pytest.warns(FitWarning, match="could be chance"):
        model = predict().fit(X, Y)
    torch.testing.assert_close(model.predict(X), Y.mean(0).expand(40, 3))
    assert model.path_.chosen is None
    assert not any(model.summary()["path"]["chosen"])
    assert (model.predict_interval(X)[1] > Y).double().mean() > 0.9


@pytest.mark.parametrize("constant", ["X", "Y"])
def test_constant_data_give_an_empty_model(constant):
    data = dict(zip("XY", correlated(20, 8, 2), strict=True))
    data[constant] = torch.ones_like(data[constant])
    with pytest.warns(FitWarning, match="varies in every fold"):
        model = predict().fit(**data)
    assert model.n_components_ == len(model.summary()["path"]) == 0


def test_a_response_without_signal_is_left_out():
    fits = [predict(seed).fit(*make_latent(100, 200, seed)) for seed in range(8)]
    assert all(fit.y_support_[:2].all() for fit in fits)
    assert sum(bool(fit.y_support_[2]) for fit in fits) <= 1


def test_a_column_that_varies_in_one_row_cannot_wreck_new_rows():
    X, Y = correlated(40, 12, 1)
    X[:, 11] = 0
    X[3, 11], Y[3] = 1e-6, Y[3] + 8
    assert not predict().fit(X, Y).x_support_[11]


def test_one_extreme_row_that_spoils_a_fold_does_not_empty_the_model():
    X = normal(0, 1150, 10)
    y = X[:, :4].sum(1) + normal(1, 1150)
    X[0, 0] = 200
    model = predict().fit(X[:150], y[:150])
    assert model.path_.average_q2 < 0
    assert model.score(X[150:], y[150:]) > 0.4


def test_many_responses_need_no_cap_on_the_components():
    X = normal(0, 400, 60)
    Y = X @ normal(1, 60, 200) + normal(2, 400, 200)
    model = predict().fit(X[:300], Y[:300])
    assert model.n_components_ > 50
    assert model.score(X[300:], Y[300:]) > 0.95


@pytest.mark.parametrize("places", [[1, 119], [118, 119]])
def test_constant_responses_do_not_hide_the_others(places):
    X, Y = correlated(60, 20, 2)
    wide = torch.ones(60, 120).double()
    wide[:, places] = Y
    model = predict().fit(X, wide)
    assert model.y_support_.nonzero()[:, 0].tolist() == places
    assert model.n_components_ == 2
    assert float(model.q2_[-1]) == pytest.approx(float(predict().fit(X, Y).q2_[-1]), abs=0.02)


def test_an_exact_relation_is_found(dtype):
    X = normal(0, 50, 40).to(dtype)
    model = predict().fit(X, X[:, 3] - 2 * X[:, 7])
    assert model.x_support_.nonzero()[:, 0].tolist() == [3, 7]
    assert model.score(X, X[:, 3] - 2 * X[:, 7]) > 0.9


def test_pls_weights_stay_orthonormal_where_the_responses_are_dependent(dtype):
    """One-hot classes are such responses. Their covariances with X may also differ much in size."""
    X = normal(0, 90, 80).to(dtype)
    data = RowData(read_training_data(X, X[:, 0]))
    space = data.batch(data.whole.expand(200, -1), 0).scores(data.varies)
    start = (normal(1, 200, 1, 40, 60) * torch.logspace(0, -3, 60)) @ normal(2, 60, 80)
    weights, _ = directions.krylov_basis(space, (start - start.mean(2, True)).to(dtype), 1)
    gram = weights @ weights.mT
    is_kept = gram.diagonal(0, 2, 3).round()
    torch.testing.assert_close(gram, is_kept.diag_embed(), atol=1e-3, rtol=0)
    assert 20 <= is_kept.sum(2).min() <= is_kept.sum(2).max() <= 39
