"""The scale of the log-odds, where cross-validation has chosen the model."""

import numpy as np
import pytest
import torch
from sklearn.metrics import log_loss

from tests.companions.ccr.problems import close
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
    model, plain = tuned_and_plain(method, X[:60], LABELS[:60], options, weights)
    rows, factor = torch.tensor(X[60:]), model.coef_.norm() / plain.coef_.norm()
    close(model(rows), factor * plain(rows))
    assert model.predict(rows).equal(plain.predict(rows))
    after, before = (log_loss(LABELS[60:], fit.predict_proba(rows)) for fit in (model, plain))
    assert after < np.log(2) < before


@pytest.mark.parametrize("method", ["lda", "logistic"])
def test_log_odds_that_the_held_out_rows_bear_out_stay_as_they_are(method):
    model, plain = tuned_and_plain(method, X[:300, :4], LABELS[:300], {})
    close(model.coef_, plain.coef_)


def test_a_given_size_does_not_depend_on_the_folds():
    first, second = (CCR("lda", 2, folds=folds).fit(X[:60], LABELS[:60]) for folds in (5, None))
    assert first.coef_.equal(second.coef_)
