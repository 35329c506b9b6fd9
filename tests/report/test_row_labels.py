"""Plots of labelled rows: their names, their order, and colours that are missing."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib.figure import Figure

from tests.inputs.tables import CLASSES, DATES, GROUPS, MODELS, N, X, each, y
from torch_ddspls import DDSPLS, FitWarning

pytestmark = pytest.mark.filterwarnings(
    "error::torch_ddspls.FitWarning",
    "ignore:X has extreme rows",  # `FAR` has one on purpose
)
FAR = X.add(8 * (X.index == "s17"), axis=0)


def some(*names):
    return each("case", {name: MODELS[name] for name in names})


def drawn(model, kind, **options):
    ax = Figure().subplots()
    getattr(model, "module_", model).plot(kind, ax, **options)
    return ax


def texts(ax):
    return [text.get_text() for text in ax.texts]


@some("DDSPLS", "DDSPLSClassifier", "PLS", "regressor adapter")
def test_outliers_are_named_by_the_index(case):
    model = case.fit(FAR)
    assert "s17" in texts(drawn(model, "outliers"))
    assert "new s17" in texts(drawn(model, "outliers", X=FAR.rename(index="new {}".format)))
    assert "17" in texts(drawn(case.fit(FAR.to_numpy()), "outliers"))


def test_dates_and_nested_labels():
    for index, label in (
        (pd.date_range("2024-01-01", periods=N), "2024-01-18"),
        (pd.MultiIndex.from_arrays([GROUPS, DATES]), "3, 2"),
    ):
        model = DDSPLS([0.1]).fit(FAR.set_axis(index), y.to_numpy())
        assert label in texts(drawn(model, "outliers"))


def test_a_file_holds_only_the_labels_that_are_drawn(tmp_path):
    model = DDSPLS([0.1]).fit(FAR, y)
    model.save(tmp_path / "model.pt")
    shown = texts(drawn(DDSPLS.load(tmp_path / "model.pt"), "outliers"))
    content = (tmp_path / "model.pt").read_bytes()
    assert {label for label in X.index if f'"{label}"'.encode() in content} == set(shown)
    assert "s17" in shown
    assert "17" in texts(drawn(model.fit(FAR.to_numpy(), y), "outliers"))


COLOURS = {
    "values": y.mask(y.index == "s3"),
    "text": CLASSES.map({0: "low", 1: "high"}).mask(y.index == "s3"),
    "nullable": CLASSES.astype("Int64").mask(y.index == "s3"),
    "categories": CLASSES.astype("category").mask(y.index == "s3"),
    "polars": pl.Series([None if row == 3 else row / 2 for row in range(N)]),
}


@some("DDSPLS", "SCGLR")
@each("color", COLOURS)
def test_a_point_without_a_colour_is_still_drawn(case, color):
    ax = drawn(case.fit(), "scores", color=color)
    counts = [len(points.get_offsets()) for points in ax.collections]
    assert (counts[0], sum(counts)) == (1, N)
    assert ax.get_legend().get_texts()[-1].get_text() == "missing"


def test_no_colour_at_all():
    ax = drawn(MODELS["PLS"].fit(), "xy_scores", color=np.full(N, np.nan))
    assert [len(points.get_offsets()) for points in ax.collections] == [N]


@some("DDSPLS", "DDSPLSClassifier", "PLS", "SCGLR", "PanelGLMM", "regressor adapter")
def test_colours_in_another_order_than_the_training_rows(case):
    model = case.fit()
    drawn(model, "scores", color=GROUPS)
    with pytest.warns(FitWarning, match="index of color has the labels of the training rows"):
        drawn(model, "scores", color=GROUPS[::-1])


@some("DDSPLS", "DDSPLSClassifier")
def test_new_rows_in_another_order(case):
    for kind, name in (("predictions", "Y"), ("scores", "color")):
        with pytest.warns(FitWarning, match=f"index of {name} has the labels of X"):
            drawn(case.fit(), kind, X=X, **{name: case.y[::-1]})
