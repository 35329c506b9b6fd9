"""The AUC of folds that differ in their classes, as those of leave-one-out do."""

import numpy as np
import pytest
import torch
from sklearn.metrics import roc_auc_score

from torch_ddspls import CCR, DDSPLSClassifier, StepDown, cross_validate
from torch_ddspls import sklearn as adapters
from torch_ddspls.functional import cross_validate_ccr

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
ROW = np.arange(24)
X = np.random.default_rng(0).normal(size=(24, 30))


@pytest.mark.parametrize("kind", [DDSPLSClassifier, adapters.DDSPLSClassifier])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "rows", [{}, {"groups": ROW // 2}, {"sample_weight": 1 + ROW % 5}], ids=lambda r: "".join(r)
)
def test_a_model_that_ignores_x_scores_one_half(kind, n_classes, rows):
    y = ROW // 2 % n_classes
    result = cross_validate(kind([2.0]), X, y, folds="loo", **rows)
    assert result.auc == pytest.approx(0.5)
    assert roc_auc_score(y == 0, result.probabilities[:, 0]) < 0.2


def test_a_tuned_model_of_noise_does_not_score_zero():
    model = DDSPLSClassifier(n_bootstrap=20, random_state=0)
    assert cross_validate(model, X[:16], ROW[:16] % 2, folds="loo").auc > 0.3


@pytest.mark.parametrize("method", ["lda", "logistic"])
@pytest.mark.parametrize("step_down", [None, StepDown(1, 1)])
def test_ccr_of_a_constant_scores_one_half(method, step_down):
    how = {"method": method, "folds": "loo", "step_down": step_down}
    curve = cross_validate_ccr(np.ones((24, 2)), ROW % 2, 1, **how)
    assert curve.mean["auc"].tolist() == [0.5]
    model = CCR(method, 1, folds=None)
    assert cross_validate(model, np.ones((24, 2)), ROW % 2, folds="loo").auc == pytest.approx(0.5)


@pytest.mark.parametrize("shift", [0, 0.4])
def test_it_is_near_the_auc_on_new_rows(shift):
    rng, y, errors = np.random.default_rng(0), np.arange(1024) % 2, []
    for _ in range(20):
        rows = rng.normal(size=(1024, 10)) + shift * y[:, None]
        model = DDSPLSClassifier([0.0]).fit(rows[:24], y[:24])
        new = roc_auc_score(y[24:], model.predict_proba(rows[24:])[:, 1])
        curve = cross_validate_ccr(rows[:24], y[:24], 1, method="lda", folds="loo")
        pooled = cross_validate(model, rows[:24], y[:24], folds="loo").auc
        errors.append([pooled - new, float(curve.mean["auc"]) - new])
    assert (np.abs(np.mean(errors, 0)) < 3 * np.std(errors, 0) / 20**0.5).all()


def test_with_holes_a_lone_class_and_float32():
    y = np.where(ROW == 0, 2, ROW % 2)
    rows = torch.tensor(X + 3 * (y[:, None] == 1), dtype=torch.float32)
    rows[::3, 0] = torch.nan
    result = cross_validate(DDSPLSClassifier([0.0], missing="model"), rows, y, folds="loo")
    assert 2 / 3 < result.auc <= 1


def test_each_binary_response_of_ccr_has_its_own():
    Y = np.stack([ROW % 2, ROW // 12], 1)
    rows, model = X[:, :4] + Y[:, :1], CCR("lda", 1, folds=None)
    both = cross_validate(model, rows, Y, folds="loo").scores["auc"][0]
    assert both.tolist() == pytest.approx([cross_validate(model, rows, y, "loo").auc for y in Y.T])
