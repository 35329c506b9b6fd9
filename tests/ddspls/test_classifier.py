"""DDSPLSClassifier."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.nn.functional import one_hot
from torch.testing import assert_close

from tests.ddspls.problems import small_latent
from torch_ddspls import DDSPLS, DDSPLSClassifier, FitWarning
from torch_ddspls._inputs.splits.resampling import draw_counts, make_generator

X, Y = small_latent(90)
CODES = (Y[:, 0] > 0).long() + (Y[:, 1] > 0.5)


def test_is_lda_on_the_scores_of_the_one_hot_fit(device):
    model = DDSPLSClassifier([0.3, 0.2]).fit(X.to(device), CODES.to(device))
    scores = DDSPLS([0.3, 0.2]).fit_transform(X, one_hot(CODES))
    assert_close(model.transform(X).cpu(), scores)
    peer = LinearDiscriminantAnalysis(solver="lsqr").fit(scores, CODES)  # pools with divisor n
    logits = peer.decision_function(scores) - np.log(peer.priors_)
    expected = torch.from_numpy(logits * (90 - 3) / 90 + np.log(peer.priors_))
    assert_close(model(X).cpu(), expected)
    assert_close(model.predict_proba(X).cpu(), expected.softmax(1))
    assert model.predict(X).cpu().equal(expected.argmax(1))
    assert_close(X.to(device) @ model.coef_.T + model.intercept_, model(X))


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.Categorical, pl.Series])
@pytest.mark.parametrize("names", [["a", "b", "é"], [-5, 10, 2**40]], ids=["text", "integers"])
def test_labels(names, form):
    labels = form([names[code] for code in CODES])
    model = DDSPLSClassifier(random_state=0).fit(X, labels)
    expected = DDSPLSClassifier(random_state=0).fit(X, CODES)
    assert model.classes_.tolist() == names
    assert model.target_names_in_ == [str(name) for name in names]
    assert model.predict(X).tolist() == [names[code] for code in expected.predict(X)]
    assert model.score(X, labels) == float((expected.predict(X) == CODES).double().mean())


def test_weights_equal_repeated_rows():
    weights = torch.arange(90) % 3
    rows = torch.arange(90).repeat_interleave(weights)
    weighted = DDSPLSClassifier([0.3, 0.2]).fit(X, CODES, sample_weight=weights)
    repeated = DDSPLSClassifier([0.3, 0.2]).fit(X[rows], CODES[rows])
    assert_close(weighted(X), repeated(X))
    assert weighted.score(X, CODES, sample_weight=weights) == repeated.score(X[rows], CODES[rows])


def test_small_classes_stay_in_the_bag():
    labels = CODES.clone()
    labels[0] = 3
    counts = draw_counts(90, 40, make_generator(0), strata=labels)
    assert (counts @ one_hot(labels) == labels.bincount()).all()
    assert not draw_counts(90, 40, make_generator(0))[:, 0].all()
    model = DDSPLSClassifier(n_components=2, lambda_grid=[0.0], random_state=0).fit(X, labels)
    assert model.stability_.y_frequency.tolist() == [1, 1, 1, 1]
    assert model(X).isfinite().all()


def test_exactly_separated_classes(dtype):
    features = one_hot(CODES).to(dtype)
    model = DDSPLSClassifier([0.0, 0.0]).fit(features, CODES)
    assert model(features).isfinite().all()
    assert model.predict(features).equal(CODES)


def test_no_component_gives_the_priors():
    with pytest.warns(FitWarning):
        model = DDSPLSClassifier([1.0]).fit(X, CODES)
    assert_close(model.predict_proba(X), (CODES.bincount() / 90).double().expand(90, 3))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (Y[:, 0], "continuous"),
        (["a"] * 90, "at least 2 classes"),
        (["a", 1] * 45, "one type"),
        (["a", None] * 45, "missing label at row 1"),
        (CODES[:80], "90 rows but Y has 80"),
        (one_hot(CODES), "one-hot coding of classes, pass the classes"),
        (range(90), "Every class has one member"),
    ],
)
def test_bad_labels(labels, message):
    with pytest.raises((ValueError, TypeError), match=message):
        DDSPLSClassifier().fit(X, labels)
