"""The scikit-learn adapters."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.ddspls.problems import small_latent
from torch_ddspls import DDSPLS
from torch_ddspls.sklearn import DDSPLSClassifier, DDSPLSRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
X, Y = (block.numpy() for block in small_latent(200))


def expected_failures(estimator):
    if estimator.missing == "model":
        names = (
            "fit_score_takes_y",
            "n_features_in_after_fitting",
            "estimators_partial_fit_n_features",
        )
        return {f"check_{name}": "partial_fit refuses this option" for name in names}
    if estimator.lambdas is not None:
        return {}
    return {"check_sample_weight_equivalence_on_dense_data": "repeated rows are drawn separately"}


@parametrize_with_checks(
    [DDSPLSRegressor(), DDSPLSClassifier()]
    + [DDSPLSRegressor([0.1, 0.0], missing=way) for way in ("mean", "model")],
    expected_failed_checks=expected_failures,
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_same_numbers_as_the_module():
    adapter, module = DDSPLSRegressor(random_state=3).fit(X, Y), DDSPLS(random_state=3).fit(X, Y)
    np.testing.assert_array_equal(adapter.predict(X), module.predict(X))
    np.testing.assert_array_equal(adapter.fit_transform(X, Y), module.transform(X))


@pytest.mark.parametrize("labels", [Y[:, 0] > 0, Y.argmax(1)], ids=["two", "three"])
def test_coefficients_give_the_decision_function(labels):
    model = DDSPLSClassifier(random_state=0).fit(X, labels)
    expected = (X @ model.coef_.T + model.intercept_).squeeze()
    np.testing.assert_allclose(model.decision_function(X), expected, atol=1e-10)


def test_pipeline_and_grid_search():
    pipeline = make_pipeline(DDSPLSRegressor(n_components=2, random_state=0), LogisticRegression())
    assert pipeline.fit(X, Y[:, 0] > 0).score(X, Y[:, 0] > 0) > 0.85
    search = GridSearchCV(DDSPLSRegressor(), {"lambdas": [[0.5], [0.5, 0.5], [0.0, 0.0]]}, cv=3)
    assert search.fit(X, Y).best_params_ == {"lambdas": [0.5, 0.5]}


def test_select_from_model():
    for importance in ("auto", "vip_"):
        selector = SelectFromModel(
            DDSPLSRegressor(random_state=0), threshold=1e-9, importance_getter=importance
        )
        assert selector.fit(X, Y).get_support(indices=True).tolist() == list(range(75))


def test_frames():
    frame = pd.DataFrame(X, index=range(100, 300)).add_prefix("gene")
    model = DDSPLSRegressor(random_state=0).set_output(transform="pandas")
    scores = model.fit_transform(frame, pd.DataFrame(Y, columns=list("abc")))
    assert list(scores.columns) == ["ddsplsregressor0", "ddsplsregressor1"]
    assert scores.index.equals(frame.index)
    assert model.module_.feature_names_in_ == list(frame.columns)
    assert model.module_.target_names_in_ == list("abc")


def test_a_failed_fit_changes_nothing():
    model = DDSPLSClassifier(random_state=0).fit(X, Y.argmax(1))
    before = model.predict(X)
    with pytest.raises(ValueError, match="negative"):
        model.fit(X[:, :5], Y[:, 0] > 0, sample_weight=-np.ones(200))
    np.testing.assert_array_equal(model.predict(X), before)


def test_import_is_light():
    code = (
        "import sys, torch_ddspls\n"
        "assert not {'sklearn', 'matplotlib', 'pandas', 'polars'} & set(sys.modules)\n"
        "sys.modules['sklearn'] = None\n"
        "import torch_ddspls.sklearn"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "needs scikit-learn" in result.stderr.splitlines()[-1]
