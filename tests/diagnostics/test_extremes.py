"""A fit names the extreme cells and rows that change it."""

import numpy as np
import pandas as pd
import pytest
import torch

from tests import reference
from tests.diagnostics.problems import MODELS, QUIET, fit, latent, told
from torch_ddspls import CCR, DDSPLS, PLS, DDSPLSClassifier, FastICA, cross_validate

REAL = "bloodbrain cookie cox2 forages gasoline liver mash microbiome nci60 nutrimouse potato_nir "
REAL += "prostate stemcells tcga tcga_subtype vac18"


@pytest.mark.parametrize("name", MODELS)
def test_every_model_names_an_extreme_cell_with_its_labels(name):
    X, y = latent(60)
    X = pd.DataFrame(X, [f"s{i}" for i in range(60)], list("abcdefghijkl"))
    assert not told("extreme", fit, name, X, y)
    X.iloc[17, 3] = -999
    (message,) = told("extreme", fit, name, X, y)
    assert "-999 at row 17" in message and "column 3 ('d')" in message and "('s17')" in message


@pytest.mark.parametrize("name", MODELS)
def test_every_model_names_a_row_of_totals_once(name):
    X, y = (np.concatenate([A + 10, (A + 10).sum(0, keepdims=True)]) for A in latent(24))
    (message,) = told("extreme", fit, name, X, y)
    assert "extreme rows" in message and "row 24." in message


def test_cell_that_empties_a_tuned_classifier_is_named():
    rng, y = np.random.default_rng(2), np.arange(100) % 2
    X = rng.normal(size=(100, 30))
    X[:, :8] += 1.5 * y[:, None]
    X[17, 3] = -999
    assert told("row 17, column 3", DDSPLSClassifier(criterion="prune", **QUIET).fit, X, y)


@pytest.mark.parametrize("n", [8, 40, 6000])
@pytest.mark.parametrize("value", [-999, 1e15])
def test_cells_are_found_at_any_size_and_precision(n, value, dtype, device):
    X, y = (torch.tensor(A, dtype=dtype, device=device) for A in latent(n))
    bad_x, bad_y = X.clone(), y.clone()
    bad_x[5, 0] = bad_y[6] = value
    assert told("at row 5, column 0", PLS(1).fit, bad_x, y)
    assert told("at row 5, column 0", FastICA(2, random_state=0).fit, bad_x)
    assert "row 6," in told("Y has extreme", PLS(1).fit, X, bad_y)[0]


@pytest.mark.parametrize("period", [3, 4, 7])
def test_code_in_many_rows_is_named(period):
    X, y = latent(120)
    X[2::period, 1] = -999
    (message,) = told("-999 at row 2, column 1", DDSPLS([0.3]).fit, X, y)
    assert f"and {len(X[2::period]) - 3} more" in message


def test_cells_that_change_nothing_are_not_named():
    X, y = latent(200)
    X[17, 11] = -999
    assert not told("extreme", DDSPLS([0.5]).fit, X, y)
    X[17, 0], left_out = -999, np.arange(200) == 17
    assert not told("extreme", PLS(1).fit, X, y, sample_weight=1.0 - left_out)
    assert not told("extreme", CCR("lm", 1).fit, X, y, validation=left_out)
    X[40, 0] = 999
    assert told(
        "rest of their column: 999 at row 40,", PLS(1).fit, X, y, sample_weight=1.0 - left_out
    )


def test_marker_of_a_rare_class_is_not_named():
    X, y = latent(100)
    labels = np.where(np.arange(100) < 5, 2, y > 0)
    X[:5, 8] += 100
    assert not told("extreme", DDSPLSClassifier([0.1, 0.1]).fit, X, labels)


@pytest.mark.parametrize("missing", ["mean", "model"])
def test_filled_cells_are_not_named(missing):
    X, y = latent(40)
    X[:2, 3], X[17, 3] = np.nan, -99999
    assert told("column: -99999 at row 17, column 3. ", PLS(1, missing=missing).fit, X, y)


def test_cross_validation_numbers_rows_as_the_user_does():
    X, y = latent(60)
    X[47, 3] = -999
    messages = told("row 47, column 3", cross_validate, PLS(1), X, y, folds=3, random_state=0)
    assert sorted(text[:15] for text in messages) == ["In 1 of 3 fits:", "In 2 of 3 fits:"]


def test_batches_number_rows_from_the_first_batch():
    X, y = latent(60)
    X[47, 3] = -999
    batches = [(X[:30], y[:30]), (X[30:], y[30:])]
    for solver in ("rows", "gram"):
        assert told("row 47, column 3", DDSPLS([0.05], solver=solver).fit_loader, batches)
    assert told(
        "row 47, column 3", DDSPLS([0.05]).partial_fit(*batches[0]).partial_fit, *batches[1]
    )


def test_stream_names_the_column_of_a_row_that_it_did_not_keep():
    X, y = latent(40_000)
    model = DDSPLS([0.3], solver="gram", **QUIET)
    batches = list(zip(np.split(X, 8), np.split(y, 8), strict=True))
    assert not told("extreme", model.fit_loader, batches)
    X[12_345, 3] = -999
    assert told("standard deviation of column 3 of X", model.fit_loader, batches)


@pytest.mark.parametrize("name", REAL.split())
def test_real_data_do_not_warn(name):
    data = np.load(reference.path(f"real/{name}.npz"))
    assert not told("extreme", PLS(3).fit, data["X"], data["Y"])


@pytest.mark.parametrize("name", ["scglr", "panel"])
def test_an_extreme_covariate_is_named(name):
    (X, y), rows = latent(60), np.arange(60)
    given = {"groups": rows // 5, "sample_weight": rows > 0}
    given |= {"dates": rows % 5} if name == "panel" else {}
    model, covariates = MODELS[name](), pd.DataFrame(X[:, :2], columns=["age", "dose"])
    covariates.iloc[0, 0] = -999  # in a row of weight 0
    assert not told("extreme", model.fit, X[:, 2:], y, covariates=covariates, **given)
    covariates.iloc[17, 1] = -999
    (message,) = told("extreme", model.fit, X[:, 2:], y, covariates=covariates, **given)
    assert message.startswith("covariates") and "-999 at row 17, column 1 ('dose')" in message
