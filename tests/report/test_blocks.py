"""Blocks in summaries, plots and exported weights."""

import csv
import io
import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier, FitWarning

#: Of the simulated columns, the first 75 carry the signal. All blocks begin with the name "g0".
SPANS = {"=a": slice(0, 40), "$b^$": slice(40, 80), "_c": slice(80, 150)}


@pytest.fixture(scope="module")
def frames(data):
    return {k: pd.DataFrame(data[0][:, v].numpy()).add_prefix("g") for k, v in SPANS.items()}


@pytest.fixture(scope="module")
def sparse(frames, data):
    return DDSPLS(n_bootstrap=10, random_state=0).fit(frames, data[1])


@pytest.fixture(scope="module", params=["DDSPLS", "classifier", "PLS"])
def model(request, frames, data, labels, sparse):
    if request.param == "classifier":
        return DDSPLSClassifier([0.3, 0.3]).fit(frames, labels)
    return sparse if request.param == "DDSPLS" else PLS(2).fit(frames, data[1])


def per_block(values):
    return np.array([values[span].sum(0).numpy() for span in SPANS.values()])


def block_names(ax):
    return [text for text in ax.texts if text.get_fontweight() == "bold"]


def test_the_table_counts_and_shares(model):
    table = model.summary()["blocks"]
    assert (table["name"], table["n_features"]) == (list(SPANS), [40, 40, 70])
    assert table["n_selected"] == per_block(model.x_support_).tolist()
    np.testing.assert_allclose(table["share"], per_block(model.vip_**2) / 150)
    for r, expected in enumerate(per_block(model.x_weights_**2).T):
        np.testing.assert_allclose(table[f"share_{r + 1}"], expected)


def test_each_variable_has_its_block_and_a_name_of_its_own(model):
    table = model.summary()["variables"]
    assert {"=a:g0", "$b^$:g0"} <= set(table["name"])
    for name, column, block in zip(table["name"], table["column"], table["block"], strict=True):
        assert name == f"{block}:g{column - SPANS[block].start}"


def test_one_table_has_no_blocks(given):
    assert "blocks" not in given.summary().tables
    assert "block" not in given.summary()["variables"].columns
    with pytest.raises(ValueError, match="fitted on one table"):
        given.plot("blocks")


def test_a_model_without_components(frames, data):
    with pytest.warns(FitWarning):
        model = DDSPLS([2.0]).fit(frames, data[1])
    assert model.summary()["blocks"]["share"] == [0, 0, 0]
    assert "No variable" in model.plot("blocks").axes[0].texts[0].get_text()
    model.export_weights(io.BytesIO(), format="csv")
    assert model({"_c": frames["_c"]}).allclose(data[1].mean(0))


def test_a_compact_model_reports_what_it_kept(sparse):
    table, whole = sparse.compact().summary()["blocks"], sparse.summary()["blocks"]
    assert (table["name"], table["n_features"]) == (["=a", "$b^$"], whole["n_selected"][:2])
    np.testing.assert_allclose(table["share"], whole["share"][:2])


def test_export(model, tmp_path):
    table = model.summary()["blocks"]
    for kind in ("npz", "json", "csv"):
        model.export_weights(tmp_path / f"w.{kind}")
    with np.load(tmp_path / "w.npz") as arrays:
        for found in (arrays, json.loads((tmp_path / "w.json").read_text())):
            assert list(found["block_names"]) == table["name"]
            assert list(found["block_size"]) == table["n_features"]
            assert list(found["block_selected"]) == table["n_selected"]
            assert list(found["block_share"]) == table["share"]
            assert [row[1] for row in found["block_component_share"]] == table["share_2"]
            assert list(found["x_block"]) == [0] * 40 + [1] * 40 + [2] * 70
            assert len(set(found["feature_names"])) == 150
    with open(tmp_path / "w.csv", encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["axis"] == "block"]
    assert [row["name"] for row in rows] == ["'=a", "$b^$", "_c"]
    assert [float(row["block_component_share[1]"]) for row in rows] == table["share_1"]


def test_the_plot_shows_the_table(model):
    table, figure = model.summary()["blocks"], model.plot("blocks")
    figure.canvas.draw()
    left, right = figure.axes
    selected = np.divide(table["n_selected"], table["n_features"])
    np.testing.assert_allclose(left.containers[1].datavalues, 100 * selected)
    heights = np.array([bars.datavalues for bars in right.containers])
    np.testing.assert_allclose(heights[:, [0, -1]].T / 100, [table["share_1"], table["share"]])
    ax = pyplot.subplots()[1]
    assert model.plot("blocks", ax).axes == [ax]
    assert ax.get_legend().texts[2].get_text() == f"_c, {table['n_selected'][2]} of 70"


def test_plots_over_variables_mark_the_blocks(model):
    own = "vip" if isinstance(model, PLS) else "selection"
    for kind in ("x_weights", "x_loadings", "coefficients", own):
        figure = model.plot(kind)
        figure.canvas.draw()
        for ax in figure.axes:
            marked = [(text.get_text(), text.xy[0]) for text in block_names(ax)]
            assert marked == [("=a", 19.5), (r"\$b^\$", 59.5), ("_c", 114.5)]
    assert not block_names(model.plot("y_weights").axes[0])


def test_named_bars_stand_under_their_blocks(frames, data):
    X = {"left": frames["=a"].iloc[:, :2], "none": frames["_c"], "right": frames["=a"][["g0"]]}
    ax = DDSPLS([0.6]).fit(X, data[1]).plot("x_weights").axes[0]
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["g0", "g1", "g0"]
    assert [(t.get_text(), t.xy[0]) for t in block_names(ax)] == [("left", 0.5), ("right", 2)]


def test_the_names_of_narrow_blocks_keep_apart(data):
    X = dict(
        zip(["first block", "second block", "rest"], data[0].split([1, 1, 148], 1), strict=True)
    )
    figure = PLS(1).fit(X, data[1]).plot("vip")
    figure.canvas.draw()
    boxes = [t.get_window_extent() for t in block_names(figure.axes[0]) if t.get_visible()]
    assert len(boxes) == 3
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_plots_take_new_rows_as_blocks(model, frames, data, labels):
    Y = labels if isinstance(model, DDSPLSClassifier) else data[1]
    for kind, options in {"scores": {}, "outliers": {}, "predictions": {"Y": Y}}.items():
        found, expected = (model.plot(kind, X=X, **options).axes[0] for X in (frames, data[0]))
        assert found.get_title() == expected.get_title()
        assert found.dataLim.bounds == expected.dataLim.bounds
    named = {key: frame.rename("s{}".format) for key, frame in frames.items()}
    texts = [text.get_text() for text in model.plot("outliers", X=named).axes[0].texts]
    assert {text[0] for text in texts} == {"s"}
