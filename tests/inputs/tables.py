"""One labelled problem, in every container and for every model."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import polars as pl
import pytest

from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, DDSPLSClassifier, FastICA, PanelGLMM, sklearn

N = 40
_rng = np.random.default_rng(0)
X = pd.DataFrame(_rng.uniform(-2, 2, (N, 6)), [f"s{i}" for i in range(N)], list("abcdef"))
y = (2 * X["a"] - X["b"] + _rng.normal(0, 0.2, N)).rename("y")
CLASSES = (y > 0).astype(int)
GROUPS, DATES = (pd.Series(values, X.index) for values in np.divmod(np.arange(N), 5))

#: For modules in which any warning that a test does not expect is a failure.
strict = pytest.mark.filterwarnings("error::torch_ddspls.FitWarning")


@dataclass(frozen=True)
class Case:
    """A model, a response that suits it, and what its `fit` cannot do without."""

    make: object
    y: object
    needs: dict = field(default_factory=dict)

    def fit(self, X=X, y=None, missing="error", **rows):
        needs = {name: values.to_numpy() for name, values in self.needs.items()}
        return self.make(missing=missing).fit(X, self.y if y is None else y, **needs | rows)


REGRESSORS = {
    "DDSPLS": Case(lambda **o: DDSPLS([0.1, 0.0], **o), y),
    "PLS": Case(lambda **o: PLS(2, **o), y),
    "CCR": Case(lambda **o: CCR("lm", 2, folds=None, **o), y),
    "SCGLR": Case(lambda **o: SCGLR(1, tol=1e-3, **o), y),
    "PanelGLMM": Case(
        lambda **o: PanelGLMM(1, tol=0.1, **o), y, {"groups": GROUPS, "dates": DATES}
    ),
    "regressor adapter": Case(lambda **o: sklearn.DDSPLSRegressor([0.1], **o), y),
}
CLASSIFIERS = {
    "DDSPLSClassifier": Case(lambda **o: DDSPLSClassifier([0.1], **o), CLASSES),
    "CCR lda": Case(lambda **o: CCR("lda", 2, folds=None, **o), CLASSES),
    "classifier adapter": Case(lambda **o: sklearn.DDSPLSClassifier([0.1], **o), CLASSES),
}
SUPERVISED = REGRESSORS | CLASSIFIERS
MODELS = SUPERVISED | {"FastICA": Case(lambda **o: FastICA(2, random_state=0, tol=0.01, **o), y)}


def each(name, table):
    return pytest.mark.parametrize(name, table.values(), ids=table)


def _columns(frame):
    return {str(name): frame[name].tolist() for name in frame}


def _arrow():
    return pytest.importorskip("pyarrow")


CONTAINERS = {
    "pandas": lambda frame: frame,
    "polars": lambda frame: pl.DataFrame(_columns(frame)),
    "Arrow table": lambda frame: _arrow().table(_columns(frame)),
    "Arrow batch": lambda frame: _arrow().record_batch(_columns(frame)),
    "structured": lambda frame: frame.to_records(index=False),
    "xarray": lambda frame: pytest.importorskip("xarray").DataArray(frame),
}


def assert_same(found, expected, atol=1e-9):
    np.testing.assert_allclose(np.asarray(found), np.asarray(expected), atol=atol, rtol=0)
