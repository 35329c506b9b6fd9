import json
import sys
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given as for_all
from hypothesis import strategies as st

from tests.reference import read_blocks
from tests.report.conftest import ODD_NAMES, ODD_TARGETS
from torch_ddspls import DDSPLS, DDSPLSClassifier, NotFittedError, Summary, Table
from torch_ddspls._report.values import one_line, width
from torch_ddspls.datasets import make_latent

DATA = Path(__file__).parents[1] / "data"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.pieces = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.pieces.append(data)


def has_hint(model):
    return any('criterion="predict"' in note for note in model.summary().notes)


def test_explained_variance_matches_r():
    expected = json.loads((DATA / "latent_explained_variance.json").read_text())
    X, Y = (pd.read_csv(DATA / f"latent_{block}.csv") for block in "XY")
    summary = DDSPLS(expected["lambdas"]).fit(X, Y).summary()
    total = summary["explained_variance"]
    responses = summary["responses"].to_pandas().sort_values("column")
    found = {
        "y_percent_per_component": total["y_percent"],
        "y_percent_cumulative": total["y_cumulative"],
        "per_response_per_component": responses[["percent_1", "percent_2"]].T,
        "per_response_cumulative": responses[["cumulative_1", "cumulative_2"]].T,
    }
    for key, values in found.items():
        np.testing.assert_allclose(values, expected[key], atol=0.01)
    assert list(responses["name"]) == list(Y.columns)


def test_explained_variance_of_x_is_what_the_scores_rebuild(given, data):
    X = data[0]
    left = ((X - given.inverse_transform(given.transform(X))) / X.std(0)).square().sum()
    percent = 100 * (1 - float(left) / (X.numel() - X.shape[1]))
    summary = given.summary()
    assert summary["explained_variance"]["x_cumulative"][-1] == pytest.approx(percent)
    assert summary.facts["x_percent"] == pytest.approx(percent)


def test_components_are_the_chosen_points_of_the_curves(tuned):
    summary = tuned.summary()
    table = summary["components"]
    assert table["lambda"] == tuned.lambdas_.tolist()
    assert table["q2"] == pytest.approx(tuned.q2_.tolist())
    for key in ("r2", "r2_component", "q2_component", "q2_sd"):
        assert table[key] == [float(getattr(c, key)[c.chosen]) for c in tuned.tuning_.curves[:2]]
    assert summary.facts["stop_reason"] == tuned.tuning_.stop_reason
    assert tuned.tuning_.stop_reason in " ".join(str(summary).split())


def test_selected_variables_are_ranked_by_vip(tuned):
    table = tuned.summary()["variables"]
    columns = table["column"]
    assert sorted(columns) == tuned.x_support_.nonzero()[:, 0].tolist()
    assert table["name"] == [f"x{j}" for j in columns]
    assert table["vip"] == tuned.vip_[columns].tolist() == sorted(table["vip"], reverse=True)
    assert table["frequency"] == tuned.stability_.x_frequency[columns].tolist()


def test_given_thresholds_keep_the_keys(given, tuned, data):
    summary, other = given.summary(), tuned.summary()
    assert summary.facts.keys() == other.facts.keys()
    for key, table in other.tables.items():
        assert summary[key].columns.keys() == table.columns.keys()
    assert summary["components"]["q2"] == [None, None]
    assert summary["components"]["r2"][-1] == pytest.approx(given.score(*data))
    assert summary.to_pandas()["variables"]["frequency"].dtype == float


def test_zero_components(empty):
    summary = empty.summary()
    assert len(summary["components"]) == len(summary["variables"]) == 0
    assert summary["responses"]["percent"] == [0, 0]
    assert "predicts the mean" in str(summary)
    assert "predicts the mean" in summary._repr_html_()
    assert summary.to_pandas()["variables"].shape == (0, 4)


def test_confusion_is_that_of_predict(classifier, data, labels):
    summary = classifier.summary()
    expected = pd.crosstab(labels, classifier.predict(data[0]))
    assert summary["confusion"]["observed"] == list(expected.index)
    for name in expected:
        assert summary["confusion"][f"predicted_{name}"] == list(expected[name])
    assert summary.facts["training_accuracy"] == pytest.approx(classifier.score(data[0], labels))


@pytest.mark.parametrize("name", ["tuned", "given", "empty", "classifier"])
def test_reads_the_fit_and_not_the_options(name, request, tmp_path):
    model = request.getfixturevalue(name)
    model.save(tmp_path / "model.pt")
    loaded = type(model).load(tmp_path / "model.pt")
    loaded.criterion, loaded.lambdas, loaded.n_bootstrap = "q2", [0.1], 3
    strict = json.loads(loaded.summary().to_json(), parse_constant=pytest.fail)
    assert strict == model.summary().to_dict()


def test_wide_fit_is_cut_for_display_only(wide):
    summary = wide.summary()
    lines = str(summary).splitlines()
    assert len(lines) < 70
    assert max(map(len, lines)) <= 100
    assert "… 99,985 more rows" in lines
    assert len(summary._repr_html_()) < 20_000
    assert len(summary.to_dict()["tables"]["variables"]["name"]) == 100_000


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("name", ["nutrimouse", "liver", "gasoline"])
def test_hint_on_real_data(name, seed):
    model = DDSPLS(random_state=seed).fit(*read_blocks(name))
    assert has_hint(model) == (name != "gasoline")


@pytest.mark.parametrize("rows", [50, 200])
def test_no_hint_on_the_latent_model(rows):
    for seed in range(4):
        assert not has_hint(DDSPLS(random_state=0).fit(*make_latent(rows, 500, random_state=seed)))


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_hint_on_a_diffuse_signal_is_good_advice(seed):
    random = np.random.default_rng(seed)
    factors = random.normal(size=(40, 8))
    X, Y = (factors @ random.normal(size=(8, k)) + random.normal(size=(40, k)) for k in (80, 12))
    gap, pruned = (
        DDSPLS(criterion=c, max_components=10, lambda_grid=30, random_state=0).fit(X, Y)
        for c in ("gap", "prune")
    )
    assert has_hint(gap)
    assert pruned.q2_[-1] > 1.15 * gap.q2_[-1]
    assert not has_hint(pruned)


@pytest.mark.parametrize("library", [pd, pl])
def test_names_of_frames_and_series_arrive(library, data):
    X = library.DataFrame({f"gene {j}": data[0][:, j].numpy() for j in range(3)})
    y = library.DataFrame({"yield": data[1][:, 0].numpy()})["yield"]
    summary = DDSPLS([0.1]).fit(X, y).summary()
    assert sorted(summary["variables"]["name"]) == list(X.columns)
    assert pl.DataFrame(summary["responses"].to_dict())["name"].to_list() == ["yield"]


def test_names_stay_text_in_html(odd_frames):
    page = Page(DDSPLS([0.0]).fit(*odd_frames).summary()._repr_html_())
    assert not page.tags & {"b", "i"}
    assert all(one_line(name) in "".join(page.pieces) for name in ODD_NAMES + ODD_TARGETS)
    assert all(piece.count("$") <= 1 for piece in page.pieces)  # a pair would be typeset


def test_wide_scripts_line_up():
    table = Table("t", {"name": ["温度", "e\u0301", "abc"], "n": [1, 2, 3]})
    assert str(table).splitlines()[2:] == ["温度  1", "e\u0301     2", "abc   3"]


@for_all(st.lists(st.text(max_size=60), min_size=1, max_size=5))
def test_any_names_line_up_and_survive(names):
    table = Table("t", {"name": names, "value": [0.5] * len(names)})
    lines = str(table).splitlines()[1:]
    assert len(lines) == len(names) + 1
    assert len({width(line) for line in lines}) == 1
    assert json.loads(table.to_json())["name"] == names


def test_many_columns_are_cut_and_whole_text_has_them():
    table = Table("t", {f"c{k}": [k] for k in range(30)})
    assert str(table).endswith("… 18 more columns")
    assert table.to_text(whole=True).endswith("29")


def test_data_forms_are_copies():
    summary = Summary("t", {"a": [1]}, {"t": Table("t", {"b": [np.inf]})})
    content = summary.to_dict()
    content["facts"]["a"].clear()
    content["tables"]["t"]["b"].clear()
    assert (summary.facts, summary["t"]["b"]) == ({"a": [1]}, [None])


def test_errors(given, monkeypatch):
    with pytest.raises(NotFittedError):
        DDSPLSClassifier().summary()
    with pytest.raises(KeyError, match=r"no table 'x'.*components"):
        given.summary()["x"]
    with pytest.raises(ValueError, match="differ in length"):
        Table("t", {"a": [1], "b": [1, 2]})
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="needs pandas"):
        given.summary().to_pandas()
