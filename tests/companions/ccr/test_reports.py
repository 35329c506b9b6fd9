"""Statistics, tables, plots and exported weights."""

import csv
import json

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from sklearn.metrics import confusion_matrix, roc_auc_score, roc_curve

from tests.companions.ccr.problems import close, problem
from torch_ddspls import CCR, CCRRows, FitWarning, RandomFolds, StepDown, ValidationSet
from torch_ddspls._companions.ccr.plots import KINDS
from torch_ddspls.functional import describe_variables

WEIGHTS = np.arange(60) % 3 + 1
SAMPLES = {"training": slice(0, 45), "validation": slice(45, 60)}


def fitted(method):
    X, y = problem(method, 60)
    model = CCR(method, 2, folds=RandomFolds(3, 2), step_down=StepDown(3, 5), random_state=0)
    return model.fit(X, y, sample_weight=WEIGHTS, validation=ValidationSet(15, "last")), X, y


@pytest.fixture(scope="module")
def continuous():
    return fitted("lm")


@pytest.fixture(scope="module")
def binary():
    return fitted("logistic")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("sample", SAMPLES)
def test_continuous_statistics_and_residuals(continuous, sample):
    model, X, y = continuous
    rows, part = getattr(model.result(), sample), SAMPLES[sample]
    errors = (y - model(X)).numpy()
    observed, residuals = (v[part].repeat(WEIGHTS[part]) for v in (y.numpy(), errors))
    close(rows.statistics["r2"], np.corrcoef(observed, observed - residuals)[0, 1] ** 2)
    close(rows.statistics["nmse"], np.mean(residuals**2) / observed.var())
    spread = np.sqrt(WEIGHTS[:45] @ errors[:45] ** 2 / (WEIGHTS[:45].sum() - 2 - 1))
    close(rows.residuals, errors[part])
    close(rows.standardized_residuals, errors[part] / spread)


@pytest.mark.parametrize("sample", SAMPLES)
def test_binary_statistics_table_and_roc(binary, sample):
    model, X, y = binary
    rows, part = getattr(model.result(), sample), SAMPLES[sample]
    y, chance, weights = y[part].numpy(), model.predict_proba(X[part])[:, 1].numpy(), WEIGHTS[part]
    close(rows.residuals, y - chance)
    close(rows.statistics["accuracy"], np.average((chance > 0.5) == y, weights=weights))
    close(rows.statistics["auc"], roc_auc_score(y, chance, sample_weight=weights))
    false, true, cuts = roc_curve(y, chance, sample_weight=weights, drop_intermediate=False)
    close(torch.stack(rows.roc_curve()), np.stack([false, true, np.r_[cuts[1:], 0]]))

    counts = confusion_matrix(y, chance > 0.3, sample_weight=weights)
    table = model.summary(cut_point=0.3)["classification"].to_pandas()
    table = table[table["sample"] == sample]
    close(table[["predicted_0", "predicted_1"]].to_numpy().copy(), np.r_[counts, [counts.sum(0)]])
    rates = [*counts.diagonal() / counts.sum(1), counts.trace() / counts.sum()]
    close(table["correct"].tolist(), rates)


def test_tied_scores_count_half_even_if_rounding_parts_them(dtype):
    scores = torch.tensor([-1, 0.3, 0.3, 0.3, 2, 1e30], dtype=dtype)
    scores[2] = scores[2].nextafter(scores[4])
    observed = scores.new_tensor([0, 0, 1, 0, 1, 1])
    rows = CCRRows(torch.arange(6), torch.ones_like(scores), observed, scores, 1.0, True)
    false, true, _ = rows.roc_curve()
    close([rows.statistics["auc"], torch.trapezoid(true, false)], [8 / 9, 8 / 9], 1e-6)


def test_equal_rows_tie_in_a_fit():
    for n in range(37, 47):
        X, y = problem("lda", n, 30, dtype=torch.float32)
        rows = CCR("lda", 2, folds=None).fit(X[torch.arange(n) % 5], y).result().training
        assert len(rows.roc_curve()[0]) == 6


def test_validation_rows_of_one_class_have_no_auc():
    X, y = problem("lda")
    model = CCR("lda", 1, folds=None).fit(X, y, validation=(y > 0) & (torch.arange(40) < 9))
    assert model.summary()["fit"]["auc"][-1] is None
    assert "one class only" in model.plot("roc").axes[0].get_legend().texts[1].get_text()


def test_the_equation_predicts(continuous, binary):
    for (model, X, _), start in ((continuous, "y0"), (binary, "logit P(y0 = 1)")):
        left, right = model.result().equation.rsplit(" = ", 1)
        assert left == start
        close(eval(right, {f"x{j}": column for j, column in enumerate(X.T)}), model(X), 1e-4)


def test_descriptives():
    X, y = problem(n=60, p=3)
    X[:7, 1] = X[5, 2] = y[9] = torch.nan
    table = pd.DataFrame(np.c_[y, X])
    copies = table.loc[table.index.repeat(WEIGHTS)]
    found = describe_variables(X, y, sample_weight=WEIGHTS)
    assert (found.n_rows, found.n_missing.tolist()) == (60, [1, 0, 7, 1])
    close(found.mean, copies.mean().tolist())
    close(found.sd, copies.std().tolist())
    close(found.correlation, copies.fillna(copies.mean()).corr().to_numpy().tolist())

    summary = CCR("lm", 1, missing="drop").fit(X, y).summary()
    assert summary["descriptives"]["n_present"] == [59, 60, 53, 59]
    close(summary["descriptives"]["sd"], table.dropna().std().tolist())
    close(summary["correlations"]["variable_2"], table.dropna().corr()[2].tolist())


def test_a_wide_fit_keeps_the_correlations_of_its_predictors():
    X, y = problem(p=120)
    model = CCR("lm", 2, folds=None, step_down=StepDown(4, 4)).fit(X, y)
    found, whole = model.descriptives_, torch.cat([y[None], X.T]).corrcoef()
    assert (found.correlated[1:] - 1).equal(model.x_support_.nonzero()[:, 0])
    close(found.correlation, whole[found.correlated][:, found.correlated])
    close(found.y_correlation, whole[:1])


def test_the_summary_holds_the_fit(continuous):
    model = continuous[0]
    summary, result = model.summary(), model.result()
    curve, rounds = result.step_down_curve, result.cv_statistics["r2"]
    assert (summary.facts["n_folds"], summary.facts["rounds"]) == (3, 2)
    assert summary["models"]["n_predictors"] == [curve.selected]
    assert result.equation in summary.notes
    training, validation = (rows.statistics["r2"] for rows in (result.training, result.validation))
    close(summary["fit"]["r2"], [training, rounds.mean(), validation])
    close(summary["fit"]["r2_se"][1], rounds.std() / 2**0.5)
    close(summary["components"]["nmse"], result.component_curve.mean["nmse"])
    assert summary["step_down"]["n_predictors"] == [5, 4, 3]
    close(summary["step_down"]["r2_se"], curve.standard_error["r2"].flip(0))
    assert summary["rounds"]["n_predictors"] == curve.best_per_round.tolist()
    counts = summary["predictor_counts"]
    assert sum(counts["round_2"]) == 3 * curve.best_per_round[1]
    assert counts["total"] == [curve.predictor_counts[int(x[1:])].sum() for x in counts["feature"]]
    order = [int(name[1:]) for name in summary["coefficients"]["feature"]]
    close(summary["coefficients"]["coef"], model.coef_[0, order])
    close(summary["loadings"]["component_2"], model.loadings_[order, 1])
    close(summary["standardized_loadings"]["component_1"], model.standardized_loadings_[order, 0])
    close(summary["component_weights"]["weight"], model.component_weights_[0])
    close(summary["predictions"]["predicted"], model(continuous[1]))
    assert json.loads(summary.to_json()) == summary.to_dict()


def test_responses_share_the_tables():
    X, y = problem()
    Y = pd.DataFrame({"flat": np.ones(40), "real": y.numpy()})
    with pytest.warns(FitWarning, match="'flat'"):
        model = CCR("lm", 2, random_state=0).fit(X, Y)
    summary = model.summary()
    assert summary["models"]["n_components"] == [0, 2]
    assert summary["loadings"]["target"] == ["real"] * 7
    assert "no predictor" in model.plot("coefficients").axes[0].texts[0].get_text()
    assert model.plot("residuals", target="real").axes[0].get_title() == "Residuals: real"


@pytest.mark.parametrize("kind", KINDS)
def test_every_plot_has_labelled_axes(binary, kind):
    figure = binary[0].plot(kind)
    panels = [ax for ax in figure.axes if ax.get_label() != "<colorbar>"]
    assert len(panels) == {"overview": 4, "classification": 2}.get(kind, 1)
    assert all(ax.get_xlabel() and ax.get_ylabel() and ax.get_title() for ax in panels)


def test_plots_show_the_numbers_of_the_fit(continuous, binary):
    model, result = continuous[0], continuous[0].result()
    ax = pyplot.subplots()[1]
    assert model.plot("components", ax, statistic="nmse") is ax.figure
    close(ax.lines[0].get_ydata(), result.component_curve.mean["nmse"])
    ax = model.plot("step_down").axes[0]
    close(ax.lines[0].get_ydata(), result.step_down_curve.mean["r2"])
    assert ax.xaxis_inverted()
    assert ax.lines[-1].get_xdata().tolist() == [result.step_down_curve.selected]
    for standardized, values in ((True, model.standardized_coef_), (False, model.coef_)):
        ax = model.plot("coefficients", standardized=standardized).axes[0]
        order = [int(label.get_text()[1:]) for label in ax.get_xticklabels()]
        close([bar.get_height() for bar in ax.patches], values[0, order])
    points = model.plot("residuals").axes[0].collections[1].get_offsets().data
    close(points[:, 1], result.validation.standardized_residuals)
    line = binary[0].plot("roc").axes[0].lines[-1]
    close(line.get_xydata().T, torch.stack(binary[0].result().validation.roc_curve()[:2]))


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("components", "needs cross-validation"),
        ("step_down", "both step_down and folds"),
        ("predictor_counts", "both step_down and folds"),
        ("roc", "needs the method"),
        ("classification", "needs the method"),
        ("q2", "kind must be one of"),
    ],
)
def test_a_plot_that_the_fit_lacks_is_refused(kind, message):
    with pytest.raises(ValueError, match=message):
        CCR("lm", 1, folds=None).fit(*problem()).plot(kind)
    assert not pyplot.get_fignums()


def test_odd_names_stay_text(tmp_path):
    X, y = problem("lda", p=5)
    names = ["=A1", "<b>", "$x^$", 'a,"b"', "Ωμέγα"]
    labels = pd.DataFrame({name: np.where(y > 0, "$b^$", "<i>") for name in ("$y^$", "z")})
    model = CCR("lda", 1, folds=None).fit(pd.DataFrame(X.numpy(), columns=names), labels)
    for kind in ("coefficients", "predictions", "classification"):
        model.plot(kind).canvas.draw()  # a formula would not parse
    html = model.summary()._repr_html_()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    assert "<i>" not in html
    model.export_weights(tmp_path / "weights.csv")
    with open(tmp_path / "weights.csv", encoding="utf-8-sig", newline="") as file:
        written = [row["name"] for row in csv.DictReader(file) if row["axis"] == "feature"]
    assert written == ["'=A1", *names[1:]]


def test_exported_weights_predict(binary, tmp_path):
    model, X, _ = binary
    model.export_weights(tmp_path / "weights.npz")
    with np.load(tmp_path / "weights.npz") as weights:
        close(X.numpy() @ weights["coef"][0] + weights["intercept"], model(X))
        close(weights["component_weights"] @ weights["loadings"].T, model.coef_)
        close(
            weights["predictor_counts"][0], model.result().step_down_curve.predictor_counts.sum(1)
        )
        info = json.loads(str(weights["info"]))
    assert (info["method"], info["link"], info["classes"]) == ("logistic", "logit", [0, 1])
