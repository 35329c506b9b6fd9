"""Against R's pls, plsdepot, sgPLSdevelop and mixOmics, and against scikit-learn."""

import warnings

import pytest
import torch
from torch.testing import assert_close

from tests.reference import read_csv, read_json
from torch_ddspls import PLS, FitWarning, functional
from torch_ddspls.datasets import make_latent


def expected(*keys):
    found = read_json("pls-ccr-ica/pls_expected.json")
    for key in keys:
        found = found[key]
    return found


def blocks(name):
    table = read_csv(f"pls-ccr-ica/{name}.csv")[1]
    return (table[:, 2:], table[:, :1]) if name == "yarn" else (table[:, :5], table[:, 5:])


def check(actual, values, tolerance):
    """Within `tolerance` of the largest entry."""
    values = torch.as_tensor(values, dtype=torch.float64)
    assert_close(actual.double().cpu(), values, rtol=0, atol=tolerance * float(values.abs().max()))


@pytest.mark.parametrize(
    "name",
    [
        "yarn_loo_scaled",
        "yarn_loo_unscaled",
        "yarn_7fold_scaled",
        "oliveoil_loo_scaled",
        "oliveoil_loo_unscaled",
    ],
)
def test_refit_q2(name, device):
    case = expected("regression_refit", name)
    X, Y = blocks(name.partition("_")[0])
    options = {"scale": case["scale"], "folds": case["fold"], "device": device}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = PLS(max_components=len(case["q2"]), **options).fit(X, Y)
    assert [w.category for w in caught] == [FitWarning] * (case["n_selected"] == 0)
    assert model.n_significant_ == case["n_selected"]
    assert model.n_components_ == max(1, case["n_selected"])
    for key in ("q2", "q2_per_response", "press", "rss"):
        values = torch.tensor(case[key], dtype=torch.float64, device=device)
        absolute = 1e-8 if key.startswith("q2") else 0
        assert_close(
            getattr(model.cross_validation_, key), values, atol=absolute, rtol=1e-8 - absolute
        )
    check(PLS(2, **options).fit(X, Y).predict(X), case["fitted_2_components"], 1e-10)


@pytest.mark.parametrize("name", ["yarn_loo_scaled", "yarn_loo_unscaled", "oliveoil_loo_scaled"])
def test_refit_q2_in_single_precision(name):
    case = expected("regression_refit", name)
    X, Y = blocks(name.partition("_")[0])
    model = PLS(scale=case["scale"], dtype=torch.float32).fit(X, Y)
    q2 = torch.tensor(case["q2"][:5])
    assert_close(model.q2_[: len(q2)], q2, atol=1e-4, rtol=0)
    assert model.n_components_ == case["n_selected"]


def test_defaults_keep_four_components_of_yarn():
    model = PLS().fit(*blocks("yarn"))
    others = expected("yarn_loo_other_programs")
    assert model.n_components_ == 4
    check(model.q2_[:6], others["q2_pls_2025_06_02"], 1e-8)
    for program in ("sgPLSdevelop_1_8", "mixOmics_6_35_2"):  # later ones score another model
        check(model.q2_[0], others[program][0], 1e-8)


@pytest.mark.parametrize(("name", "tolerance"), [("yarn", 1e-9), ("oliveoil", 1e-4)])
def test_deflated_q2(name, tolerance):
    case = expected("regression_deflated", name)
    scores = functional.cross_validate_pls(
        *blocks(name), len(case["q2"]), folds=case["fold"], press="deflated"
    )
    assert scores.q2.tolist() == pytest.approx(case["q2"], abs=tolerance)
    if name == "yarn":
        assert scores.press[:, 0].tolist() == pytest.approx(case["press"], rel=1e-9)
        assert scores.rss[: len(case["rss"]), 0].tolist() == pytest.approx(case["rss"], rel=1e-9)


def test_deflated_leave_one_out_is_optimistic():
    model = PLS(press="deflated").fit(*blocks("yarn"))
    assert model.q2_[:4].tolist() == pytest.approx([0.904, 0.881, 0.469, 0.742], abs=5e-4)
    assert model.n_components_ == 9


def test_canonical_q2():
    case = expected("canonical_refit", "oliveoil_loo_scaled")
    scores = PLS(mode="canonical", max_components=4).fit(*blocks("oliveoil")).cross_validation_
    check(scores.q2, case["q2"], 1e-9)
    check(scores.press.sum(1), case["press"], 1e-9)
    check(scores.rss.sum(1), case["rss"], 1e-9)
    check(scores.q2[0], expected("oliveoil_canonical_model", "q2_loo_first_component"), 1e-9)


@pytest.mark.parametrize("mode", ["regression", "canonical"])
def test_olive_oil_components(mode):
    case = expected(f"oliveoil_{mode}_model")
    model = PLS(4, mode).fit(*blocks("oliveoil"))
    signs = (model.x_weights_ * torch.tensor(case["x_weights"])).sum(0).sign()
    names = {"y_loadings": "y_score_loadings"} if mode == "canonical" else {}
    for key in case.keys() - {"coef_standardized", "q2_loo_first_component"}:
        check(getattr(model, names.get(key, key) + "_") * signs, case[key], 1e-9)
    if mode == "regression":
        standardized = model.coef_ * model.x_scale_ / model.y_scale_[:, None]
        check(standardized.T, case["coef_standardized"], 1e-9)


@pytest.mark.parametrize("scale", [True, False])
def test_canonical_components_equal_scikit_learn(scale):
    decomposition = pytest.importorskip("sklearn.cross_decomposition")
    X, Y = make_latent(40, 60, random_state=0)
    X, Y = X * torch.linspace(0.2, 5, 60), Y * torch.tensor([1, 7, 0.3])
    theirs = decomposition.PLSCanonical(3, scale=scale, algorithm="svd").fit(X.numpy(), Y.numpy())
    ours = PLS(3, "canonical", scale=scale).fit(X, Y)
    for key in ("x_weights_", "y_weights_", "x_loadings_", "x_rotations_"):
        check(getattr(ours, key), getattr(theirs, key), 1e-9)
    check(ours.y_score_loadings_, theirs.y_loadings_, 1e-9)
    check(ours.y_scores_, theirs.transform(X.numpy(), Y.numpy())[1], 1e-9)
