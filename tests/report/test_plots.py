import itertools
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text

from tests.report.conftest import ODD_NAMES
from torch_ddspls import DDSPLS, FitWarning, NotFittedError

CURVES = ["criterion", "q2", "r2", "q2_component", "r2_component", "proportion"]
COLUMNS = ["x_weights", "y_weights", "x_loadings", "y_loadings"]
PANELS = [*CURVES, *COLUMNS, "predictions", "scores", "selection", "outliers", "explained_variance"]

# Lost glyphs and collapsed layouts are errors. An old matplotlib warns beside a new pyparsing.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*deprecated")


def texts(figure):
    """What a reader sees, once matplotlib has undone the escapes."""
    figure.draw_without_rendering()
    return {t.get_text().replace(r"\$", "$") for t in figure.findobj(Text) if t.get_visible()}


def lines(ax, **properties):
    return [a for a in ax.lines if all(pyplot.getp(a, k) == v for k, v in properties.items())]


def points(ax, index=0):
    return np.asarray(ax.collections[index].get_offsets())


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize("kind", PANELS)
def test_each_kind_keeps_to_a_given_axes(tuned, kind, ax):
    assert tuned.plot(kind, ax) is ax.figure
    assert ax in ax.figure.axes
    assert all([ax.has_data(), ax.get_xlabel(), ax.get_ylabel(), ax.get_title()])
    assert not pyplot.get_fignums()


@pytest.mark.parametrize("name", ["tuned", "given", "empty", "classifier", "odd"])
def test_overview_after_load(name, request, tmp_path, monkeypatch):
    monkeypatch.setattr(pyplot, "show", pytest.fail)
    model = request.getfixturevalue(name)
    model.save(tmp_path / "model.pt")
    pyplot.get_backend()
    before = dict(matplotlib.rcParams)
    figure = type(model).load(tmp_path / "model.pt").plot()
    figure.draw_without_rendering()
    assert sum(bool(ax.get_title()) for ax in figure.axes) == 6
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize("kind", CURVES)
def test_curves_show_the_record(tuned, kind, ax):
    tuned.plot(kind, ax)
    curves, key = tuned.tuning_.curves, "gap" if kind == "criterion" else kind
    drawn = lines(ax, linewidth=1.1)
    assert [line.get_linestyle() for line in drawn] == ["-", "-", "--"]
    for curve, line, dots in zip(curves, drawn, lines(ax, marker="o"), strict=True):
        np.testing.assert_array_equal(line.get_data(), [curve.lambdas, getattr(curve, key)])
        np.testing.assert_array_equal(dots.get_xdata(), curve.lambdas[curve.admissible])
    assert [star.get_xdata()[0] for star in lines(ax, marker="*")] == tuned.lambdas_.tolist()
    assert [a.get_xdata()[0] for a in lines(ax, linestyle=":")] == [c.floor for c in curves]
    if kind != "proportion":
        top = (getattr(curves[0], key) + getattr(curves[0], f"{key}_sd")).max()
        assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(float(top))


def explained_percents(model, X, Y):
    """How much of the variance of standardized Y each component takes off the errors."""
    standardized = (Y - model.y_mean_) / model.y_scale_
    fitted = (model.transform(X)[:, None] * model.y_loadings_).cumsum(2)  # (n, q, R)
    left = (standardized[..., None] - fitted).square().sum((0, 1)) / standardized.square().sum()
    return -100 * np.diff(left, prepend=1)


@pytest.mark.parametrize("kind", CURVES)
def test_the_legend_gives_the_explained_variance(tuned, data, kind, ax):
    tuned.plot(kind, ax)
    legend, (first, second) = ax.get_legend(), explained_percents(tuned, *data)
    labels = [text.get_text() for text in legend.get_texts()]
    assert labels[:2] == [f"component 1 ({first:.1f}%)", f"component 2 ({second:.1f}%)"]
    assert labels[2] == "3, rejected"
    total = f"Explained variance of Y: {first + second:.1f}% in total"
    assert legend.get_title().get_text() == total


def test_the_curves_of_gap_do_not_get_the_variance_of_a_pruned_model(data):
    model = DDSPLS(criterion="prune", random_state=0).fit(
        data[0], data[1][:, 0] + data[1][:, 1] / 2
    )
    assert model.tuning_.rule == "prune"
    shown = texts(model.plot("criterion"))
    assert "component 1" in shown
    assert not any("%" in text for text in shown)


def test_many_curves_get_a_colour_bar(data):
    model = DDSPLS(n_components=9, criterion="q2", n_bootstrap=5, lambda_grid=60, random_state=0)
    figure = model.fit(*data).plot("criterion")
    assert [ax.get_ylabel() for ax in figure.axes] == ["Q²", "component"]
    percents = explained_percents(model, *data)
    assert f"Explained variance of Y: {percents.sum():.1f}% in total" in texts(figure)
    labels = {f"component {r} ({percents[r - 1]:.1f}%)" for r in (8, 9)}
    assert labels <= texts(model.plot("q2", components=[8, 9]))


def test_one_threshold_is_drawn_against_the_component(data, ax):
    model = DDSPLS(lambda_grid=[0], criterion="q2", random_state=0).fit(*data)
    model.plot("q2", ax)
    (star,) = lines(ax, marker="*")
    assert star.get_xydata().tolist() == [[model.n_components_, float(model.q2_[-1])]]


def test_empty_curves(data):
    with pytest.warns(FitWarning):
        model = DDSPLS(lambda_floor=0.999).fit(*data)
    assert "There was no threshold to try." in texts(model.plot("q2"))


def test_predictions(odd, odd_frames):
    X, Y = odd_frames
    for rows, options in ((slice(None), {}), (slice(20), {"X": X[:20], "Y": Y.iloc[:20, ::-1]})):
        for k, ax in enumerate(odd.plot("predictions", **options).axes):
            observed, predicted = Y.iloc[rows, k].to_numpy(), odd.predict(X[rows])[:, k].numpy()
            np.testing.assert_allclose(points(ax).T, [observed, predicted])
            r2 = 1 - np.mean((observed - predicted) ** 2) / observed.var()
            assert ax.get_title().endswith(f"R² {r2:.2f}")
    assert odd.plot("predictions", responses="_y").axes[0].get_title().startswith("_y")


def test_many_responses_show_the_best_and_all(data):
    X = data[0]
    model = DDSPLS([0.3]).fit(X[:, :8], X[:, 8:])
    titles = [ax.get_title() for ax in model.plot("predictions").axes]
    assert [t.split(",")[0] for t in titles[:-1]] == model.summary()["responses"]["name"][:11]
    assert titles[-1] == "All 142 responses"


def test_classifier(classifier, data, labels):
    training = classifier.plot("predictions").axes[0]
    new = classifier.plot("predictions", X=data[0], Y=labels).axes[0]
    counts = pd.crosstab(labels, classifier.predict(data[0])).to_numpy().ravel().tolist()
    assert [int(t.get_text()) for t in training.texts] == counts
    assert [int(t.get_text()) for t in new.texts] == counts
    figure = classifier.plot("scores")
    assert set(labels) <= texts(figure)
    np.testing.assert_array_equal(points(figure.axes[0], 1), classifier.x_scores_[labels == "_a"])
    with pytest.raises(ValueError, match="not fitted on: 'z'"):
        classifier.plot("predictions", X=data[0][:1], Y=["z"])


@pytest.mark.parametrize("kind", COLUMNS)
def test_few_variables_are_bars(odd, kind):
    for ax, values in zip(odd.plot(kind).axes, getattr(odd, f"{kind}_").T, strict=True):
        assert [bar.get_height() for bar in ax.patches] == values.tolist()


def test_a_sparse_fit_names_all_of_its_variables(data):
    model = DDSPLS([0.7]).fit(data[0][:, 45:], data[1][:, 0])
    names = [label.get_text() for label in model.plot("x_weights").axes[0].get_xticklabels()]
    assert names == [f"x{j}" for j in range(5)]


def test_a_spectrum_has_its_wavelengths_on_the_axis(data):
    X = pd.DataFrame(data[0].numpy(), columns=[f"{900 + 2 * j} nm" for j in range(150)])
    labels = DDSPLS([0.5]).fit(X, data[1]).plot("x_weights").axes[0].get_xticklabels()
    assert (labels[0].get_text(), labels[-1].get_text()) == ("900 nm", "1198 nm")


def test_thinned_stems_keep_the_extremes_and_labels_do_not_overlap(wide):
    figure = wide.plot("x_loadings")
    ax, values = figure.axes[0], wide.x_loadings_[:, 0]
    tips = np.array(ax.collections[0].get_segments())[:, 1, 1]
    assert len(tips) <= 2000
    assert (tips.min(), tips.max()) == (float(values.min()), float(values.max()))
    assert f"x{int(values.abs().argmax())}" in texts(figure)
    boxes = [label.get_window_extent() for label in ax.texts if label.get_visible()]
    assert len(boxes) > 1
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))


def test_scores(given, data):
    X, Y = data
    figure = given.plot("scores", components=(2, 1), color=pd.Series(Y[:, 0].numpy(), name="dose"))
    np.testing.assert_array_equal(points(figure.axes[0]), given.x_scores_.flip(1))
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_array(), Y[:, 0])
    assert figure.axes[1].get_ylabel() == "dose"
    one = given.plot("scores", components=2, X=X[:5]).axes[0]
    np.testing.assert_allclose(points(one).T, [range(5), given.transform(X[:5])[:, 1]])
    assert {"y0", "y1"} <= texts(given.plot("scores", biplot=True))


def test_selection(tuned, ax):
    vip, frequency = tuned.plot("selection").axes
    support, shares = tuned.x_support_, tuned.stability_.x_frequency
    for panel, values in ((vip, tuned.vip_), (frequency, shares)):
        tips = np.array(panel.collections[0].get_segments())[:, 1]
        np.testing.assert_array_equal(tips.T, [support.nonzero()[:, 0], values[support]])
    tuned.plot("selection", ax)
    np.testing.assert_array_equal(points(ax).T, [shares[support], tuned.vip_[support]])


def test_outliers(odd, odd_frames):
    X = odd_frames[0]
    new = (X[:3] + np.array([[0], [0], [500]])).set_axis(["a", "b", "$far^$"])
    figure = odd.plot("outliers", X=new)
    for index, rows in enumerate((X, new)):
        distances = odd.outlier_distances(rows)
        expected = torch.stack([distances.score, distances.residual], 1)
        np.testing.assert_allclose(points(figure.axes[0], index), expected)
    assert "$far^$" in texts(figure)


def test_rows_of_weight_zero_leave_the_outlier_limits_alone(tmp_path):
    X = torch.randn(30, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[20:], weights = 999, (torch.arange(30) < 20).double()
    DDSPLS([0.1]).fit(X[:, 1:], X[:, 0], sample_weight=weights).save(tmp_path / "model.pt")
    models = DDSPLS.load(tmp_path / "model.pt"), DDSPLS([0.1]).fit(X[:20, 1:], X[:20, 0])
    guides = (model.plot("outliers").axes[0].lines for model in models)
    np.testing.assert_allclose(*([line.get_xydata() for line in lines] for lines in guides))


def test_names_stay_text_whatever_the_style(odd):
    with matplotlib.rc_context({"text.usetex": True, "text.parse_math": False}):
        figure = odd.plot("x_loadings", components=1)
    assert {name.replace("\n", r"\n") for name in ODD_NAMES} <= texts(figure)


def test_a_script_that_the_font_lacks_falls_back(data):
    name = "ᶁ𝒜"  # in the STIX fonts that come with matplotlib
    model = DDSPLS([0.1]).fit(pd.DataFrame({name: data[0][:, 0]}), data[1])
    assert name in texts(model.plot("x_weights"))


def test_several_panels_in_given_axes(given):
    figure = Figure()
    left, right = figure.subplots(1, 2)
    given.plot("x_weights", [left, right])
    assert (left.get_title(), right.get_title()) == ("Component 1 of 2", "Component 2 of 2")
    with pytest.raises(ValueError, match="6 panels, but ax holds 2"):
        given.plot("overview", [left, right])
    assert len(given.plot("overview", right).axes) == 7
    assert given.plot("scores", figure.subfigures(1, 2)[0].subplots()) is figure


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        ("weights", {}, ValueError, "kind must be one of 'overview'.*got 'weights'"),
        ("q2", {}, ValueError, "fitted at given ones"),
        ("scores", {"colour": 1}, TypeError, "does not take colour.*color"),
        ("scores", {"ax": "left"}, TypeError, "matplotlib Axes"),
        ("scores", {"components": (0, 1)}, ValueError, "between 1 and 2"),
        ("scores", {"components": (1, 1)}, ValueError, "two different"),
        ("scores", {"components": 1, "biplot": True}, ValueError, "two components"),
        ("scores", {"color": [1, 2]}, ValueError, "color"),
        ("x_weights", {"components": []}, ValueError, "components"),
        ("predictions", {"responses": "z"}, ValueError, "'z'.*'y0'"),
        ("predictions", {"Y": [1.0]}, ValueError, "both X and Y"),
        ("predictions", {"X": torch.ones(2, 150), "Y": [1, 2]}, ValueError, "predicts 3"),
        ("outliers", {"X": [[1.0]]}, ValueError, "150 columns"),
    ],
)
def test_bad_requests_leave_no_figure(given, kind, options, error, message):
    with pytest.raises(error, match=message):
        given.plot(kind, **options)
    assert not pyplot.get_fignums()


def test_unfitted():
    with pytest.raises(NotFittedError):
        DDSPLS().plot()


def test_only_plots_load_matplotlib():
    script = (
        "import sys, torch_ddspls as t;"
        "t.DDSPLS([0.1]).fit(*t.datasets.make_latent(20, 120)).summary().to_json();"
        "sys.exit('matplotlib' in sys.modules or 'pandas' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
