"""The fit at given thresholds: outside references and identities."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.cross_decomposition import PLSRegression
from torch.testing import assert_close

from tests import literal
from tests.ddspls.problems import factor_data, small_latent
from tests.reference import read_blocks, read_json
from torch_ddspls import DDSPLS, FitWarning
from torch_ddspls.functional import fit_ddspls

problems = st.builds(
    factor_data, st.integers(10, 30), st.integers(4, 30), st.integers(1, 8), st.integers(0, 10**6)
)
LAMBDAS = [0.3, 0.1, 0.0]


@pytest.mark.parametrize("name", ["latent", "gasoline", "nutrimouse", "liver"])
def test_matches_r(name):
    X, Y = read_blocks(name)
    stored = read_json("ddspls/fixed_lambdas.json")[name]
    expected = {key: torch.tensor(value, dtype=torch.float64) for key, value in stored.items()}
    model = DDSPLS(stored["lambdas"]).fit(X, Y)
    scores = model.transform(X)
    signs = (scores * expected["scores"]).sum(0).sign()
    assert ((scores * signs - expected["scores"]).abs() <= 1e-3 * scores.std(0)).all()
    # R drops some responses that its manual keeps, so its zeros say nothing on these two sets.
    compared = (expected["y_loadings"] != 0) | (name in ("latent", "gasoline"))
    error = (model.y_loadings_ * signs - expected["y_loadings"]).abs() * compared
    assert (error <= 1e-3 * expected["y_loadings"].square().mean(0).sqrt()).all()
    if "predictions" in expected:
        assert ((model.predict(X) - expected["predictions"]).abs() <= 1e-3 * Y.std(0)).all()


@pytest.mark.parametrize("shape", [(40, 60, 1), (40, 60, 4), (40, 6, 9)], ids=str)
def test_zero_thresholds_give_scikit_learn_pls(shape):
    X, Y = factor_data(*shape)
    peer = PLSRegression(4, tol=1e-26, max_iter=10_000).fit(X.numpy(), Y.numpy())
    model = DDSPLS([0.0] * 4).fit(X, Y)
    for name in ("coef_", "x_weights_", "x_loadings_", "x_rotations_", "y_loadings_", "x_scores_"):
        np.testing.assert_allclose(getattr(model, name), getattr(peer, name), atol=1e-8)
    np.testing.assert_allclose(model.predict(X), peer.predict(X.numpy()), atol=1e-8)
    np.testing.assert_allclose(
        model.inverse_transform(model.transform(X)), peer.inverse_transform(peer.x_scores_)
    )
    assert model.score(X, Y) == pytest.approx(peer.score(X.numpy(), Y.numpy()))


@given(problems)
def test_equals_explicit_deflation(problem):
    X, Y = problem
    fit, expected = fit_ddspls(X, Y, LAMBDAS), literal.fit(X.numpy(), Y.numpy(), LAMBDAS)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-9)
    assert fit.built.tolist() == expected.built


@given(problems)
def test_scores_are_orthogonal(problem):
    X, Y = problem
    fit = fit_ddspls(X, Y, LAMBDAS)
    assert_close(fit.transform(X), fit.x_scores, atol=1e-10, rtol=0)
    gram = fit.x_scores.T @ fit.x_scores
    assert_close(gram, gram.diag().diag(), atol=1e-9, rtol=0)
    assert_close(X @ fit.coef.T + fit.intercept, fit.predict(X))


@given(problems, st.randoms())
def test_order_of_rows_and_columns(problem, random):
    X, Y = problem
    rows, xs, ys = (random.sample(range(size), size) for size in (*X.shape, Y.shape[1]))
    fit, shuffled = fit_ddspls(X, Y, LAMBDAS), fit_ddspls(X[rows][:, xs], Y[rows][:, ys], LAMBDAS)
    assert_close(shuffled.coef, fit.coef[ys][:, xs], atol=1e-9, rtol=0)
    assert_close(shuffled.x_weights, fit.x_weights[xs], atol=1e-9, rtol=0)  # signs too


@given(problems, st.sampled_from([1e-12, 1e-3, -1.0, 1e12]))
def test_units(problem, factor):
    X, Y = problem
    moved = X.clone()
    moved[:, 0] *= factor
    moved[:, 1] += 1e6
    fit, other = fit_ddspls(X, Y, LAMBDAS), fit_ddspls(moved, Y * factor, LAMBDAS)
    assert_close(other.predict(moved) / factor, fit.predict(X), atol=1e-6, rtol=0)
    assert (other.x_weights[:, 0] != 0).equal(fit.x_weights[:, 0] != 0)


@given(problems, st.integers(0, 10**6))
def test_integer_weights_equal_repeated_rows(problem, seed):
    X, Y = problem
    weights = torch.randint(4, (len(X),), generator=torch.Generator().manual_seed(seed))
    weights[:5] += 1
    weighted = fit_ddspls(X, Y, LAMBDAS, weights)
    repeated = fit_ddspls(X.repeat_interleave(weights, 0), Y.repeat_interleave(weights, 0), LAMBDAS)
    assert_close(weighted.coef, repeated.coef, atol=1e-9, rtol=0)
    assert_close(weighted.transform(X), repeated.transform(X), atol=1e-8, rtol=0)
    for factor in (1e-9, 1 / weights.sum(), 1e9):
        scaled = fit_ddspls(X, Y, LAMBDAS, weights.double() * factor)
        assert_close(scaled.predict(X), weighted.predict(X), atol=1e-8, rtol=0)


def test_a_row_of_weight_zero_has_no_influence(dtype):
    X, Y = (block.to(dtype) for block in small_latent())
    X[0], Y[0] = 1e25, -1e25
    weighted = DDSPLS([0.5, 0.3]).fit(X, Y, sample_weight=torch.arange(60) > 0)
    expected = DDSPLS([0.5, 0.3]).fit(X[1:], Y[1:])
    for name in ("coef_", "vip_", "x_explained_variance_ratio_", "y_explained_variance_ratio_"):
        assert_close(getattr(weighted, name), getattr(expected, name))


def test_weights_outside_the_leading_block_are_exactly_zero(dtype):
    generator = torch.Generator().manual_seed(0)
    factors = torch.randn(400, 2, generator=generator).repeat(1, 6)  # the blocks alternate
    noise = torch.tensor([0.1, 0.5]).repeat(6)
    X, Y = (factors + noise * torch.randn(400, 12, generator=generator) for _ in range(2))
    for width in (12, 8):  # the short side is that of Y, then that of X
        fit = fit_ddspls(X[:, :width].to(dtype), Y, [0.3])
        assert (fit.x_weights[:, 0] != 0).tolist() == [True, False] * (width // 2)
        assert (fit.y_weights[:, 0] != 0).tolist() == [True, False] * 6
        assert (fit.y_loadings != 0).all()  # every row of S has an entry


def test_partial_predictions_and_derived_results():
    X, Y = small_latent()
    model, first = DDSPLS([0.5, 0.4]).fit(X, Y), DDSPLS([0.5]).fit(X, Y)
    assert_close(model.predict(X, n_components=1), first.predict(X))
    assert_close(model.predict(X, n_components=2), model.predict(X))
    assert_close(model.predict(X, n_components=0), Y.mean(0).expand(60, 3))
    assert_close(model.transform(X, n_components=1), first.transform(X))
    assert_close(DDSPLS([0.5, 0.4]).fit_transform(X, Y), model.x_scores_)
    assert float(model.vip_.square().mean()) == pytest.approx(1)
    residual = (X - model.inverse_transform(model.x_scores_)) / X.std(0)
    removed = 1 - residual.square().sum() / (59 * 120)
    assert_close(model.x_explained_variance_ratio_.sum(), removed)
    with pytest.raises(ValueError, match="between 0 and 2; got 3"):
        model.predict(X, n_components=3)


def test_an_empty_component_is_dropped_by_the_module_and_kept_by_the_function():
    X, Y = small_latent()
    with pytest.warns(FitWarning, match=r"\[0.99\].*empty") as caught:
        model = DDSPLS([0.5, 0.99, 0.4]).fit(X, Y)
    assert caught[0].filename == __file__
    assert model.lambdas_.tolist() == [0.5, 0.4]
    assert model.q2_ is model.tuning_ is model.stability_ is None
    fit = fit_ddspls(X, Y, [0.5, 0.99, 0.4])
    assert fit.built.tolist() == [True, False, True]
    assert not fit.x_rotations[:, 1].any()
    assert_close(fit.coef, model.coef_)
