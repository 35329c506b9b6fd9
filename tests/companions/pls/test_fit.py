"""The components: against the textbook, on awkward data, and their derivatives."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_ddspls import PLS, FitWarning, functional

from .problems import factor_data, textbook_fit

modes = pytest.mark.parametrize("mode", ["regression", "canonical"])
scalings = pytest.mark.parametrize("scale", [True, False], ids=["scaled", "unscaled"])


def assert_finite(model):
    for name, value in model.named_buffers():
        assert value.isfinite().all(), name


@modes
@scalings
@given(n=st.integers(5, 25), p=st.integers(1, 30), q=st.integers(1, 6), seed=st.integers(0, 999))
def test_equals_the_textbook(mode, scale, n, p, q, seed):
    X, Y = factor_data(n, p, q, seed)
    count = min(3, p, q if mode == "canonical" else p)
    model = PLS(count, mode, scale=scale).fit(X, Y)
    for name, value in textbook_fit(X, Y, count, mode, scale)[0].items():
        assert_close(getattr(model, name), torch.from_numpy(value), atol=1e-8, rtol=1e-8, msg=name)
    assert_close(model.transform(X), model.x_scores_)
    assert_close(functional.fit_pls(X, Y, count, mode=mode, scale=scale).predict(X), model(X))


@scalings
def test_all_components_give_least_squares(scale):
    X, Y = factor_data(30, 5)
    solution = torch.linalg.lstsq(torch.cat([X, torch.ones(30, 1)], 1), Y).solution
    model = PLS(5, scale=scale).fit(X, Y)
    assert_close(torch.cat([model.coef_.T, model.intercept_[None]]), solution)
    assert_close(model.inverse_transform(model.transform(X)), X)
    assert_close(model.predict(X, n_components=2), PLS(2, scale=scale).fit(X, Y).predict(X))


@modes
@scalings
@pytest.mark.parametrize("unit", [1e-15, 1, 1e15])
def test_explained_variance(mode, scale, unit, dtype):
    X, Y = factor_data()
    fit, Xs, Ys = textbook_fit(X, Y, 2, mode, scale)
    left = torch.tensor([(rest**2).sum() for rest in Xs])
    explained = fit["y_loadings_"] ** 2 * (fit["x_scores_"] ** 2).sum(0)
    model = PLS(2, mode, scale=scale, dtype=dtype).fit(X * unit, Y * unit)
    close = {"atol": 1e-4, "rtol": 0, "check_dtype": False}
    assert_close(model.x_explained_variance_ratio_, -left.diff() / left[0], **close)
    shares = torch.from_numpy(explained / (Ys[0] ** 2).sum(0)[:, None])
    assert_close(model.y_explained_variance_ratio_, shares, **close)
    plain = PLS(2, mode, scale=scale).fit(X, Y)
    assert_close(model.vip_, plain.vip_, **close)
    assert float(model.vip_.square().mean()) == pytest.approx(1, abs=1e-5)
    found, wanted = model.outlier_distances(X * unit), plain.outlier_distances(X)
    assert_close(vars(found), vars(wanted), atol=1e-3, rtol=1e-3)
    assert_finite(model)


@modes
@scalings
def test_constant_columns(mode, scale, dtype):
    X, Y = (block.to(dtype) for block in factor_data(1000))
    constant = torch.full((1000, 1), 14.62, dtype=dtype)
    plain = PLS(2, mode, scale=scale, folds=5, random_state=0).fit(X, Y)
    model = PLS(2, mode, scale=scale, folds=5, random_state=0)
    model.fit(torch.cat([constant, X], 1), torch.cat([constant, Y], 1))
    assert not model.coef_[0].any() and not model.coef_[:, 0].any()
    assert model.x_support_.tolist() == [False] + [True] * 8
    assert model.y_support_.tolist() == [False] + [True] * 3
    assert model.intercept_[0] == constant[0, 0] and model.x_scale_[0] == 1
    assert_close(model.coef_[1:, 1:], plain.coef_, atol=1e-5, rtol=1e-4)
    assert_close(model.q2_, plain.q2_)
    assert_finite(model)


@modes
@scalings
@pytest.mark.parametrize("n_components", ["q2", None, 2])
@pytest.mark.parametrize("block", [0, 1], ids=["X", "Y"])
def test_a_constant_block_gives_the_mean_model(mode, scale, n_components, block):
    data = factor_data()
    data[block] = torch.full_like(data[block], 0.1)
    with pytest.warns(FitWarning, match="predicts the mean"):
        model = PLS(n_components, mode, scale=scale).fit(*data)
    assert model.n_components_ == 0 and not model.x_support_.any()
    assert_close(model.predict(data[0]), data[1].mean(0).expand(30, 3))
    assert_finite(model)


@modes
@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_units_of_a_column_do_not_matter(mode, factor, shift):
    X, Y = factor_data()
    plain, moved, target = PLS(mode=mode).fit(X, Y), X.clone(), Y.clone()
    moved[:, 2], target[:, 1] = X[:, 2] * factor + shift, Y[:, 1] * factor + shift
    model = PLS(mode=mode).fit(moved, target)
    assert model.n_components_ == plain.n_components_
    assert_close(model.q2_, plain.q2_)
    assert_close((model.predict(moved)[:, 1] - shift) / factor, plain.predict(X)[:, 1])


def test_unscaled_finds_the_small_columns_after_a_huge_one():
    X, Y = factor_data(30, 4)
    least_squares = PLS(4).fit(X, Y).predict(X)
    X[:, 0] *= 1e12
    assert_close(PLS(4, scale=False).fit(X, Y).predict(X), least_squares)


@modes
@scalings
@pytest.mark.parametrize("seed", range(3))
def test_stops_at_the_rank(mode, scale, seed, dtype):
    scores, Y = factor_data(10, 2, 6, seed)
    X = (scores @ torch.randn(2, 12, generator=torch.Generator().manual_seed(seed)).double()).to(
        dtype
    )
    with pytest.warns(FitWarning, match="Only 2 of 5"):
        model = PLS(5, mode, scale=scale, folds="loo").fit(X, Y)
    assert model.n_components_ == len(model.q2_) == 2
    assert_close(model(X).double(), PLS(2).fit(scores, Y)(scores), atol=1e-3, rtol=1e-3)
    assert (model.coef_.abs() * X.std(0) / Y.std(0)[:, None]).max() < 10
    assert model.transform(X).shape == (10, 5) and not model.transform(X)[:, 2:].any()
    fit = functional.fit_pls(X, Y, 5, mode=mode, scale=scale)
    assert fit.built.tolist() == [True, True, False, False, False]
    assert_close(fit.coef, model.coef_)


def test_duplicated_columns_share_their_coefficient():
    X, Y = factor_data(30, 3)
    with pytest.warns(FitWarning, match="Only 3 of 6"):
        model = PLS(6).fit(X.repeat(1, 2), Y)
    assert_close(model.coef_, PLS(3).fit(X, Y).coef_.repeat(1, 2) / 2)


@scalings
def test_canonical_mode_stops_at_the_rank_of_y(scale, dtype):
    X, Y = (block.to(dtype) for block in factor_data(30, 8, 2))
    for target in (Y, torch.cat([Y, Y.sum(1, keepdim=True)], 1)):
        with pytest.warns(FitWarning, match="Only 2 of 4"):
            PLS(4, "canonical", scale=scale).fit(X, target)
        fit = functional.fit_pls(X, target, 4, mode="canonical", scale=scale)
        assert fit.built.tolist() == [True, True, False, False]


@modes
@scalings
def test_a_weight_is_a_number_of_copies(mode, scale):
    X, Y = factor_data()
    weights = torch.arange(30) % 4
    rows = torch.arange(30).repeat_interleave(weights)
    copies = PLS(3, mode, scale=scale, folds="loo").fit(X[rows], Y[rows], groups=rows)
    X[weights == 0], Y[weights == 0] = 1e30, -1e30
    model = PLS(3, mode, scale=scale, folds="loo").fit(X, Y, sample_weight=weights)
    for name in ("coef_", "intercept_", "q2_", "vip_", "y_score_loadings_"):
        assert_close(getattr(model, name), getattr(copies, name), msg=name)
    assert_close(model.x_explained_variance_ratio_, copies.x_explained_variance_ratio_)
    assert_close(model.cross_validation_.press, copies.cross_validation_.press)
    assert (model.cross_validation_.folds < 0).equal(weights == 0)
    shares = PLS(3, mode, scale=scale, folds="loo").fit(X, Y, sample_weight=weights / 45.0)
    assert_close((shares.coef_, shares.q2_), (model.coef_, model.q2_), atol=1e-6, rtol=1e-6)


@modes
@scalings
def test_derivatives(mode, scale):
    inputs = (*factor_data(7, 3, 2), torch.linspace(1, 2, 7, dtype=torch.float64))

    def outputs(X, Y, weights):
        fit = functional.fit_pls(X, Y, 2, weights, mode=mode, scale=scale)
        return fit.coef, fit.intercept, fit.x_scores, fit.y_scores

    inputs = [value.requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@modes
@scalings
def test_gradients_are_finite_with_empty_components(mode, scale):
    X, Y = factor_data(8, 2)
    X = torch.cat([X, X, torch.ones(8, 1)], 1).requires_grad_()
    for target in (Y, torch.ones_like(Y)):
        fit = functional.fit_pls(X, target.requires_grad_(), 4, mode=mode, scale=scale)
        gradients = torch.autograd.grad(fit.predict(X).square().sum(), (X, target))
        assert all(gradient.isfinite().all() for gradient in gradients)


@modes
@scalings
def test_a_batch_of_fits(mode, scale):
    X, Y = map(torch.stack, zip(*(factor_data(seed=seed) for seed in range(3)), strict=True))

    def fit(X, Y):
        return functional.fit_pls(X, Y, 2, mode=mode, scale=scale)

    assert_close(torch.func.vmap(fit)(X, Y).coef, torch.stack([f.coef for f in map(fit, X, Y)]))
