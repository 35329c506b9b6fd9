"""Data and models for the tests of warnings."""

import warnings

import numpy as np

from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, DDSPLSClassifier, PanelGLMM
from torch_ddspls import sklearn as adapters

QUIET = {"random_state": 0, "progress": False}
MODELS = {
    "given": lambda: DDSPLS([0.05]),
    "tuned": lambda: DDSPLS(n_bootstrap=10, **QUIET),
    "pruned": lambda: DDSPLS(criterion="prune", n_bootstrap=10, **QUIET),
    "unscaled": lambda: DDSPLS([0.0], scale=False),
    "moments": lambda: DDSPLS([0.05], solver="gram"),
    "classifier": lambda: DDSPLSClassifier([0.05]),
    "sklearn": lambda: adapters.DDSPLSRegressor([0.05]),
    "sklearn classifier": lambda: adapters.DDSPLSClassifier([0.05]),
    "pls": lambda: PLS(2),
    "unscaled pls": lambda: PLS(2, scale=False),
    "ccr": lambda: CCR("lm", 2),
    "ccr classifier": lambda: CCR("lda", 2),
    "scglr": lambda: SCGLR(n_components=1),
    "panel": lambda: PanelGLMM(progress=False),
}


def latent(n, p=12, seed=0):
    """A factor in the first six of p columns, and a response that follows it."""
    rng = np.random.default_rng(seed)
    t, X = rng.normal(size=n), 0.7 * rng.normal(size=(n, p))
    X[:, :6] += t[:, None]
    return X, t + 0.5 * rng.normal(size=n)


def fit(name, X, y):
    """The model of this name, with the labels or the panel that it needs."""
    rows = np.arange(len(y))
    panel = {"groups": rows // 5, "dates": rows % 5} if name == "panel" else {}
    return MODELS[name]().fit(X, (y > np.median(y)) * 1 if "classifier" in name else y, **panel)


def told(words, call, *arguments, **keywords):
    """The warnings of a call that contain these words."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call(*arguments, **keywords)
    return [str(item.message) for item in caught if words in str(item.message)]
