"""Every value of the CCR reference file, which R's lm, glm, lda and plsr produced."""

import pytest
import torch

from tests.companions.ccr.problems import close
from tests.reference import read_csv, read_json
from torch_ddspls import CCR, LogisticOptions, StepDown, functional

CONVERGED = LogisticOptions(iterations=25, penalty=0)
CASES = [f"{method}{end}" for method in ("lm", "lda", "logistic") for end in ("", "_weighted")]


@pytest.fixture(scope="module")
def expected():
    return read_json("pls-ccr-ica/ccr_expected.json")


@pytest.fixture(scope="module")
def data():
    names, table = read_csv("pls-ccr-ica/ccr_data.csv")
    return {"X": table[:, :6], **dict(zip(names, table.T, strict=True))}


def fitted(data, method, count, weighted=False, **options):
    model = CCR(method, count, **{"folds": None, "logistic": CONVERGED, **options})
    y = data["y" if method in ("lm", "pls") else "label"]
    return model.fit(data["X"], y, sample_weight=data["weight"] if weighted else None)


def check_model(model, values, tolerance=1e-9):
    close(model.coef_[0], values["coef"], tolerance)
    close(model.intercept_[0], values["intercept"], tolerance)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_as_many_components_as_predictors_is_the_ordinary_model(
    data, expected, case, dtype, tolerance, device
):
    model = fitted(data, case.split("_")[0], 6, "_" in case, dtype=dtype, device=device)
    check_model(model, expected["saturated"][case], tolerance)


@pytest.mark.parametrize("case", CASES)
def test_recursion(data, expected, case):
    assert len(expected["recursion"][case]) == 3
    for values in expected["recursion"][case]:
        model = fitted(data, case.split("_")[0], values["n_components"], "_" in case)
        check_model(model, values)
        close(model.loadings_, values["loadings"])
        close(model.component_weights_[0], values["component_weights"])


@pytest.mark.parametrize("case", ["standardized", "standardized_weighted", "raw", "raw_weighted"])
def test_pls(data, expected, case):
    for count in (1, 2, 3):
        model = fitted(data, "pls", count, "_" in case, scale="raw" not in case)
        check_model(model, expected["pls"][case][count - 1])


def test_default_logistic_steps_come_near_maximum_likelihood(data, expected):
    for values in expected["recursion"]["logistic"]:
        close(
            fitted(data, "logistic", values["n_components"], logistic=None).coef_[0],
            values["coef"],
            0.02,
        )


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 2e-3)])
def test_yarn(expected, dtype, tolerance):
    names, table = read_csv("pls-ccr-ica/yarn.csv")
    spectra = [j for j, name in enumerate(names) if name not in ("density", "train")]
    model = CCR("lm", 4, dtype=dtype).fit(table[:, spectra], table[:, names.index("density")])
    check_model(model, expected["yarn_lm_4_components"], tolerance)


@pytest.mark.parametrize("method", ["lm", "lda"])
def test_cross_validation(data, expected, method):
    values, names = expected["cross_validation"][method], ("fold_a", "fold_b")
    folds, count = torch.stack([data[name] for name in names], 1), values["step_down_n_components"]
    y = data["y" if method == "lm" else "label"]
    by_components = functional.cross_validate_ccr(data["X"], y, 6, method=method, folds=folds)
    result = fitted(data, method, count, folds=folds, step_down=StepDown()).result()
    for turn, name in enumerate(names):
        for curve, key in (
            (by_components, "by_n_components"),
            (result.step_down_curve, "step_down_by_n_predictors"),
        ):
            assert curve.statistics.keys() == values[name][key].keys()
            for statistic, numbers in values[name][key].items():
                close(curve.statistics[statistic][turn], numbers)

    for size in range(1, 7):
        model = fitted(data, method, count, folds=folds, step_down=StepDown(size, size))
        counts = model.result().step_down_curve.predictor_counts.T.tolist()
        assert counts == [values[name]["counts_by_n_predictors"][size - 1] for name in names]
        check_model(model, values["full_sample_step_down"][size - 1])
        model = fitted(data, method, count, step_down=StepDown(1, size))
        check_model(model, values["full_sample_step_down"][size - 1])


@pytest.mark.parametrize(
    ("method", "components", "per_round", "predictors"),
    [("lm", 4, [5, 6], 6), ("lda", 1, [4, 1], 6)],
)
def test_choices_follow_from_the_reference_curves(
    data, expected, method, components, per_round, predictors
):
    """In the first LDA round sizes 4 to 6 tie in accuracy, so the AUC decides."""
    folds = torch.stack([data["fold_a"], data["fold_b"]], 1)
    assert fitted(data, method, None, folds=folds).n_components_ == components
    result = fitted(data, method, 2, folds=folds, step_down=StepDown()).result()
    curve, values = result.step_down_curve, expected["cross_validation"][method]
    assert (curve.best_per_round.tolist(), curve.selected) == (per_round, predictors)
    assert curve.predictor_counts.sum(0).tolist() == [5 * size for size in per_round]
    for name, rounds in result.cv_statistics.items():
        curves = [values[fold]["step_down_by_n_predictors"][name] for fold in ("fold_a", "fold_b")]
        close(rounds, [row[size - 1] for row, size in zip(curves, per_round, strict=True)])
        close(curve.standard_error[name], [abs(a - b) / 2 for a, b in zip(*curves, strict=True)])
