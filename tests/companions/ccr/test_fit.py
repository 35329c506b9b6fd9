"""One model with a given number of components: the definition, its identities and its guards."""

from dataclasses import fields

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cross_decomposition import PLSRegression

from tests.companions.ccr.problems import BINARY, METHODS, close, literal_ccr, problem, regress
from torch_ddspls import CCR, PLS, FitWarning, LogisticOptions
from torch_ddspls.functional import fit_ccr

RECURSIVE = ("lm", "lda", "logistic")
every_method = pytest.mark.parametrize("method", METHODS)


def plain(method, count, **options):
    return CCR(method, count, folds=None, **options)


@pytest.mark.parametrize("method", RECURSIVE)
@given(
    n=st.integers(12, 40), p=st.integers(3, 25), count=st.integers(1, 3), seed=st.integers(0, 99)
)
def test_the_batched_form_is_one_regression_for_each_loading(method, n, p, count, seed):
    X, y = problem(method, n, p, seed)
    intercept, coef, loadings = literal_ccr(method, X, y, count)
    model = plain(method, count).fit(X, y)
    close(model.loadings_, loadings)
    close(model.coef_[0], coef)
    close(model(X), X.numpy() @ coef + intercept)


@pytest.mark.parametrize(("iterations", "ridge"), [(1, 0.0), (2, 3.0), (9, 0.5)])
def test_logistic_takes_exactly_the_steps_and_the_ridge_asked_for(iterations, ridge):
    X, y = problem("logistic")
    model = plain("logistic", 3, logistic=LogisticOptions(iterations, ridge)).fit(X, y)
    intercept, coef, _ = literal_ccr("logistic", X, y, 3, iterations, ridge)
    close(model.coef_[0], coef)
    close(model.intercept_[0], intercept)


@pytest.mark.parametrize("method", RECURSIVE)
def test_as_many_components_as_predictors_is_the_ordinary_model(method):
    X, y = problem(method, n=80, p=4)
    y[:9] = 1  # unequal priors
    model = plain(method, 4, logistic=LogisticOptions(25, 0)).fit(X, y)
    close(
        torch.cat([model.intercept_, model.coef_[0]]), regress(method, X.numpy(), y.numpy(), 25, 0)
    )


@pytest.mark.parametrize("scale", [True, False])
def test_pls_is_ordinary_pls(scale):
    X, y = problem()
    model = plain("pls", 3, scale=scale).fit(X, y)
    close(model.predict(X), PLSRegression(3, scale=scale).fit(X.numpy(), y.numpy()).predict(X))
    classical = PLS(3, scale=scale).fit(X, y)
    close(model.loadings_, classical.x_rotations_ / classical.x_scale_[:, None])
    close(model.x_scores_.T.corrcoef(), torch.eye(3))


@every_method
def test_raw_and_standardized_forms(method):
    X, y = problem(method)
    model = plain(method, 3).fit(X, y)
    scores = X @ model.loadings_
    close(model.component_weights_ @ model.loadings_.T, model.coef_)
    close(model.standardized_coef_, model.coef_ * X.std(0) / y.std())
    close(model.standardized_loadings_, model.loadings_ * X.std(0)[:, None] / scores.std(0))
    close(model.standardized_component_weights_, model.component_weights_ * scores.std(0) / y.std())
    close(model.x_scores_, scores - scores.mean(0))
    close(model.transform(X), model.x_scores_)
    close(model.transform(X, 2), model.x_scores_[:, :2])
    close(model(X), X @ model.coef_[0] + model.intercept_)


@every_method
def test_a_weight_is_a_number_of_copies(method):
    X, y = problem(method)
    weights = torch.arange(40) % 4
    copies = plain(method, 3).fit(X.repeat_interleave(weights, 0), y.repeat_interleave(weights))
    X[weights == 0] = 1e30
    model = plain(method, 3).fit(X, y, sample_weight=weights)
    for name in ("coef_", "intercept_", "loadings_", "standardized_loadings_", "x_scale_"):
        close(getattr(model, name), getattr(copies, name))
    rows, copied = model.result().training, copies.result().training
    assert rows.statistics == pytest.approx(copied.statistics)
    assert rows.residual_scale == pytest.approx(copied.residual_scale)


@every_method
def test_weights_that_sum_to_one_are_proportions(method):
    X, y = problem(method)
    model = plain(method, 3).fit(X, y, sample_weight=np.full(40, 1 / 40))
    close(model.coef_, plain(method, 3).fit(X, y).coef_)


@every_method
def test_several_responses_are_separate_models(method):
    X, y = problem(method)
    Y = torch.stack([y, problem(method, seed=1)[1]], 1)
    model = CCR(method, max_components=3, random_state=3).fit(X, Y)
    for column in range(2):
        alone = CCR(method, max_components=3, random_state=3).fit(X, Y[:, column])
        close(model(X)[:, column], alone(X))
        close(model.transform(X)[:, model.result(column).components], alone.transform(X))
    close(model.component_weights_ @ model.loadings_.T, model.coef_)


@every_method
@pytest.mark.parametrize(("n", "p", "built"), [(40, 2, 2), (4, 9, 3), (5, 1, 1)])
def test_components_are_reduced_to_the_shape_of_the_data(method, n, p, built):
    X, y = problem(method, n, p)
    with pytest.warns(FitWarning, match=f"only {built} of 6"):
        model = plain(method, 6, output="scores").fit(X, y)
    assert (model.n_components_, model.loadings_.shape) == (built, (p, built))
    close(model(X), torch.cat([model.x_scores_, X.new_zeros(n, 6 - built)], 1))
    close(model.to_linear()(X), model(X))


@every_method
def test_components_stop_at_the_rank(method, dtype):
    for seed in range(5):
        factors, y = problem(method, 10, 2, seed)
        X = (factors @ problem(n=2, p=12, seed=seed)[0]).to(dtype)
        with pytest.warns(FitWarning, match="only 2 of 5"):
            model = plain(method, 5).fit(X, y)
        if method in ("lm", "pls"):
            close(model(X), plain("lm", 2).fit(factors, y)(factors), 1e-3)


@every_method
def test_duplicated_columns_share_their_coefficient(method, dtype):
    X, y = problem(method, p=3, dtype=dtype)
    with pytest.warns(FitWarning, match="only 3 of 6"):
        model = plain(method, 6).fit(torch.cat([X, X], 1), y)
    close(model.coef_, plain(method, 3).fit(X, y).coef_.repeat(1, 2) / 2, 1e-4)


@pytest.mark.parametrize("method", BINARY)
def test_a_predictor_that_is_the_class_keeps_everything_finite(method, dtype):
    X, y = problem(method, dtype=dtype)
    X[:, 2] = y
    model = CCR(method, logistic=LogisticOptions(40, 0), folds=4, random_state=0).fit(X, y)
    assert all(value.isfinite().all() for value in model.state_dict().values())
    assert model.score(X, y) == 1
    assert model.result().cv_statistics["auc"].tolist() == [1]


def test_without_a_ridge_separable_classes_grow_with_every_step():
    X, y = torch.arange(8.0)[:, None], torch.arange(8) > 3
    fits = [fit_ccr(X, y, 1, method="logistic", logistic=LogisticOptions(k, 0)) for k in (3, 6, 9)]
    first, second, third = (float(fit.coef) for fit in fits)
    assert first + 1 < second < third - 1


@every_method
def test_folds_and_subsets_are_a_batch(method):
    X, y = problem(method)
    weights = torch.arange(40) % 3 != torch.arange(3)[:, None]
    support = torch.tensor([[1, 1, 0, 1, 0, 1, 1], [0, 0, 1, 0, 0, 0, 1]]).bool()
    fit = fit_ccr(X, y, 3, method=method, sample_weight=weights, support=support[:, None])
    assert fit.built.sum(-1).tolist() == [[3] * 3, [2] * 3]
    for i, j in np.ndindex(2, 3):
        alone = fit_ccr(X[weights[j]][:, support[i]], y[weights[j]], 3, method=method)
        close(fit.loadings[i, j, support[i]], alone.loadings)
        close(fit.predict(X)[i, j], alone.predict(X[:, support[i]]))
        assert not fit.coef[i, j, ~support[i]].any()


@every_method
@pytest.mark.parametrize("max_memory", [1, 2**30])
def test_data_sets_are_a_batch(method, max_memory):
    sets = [problem(method, seed=seed) for seed in range(3)]
    X, y = map(torch.stack, zip(*sets, strict=True))
    fit = fit_ccr(X, y, 2, method=method, max_memory=max_memory)
    for index, data in enumerate(sets):
        alone = fit_ccr(*data, 2, method=method)
        for field in fields(fit):
            close(getattr(fit, field.name)[index], getattr(alone, field.name))


@every_method
def test_gradients(method):
    X, y = problem(method, 12, 4)
    weights = torch.linspace(0.5, 2, 12, dtype=X.dtype)
    inputs = X.requires_grad_(), y.requires_grad_(method not in BINARY), weights.requires_grad_()

    def predictions(X, y, weights):
        return fit_ccr(X, y, 2, method=method, sample_weight=weights).predict(X)

    assert torch.autograd.gradcheck(predictions, inputs)


@every_method
def test_gradients_stay_finite_with_empty_components(method):
    X, y = problem(method, 12, 3)
    X[:, 1] = 2
    fit = fit_ccr(X.requires_grad_(), y, 5, method=method)
    (fit.coef.sum() + fit.standardized_loadings.sum()).backward()
    assert fit.built.tolist() == [True, True, False, False, False]
    assert X.grad.isfinite().all()
    assert X.grad.any()
