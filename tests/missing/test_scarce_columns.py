"""`missing="model"` where columns have few observed values."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.diagnostics.problems import MODELS, latent
from torch_ddspls import DDSPLS, PLS, FastICA, FitWarning

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
SCARCE = {  # the columns, and the number of rows that have them
    "column": (slice(29, 30), 2),
    "block of 2 rows": (slice(10, 30), 2),
    "block of 6 rows": (slice(10, 30), 6),
    "signal": (slice(3, 6), 4),
}
NEW, TRUTH = latent(400, 30, seed=55)
PANEL = {"groups": np.arange(80) // 5, "dates": np.arange(80) % 5}


def holed(pattern, seed=0):
    (X, y), (columns, seen) = latent(80, 30, seed), SCARCE[pattern]
    X[seen:, columns] = np.nan
    return X, y


@pytest.mark.parametrize("pattern", SCARCE)
@pytest.mark.parametrize("name", [name for name in MODELS if name != "moments"])
def test_complete_rows_are_predicted_nearly_as_well_as_without_those_columns(name, pattern):
    losses, beside = [], PANEL if name == "panel" else {}
    for seed in range(3):
        (X, y), truth, model = holed(pattern, seed), TRUTH, MODELS[name]()
        if "classifier" in name:
            y, truth = y > 0, truth > 0
        model.missing, whole = "model", ~np.isnan(X).any(0)
        without = model.fit(X[:, whole], y, **beside).score(NEW[:, whole], truth)
        losses.append(without - model.fit(X, y, **beside).score(NEW, truth))
    assert np.mean(losses) < 0.2


@pytest.mark.parametrize("pattern", SCARCE)
def test_independent_components_of_complete_rows_keep_their_size(pattern):
    model = FastICA(2, missing="model", random_state=0).fit(holed(pattern)[0])
    assert model.transform(NEW).std(0).max() < 3


def test_a_column_of_three_values_gets_no_coefficient(device, dtype):
    X, y = latent(80, 30)
    X[3:, 0] = np.nan
    model = PLS(2, missing="model", device=device, dtype=dtype).fit(X, y)
    assert model.coef_[0, 0] == 0 and model.coef_[0, 1] > 0


def test_values_in_rows_of_weight_zero_do_not_count():
    (X, y), weights = holed("block of 6 rows"), np.arange(120) < 80
    rows, more = np.vstack([X, NEW[:40]]), np.r_[y, TRUTH[:40]]
    weighted = PLS(2, missing="model").fit(rows, more, sample_weight=weights)
    assert_close(weighted.coef_, PLS(2, missing="model").fit(X, y).coef_)


def test_the_fit_neither_uses_nor_moves_the_global_generator():
    state, model = torch.get_rng_state(), DDSPLS([0.05], missing="model")
    first = model.fit(*holed("block of 6 rows")).coef_.clone()
    assert torch.get_rng_state().equal(state)
    torch.rand(1)
    assert model.fit(*holed("block of 6 rows")).coef_.equal(first)


def test_after_filling_with_means_a_wild_prediction_is_named():
    X, y = holed("column")
    X[:2, 29], y[:2] = [0.01, -0.01], [2, -2]
    model = PLS(2, missing="mean").fit(X, y)
    with pytest.warns(FitWarning, match="column 29"):
        model.predict(NEW)
