"""Predictions warn of the new values that dominate them."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests.diagnostics.problems import MODELS, fit, latent, told
from torch_ddspls import DDSPLS, PLS

FAR = "far outside the training range"


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_every_model_names_a_far_value_in_any_unit(name, unit):
    (X, y), new = latent(60), latent(500, seed=1)[0]
    X, new = (pd.DataFrame(A * unit, columns=list("abcdefghijkl")) for A in (X, new))
    model = fit(name, X, y)
    methods = ["predict", *["predict_proba"] * ("classifier" in name)]
    assert not told(FAR, model.predict, new)
    new.iloc[7, 2] = -999 * unit
    for method in methods:
        (message,) = told(FAR, getattr(model, method), new)
        assert "at row 7, column 2 ('c')" in message


def test_intervals_scores_and_loaded_models_warn_but_forward_does_not(tmp_path, dtype, device):
    X, y = (torch.tensor(A, dtype=dtype, device=device) for A in latent(60))
    model = MODELS["tuned"]().fit(X, y)
    model.save(tmp_path / "model.pt")
    X[7, 2] = -999
    assert len(told(FAR, model.predict_interval, X)) == len(told(FAR, model.score, X, y)) == 1
    assert told("row 7, column 2", DDSPLS.load(tmp_path / "model.pt").predict, X.view(6, 10, 12))
    assert told("row 0, column 2", model.compact().predict, X[7, model.x_support_])
    assert not told(FAR, model, X)


def test_far_value_without_effect_is_not_named():
    X, y = latent(200)
    sparse, dense = DDSPLS([0.5]).fit(X, y), PLS(1).fit(X, y)
    X[7, 11] = 15
    assert not told(FAR, dense.predict, X)
    X[7, 11] = 1e6
    assert not told(FAR, sparse.predict, X) and told(FAR, dense.predict, X)


@pytest.mark.parametrize("name", ["given", "pls", "ccr", "scglr"])
def test_rare_value_that_the_fit_has_seen_is_not_named(name):
    X, y = latent(1000)
    X[:, 11] = np.arange(1000) < 3
    assert not told(FAR, fit(name, X, y + 100 * X[:, 11]).predict, X)
