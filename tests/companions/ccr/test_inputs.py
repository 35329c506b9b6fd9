"""Awkward data, missing values, the validation set, and input that must be refused."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from tests.companions.ccr.problems import BINARY, METHODS, close, close_if_calibrated, problem
from torch_ddspls import CCR, FitWarning, LogisticOptions, RandomFolds, StepDown, ValidationSet
from torch_ddspls.functional import cross_validate_ccr, describe_variables, fit_ccr

every_method = pytest.mark.parametrize("method", METHODS)
ROWS = np.arange(40)
NAMES = list("abcdefg")


def selecting(method="lm", **options):
    return CCR(method, 2, **{"folds": 4, "step_down": StepDown(2, 5), "random_state": 0, **options})


def same_search(first, second, tolerance=1e-9):
    for name, values in first.result().step_down_curve.statistics.items():
        close(values, second.result().step_down_curve.statistics[name], tolerance)


@every_method
def test_a_constant_column_changes_nothing(method):
    X, y = problem(method, 1000, dtype=torch.float32)
    model = selecting(method).fit(torch.cat([torch.full((1000, 1), 14.62), X], 1), y)
    without = selecting(method).fit(X, y)
    assert model.coef_[0, 0] == model.result().step_down_curve.predictor_counts[0] == 0
    close(model.loadings_[1:], without.loadings_, 1e-4)
    same_search(model, without, 1e-4)


@pytest.mark.parametrize(
    ("method", "constant"), [("lm", "y"), ("pls", "y"), *((method, "X") for method in METHODS)]
)
def test_a_constant_block_gives_the_mean(method, constant):
    X, y = problem(method)
    y[:5] = 1
    (X if constant == "X" else y).fill_(14.62)
    with pytest.warns(FitWarning, match="No component"):
        model = selecting(method).fit(X, y)
    close(model.result().training.predicted, y.mean().expand(40))
    assert not model.x_support_.any()
    assert not model.transform(X).any()
    assert all(values.isfinite().all() for values in model.result().cv_statistics.values())
    assert np.isfinite(list(model.result().training.statistics.values())).all()
    assert len(model.summary()["coefficients"]) == 0


@every_method
def test_units_do_not_matter(method, dtype):
    X, y = problem(method, dtype=dtype)
    moved = X * X.new_tensor([1e-12, 1e12, 1, -1, 1, 1, 1])
    moved[:, -1] += 1e6 if dtype == torch.float64 else 10
    unit = 1 if method in BINARY else 1e12
    model, expected = selecting(method).fit(moved, y * unit), selecting(method).fit(X, y)
    assert model.x_support_.equal(expected.x_support_)
    tolerance = 1e-8 if dtype == torch.float64 else 1e-4
    close(model(moved) / unit, expected(X), tolerance)
    same_search(model, expected, tolerance)


@every_method
def test_five_rows_one_column_and_more_responses(method):
    X, y = problem(method, 5, 1)
    model = CCR(method, step_down=StepDown(), random_state=0).fit(X, torch.stack([y, y, y], 1))
    assert model.result(2).folds.sort().values.tolist() == [[0, 1, 2, 3, 4]]
    expected = fit_ccr(X, y, 1, method=method).predict(X)
    close_if_calibrated(method, model(X), expected[:, None].expand(5, 3))


@pytest.mark.parametrize("method", BINARY)
def test_a_class_with_one_member_fits_but_cannot_be_cross_validated(method):
    X, y = problem()[0], ROWS == 3
    X[3] += 20
    assert CCR(method, 1, folds=None).fit(X, y).predict(X).tolist() == y.tolist()
    with pytest.raises(ValueError, match=r"class True.*at least 2 folds.*folds=None"):
        CCR(method, 1).fit(X, y)


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.astype(np.int16),
        lambda X: torch.tensor(X).half(),
        lambda X: X[::-1].copy()[::-1],
        lambda X: read_only(np.asfortranarray(X)),
        np.ndarray.tolist,
        lambda X: pd.DataFrame(X).astype("Int64"),
        pl.DataFrame,
    ],
)
def test_containers_give_the_result_of_the_tensor(convert):
    X, y = (value.round().numpy() for value in problem())
    before = X.copy()
    model = selecting(dtype=torch.float64).fit(convert(X), convert(y[:, None]))
    close(model.coef_, selecting().fit(torch.tensor(X), y).coef_)
    assert (before == X).all()


@pytest.mark.parametrize(
    ("convert", "classes"),
    [
        (lambda y: y > 0, [False, True]),
        (lambda y: torch.tensor(y * 5 - 2), [-2, 3]),
        (lambda y: np.where(y > 0, "well", "ill"), ["ill", "well"]),
        (lambda y: pd.Series(np.where(y > 0, "b", "a"), dtype="category"), ["a", "b"]),
        (lambda y: pd.Series(y + 1).astype("Int64"), [1, 2]),
        (lambda y: pl.Series("label", np.where(y > 0, "b", "a")), ["a", "b"]),
    ],
)
def test_the_larger_label_is_group_one(convert, classes):
    X, y = problem("lda")
    model, expected = (selecting("lda").fit(X, labels) for labels in (convert(y.numpy()), y))
    assert model.classes_.tolist() == classes
    assert model.coef_.equal(expected.coef_)
    assert model.predict(X).tolist() == [classes[code] for code in expected.predict(X)]
    assert model.score(X, convert(y.numpy())) == expected.score(X, y) > 0.7


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_are_matched_by_name(library):
    X, y = problem("lda")
    frame = library.DataFrame(dict(zip(NAMES, X.T.numpy(), strict=True)))
    labels = library.DataFrame({"u": y.numpy(), "v": 1 - y.numpy()})
    model = selecting("lda").fit(frame, labels)
    assert model.predict_proba(frame[NAMES[::-1]]).equal(model.predict_proba(X))
    assert model.score(frame, labels[["v", "u"]]) == model.score(X, labels) > 0.7
    assert model.result("v").predictors == [NAMES[j] for j in model.coef_[1].nonzero()]
    with pytest.raises(ValueError, match=r"lacks.*'a', 'b'"):
        model.predict(frame[NAMES[2:]])


@every_method
@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_incomplete_rows(method, missing):
    X, y = problem(method)
    X[[1, 2], [0, 3]], y[7], weights = torch.nan, torch.nan, ROWS % 2 + 1
    before = X.clone()
    model = selecting(method, missing=missing).fit(X, y, sample_weight=weights)
    kept = np.setdiff1d(ROWS, [7] if missing == "mean" else [1, 2, 7])
    assert model.result().training.index.tolist() == kept.tolist()
    torch.testing.assert_close(X, before, equal_nan=True)
    filled = torch.where(X.isnan(), X[kept.repeat(weights[kept])].nanmean(0), X)
    count, support = model.n_components_, model.x_support_
    fit = fit_ccr(
        filled[kept], y[kept], count, method=method, sample_weight=weights[kept], support=support
    )
    close_if_calibrated(method, model(X if missing == "mean" else filled), fit.predict(filled))
    expected = selecting(method, missing="mean").fit(X[kept], y[kept], sample_weight=weights[kept])
    same_search(model, expected)


def test_each_response_drops_its_own_missing_labels():
    X, y = problem("lda")
    labels = pd.DataFrame({name: np.where(y > 0, "yes", "no") for name in "uv"})
    labels.loc[:4, "v"] = None
    model = selecting("lda", missing="drop").fit(X, labels)
    close(model(X)[:, 0], selecting("lda").fit(X, y)(X))
    close(model(X)[:, 1], selecting("lda").fit(X[5:], y[5:])(X))


def test_a_column_with_one_value_present_is_constant_in_every_fold():
    X, y = problem()
    X[1:, 6] = torch.nan
    same_search(selecting(missing="mean").fit(X, y), selecting().fit(X[:, :6], y))


@pytest.mark.parametrize("method", ["lm", "logistic"])
@pytest.mark.parametrize(
    ("validation", "rows"),
    [
        (ValidationSet(8, "first"), ROWS[:8]),
        (ValidationSet(8, "last"), ROWS[-8:]),
        (ROWS % 5 == 0, ROWS[::5]),
        (pd.Series(ROWS % 5 == 0).astype(int), ROWS[::5]),
        (8, None),
    ],
)
def test_validation_rows_take_no_part_in_the_fit(method, validation, rows):
    X, y = problem(method)
    model = selecting(method, folds=ROWS % 3).fit(X, y, validation=validation)
    aside = model.result().validation
    assert len(aside.index) == 8
    assert rows is None or aside.index.tolist() == rows.tolist()
    rest = np.setdiff1d(ROWS, aside.index)
    alone = selecting(method, folds=rest % 3).fit(X[rest], y[rest])
    same_search(model, alone)
    close(aside.linear_predictor, alone(X[aside.index]))
    close(model.x_mean_, alone.x_mean_)
    close(model.descriptives_.correlation, alone.descriptives_.correlation)


def test_random_validation_rows_follow_the_seed_and_come_in_whole_groups():
    def drawn(seed):
        model = CCR("lm", 1, folds=None, random_state=seed)
        return model.fit(*problem(), groups=ROWS // 4, validation=9).result().validation.index

    assert (drawn(0) // 4).unique(return_counts=True)[1].tolist() == [4, 4, 4]
    assert drawn(0).tolist() == drawn(0).tolist() != drawn(1).tolist()


def test_validation_rows_are_filled_with_their_own_means():
    X, y = problem()
    X[0, 0] = X[:8, 1] = torch.nan
    model = CCR("lm", 2, missing="mean").fit(X, y, validation=ValidationSet(8, "first"))
    X[0, 0] = X[1:8, 0].mean()  # the second column has none, so it takes the training mean
    close(model.result().validation.linear_predictor, model(X[:8]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: CCR("ols"), "method must be one of 'lm'"),
        (lambda: CCR(n_components=0), "n_components must be at least 1"),
        (lambda: CCR(n_components="auto"), "an integer or None"),
        (lambda: CCR(max_components=2.5), "max_components must be an integer"),
        (lambda: CCR(folds=1), "folds must be at least 2"),
        (lambda: CCR(folds="all"), "'loo'"),
        (lambda: CCR(folds=[0, None]), "folds has a missing label at row 1"),
        (lambda: CCR(criterion="auc"), "criterion, with method 'lm'"),
        (lambda: CCR(step_down=True), "step_down must be None or a StepDown"),
        (lambda: CCR(logistic={"ridge": 1}), "logistic must be None or a LogisticOptions"),
        (lambda: CCR(scale="yes"), "scale must be True or False"),
        (lambda: CCR(missing="zero"), "missing must be one of"),
        (lambda: CCR(max_memory=0), "max_memory"),
        (lambda: StepDown(5, 4), r"max_predictors \(4\)"),
        (lambda: StepDown(percent=101), "percent"),
        (lambda: RandomFolds(rounds=0), "rounds"),
        (lambda: LogisticOptions(penalty=-1), "penalty"),
        (lambda: ValidationSet(3, "middle"), "which"),
    ],
)
def test_bad_options(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def spoiled(values, value=torch.nan):
    values = values.clone()
    values[3] = value
    return values


X, y = problem("lda")


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({}, {"X": spoiled(X)}, 'X has NaN at row 3, column 0.*missing="drop"'),
        ({"missing": "drop"}, {"X": spoiled(X, torch.inf)}, "X has infinity at row 3"),
        ({}, {"Y": spoiled(y)}, "y has a missing label at row 3.*missing="),
        ({"method": "lm"}, {"Y": spoiled(y)}, "y has NaN at row 3.*missing="),
        ({"missing": "mean"}, {"X": X * torch.nan}, "Column 0 of X has no value"),
        ({"missing": "drop"}, {"X": X * torch.nan}, "at least 2 usable training rows; got 0"),
        ({}, {"X": pd.DataFrame({"city": ["Oslo"] * 40})}, "'city' of X is not numeric"),
        ({}, {"Y": y[:9]}, "X has 40 rows but y has 9"),
        ({}, {"Y": ROWS % 3}, "exactly 2 classes; y has 3"),
        ({}, {"Y": torch.stack([y, y + 2], 1)}, "the same two labels"),
        ({}, {"Y": y + 0.5}, "integer or text labels"),
        ({}, {"sample_weight": y}, "only one class"),
        ({}, {"sample_weight": spoiled(y, -1)}, "cannot be negative; row 3"),
        ({}, {"groups": ROWS[:9]}, "groups has 9"),
        ({}, {"groups": ROWS * 0}, "at least 2 groups; got 1"),
        ({"method": "lm"}, {"X": X[:2], "Y": y[:2]}, "at least 3 rows; got 2"),
        ({"folds": ROWS[:9]}, {}, "folds has 9"),
        ({"folds": ROWS * 0}, {}, "at least 2 different labels"),
        ({"folds": ROWS > 0}, {}, "leaves 1 row"),
        ({"folds": y}, {}, "every row of class 0"),
        ({"folds": ROWS % 2}, {"groups": ROWS // 2}, "splits the group of row"),
        ({}, {"validation": 39}, "39 of the 40 usable rows"),
        ({}, {"validation": 0.2}, "validation must be a number of rows"),
        ({}, {"validation": ROWS}, "one 0 or 1 for each row"),
        ({}, {"validation": [0, 1]}, "validation has 2"),
        ({}, {"validation": y}, "only one class"),
    ],
)
def test_bad_data_are_named_and_leave_the_fit_whole(options, arguments, message):
    model = CCR("lda", 1, folds=None).fit(X, y)
    before = model(X)
    for name, value in {"folds": 3, **options}.items():
        setattr(model, name, value)
    with pytest.raises((ValueError, TypeError), match=message):
        model.fit(**{"X": X, "Y": y, **arguments})
    assert model(X).equal(before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_ccr(X[0], y, 1), r"X must be \(..., rows"),
        (lambda: fit_ccr(X, y[:9], 1), "y has 9"),
        (lambda: fit_ccr(spoiled(X), y, 1), "X has NaN at row 3"),
        (lambda: fit_ccr(X, spoiled(y), 1), "y has NaN at row 3"),
        (lambda: fit_ccr(X, y + 1, 1, method="lda"), "must hold 0 and 1"),
        (lambda: fit_ccr(X, y, 1, method="lda", sample_weight=y), "only one class"),
        (lambda: fit_ccr(X, y, 1, support=[0, 2]), "each of the 7 columns"),
        (lambda: fit_ccr(X.expand(2, -1, -1), y.expand(3, -1), 1), "do not broadcast"),
        (lambda: fit_ccr(X, y, 1).predict(X[:, :2]), "X has 2 columns"),
        (lambda: cross_validate_ccr(X, y, 1, folds=None), "use fit_ccr"),
        (lambda: cross_validate_ccr(X, X, 1), "one column; got 7"),
        (lambda: cross_validate_ccr(spoiled(X), y, 1), "X has NaN at row 3"),
        (lambda: describe_variables(X, y[:9]), "y has 9"),
    ],
)
def test_functions_name_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
