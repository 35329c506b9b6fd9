"""The scale of the log-odds of a tuned model, and classes that are never predicted."""

import numpy as np
import pytest
import torch
from sklearn.datasets import load_breast_cancer
from sklearn.metrics import log_loss

from tests.companions.ccr.problems import close
from tests.diagnostics.problems import told
from torch_ddspls import CCR, StepDown

LABELS = np.arange(1060) % 2
X = np.random.default_rng(0).normal(size=(1060, 500))
X[:, :40] += 0.5 * LABELS[:, None]
STEP_DOWN = {"n_components": 2, "step_down": StepDown(percent=20)}


def tuned_and_plain(method, rows, y, options, weights=None):
    """The model that the folds choose, and the method's own fit of that size."""
    model = CCR(method, folds=5, random_state=0, **options).fit(rows, y, sample_weight=weights)
    kept = rows * model.x_support_.numpy()
    return model, CCR(method, model.n_components_, folds=None).fit(kept, y, sample_weight=weights)


@pytest.mark.parametrize("weights", [None, 1 + np.arange(60) % 3], ids=["plain", "weights"])
@pytest.mark.parametrize(
    ("method", "options"), [("lda", {}), ("lda", STEP_DOWN), ("logistic", STEP_DOWN)]
)
def test_log_odds_that_are_too_sure_shrink_by_one_factor(method, options, weights):
    rows, losses = torch.tensor(X[360:]), []
    for part in np.arange(360).reshape(6, 60):
        model, plain = tuned_and_plain(method, X[part], LABELS[part], options, weights)
        close(model(rows), model.coef_.norm() / plain.coef_.norm() * plain(rows))
        assert model.predict(rows).equal(plain.predict(rows))
        losses.append([log_loss(LABELS[360:], fit.predict_proba(rows)) for fit in (model, plain)])
    after, before = np.mean(losses, 0)
    assert after < (0.5 if method == "lda" else 0.95) * before


@pytest.mark.parametrize("method", ["lda", "logistic"])
def test_log_odds_that_the_held_out_rows_bear_out_stay_as_they_are(method):
    model, plain = tuned_and_plain(method, X[:300, :4], LABELS[:300], {})
    close(model.coef_, plain.coef_)


def test_a_given_size_does_not_depend_on_the_folds():
    first, second = (CCR("lda", 2, folds=folds).fit(X[:60], LABELS[:60]) for folds in (5, None))
    assert first.coef_.equal(second.coef_)


def test_log_odds_that_the_ridge_holds_back_are_not_enlarged():
    model, plain = tuned_and_plain("logistic", *load_breast_cancer(return_X_y=True), {})
    close(model.coef_, plain.coef_)


@pytest.mark.parametrize("method", ["lda", "logistic"])
@pytest.mark.parametrize("rare", ["a", "z"])
def test_a_class_that_is_never_predicted_is_named_and_weights_recover_it(method, rare):
    is_rare = np.arange(len(X)) < 30
    rows, y = X[:, -3:] + 0.3 * is_rare[:, None], np.where(is_rare, rare, "common")
    model = CCR(method, 1, folds=None)
    assert told(f"never predicts the class {rare!r}", model.fit, rows, y)
    assert not told("never predicts", model.fit, rows, y, sample_weight=1 + 33 * is_rare)
    assert model.score(rows[:30], y[:30]) > 0.5
