"""Rows without a label, and rows with torch's ignore label, at every entry point."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib import pyplot
from sklearn.model_selection import StratifiedKFold
from torch.testing import assert_close

from torch_ddspls import CCR, DDSPLSClassifier, FitWarning, cross_validate, permutation_test
from torch_ddspls import sklearn as adapters
from torch_ddspls.datasets import make_latent

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")

X, Y = make_latent(60, 80, random_state=0)
X, ROWS = X[:, ::8], np.arange(60)
CODES = (Y[:, 0] > 0).long().numpy()
TEXT = np.array(["high", "low"])[CODES]
#: The first and the fourth batch of 10 have no label at all, and the second begins without one.
KEPT = (ROWS > 10) & (ROWS // 10 != 3) & (ROWS % 7 > 0)
WEIGHTS, GROUPS = 1.0 + ROWS % 3, ROWS // 2
#: Labels with gaps, the same without any, and the option under which `fit` takes them.
FORMS = {
    "ignore": (torch.from_numpy(np.where(KEPT, CODES, -100)), CODES, "error"),
    "float ignore": (np.where(KEPT, CODES, -100.0), CODES, "mean"),
    "both": (np.where(KEPT, CODES, np.where(ROWS % 2, -100, np.nan)), CODES, "model"),
    "nan": (np.where(KEPT, CODES, np.nan), CODES, "model"),
    "none": (np.where(KEPT, TEXT, None), TEXT, "model"),
    "list": (np.where(KEPT, TEXT.astype(object), np.nan).tolist(), TEXT, "model"),
    "pandas": (pd.Series(np.where(KEPT, TEXT, None)), TEXT, "model"),
    "objects": (np.where(KEPT, CODES, None), CODES, "model"),
    "flags": (np.where(KEPT, CODES > 0, None).tolist(), CODES > 0, "model"),
    "column": (np.where(KEPT, TEXT, None)[:, None], TEXT, "model"),
    "masked": (np.ma.masked_array(TEXT, ~KEPT), TEXT, "model"),
    "categorical": (pd.Categorical(np.where(KEPT, TEXT, None)), TEXT, "model"),
    "polars": (pl.Series(np.where(KEPT, TEXT, None).tolist()), TEXT, "model"),
}
every_form = pytest.mark.parametrize(("y", "whole", "missing"), FORMS.values(), ids=FORMS)
both_kinds = pytest.mark.parametrize("kind", [DDSPLSClassifier, adapters.DDSPLSClassifier])


def assert_fit_of_the_labelled_rows(model, whole):
    expected = DDSPLSClassifier([0.1]).fit(X[KEPT], whole[KEPT], sample_weight=WEIGHTS[KEPT])
    assert model.classes_.tolist() == expected.classes_.tolist()
    assert_close(torch.as_tensor(model.predict_proba(X)), expected.predict_proba(X))


def batches(y):
    return [(X[i : i + 10], y[i : i + 10], WEIGHTS[i : i + 10]) for i in range(0, 60, 10)]


@every_form
@both_kinds
def test_fit_and_score(kind, y, whole, missing):
    model = kind([0.1], missing=missing).fit(X, y, sample_weight=WEIGHTS)
    assert_fit_of_the_labelled_rows(model, whole)
    expected = model.score(X[KEPT], whole[KEPT], sample_weight=WEIGHTS[KEPT])
    assert model.score(X, y, sample_weight=WEIGHTS) == pytest.approx(expected)


@every_form
@pytest.mark.parametrize("solver", ["auto", "gram"])
def test_fit_loader(solver, y, whole, missing):
    model = DDSPLSClassifier([0.1], missing=missing, solver=solver).fit_loader(batches(y))
    assert_fit_of_the_labelled_rows(model, whole)


@every_form
@both_kinds
def test_partial_fit(kind, y, whole, missing):
    model = kind([0.1], missing=missing)
    for rows, labels, weights in batches(y):
        model.partial_fit(rows, labels, classes=y, sample_weight=weights)
    assert_fit_of_the_labelled_rows(model, whole)


@every_form
@both_kinds
def test_cross_validate_predicts_but_does_not_score_them(kind, y, whole, missing):
    folds = ROWS % 3
    found = cross_validate(kind([0.1], missing=missing), X, y, folds, sample_weight=WEIGHTS)
    expected = cross_validate(
        kind([0.1]), X[KEPT], whole[KEPT], folds[KEPT], sample_weight=WEIGHTS[KEPT]
    )
    assert (found.classes, len(found.predictions)) == (expected.classes, 60)
    assert_close(found.probabilities[KEPT], expected.probabilities)
    assert_close(found.confusion, expected.confusion)
    assert_close(found.scores, expected.scores)


@pytest.mark.filterwarnings("ignore:The least populated")
@pytest.mark.parametrize("form", ["ignore", "none"])
@pytest.mark.parametrize(
    "options",
    [{"folds": 3}, {"folds": 3, "groups": GROUPS}, {"folds": StratifiedKFold(3)}],
    ids=["rows", "groups", "splitter"],
)
def test_permutation_test(form, options):
    y, _, missing = FORMS[form]
    model = DDSPLSClassifier([0.1], missing=missing)
    result = permutation_test(model, X, y, 4, random_state=0, **options)
    assert result.p_value == 0.2
    assert result.cross_validation.confusion.sum() == KEPT.sum()


def test_a_tuned_fit_warns_once_of_the_ignore_label_and_is_saved_without_it():
    y, options, file = FORMS["ignore"][0], {"n_bootstrap": 10, "random_state": 0}, io.BytesIO()
    with pytest.warns(FitWarning, match="-100.*left out") as caught:
        DDSPLSClassifier(**options).fit(X.float(), y, groups=GROUPS).save(file)
    assert len(caught) == 1
    model = DDSPLSClassifier.load(io.BytesIO(file.getvalue()))
    expected = DDSPLSClassifier(**options).fit(X[KEPT].float(), y[KEPT], groups=GROUPS[KEPT])
    assert_close(model.predict_proba(X), expected.predict_proba(X), atol=1e-4, rtol=0)
    figure = model.plot("predictions", X=X, Y=y)
    assert f"{model.score(X[KEPT], y[KEPT]):.0%} correct" in figure.axes[0].get_title()
    pyplot.close(figure)


def test_a_loader_that_is_tall_enough_to_stream():
    rows, y = X.repeat(90, 1), FORMS["ignore"][0].repeat(90)
    model = DDSPLSClassifier([0.1]).fit_loader(zip(rows.split(900), y.split(900), strict=True))
    assert len(model.x_scores_) == 2000
    assert_close(model(X), DDSPLSClassifier([0.1]).fit(rows[y >= 0], y[y >= 0])(X))


@pytest.mark.parametrize("labels", [[-100, 100], [-100, -50, 0], [-100, 0, 100]])
@both_kinds
def test_minus_100_stays_a_class_among_labels_that_are_no_codes(kind, labels):
    y = np.array(labels)[ROWS % len(labels)]
    with pytest.warns(FitWarning, match="-100 is fitted as a class"):
        model = kind([0.0]).fit(X, y)
    assert model.classes_.tolist() == labels
    assert model.score(X, y) == pytest.approx((np.asarray(model.predict(X)) == y).mean())


def test_a_fold_with_one_class_beside_the_ignore_label():
    with pytest.raises(ValueError, match="2 classes beside the label -100"):
        cross_validate(DDSPLSClassifier([0.0]), X, FORMS["ignore"][0], CODES)


@pytest.mark.parametrize(("form", "missing"), [("ignore", "error"), ("none", "drop")])
@pytest.mark.parametrize("method", ["lda", "logistic"])
def test_ccr(method, form, missing):
    (y, whole, _), model = FORMS[form], CCR(method, 1, folds=None, missing=missing)
    expected = CCR(method, 1, folds=None).fit(X[KEPT], whole[KEPT])
    assert_close(model.fit(X, y).coef_, expected.coef_)
    assert model.score(X, y) == pytest.approx(expected.score(X[KEPT], whole[KEPT]))
    assert_close(model.fit_loader([batch[:2] for batch in batches(y)]).coef_, expected.coef_)
    assert cross_validate(model, X, y, 3).confusion.sum() == KEPT.sum()


def test_missing_labels_need_the_option_everywhere():
    y, model = FORMS["none"][0], DDSPLSClassifier([0.1]).fit(X, TEXT)
    for call in (model.fit, model.partial_fit, model.score, lambda *xy: model.fit_loader([xy])):
        with pytest.raises(ValueError, match="missing label at row 0"):
            call(X, y)


def test_a_stream_of_labels_still_cannot_fill_x():
    model, holed = DDSPLSClassifier([0.1], missing="model"), X.where(X < 2, torch.nan)
    with pytest.raises(ValueError, match="cannot be filled in one pass"):
        model.partial_fit(holed, TEXT, TEXT)
    with pytest.raises(ValueError, match=r"needs a model of X.*in one pass"):
        model.partial_fit(X, TEXT, TEXT).predict(holed)
