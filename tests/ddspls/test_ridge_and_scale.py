"""The penalty on the coefficients, and fits of unscaled X."""

import numpy as np
import pytest
import torch
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import Ridge
from torch.autograd import gradcheck
from torch.testing import assert_close

from tests.ddspls.problems import factor_data, small_latent
from torch_ddspls import DDSPLS, DDSPLSClassifier, functional
from torch_ddspls.sklearn import DDSPLSRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("q", [1, 4])
@pytest.mark.parametrize("ridge", [0.01, 3.0])
def test_all_components_give_ridge_regression(ridge, q, scale):
    X, Y = factor_data(30, 7, q)
    rows = (X - X.mean(0)) / (X.std(0) if scale else 1)
    expected = torch.tensor(Ridge(ridge * 29).fit(rows, Y).predict(rows)).view(30, q)
    options = {"ridge": ridge, "scale": scale}
    model = DDSPLS([0.0] * 7, **options).fit(X, Y)
    assert (model.ridge_, model.scale_) == (ridge, scale)
    assert_close(model.predict(X), expected)
    assert_close(model.to_linear()(X), expected)
    assert_close(functional.fit_ddspls(X, Y, [0.0] * 7, **options).predict(X), expected)
    adapter = DDSPLSRegressor([0.0] * 7, **options).fit(X.numpy(), Y.numpy())
    assert_close(torch.tensor(adapter.predict(X.numpy())), expected)
    assert float(model.y_explained_variance_ratio_.sum(1).mean()) == pytest.approx(
        model.score(X, Y)
    )


def test_fewer_components_are_penalized_anew():
    X, Y = factor_data(30, 20, 3)
    expected = DDSPLS([0.3, 0.1], ridge=0.5).fit(X, Y)
    model = DDSPLS([0.3, 0.1, 0.0, 0.0], ridge=0.5).fit(X, Y)
    assert not model.y_loadings_[:, :2].allclose(expected.y_loadings_)
    assert_close(model.predict(X, 2), expected.predict(X))
    assert_close(model.predict(X, 0), Y.mean(0).expand(30, 3))


def test_a_ridge_selects_nothing_more():
    X, Y = small_latent(200)
    plain, penalized = (DDSPLS([0.5, 0.5], ridge=ridge).fit(X, Y) for ridge in (None, 2.0))
    assert plain.ridge_ == 0
    assert penalized.y_support_.tolist() == [True, True, False]
    assert penalized.x_support_.equal(plain.x_support_)
    assert penalized.coef_.norm() < plain.coef_.norm()


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("ridge", [None, 5.0])
def test_a_search_reports_the_model_that_it_gives(ridge, scale):
    X, Y = factor_data(40, 30, 3)
    resamples = functional.draw_resamples(40, 9, random_state=0)
    weights, options = torch.arange(40) % 3 + 1, {"ridge": ridge or 0.0, "scale": scale}
    model = DDSPLS(n_components=3, ridge=ridge, scale=scale)
    model.fit(X, Y, resamples=resamples, sample_weight=weights)
    losses = [
        functional.oob_loss(X, Y, model.lambdas_[:r], resamples, sample_weight=weights, **options)
        for r in (1, 2, 3)
    ]
    assert_close(model.q2_, 1 - torch.stack(losses))
    assert model.summary()["components"]["q2"] == pytest.approx(model.q2_.tolist(), abs=1e-5)
    fit = functional.fit_ddspls(X, Y, model.lambdas_, weights, **options)
    for name in ("coef", "x_scale", "x_scores", "x_loadings", "y_loadings", "x_rotations"):
        assert_close(getattr(model, f"{name}_"), getattr(fit, name), msg=name)
    counts = torch.nn.functional.one_hot(resamples, 40).sum(1)
    each = functional.fit_ddspls(X, Y, model.lambdas_, counts * weights, **options).coef
    assert_close(model.stability_.coef_mean, each.mean(0))
    assert_close(model.stability_.coef_sd, each.std(0))


@pytest.mark.parametrize("scale", [True, False])
def test_gradients(scale):
    X, Y = factor_data(12, 5, 2)
    resamples = functional.draw_resamples(12, 2, random_state=0)
    inputs = [t.requires_grad_() for t in (X, Y, X.new_tensor([0.2, 0.05, 1e3]), X.new_tensor(0.3))]

    def both(X, Y, lambdas, ridge):
        coef = functional.fit_ddspls(X, Y, lambdas, ridge=ridge, scale=scale).coef
        return coef, functional.oob_loss(X, Y, lambdas, resamples, ridge=ridge, scale=scale)

    assert gradcheck(both, inputs)
    assert torch.autograd.grad(both(*inputs)[1], inputs[3])[0] != 0


@pytest.mark.parametrize("scale", [True, False])
def test_penalties_as_a_batch(scale):
    X, Y = factor_data(20, 6, 2)
    resamples, ridges = functional.draw_resamples(20, 3, random_state=0), [0.0, 0.1, 2.0]
    for function in (
        lambda ridge: functional.fit_ddspls(X, Y, [0.2, 0.0], ridge=ridge, scale=scale).coef,
        lambda ridge: functional.oob_loss(X, Y, [0.2, 0.0], resamples, ridge=ridge, scale=scale),
    ):
        expected = torch.stack([function(ridge) for ridge in ridges])
        assert_close(function(ridges), expected)
        assert_close(torch.func.vmap(function)(X.new_tensor(ridges)), expected)


def test_a_penalized_classifier_shrinks_the_covariance_within_classes():
    X, Y = factor_data(60, 5, 3)
    labels, rows = (Y[:, 0] > Y[:, 0].median()).long(), (X - X.mean(0)) / X.std(0)
    plain = LinearDiscriminantAnalysis(solver="lsqr").fit(rows, labels)
    covariance = plain.covariance_ * 60 / 58 + 0.7 * np.eye(5)
    expected = torch.tensor(np.linalg.solve(covariance, plain.means_.T).T) / X.std(0)
    assert_close(DDSPLSClassifier([0.0] * 5, ridge=0.7).fit(X, labels).coef_, expected)


def test_an_unscaled_threshold_is_a_covariance_in_the_units_of_x():
    X, Y = factor_data(30, 12, 1)
    X[:, 3] = 14.62
    M = (X - X.mean(0)).T @ ((Y - Y.mean()) / Y.std())[:, 0] / 29
    threshold = float(M.abs().median())
    model = DDSPLS([threshold], scale=False).fit(X, Y)
    S = torch.nn.functional.softshrink(M, threshold)
    assert_close(model.x_weights_[:, 0].abs(), (S / S.norm()).abs())
    assert model.x_scale_.eq(1).all()
    assert_close(model.transform(X), model.x_scores_)
    distances = model.outlier_distances(X)
    assert [float(d.mean()) for d in vars(distances).values()] == pytest.approx([29 / 30] * 2)
    dense = PLSRegression(3, scale=False, tol=1e-14).fit(X, Y).predict(X)
    assert_close(DDSPLS([0.0] * 3, scale=False).fit(X, Y).predict(X), torch.tensor(dense))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_one_unit_for_all_columns_changes_no_unscaled_model(unit, dtype):
    X, Y = (block.to(dtype) for block in small_latent(100))
    first, second = (DDSPLS(scale=False, random_state=0).fit(X * u, Y) for u in (1, unit))
    assert second.x_support_.equal(first.x_support_)
    assert first.n_components_ == 2
    assert_close(second.lambdas_ / unit, first.lambdas_)
    assert_close(second.predict(X * unit), first.predict(X), atol=1e-4, rtol=0)
    curve = second.tuning_.curves[0]
    assert curve.lambdas[curve.chosen] == second.lambdas_[0] >= curve.floor > 0.1 * unit


@pytest.mark.parametrize(("noise", "expected"), [(0.01, False), (100.0, True)])
def test_auto_scaling_follows_the_size_of_the_noise(noise, expected):
    X, Y = small_latent()
    X[:, 50:], Y = noise * X[:, 50:], Y[:, 0]  # the columns after the first bundle
    options = {"lambda_grid": [0.0], "random_state": 0}
    model = DDSPLS(scale="auto", **options).fit(X, Y)
    assert model.scale_ is expected
    assert model.coef_.equal(DDSPLS(scale=expected, **options).fit(X, Y).coef_)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"ridge": -1}, "ridge must be"),
        ({"ridge": "auto"}, "ridge must be a number"),
        ({"scale": "yes"}, "scale, unless"),
        ({"scale": None}, "scale must be True or False"),
        ({"scale": "auto", "lambdas": [0.1]}, "out of bag"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        DDSPLS(**options)


@pytest.mark.parametrize("ridge", [-1.0, [0.1, float("nan")], torch.tensor(float("inf"))])
def test_bad_penalty_in_a_function(ridge):
    with pytest.raises(ValueError, match="ridge must be a finite number"):
        functional.fit_ddspls(*factor_data(10, 3, 1), [0.0], ridge=ridge)
