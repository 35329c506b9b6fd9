"""The panel model on unbalanced data, its calendar and its forecasts."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch

from torch_ddspls import FitWarning, PanelGLMM, functional

from .problems import FAMILIES, close, gap, panel, take


def dense_likelihood(residual, data, group, innovation, rho, noise):
    """The Gaussian log-likelihood, and V⁻¹·residual, from the n × n covariance."""
    lags = (data["dates"][:, None] - data["dates"]).abs()
    V = group * (data["groups"][:, None] == data["groups"]) + noise * torch.eye(len(lags))
    V = V + innovation / (1 - rho**2) * rho**lags
    solved = torch.linalg.solve(V, residual)
    return -(V.logdet() + residual @ solved) / 2, solved


def test_an_unbalanced_panel_gives_the_maximum_likelihood():
    X, y, data = panel(keep=0.7)
    rows = data["dates"] != 5  # a date without any row is still a step
    X, y, data = X[rows], y[rows], take(data, rows)
    model = PanelGLMM(penalty=0, tol=1e-10).fit(X, y, **data)
    names = ("coef_", "intercept_", "group_variance_", "time_variance_", "rho_", "dispersion_")
    coef, intercept, *variances = found = [getattr(model, n).requires_grad_() for n in names]
    value, solved = dense_likelihood(y - X @ coef[0] - intercept, data, *variances)
    assert min(variances[:2]) > 0.01
    for slope in torch.autograd.grad(value, found):
        close(slope, torch.zeros_like(slope), 1e-5)
    close(model.predict(X, **data).detach(), (y - model.dispersion_ * solved).detach(), 1e-7)
    assert model.date_levels_ == list(range(12))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("n_components", [None, 3])
def test_the_order_of_rows_changes_nothing(family, n_components):
    X, y, data = panel(family, n_groups=20, keep=0.8)
    rows = (data["groups"] * 100 + data["dates"]).argsort()
    first = PanelGLMM(n_components, family).fit(X, y, **data)
    second = PanelGLMM(n_components, family).fit(X[rows], y[rows], **take(data, rows))
    assert first.converged_ and first.score(X, y, **data) > 0.1
    close(first.predict(X, **data), second.predict(X, **data), 1e-5)


def test_all_components_give_the_unregularized_fit():
    X, y, data = panel("poisson", keep=0.8)
    model = PanelGLMM(6, "poisson", tol=1e-9).fit(X, y, **data)
    close(
        model.coef_, PanelGLMM(None, "poisson", penalty=0, tol=1e-9).fit(X, y, **data).coef_, 1e-6
    )
    F = model.x_scores_
    close(F.T @ F, F.square().sum(0).diag())
    assert model.history_["n_components"].unique().tolist() == [1, 2, 3, 4, 5, 6]


def test_forecasts_decay_by_rho():
    X, y, data = panel("poisson")
    model = PanelGLMM(family="poisson").fit(X, y, **data)
    rho, effects, rows = model.rho_, model.time_effects_[0], X[:1].expand(4, -1)
    index = {"groups": [3, 3, 3, 77], "dates": [11, 14, -2, 12]}
    time = torch.cat([effects[-1:], rho**3 * effects[-1], rho**2 * effects[0], rho * effects[-1]])
    eta = model.predict(X[0], link=True) + time
    eta[:3] += model.group_effects_[0, 3]
    close(model.predict(rows, **index, exposure=2), 2 * eta.exp())
    unknown = model.time_variance_ * torch.cat([0 * rho, 1 + rho**2 + rho**4, 1 + rho**2, rho**0])
    unknown[3] += model.group_variance_[0]
    close(model.predict(rows, **index, marginal=True), (eta + unknown / 2).exp())
    fit = functional.fit_panel_glmm(X, y, family="poisson", **data)
    close(fit.predict(rows, **index)[:, 0], eta.exp())


@pytest.mark.parametrize(
    "calendar",
    [
        list(range(1950, 2015, 5)),
        [round(2020 + k / 12, 4) for k in range(13)],
        [f"{2000 + k}" for k in range(13)],
        [datetime.date(2024, 1, 1) + datetime.timedelta(28 * k) for k in range(13)],
        list(pd.date_range("2023-01-31", periods=13, freq=pd.offsets.MonthEnd())),
        list(pd.date_range("2024-03-25", periods=13, tz="Europe/Paris")),
        list(pd.date_range("2020-10-24 22:00", periods=13, freq="h", tz="Europe/Paris")),
        list(pd.period_range("2020Q1", periods=13, freq="Q")),
        list(np.datetime64("2024-01-01T00", "ns") + np.timedelta64(6, "h") * np.arange(13)),
    ],
    ids=lambda calendar: str(calendar[1]),
)
def test_any_even_calendar_gives_the_same_fit(calendar):
    X, y, data = panel(n_groups=5)
    plain = PanelGLMM().fit(X, y, **data)
    model = PanelGLMM().fit(X, y, groups=data["groups"], dates=[calendar[k] for k in data["dates"]])
    close(model.time_effects_, plain.time_effects_, 0)
    close(model.predict(X[:1], dates=model.date_levels_[5:6]), plain.predict(X[:1], dates=[5]), 0)
    close(model.predict(X[:1], dates=calendar[12:]), plain.predict(X[:1], dates=[12]), 0)


def test_units_of_y_change_nothing():
    X, y, data = panel()
    model, scaled = (PanelGLMM().fit(X, values, **data) for values in (y, 1e8 * y + 1e9))
    close(scaled.coef_ / 1e8, model.coef_, 1e-6)
    close(scaled.time_variance_ / 1e16, model.time_variance_, 1e-6)
    close(PanelGLMM(penalty=model.penalty_).fit(X, y, **data).coef_, model.coef_, 1e-5)
    assert gap(PanelGLMM(penalty=0).fit(X, y, **data).coef_, model.coef_) > 1e-3


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize("n_components", [None, 2])
def test_degenerate_panels_stay_finite(n_components, dtype):
    X, y, data = panel(n_groups=5, n_dates=6, p=60)
    for family, values in (("gaussian", y), ("bernoulli", X[:, 0] > 0), ("poisson", 0 * y)):
        model = PanelGLMM(n_components, family, dtype=dtype, max_iter=40).fit(X, values, **data)
        assert model.predict(X, **data).isfinite().all()
        assert model.summary().to_json()
    assert not model.coef_.any()


def test_failure_to_converge_is_a_warning_and_is_recorded():
    X, y, data = panel()
    with pytest.warns(FitWarning, match="did not converge in 3"):
        model = PanelGLMM(max_iter=3).fit(X, y, **data)
    assert not model.converged_ and len(model.history_["rho"]) == 3


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ([0, 1, 1, 0, 1, 2], "Rows 1 and 2 both hold individual 'a' at date 1"),
        ([0, 1, None, 0, 1, 2], "dates has a missing label at row 2"),
        ([3] * 6, "the one date 3"),
        (["May", "June", "July"] * 2, "dates has 'July'"),
        ([0, 1, 5000] * 2, "spans 5001"),
        ([0, 1, 2.7183] * 2, "not a whole number of steps"),
        (None, "needs groups .* and dates"),
    ],
)
def test_bad_dates(dates, message):
    X, y, _ = panel(n_groups=2, n_dates=3)
    with pytest.raises((ValueError, TypeError), match=message):
        PanelGLMM().fit(X, y, groups=list("aaabbb"), dates=dates)


def test_bad_calls():
    X, y, data = panel()
    with pytest.raises(ValueError, match="one response, but Y has 6"):
        PanelGLMM().fit(X, X, **data)
    with pytest.raises(ValueError, match="not both"):
        PanelGLMM(2, penalty=1)
    with pytest.raises(ValueError, match="ridge fit has no scores"):
        PanelGLMM(output="scores")
    with pytest.raises(TypeError, match="fitted on numbers"):
        PanelGLMM().fit(X, y, **data).predict(X[:1], dates=["2024-01"])


@pytest.mark.parametrize("family", ["poisson", "bernoulli"])
def test_gcv_does_not_interpolate_counts_or_classes(family):
    for seed in range(4):
        X, y, data = panel(family, n_groups=10, n_dates=8, p=100, seed=seed)
        model = PanelGLMM(family=family).fit(X, y, **data)
        assert model.converged_ and model.coef_.abs().max() < 0.3  # the true ones are below 0.03


def test_the_penalty_grows_with_overdispersed_counts():
    X, y, data = panel("poisson", p=30)
    small, large = (PanelGLMM(family="poisson").fit(X, k * (y + 1), **data) for k in (1e2, 1e6))
    close(large.penalty_ / small.penalty_, 1e4, 0, 0.3)


def test_a_fractional_step_divides_every_gap():
    X, y, data = panel(n_dates=6)
    dates = torch.tensor([0, 1, 2.5, 3.5, 5, 6])[data["dates"]]
    model = PanelGLMM().fit(X, y, groups=data["groups"], dates=dates)
    assert model.date_levels_ == [k / 2 for k in range(13)]
