"""The summary, the plots and the exported weights."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose

from torch_ddspls import PLS, FitWarning
from torch_ddspls._companions.pls.plots import KINDS

from .problems import factor_data

NAMES = ["=A1", "<b>", "$x^$", 'a,"b"', "_α", "x", "y", "z"]
TARGETS = ["_y", "$y^$", "<i>"]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def frames():
    X, Y = factor_data()
    return pd.DataFrame(X.numpy(), columns=NAMES), pd.DataFrame(Y.numpy(), columns=TARGETS)


@pytest.fixture(scope="module")
def model(frames):
    return PLS(max_components=5).fit(*frames)


def test_summary(model):
    summary, scores = model.summary(), model.cross_validation_
    totals, each = summary["q2"], summary["q2_per_response"]
    assert_allclose(totals["q2"], model.q2_)
    assert_allclose(totals["q2"][1:], 1 - np.divide(totals["press"][1:], totals["rss"][:-1]))
    assert_allclose(totals["q2_total"], 1 - scores.press.sum(1) / (3 * 29))
    assert sum(totals["kept"]) == model.n_components_ == summary.facts["n_significant"]
    assert (each["component"][4], each["name"][4]) == (2, TARGETS[1])
    assert each["q2"][4] == float(scores.q2_per_response[1, 1])
    assert summary.facts["n_folds"] == 30
    assert "&lt;b&gt;" in summary._repr_html_() and "<i>" not in summary._repr_html_()
    assert json.loads(summary.to_json())["facts"]["mode"] == "regression"


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize(
    ("options", "note"),
    [
        ({}, "is the first whose Q² is below 0.0975"),
        ({"max_components": 1}, "Raise max_components"),
        ({"min_q2": 1}, "No component is significant"),
        ({"n_components": 2}, "Set folds"),
        ({"n_components": 2, "folds": 3}, "was fixed"),
        ({"mode": "canonical"}, "reconstruction of X"),
        ({"press": "deflated"}, "optimistic"),
    ],
)
def test_notes(options, note, frames):
    assert note in " ".join(PLS(random_state=0, **options).fit(*frames).summary().notes)


def test_reports_describe_the_fit_and_not_later_options(frames):
    model = PLS(mode="canonical").fit(*frames)
    before = model.summary().to_dict()
    model.mode, model.min_q2, model.scale = "regression", 0.5, False
    assert model.summary().to_dict() == before
    assert model.summary()["q2_per_response"]["name"][:8] == NAMES


def test_the_q2_plot(model):
    ax = model.plot("q2", responses=TARGETS[1]).axes[0]
    total, response = ax.lines[:2]
    assert_allclose(total.get_xydata(), np.c_[1:6, model.q2_])
    assert_allclose(
        response.get_ydata(), model.cross_validation_.q2_per_response[:, 1].clamp_min(-1)
    )
    assert [line.get_ydata()[0] for line in ax.lines if line.get_linestyle() == "--"] == [0.0975]
    assert ax.lines[-1].get_xdata() == model.n_components_
    ax.figure.canvas.draw()


def test_very_low_q2_is_marked_at_the_edge():
    noise = torch.randn(12, 101, generator=torch.Generator().manual_seed(0))
    model = PLS(3, folds="loo").fit(noise[:, 1:], noise[:, 0])
    ax = model.plot("q2").axes[0]
    assert model.q2_.min() < -10 and ax.get_ylim()[0] > -1.5
    assert "below -1" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_the_other_plots_show_the_fit(model):
    held, fitted = model.plot("press").axes[0].lines
    assert_allclose(held.get_xydata(), np.c_[1:6, model.cross_validation_.press.sum(1)])
    assert_allclose(fitted.get_xydata(), np.c_[0:6, model.cross_validation_.rss.sum(1)])
    points = model.plot("xy_scores", components=2).axes[0].collections[0].get_offsets()
    assert_allclose(points, np.c_[model.x_scores_[:, 1], model.y_scores_[:, 1]])
    assert_allclose([bar.get_height() for bar in model.plot("vip").axes[0].patches], model.vip_)
    bars = model.plot("coefficients", responses="<i>").axes[0].patches
    standardized = model.coef_[2] * model.x_scale_ / model.y_scale_[2]
    assert_allclose([bar.get_height() for bar in bars], standardized)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "blocks"])
def test_every_kind_draws_odd_names_on_labelled_axes(model, kind):
    figure, ax = pyplot.subplots()
    assert model.plot(kind, ax) is figure
    figure.canvas.draw()
    assert len(figure.axes) == (4 if kind == "overview" else 1)
    assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)


def test_reports_without_cross_validation_or_components(frames):
    fixed = PLS(2).fit(*frames)
    assert fixed.summary()["q2"]["q2"] == []
    assert fixed.plot().axes[0].get_ylabel() == "VIP"
    assert "not cross-validated" in fixed.plot("q2").axes[0].texts[0].get_text()
    with pytest.warns(FitWarning):
        empty = PLS().fit(frames[0], np.ones(30))
    assert "predicts the mean" in str(empty.summary())
    for kind in ("overview", "press", "xy_scores"):
        assert "no component" in empty.plot(kind).axes[0].texts[0].get_text()


@pytest.mark.parametrize("scale", [True, False])
def test_export(frames, scale, tmp_path):
    model, X = PLS(scale=scale).fit(*frames), frames[0].to_numpy()
    for extension in ("npz", "json", "csv"):
        model.export_weights(tmp_path / f"weights.{extension}")
    with np.load(tmp_path / "weights.npz") as w:
        assert_allclose(X @ w["coef"].T + w["intercept"], model.predict(X))
        assert_allclose((X - w["x_mean"]) / w["x_scale"] @ w["x_rotations"], model.x_scores_)
    content = json.loads((tmp_path / "weights.json").read_text(encoding="utf-8"))
    assert content["info"]["scale"] is scale
    assert content["y_score_loadings"] == model.y_score_loadings_.tolist()
    with open(tmp_path / "weights.csv", encoding="utf-8-sig", newline="") as file:
        names = [row["name"] for row in csv.DictReader(file) if row["axis"] == "feature"]
    assert names == ["'=A1", *NAMES[1:]]
