"""The criterion, its invariants, and degenerate data."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_ddspls import SCGLR, FitWarning, functional

from .problems import FAMILIES, bundles, close, gap, grouped, normal, standardize, take, without

TIGHT = {"tol": 1e-10}


def literal_criterion(u, X, Y, earlier, tradeoff, locality, tau):
    """J of Gaussian responses, whose weights are constant, at u rescaled to uᵀMu = 1."""
    u = u / (tau * u @ u + (1 - tau) * (X @ u).square().mean()).sqrt()
    relevance = (X.T @ (X @ u) / len(X)).abs().pow(2 * locality).sum() ** (1 / locality)
    frame = torch.linalg.qr(torch.cat([earlier, (X @ u)[:, None]], 1)).Q
    fit = (frame.T @ standardize(Y)).square().sum() / len(X)
    return tradeoff * relevance.log() + (1 - tradeoff) * fit.log()


@given(
    st.integers(0, 99),
    st.sampled_from([6, 45]),
    st.floats(0.1, 0.9),
    st.sampled_from([1, 2.5, 4]),
    st.sampled_from([0.3, 1]),
)
def test_components_are_orthogonal_maxima_on_the_sphere(seed, p, tradeoff, locality, tau):
    generator = torch.Generator().manual_seed(seed)
    X, factors = bundles(generator, 30, p)
    Y = factors[:, :2] + normal(generator, 30, 2)
    model = SCGLR(3, tradeoff=tradeoff, locality=locality, tau=tau, **TIGHT).fit(X, Y)
    X, U, F = standardize(X), model.x_weights_, model.x_scores_
    close(F, X @ U)
    close(F.T @ F, F.square().sum(0).diag())
    close(tau * U.square().sum(0) + (1 - tau) * F.square().mean(0), torch.ones(3))
    for h, u in enumerate(U.T):
        earlier = torch.cat([torch.ones_like(F[:, :1]), F[:, :h]], 1)
        barred = torch.linalg.qr(X.T @ F[:, :h]).Q
        moves = 1e-3 * normal(generator, 8, p)
        moves -= moves @ barred @ barred.T
        best, *others = (
            literal_criterion(point, X, Y, earlier, tradeoff, locality, tau)
            for point in (u, *(u + moves), *(u - moves))
        )
        assert best > max(others)


def test_structure_alone_gives_principal_axes():
    X, Y, data = grouped()
    model = SCGLR(4, FAMILIES, tradeoff=1, **TIGHT).fit(X, Y, **data)
    axes = torch.linalg.svd(standardize(X)).Vh[:4]
    close((axes @ model.x_weights_).abs(), torch.eye(4), 1e-7)


@pytest.mark.parametrize("mixed", [False, True])
def test_fewer_components_predict_as_a_smaller_fit(mixed):
    X, Y, data = grouped()
    data = data if mixed else without(data, "groups")
    model = SCGLR(3, FAMILIES).fit(X, Y, **data)
    for count in range(3):
        smaller = SCGLR(count, FAMILIES).fit(X, Y, **data)
        close(model.predict(X, count, **data), smaller.predict(X, **data))
        close(model.transform(X, count), smaller.x_scores_)


def test_order_and_units_change_nothing():
    X, Y, data = grouped()
    expected = SCGLR(2, FAMILIES, locality=4, **TIGHT).fit(X, Y, **data).predict(X, **data)
    X = X.flip(1) * X.new_tensor([1e-12, 1e12] + [1] * 7) + X.new_tensor([0] * 8 + [1e6])
    units = Y.new_tensor([1e9, 1, 1, 1])
    data |= {"exposure": data["exposure"] * 1e8, "covariates": data["covariates"] * 1e-7}
    rows = torch.arange(len(X)).flip(0)
    model = SCGLR(2, FAMILIES, locality=4, **TIGHT)
    model.fit(X[rows], (Y * units)[rows], **take(data, rows))
    close(model.predict(X, **data) / units, expected, 1e-6)


def test_weights_are_repeated_rows():
    X, Y, data = grouped()
    weights = torch.arange(len(X)) % 3
    rows = torch.repeat_interleave(weights)
    weighted = SCGLR(2, FAMILIES, **TIGHT).fit(X, Y, **data, sample_weight=weights)
    repeated = SCGLR(2, FAMILIES, **TIGHT).fit(X[rows], Y[rows], **take(data, rows))
    for name in ("coef_", "intercept_", "group_effects_", "group_variance_", "dispersion_"):
        close(getattr(weighted, name), getattr(repeated, name))


def test_constant_columns_and_responses(dtype):
    X, Y, data = grouped()
    plain = SCGLR(2, FAMILIES, dtype=dtype).fit(X, Y, **data)
    X = torch.cat([X, torch.full_like(X[:, :1], 14.62)], 1)
    Y = torch.cat([Y, Y.new_tensor([3.5, 0, 1]).expand(len(Y), 3)], 1)
    families = [*FAMILIES, "gaussian", "poisson", "bernoulli"]
    model = SCGLR(2, families, dtype=dtype).fit(X, Y, **data)
    close(model.coef_[:4, :-1], plain.coef_, 1e-3 if dtype == torch.float32 else 1e-8)
    assert not model.coef_[:, -1].any() and not model.coef_[4:].any()
    close(model.predict(X, **data)[:, 4:], Y[:, 4:], 1e-4)
    assert all(tensor.isfinite().all() for tensor in model.buffers())


def test_it_stops_at_the_rank(dtype):
    generator = torch.Generator().manual_seed(0)
    X, y = normal(generator, 10, 2) @ normal(generator, 2, 12), normal(generator, 10)
    with pytest.warns(FitWarning, match="Only 2 of 5"):
        model = SCGLR(5, dtype=dtype).fit(X, y)
    assert model.n_components_ == 2
    assert model.coef_.abs().max() < 1


@pytest.mark.parametrize("shape", [(5, 1, 1), (5, 40, 2), (30, 2, 6)], ids=str)
def test_small_shapes(shape):
    (n, p, q), generator = shape, torch.Generator().manual_seed(0)
    X, Y = normal(generator, n, p), normal(generator, n, q)
    model = SCGLR(1).fit(X, Y)
    assert model.converged_ and model.coef_.shape == (q, p)
    assert 0 < model.score(X, Y) <= 1


@pytest.mark.parametrize("mixed", [False, True])
def test_separable_classes_give_finite_numbers(mixed, dtype):
    X, _, data = grouped()
    groups, y = data["groups"] if mixed else None, X[:, 0] > 0
    with pytest.warns(FitWarning) as caught:
        model = SCGLR(1, "bernoulli", tradeoff=0, dtype=dtype).fit(X, y, groups=groups)
    assert any("separated" in str(warning.message) for warning in caught)
    assert all(tensor.isfinite().all() for tensor in model.buffers())
    assert (model.predict(X, groups=groups) > 0.5).equal(y)


def test_groups_without_an_effect_get_variance_0():
    X, Y, _ = grouped()
    X, y, groups = X.repeat(2, 1), Y[:, 0].repeat(2), torch.arange(240) // 120
    model = SCGLR(2).fit(X, y, groups=groups)
    assert model.converged_ and model.group_variance_ == 0
    close(model.coef_, SCGLR(2).fit(X, y).coef_, 1e-6)


def test_failure_to_converge_is_a_warning_and_is_recorded():
    X, Y, data = grouped()
    with pytest.warns(FitWarning, match="did not converge in 2 iterations"):
        model = SCGLR(2, FAMILIES, max_iter=2).fit(X, Y, **data)
    assert (model.converged_, model.n_iter_) == (False, 2)
    assert "did not converge" in str(model.summary())


def test_a_wide_fit_holds_no_square_of_columns():
    generator = torch.Generator().manual_seed(0)
    X, factors = bundles(generator, 30, 100_000)  # one such square would take 80 GB
    model = SCGLR(1, locality=4, tol=1e-3).fit(X, factors[:, 0])
    assert model.score(X, factors[:, 0]) > 0.9


def test_prediction_for_seen_and_unseen_groups():
    X, Y, data = grouped()
    model = SCGLR(2, FAMILIES).fit(X, Y, **data)
    A, groups = data["covariates"], data["groups"]
    fixed = X @ model.coef_.T + A @ model.covariate_coef_.T + model.intercept_
    close(model.predict(X, covariates=A, link=True), fixed)
    close(model.predict(X, covariates=A, groups=groups + 100, link=True), fixed)

    def mean(eta):
        rates = [eta[..., 0], eta[..., 1].sigmoid(), eta[..., 2].sigmoid(), eta[..., 3].exp()]
        return torch.stack([*rates[:2], rates[2] * data["trials"], rates[3] * data["exposure"]], -1)

    seen = mean(fixed + model.group_effects_.T[groups])
    close(model.predict(X, **data), seen)
    close(model.predict(X, **data, marginal=True), seen)
    z = torch.linspace(-9, 9, 721, dtype=torch.float64)[:, None, None]
    shares = (-z.square() / 2).softmax(0)
    averaged = (shares * mean(fixed + z * model.group_variance_.sqrt())).sum(0)
    close(model.predict(X, **without(data, "groups"), marginal=True), averaged, 1e-7)
    assert gap(averaged, mean(fixed)) > 0.1


def test_the_function_is_the_module():
    X, Y, data = grouped()
    model = SCGLR(2, FAMILIES).fit(X, Y, **data)
    fit = functional.fit_scglr(X, Y, 2, family=FAMILIES, **data)
    close(fit.predict(X, **data), model.predict(X, **data), 0)
    close(fit.transform(X), model.transform(X))
    assert torch.autograd.gradcheck(
        lambda rows: fit.predict(rows, **take(data, slice(2))), X[:2].clone().requires_grad_()
    )


@pytest.mark.parametrize("family", ["bernoulli", "poisson"])
def test_a_covariate_level_with_only_zeros_warns(family, dtype, recwarn):
    X, Y, data = grouped()
    y, level = Y[:, FAMILIES.index(family)], data["groups"] < 2
    SCGLR(2, family, dtype=dtype).fit(X, y, covariates=level)
    assert not recwarn.list
    with pytest.warns(FitWarning, match="Response 0 is separated"):
        SCGLR(2, family, dtype=dtype).fit(X, y * ~level, covariates=level)
