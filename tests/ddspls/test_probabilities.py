"""The calibration of tuned classifiers, and classes with few rows or none."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch.nn.functional import cross_entropy, one_hot
from torch.testing import assert_close

from tests import reference
from tests.diagnostics.problems import QUIET, told
from torch_ddspls import DDSPLSClassifier
from torch_ddspls import sklearn as adapters
from torch_ddspls._ddspls.estimation import discriminant
from torch_ddspls._numerics.calibration import logit_factor

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
LABELS = torch.arange(1060) % 2
X = torch.tensor(np.random.default_rng(0).normal(size=(1060, 500)))
X[:, :40] += 0.5 * LABELS[:, None]
PRUNE = {"criterion": "prune", **QUIET}


def assert_calibrated(model):
    """On new rows the log loss is near the best that any factor on the logits gives."""
    logits, y = torch.as_tensor(model.predict_proba(X[60:])).double().log(), LABELS[60:]
    best = minimize_scalar(lambda f: float(cross_entropy(f * logits, y)), bounds=(0, 20))
    assert cross_entropy(logits, y) < min(best.fun + 0.1, np.log(2))
    assert (logits.argmax(1) == y)[logits.amax(1).exp() > 0.99].logical_not().sum() <= 2


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (DDSPLSClassifier(**PRUNE), {}),
        (DDSPLSClassifier(criterion="auto", **QUIET), {}),
        (DDSPLSClassifier(n_components=2, **QUIET), {}),
        (DDSPLSClassifier(**PRUNE, solver="gram"), {}),
        (DDSPLSClassifier(**PRUNE, scale=False), {}),
        (DDSPLSClassifier(**PRUNE, dtype=torch.float32), {}),
        (DDSPLSClassifier(**PRUNE), {"sample_weight": torch.arange(60) % 7}),
        (DDSPLSClassifier(**PRUNE), {"groups": torch.arange(60) // 3}),
        (adapters.DDSPLSClassifier(**PRUNE), {}),
    ],
    ids=["prune", "auto", "gap", "gram", "unscaled", "float32", "weights", "groups", "adapter"],
)
def test_a_tuned_classifier_is_calibrated(model, rows):
    assert_calibrated(model.fit(X[:60], LABELS[:60], **rows))


@pytest.mark.parametrize("options", [PRUNE, {"lambdas": [0.2]}], ids=["tuned", "given"])
def test_calibration_is_one_factor_and_needs_held_out_rows(options, monkeypatch):
    model = DDSPLSClassifier(**options).fit(X[:60], LABELS[:60])
    monkeypatch.setattr(discriminant, "logit_factor", lambda *_: 1.0)
    plain = DDSPLSClassifier(**options).fit(X[:60], LABELS[:60])
    factor = model.coef_.norm() / plain.coef_.norm()
    assert factor == 1 if "lambdas" in options else factor < 0.1
    assert_close(model(X), factor * plain(X))
    assert model.predict(X).equal(plain.predict(X))


def test_the_factor_undoes_a_known_one_and_stays_finite():
    generator = torch.Generator().manual_seed(0)
    logits, weights = 2 * torch.randn(20_000, 3, generator=generator), torch.ones(20_000)
    drawn = one_hot(logits.softmax(1).multinomial(1, generator=generator)[:, 0]).float()
    assert logit_factor(8 * logits, drawn, weights, 20_000) == pytest.approx(1 / 8, rel=0.05)
    members = torch.eye(2).repeat(5, 1)
    sure = logit_factor(100 * members, members, weights[:10], 10)
    assert (100 * sure).sigmoid() == pytest.approx(1 - 0.5 / 11, abs=1e-4)
    wrong = logit_factor(-100 * members, members, weights[:10], 10)
    assert 0.5 < (100 * wrong).sigmoid() < 0.51  # next to a guess, but no tie


def test_real_data_get_a_log_loss_below_that_of_guessing():
    data, losses = np.load(reference.path("real/vac18.npz")), []
    rows, y = data["X"].astype(float), torch.tensor(data["Y"].argmax(1))
    for test in data["fold"] == np.arange(4)[:, None]:
        model = DDSPLSClassifier(**PRUNE).fit(rows[~test], y[~test], groups=data["groups"][~test])
        losses += cross_entropy(model(torch.tensor(rows[test])), y[test], reduction="none").tolist()
    assert np.mean(losses) < np.log(4)


@pytest.mark.parametrize("lambdas", [[0.2], None], ids=["given", "tuned"])
@pytest.mark.parametrize("how", ["not come yet", "weight 0"])
def test_a_class_without_rows_has_no_probability(how, lambdas, dtype):
    y, model = LABELS[:80], DDSPLSClassifier(lambdas, **QUIET)
    rows = (X[:80, :20] + 10 * y[:, None]).to(dtype)
    if how == "weight 0":
        model.fit(rows, y.where(torch.arange(80) > 3, 2), sample_weight=torch.arange(80) > 3)
    else:
        model.partial_fit(rows, y, classes=[0, 1, 2])
    shares = torch.linspace(-3, 4, 71, dtype=dtype)[:, None]
    assert model.predict_proba(rows[4].lerp(rows[5], shares))[:, 2].max() < 1e-30


def test_a_rare_distinct_class_is_named_and_each_remedy_predicts_it():
    rng, y = np.random.default_rng(0), np.arange(6000) % 2
    y[rng.choice(6000, 6, replace=False)] = 2
    means = np.zeros((3, 30))
    means[1, :5], means[2, 5:10] = 1.5, 3
    rows, new = means[y] + rng.normal(size=(6000, 30)), means[2] + rng.normal(size=(200, 30))
    labels = np.array(["common", "usual", "scarce"])[y]
    (message,) = told("never predicts", DDSPLSClassifier(**QUIET).fit, rows, labels)
    assert "'scarce'" in message and "'usual'" not in message
    balancing = 1 / np.bincount(y)[y]
    for options, weights in (
        ({"n_components": 3}, None),
        ({"lambdas": [0, 0]}, None),
        ({}, balancing),
    ):
        model = DDSPLSClassifier(**options, **QUIET)
        assert not told("never predicts", model.fit, rows, labels, sample_weight=weights)
        assert (model.predict(new) == "scarce").mean() > 0.9


def test_weights_recover_a_rare_class_that_overlaps_a_larger_one():
    y = (np.arange(3000) < 100) * 1
    rows = np.random.default_rng(0).normal(size=(3000, 5)) + 0.3 * y[:, None]
    model = DDSPLSClassifier([0.0])
    assert told("balance them with sample_weight", model.fit, rows, y)
    assert not told("never predicts", model.fit, rows, y, sample_weight=1 / np.bincount(y)[y])
    assert model.score(rows[:100], y[:100]) > 0.5
