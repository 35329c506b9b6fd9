"""RMSE, signed coefficients, stability, and where each figure comes from."""

import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from tests.report.test_plots import lines, texts
from torch_ddspls import DDSPLS, PLS, Table
from torch_ddspls._report.drawing.columns import scale_of
from torch_ddspls._results.latent import LatentResult
from torch_ddspls.datasets import make_latent

QUICK = {"n_bootstrap": 10, "lambda_grid": 20, "random_state": 0}
MODELS = {
    "gap": DDSPLS(**QUICK),
    "prune": DDSPLS(criterion="prune", **QUICK),
    "unscaled": DDSPLS(scale=False, ridge=50.0, **QUICK),
    "PLS": PLS(),
    "unscaled PLS": PLS(3, scale=False, folds=5, random_state=0),
}
X, Y = make_latent(60, 90, random_state=0)
X, Y = X * torch.linspace(1, 9, 90) + 3, Y * torch.tensor([100, 30, 0.1]) - 7
WEIGHTS = torch.arange(60.0).double() % 3


@pytest.fixture(scope="module", params=MODELS)
def model(request):
    return MODELS[request.param].fit(X, Y, sample_weight=WEIGHTS)


def changed(model, **fields):
    model = copy.deepcopy(model)
    model._commit(replace(model._held(model._result_class), **fields))
    return model


def sd(values, correction=1):
    return values.repeat_interleave(WEIGHTS.long(), 0).std(0, correction=correction).numpy()


def test_errors_are_weighted_and_in_the_units_of_y(model):
    table = model.summary()["errors"].to_pandas().sort_values("column")
    rmse = (WEIGHTS @ (Y - model.predict(X)).square() / WEIGHTS.sum()).sqrt().numpy()
    assert_allclose(table["rmse"], rmse)
    assert_allclose(table["r2"], 1 - (rmse / sd(Y, 0)) ** 2, atol=1e-9)
    assert_allclose(table["rmse_held_out"], model._held(LatentResult).held_out.rmse)
    assert_allclose(table["r2_held_out"], 1 - (table["rmse_held_out"] / sd(Y, 0)) ** 2)
    assert table["rmse_held_out"].iloc[0] > rmse[0]
    source = "cross-validated" if isinstance(model, PLS) else "out of bag"
    assert f"RMSE, {source}" in str(model.summary())
    shown = texts(model.plot("predictions", responses=1))
    assert f"y1, training rows\nRMSE {rmse[1]:.3g}, R² {table['r2'].iloc[1]:.2f}" in shown
    assert any(t.startswith(f"{source}:\nRMSE {table['rmse_held_out'].iloc[1]:.3g}") for t in shown)
    if isinstance(model, PLS):
        each = np.reshape(model.summary()["q2_per_response"]["rmse_held_out"], (-1, 3))
        assert_allclose(each[model.n_components_ - 1], table["rmse_held_out"])


def test_an_older_fit_has_an_rmse_unless_it_was_weighted(given):
    found = changed(given, y_rmse=None).summary()["errors"]
    assert found["rmse"] == pytest.approx(given.summary()["errors"]["rmse"])
    assert found["rmse_held_out"] == [None] * 3
    weighted = changed(DDSPLS([0.5]).fit(X, Y, sample_weight=WEIGHTS), y_rmse=None)
    assert weighted.summary()["errors"]["rmse"] == [None] * 3


def test_leading_coefficients_are_the_largest_standardized_ones(model):
    table, coef = model.summary()["coefficients"].to_pandas(), model.coef_.numpy()
    standardized = coef * sd(X) / sd(Y)[:, None]
    assert len(table) >= 14
    for name, rows in table.groupby("response"):
        k, j = int(name[1:]), rows["column"].to_numpy()
        assert j.tolist() == np.argsort(-abs(standardized[k]))[: len(j)].tolist()
        assert_allclose(rows["coefficient"], coef[k, j])
        assert_allclose(rows["standardized"], standardized[k, j])
        if isinstance(model, DDSPLS):
            assert_allclose(rows["sd"], model.stability_.coef_sd[k, j])


@pytest.mark.parametrize("standardized", [False, True])
def test_the_coefficient_plot_has_the_spread(standardized):
    model = DDSPLS(**QUICK).fit(X, Y, sample_weight=WEIGHTS)
    (ax,) = model.plot("coefficients", responses="y1", standardized=standardized).axes
    factor, used = sd(X) / sd(Y)[1] if standardized else 1, model.coef_[1] != 0
    coef, spread = (v[1].numpy() * factor for v in (model.coef_, model.stability_.coef_sd))
    whiskers, stems = (np.array(c.get_segments())[..., 1] for c in ax.collections)
    assert_allclose(stems[:, 1], coef[used])
    assert_allclose(whiskers.T, [(coef - spread)[used], (coef + spread)[used]])


def test_a_classifier_shows_the_coefficients_that_have_a_spread(classifier, data, labels):
    table = classifier.summary()["coefficients"].to_pandas()
    one_hot = pd.get_dummies(labels).astype(float)
    coef = DDSPLS(classifier.lambdas_).fit(data[0], one_hot).coef_
    rows = [list(one_hot).index(name) for name in table["response"]]
    assert_allclose(table["coefficient"], coef[rows, table["column"].tolist()])
    assert "_a, coded 0 or 1" in texts(classifier.plot("coefficients"))


def test_nothing_to_show(empty):
    assert len(empty.summary()["coefficients"]) == 0
    assert empty.summary().facts["mean_frequency"] is None
    assert "The model has no component." in texts(empty.plot("coefficients"))


def test_only_an_unstable_selection_is_called_so(tuned):
    assert "unstable" not in str(tuned.summary())
    model = DDSPLS(random_state=0).fit(*make_latent(30, 1000, random_state=0))
    share = float(model.stability_.x_frequency[model.x_support_].mean())
    assert model.summary().facts["mean_frequency"] == pytest.approx(share)
    assert f"unstable: on average a resample keeps {share:.0%}" in " ".join(model.summary().notes)


def test_a_sample_of_the_rows_is_called_one(tuned, classifier):
    for model in (changed(tuned, n_rows=5000), changed(classifier, n_rows=5000)):
        assert "a sample of the 5,000 rows" in str(model.summary())
        for kind in ("predictions", "scores", "outliers"):
            assert any("100 of 5,000 training rows" in text for text in texts(model.plot(kind)))
    assert model.summary()["confusion"].title.startswith("100 of 5,000")


def test_no_minus_zero_and_no_needless_exponent():
    values = [-0.0, -0.001, -0.01, 3251.4]
    table = Table("t", {"a": values, "b": values}, formats={"a": ".2f", "b": "+.3g"})
    assert " ".join(str(table).split()[3:]) == "0.00 0 0.00 -0.001 -0.01 -0.01 3251.40 +3251"


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (["900 nm", "902 nm", "904 nm"], [900, 902, 904]),
        (["X1100.5", "X1100.0", "X1099.5"], [1100.5, 1100, 1099.5]),
        (["-0.5", "0.0", "0.5"], [-0.5, 0, 0.5]),
        (["1", "2", "3"], [1, 2, 3]),
        (["x0", "x1", "x2"], None),
        (["gene-1", "gene-2", "gene-3"], None),
        (["7157", "7158", "9001", "9050", "64241"], None),
        (["900 nm", "902 nm", "3 g"], None),
        (["900", "904", "902"], None),
        (["950", "951", "953", "954", "955", "957"], [950, 951, 953, 954, 955, 957]),
    ],
)
def test_which_names_are_a_scale(names, numbers):
    found = scale_of(names)
    assert (found if found is None else found.tolist()) == numbers


def test_weights_along_a_scale_are_lines_that_break_at_gaps():
    waves = np.delete(np.arange(4000, 3600, -4), range(50, 60))
    model, ax = (
        DDSPLS([0.3, 0.3]).fit(pd.DataFrame(X.numpy(), columns=waves), Y),
        Figure().subplots(),
    )
    model.plot("x_weights", ax)
    assert not ax.collections
    assert ax.xaxis_inverted()
    for line, weights in zip(lines(ax, linewidth=1), model.x_weights_.T.numpy(), strict=True):
        assert_allclose(line.get_data(), np.insert([waves, weights], 50, np.nan, axis=1))
