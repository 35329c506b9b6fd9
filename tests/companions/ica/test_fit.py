"""The separation: its identities, awkward data, and the explained variance."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_ddspls import FastICA, FitWarning, functional
from torch_ddspls.functional import percent_variance_explained

from .problems import mixtures

algorithms = pytest.mark.parametrize("algorithm", ["parallel", "deflation"])
contrasts = pytest.mark.parametrize("fun", ["logcosh", "exp"])


def worst_match(S, found):
    """The correlation of the worst recovered signal with its best match."""
    k = S.shape[1]
    return float(torch.cat([S, found.to(S)], 1).T.corrcoef()[:k, k:].abs().amax(1).min())


@algorithms
@contrasts
@given(k=st.integers(1, 5), extra=st.integers(0, 3), seed=st.integers(0, 999))
def test_identities(algorithm, fun, k, extra, seed):
    S, X = mixtures(2000, k, k + extra, seed)
    model = FastICA(algorithm=algorithm, fun=fun, random_state=seed).fit(X)
    found = model.transform(X)
    assert model.converged_ and model.n_components_ == k
    assert worst_match(S, found) > 0.99
    assert_close(found.T @ found / 2000, torch.eye(k, dtype=X.dtype))
    assert_close(model.mixing_, found.T @ (X - X.mean(0)) / 2000)
    assert_close(model.inverse_transform(found), X)
    assert_close(model.mixing_.amax(1), model.mixing_.abs().amax(1))
    flattened = [torch.outer(s, a).var() for s, a in zip(found.T, model.mixing_, strict=True)]
    assert_close(model.pve_, 100 * torch.stack(flattened) / (X - X.mean(0)).var())
    assert (model.pve_.diff() <= 0).all() and float(model.pve_.sum()) == pytest.approx(100)


@algorithms
@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize(("fun", "a"), [("logcosh", 1), ("logcosh", 2), ("exp", 1)])
def test_one_step_follows_the_formula(algorithm, fun, a):
    X = mixtures()[1]
    U, _, V = torch.linalg.svd(X - X.mean(0), full_matrices=False)
    Z = U * V.gather(1, V.abs().argmax(1, keepdim=True)).sign().T * 400**0.5
    start = torch.linalg.qr(mixtures(3, seed=1)[1]).Q

    def step(W):
        u = Z @ W.T
        g, bell = (a * u).tanh(), (-u * u / 2).exp()
        g, slope = (g, a * (1 - g * g)) if fun == "logcosh" else (u * bell, (1 - u * u) * bell)
        return g.T @ Z / 400 - slope.mean(0)[:, None] * W

    if algorithm == "parallel":
        values, vectors = torch.linalg.eigh(step(start) @ step(start).T)
        W = vectors * values.rsqrt() @ vectors.T @ step(start)
    else:
        W = start[:0]
        for w in start.split(1):
            w = step(torch.nn.functional.normalize(w - w @ W.T @ W))
            W = torch.cat([W, torch.nn.functional.normalize(w - w @ W.T @ W)])
    model = FastICA(algorithm=algorithm, fun=fun, alpha=a, max_iter=1, w_init=start).fit(X)
    assert worst_match(Z @ W.T, model(X)) == pytest.approx(1, abs=1e-12)


def test_fewer_signals_share_the_first_principal_components():
    X = mixtures(400, 5, 5)[1]
    variances = torch.linalg.svdvals(X - X.mean(0)).square()
    model = FastICA(2, random_state=0).fit(X)
    assert_close(model.pve_.sum(), 100 * variances[:2].sum() / variances.sum())
    assert_close(percent_variance_explained(model(X), model.mixing_, X), model.pve_)


def test_a_constant_column(dtype):
    X = mixtures(1000)[1].to(dtype)
    plain = FastICA(random_state=0).fit(X)
    model = FastICA(random_state=0).fit(torch.cat([torch.full_like(X[:, :1], 14.62), X], 1))
    assert not model.mixing_[:, 0].any() and not model.x_rotations_[0].any()
    assert_close((model.mixing_[:, 1:], model.pve_), (plain.mixing_, plain.pve_), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
@pytest.mark.parametrize("w_init", [None, torch.eye(3)], ids=["drawn", "given"])
def test_units_of_a_column_change_only_order_and_signs(factor, shift, w_init):
    X = mixtures()[1]
    plain = FastICA(random_state=0).fit_transform(X)
    X[:, 1] = X[:, 1] * factor + shift
    model = FastICA(random_state=0, w_init=w_init).fit(X)
    assert worst_match(plain, model(X)) == pytest.approx(1, abs=1e-8)
    assert_close(model.inverse_transform(model(X)), X, atol=0, rtol=1e-7)


@pytest.mark.parametrize("factor", [1e-25, 1e25])
def test_values_whose_squares_leave_single_precision(factor):
    X = mixtures()[1].float()
    model, plain = (FastICA(random_state=0).fit(data) for data in (X * factor, X))
    assert_close((model.pve_, model(X * factor)), (plain.pve_, plain(X)), atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", [(10, 2, 12), (400, 2, 6), (20_000, 2, 3)])
@pytest.mark.parametrize("seed", range(3))
def test_stops_at_the_rank(shape, seed, dtype):
    X = mixtures(*shape, seed)[1].to(dtype)
    with pytest.warns(FitWarning) as caught:
        model = FastICA(5, random_state=0).fit(X)
    assert "Only 2 of 5" in str(caught[0].message)
    assert model.n_components_ == 2
    assert_close(model.inverse_transform(model(X)), X, atol=1e-5, rtol=0)


@pytest.mark.filterwarnings("ignore:FastICA did not converge")
@algorithms
@pytest.mark.parametrize(("n", "p"), [(2, 1), (2, 5), (5, 1), (5, 3), (5, 9)])
def test_few_rows(algorithm, n, p, dtype):
    X = mixtures(n, p, p)[1].to(dtype)
    model = FastICA(algorithm=algorithm, random_state=0).fit(X)
    assert model.n_components_ == min(n - 1, p)
    assert_close(model.inverse_transform(model(X)), X, atol=1e-4, rtol=0)


@algorithms
@contrasts
def test_a_column_with_one_spike(algorithm, fun, dtype):
    X = mixtures(50)[1].to(dtype)
    X[:, 0] = torch.arange(50) == 7
    model = FastICA(algorithm=algorithm, fun=fun, random_state=0).fit(X)
    assert worst_match(X[:, :1], model(X)) > 0.95


@algorithms
@contrasts
def test_a_weight_is_a_number_of_copies(algorithm, fun):
    X, weights = mixtures()[1], torch.arange(400) % 4
    options = {"algorithm": algorithm, "fun": fun, "random_state": 0}
    copies = FastICA(**options).fit(X.repeat_interleave(weights, 0))
    X[weights == 0] = 1e30
    for given_weights in (weights, weights.double() / 1e4):
        model = FastICA(**options).fit(X, sample_weight=given_weights)
        assert_close(dict(model.named_buffers()), dict(copies.named_buffers()))
    pve = percent_variance_explained(model(X), model.mixing_, X, sample_weight=weights)
    assert_close(pve, model.pve_)


@algorithms
def test_no_convergence_is_reported(algorithm):
    with pytest.warns(FitWarning, match="did not converge in 2 iterations"):
        model = FastICA(algorithm=algorithm, max_iter=2, random_state=0).fit(mixtures()[1])
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert "raise max_iter" in str(model.summary())


@algorithms
@pytest.mark.parametrize(
    "start", [torch.zeros(3, 3), torch.ones(3, 3), 1e30 * torch.eye(3), 1e-30 * torch.eye(3)]
)
def test_degenerate_starts(algorithm, start, dtype):
    S, X = mixtures(2000)
    X = X.to(dtype)
    fit = functional.fit_ica(X, algorithm=algorithm, w_init=start)
    assert fit.converged and worst_match(S, fit.transform(X)) > 0.99


def test_pve_ignores_the_split_of_scale_and_the_means():
    S, X = mixtures(400, 3, 4)
    A = torch.linalg.lstsq(S - S.mean(0), X - X.mean(0)).solution
    expected = 100 * S.var(0) * A.square().sum(1) / X.var(0).sum()
    scale = S.new_tensor([1e-9, -3, 1e9])
    assert_close(percent_variance_explained(S, A), expected)
    assert_close(percent_variance_explained((S + 5) * scale, A / scale[:, None], X - 9), expected)
    assert_close(percent_variance_explained(S[:, 1], A[1:2], X), expected[1:2])
    assert not percent_variance_explained(torch.ones(5, 3), A).any()


def test_pve_refuses_what_does_not_fit():
    S, X = mixtures(20, 2, 3)
    with pytest.raises(ValueError, match="Transpose scikit-learn's"):
        percent_variance_explained(S, torch.ones(3, 2))
    with pytest.raises(ValueError, match=r"\(20, 3\); got \(19, 3\)"):
        percent_variance_explained(S, torch.ones(2, 3), X[1:])
    with pytest.raises(ValueError, match="mixing has NaN at row 0, column 0"):
        percent_variance_explained(S, torch.full((2, 3), torch.nan))
