"""Cross-validation and step-down selection, against loops that fit one fold at a time."""

import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.metrics import roc_auc_score

from tests.companions.ccr.problems import (
    BINARY,
    METHODS,
    close,
    close_if_calibrated,
    literal_ccr,
    literal_step_down,
    problem,
)
from torch_ddspls import CCR, RandomFolds, StepDown
from torch_ddspls._companions.ccr.options import elimination_sizes
from torch_ddspls._companions.ccr.statistics import best_position
from torch_ddspls.functional import cross_validate_ccr

every_method = pytest.mark.parametrize("method", METHODS)
ROWS = np.arange(36)
TWO_ROUNDS = np.stack([ROWS % 3, ROWS // 9], 1)


def statistics(method, y, predictor):
    if method in BINARY:
        return {"accuracy": np.mean((predictor > 0) == y), "auc": roc_auc_score(y, predictor)}
    r2 = np.corrcoef(y, predictor)[0, 1] ** 2
    return {"r2": r2, "nmse": np.mean((y - predictor) ** 2) / y.var()}


def check_round(curve, turn, method, y, predictions):
    """`predictions` holds the pooled out-of-fold predictor of each size."""
    for position, size in enumerate(curve.sizes.tolist()):
        for name, value in statistics(method, y, predictions[size]).items():
            close(curve.statistics[name][turn, position], value, 1e-8)


def same_curves(first, second, tolerance=1e-9):
    for name, values in first.statistics.items():
        close(values, second.statistics[name], tolerance)
    assert first.selected == second.selected


@every_method
def test_each_count_of_components_is_refitted_in_each_fold(method):
    X, y = (value.numpy() for value in problem(method, 36))
    curve = cross_validate_ccr(X, y, 3, method=method, folds=TWO_ROUNDS)
    for turn, folds in enumerate(TWO_ROUNDS.T):
        predictions = np.zeros((4, 36))
        for count in (1, 2, 3):
            for held in folds == np.unique(folds)[:, None]:
                intercept, coef, _ = literal_ccr(method, X[~held], y[~held], count)
                predictions[count, held] = X[held] @ coef + intercept
        check_round(curve, turn, method, y, predictions)
    for name, values in curve.statistics.items():
        close(curve.mean[name], (values[0] + values[1]) / 2)
        close(curve.standard_error[name], values.numpy().std(0, ddof=1) / 2**0.5)


@every_method
@pytest.mark.parametrize("with_gaps", [False, True])
def test_step_down_runs_inside_each_fold(method, with_gaps):
    X, y = (value.numpy() for value in problem(method, 36, 12))
    if with_gaps:
        X[ROWS[::2], ROWS[::2] % 5] = np.nan
    sizes = list(range(12, 1, -1))
    model = CCR(method, 3, folds=TWO_ROUNDS, step_down=StepDown(2, 8), missing="mean").fit(X, y)
    curve = model.result().step_down_curve
    assert curve.sizes.tolist() == list(range(2, 9))

    def filled(training):
        return np.where(np.isnan(X), np.nanmean(X[training], 0), X)

    for turn, folds in enumerate(TWO_ROUNDS.T):
        predictions, counts = np.zeros((13, 36)), np.zeros((13, 12), int)
        for held in folds == np.unique(folds)[:, None]:
            Z = filled(~held)
            path = literal_step_down(method, Z[~held], y[~held], 3, sizes)
            for size, (intercept, coef) in path.items():
                predictions[size, held] = Z[held] @ coef + intercept
                counts[size] += coef != 0
        check_round(curve, turn, method, y, predictions)
        assert (
            curve.predictor_counts[:, turn].tolist() == counts[curve.best_per_round[turn]].tolist()
        )
        # The folds disagree, so no selection made outside them could have passed.
        assert np.count_nonzero(counts[5]) > 5

    intercept, coef = literal_step_down(method, filled(ROWS), y, 3, sizes)[curve.selected]
    close_if_calibrated(method, np.r_[model.intercept_, model.coef_[0]], np.r_[intercept, coef])
    assert model.x_support_.tolist() == (coef != 0).tolist()


def test_selection_finds_nothing_in_noise_unless_it_sees_the_held_out_rows():
    X, y = problem(n=60, p=300)[0], problem(n=60, seed=1)[1]
    model = CCR("lm", 2, step_down=StepDown(10, 10, percent=10), random_state=0).fit(X, y)
    assert model.result().cv_statistics["nmse"] > 1
    assert any("no better than its mean" in note for note in model.summary().notes)
    leaked = CCR("lm", 2, random_state=0).fit(X[:, model.x_support_], y)
    assert leaked.result().cv_statistics["nmse"] < 0.7
    assert not any("no better" in note for note in leaked.summary().notes)


def test_percent_steps_run_inside_each_fold():
    X, y = (value.numpy() for value in problem("lm", 36, 200))
    sizes, folds = [200, 160, 128, 102, 100, 99, 98], ROWS % 2
    options = StepDown(98, 130, percent=20)
    curve = cross_validate_ccr(X, y, 2, folds=folds, step_down=options)
    assert curve.sizes.tolist() == [98, 99, 100, 102, 128]
    predictions = np.zeros((201, 36))
    for held in (folds == 0, folds == 1):
        for size, (intercept, coef) in literal_step_down(
            "lm", X[~held], y[~held], 2, sizes
        ).items():
            predictions[size, held] = X[held] @ coef + intercept
    check_round(curve, 0, "lm", y, predictions)


def test_the_schedule_of_the_percent_option():
    assert elimination_sizes(10_000, 1, 1).index(99) == 459
    assert elimination_sizes(10_000, 1, 2).index(99) == 229
    assert elimination_sizes(1000, 1, 10)[:4] == [1000, 900, 810, 729]
    assert elimination_sizes(1000, 300, 50) == [1000, 500, 300]
    assert elimination_sizes(103, 98, 0.01) == elimination_sizes(103, 98, None)
    assert elimination_sizes(500, 98, 100) == [500, 100, 99, 98]


@every_method
def test_without_folds_step_down_stops_at_the_maximum(method):
    X, y = problem(method)
    model = CCR(method, 3, folds=None, step_down=StepDown(1, 2)).fit(X, y)
    close(model.coef_[0], literal_step_down(method, X, y, 3, [7, 6, 5, 4, 3, 2])[2][1])
    assert (model.n_components_, model.result().cv_statistics) == (2, None)
    assert CCR(method, 3, folds=None, step_down=StepDown()).fit(X, y).x_support_.all()


def test_a_minimum_above_the_number_of_predictors_keeps_all():
    model = CCR("lm", 2, step_down=StepDown(9, 12), random_state=0).fit(*problem())
    assert model.result().step_down_curve.sizes.tolist() == [7]
    assert model.x_support_.all()


@every_method
def test_a_tie_drops_the_first_predictor(method, dtype):
    for p in range(5, 13):
        X, y = problem(method, 30 + p, seed=p, dtype=dtype)
        copies = X[:, :1] * torch.arange(1, p + 1)  # equal but for rounding, once standardized
        model = CCR(method, 1, folds=None, step_down=StepDown(2, 2)).fit(copies, y)
        assert model.x_support_.nonzero()[:, 0].tolist() == [p - 2, p - 1]


@pytest.mark.parametrize(
    ("method", "criterion"), [("lm", "r2"), ("pls", "nmse"), ("lda", "auc"), ("logistic", "auc")]
)
def test_the_automatic_count_is_chosen_before_step_down(method, criterion):
    X, y = problem(method, 36, 12)
    options = {"folds": TWO_ROUNDS, "criterion": criterion, "step_down": StepDown()}
    model = CCR(method, max_components=6, **options).fit(X, y)
    result, sign = model.result(), -1 if criterion == "nmse" else 1
    same_curves(
        result.component_curve,
        cross_validate_ccr(X, y, 6, method=method, folds=TWO_ROUNDS, criterion=criterion),
    )
    for curve in (result.component_curve, result.step_down_curve):
        merit = sign * curve.statistics[criterion]
        assert merit.mean(0)[curve.sizes == curve.selected] == merit.mean(0).max()
    fixed = CCR(method, result.component_curve.selected, **options).fit(X, y)
    same_curves(result.step_down_curve, fixed.result().step_down_curve)
    assert fixed.coef_.equal(model.coef_)
    best = (sign * result.step_down_curve.statistics[criterion]).amax(1)
    assert (sign * result.cv_statistics[criterion]).equal(best)


def test_without_folds_automatic_is_the_maximum():
    assert CCR(max_components=4, folds=None).fit(*problem()).n_components_ == 4


def test_ties_go_to_the_auc_and_then_to_the_smaller_model():
    accuracy = torch.tensor([0.2, 0.3, 0.1 + 0.2, 0.3], dtype=torch.float64)
    auc = torch.tensor([0.9, 0.7, 0.6, 0.7], dtype=torch.float64)
    assert best_position({"accuracy": accuracy, "auc": auc}, "accuracy") == 1
    assert best_position({"accuracy": accuracy, "auc": auc.flip(0)}, "accuracy") == 3
    assert best_position({"accuracy": accuracy, "auc": auc}, "auc") == 0


@every_method
def test_a_weight_is_a_number_of_copies_in_one_fold(method):
    X, y = problem(method, 36)
    weights, options = ROWS % 4, {"method": method, "step_down": StepDown()}
    copies = ROWS.repeat(weights)
    same_curves(
        cross_validate_ccr(X, y, 2, folds=TWO_ROUNDS, sample_weight=weights, **options),
        cross_validate_ccr(X[copies], y[copies], 2, folds=TWO_ROUNDS[copies], **options),
    )


def test_each_round_is_a_new_even_partition():
    X, y = problem()
    result = CCR("lm", 2, folds=RandomFolds(5, rounds=3), random_state=0).fit(X, y).result()
    assert [folds.bincount().tolist() for folds in result.folds] == [[8] * 5] * 3
    assert len(result.folds.unique(dim=0)) == 3
    same_curves(
        result.component_curve,
        CCR("lm", 2, folds=result.folds.T).fit(X, y).result().component_curve,
    )
    default = CCR("lm", 2).fit(X, y).result()
    assert default.folds[0].bincount().tolist() == [4] * 10
    assert default.component_curve.standard_error is None


@pytest.mark.parametrize("stratify", [True, False])
def test_stratified_folds_balance_the_classes(stratify):
    X, y = problem()[0], torch.arange(40) < 10
    model = CCR("lda", 1, folds=RandomFolds(5, 4, stratify), random_state=0).fit(X, y)
    rare = [folds[y].bincount(minlength=5).tolist() for folds in model.result().folds]
    assert (rare == [[2] * 5] * 4) == stratify


def test_a_case_stays_whole_and_counts_in_its_majority_class():
    X, cases = problem(n=36)[0], ROWS // 3
    y = (cases < 4) != (ROWS % 3 == 0)  # the first row of each case is in its minority
    model = CCR("lda", 1, folds=RandomFolds(4, 5), random_state=0)
    folds = model.fit(X, y, groups=[f"case {case}" for case in cases]).result().folds.view(5, 12, 3)
    assert folds.equal(folds[..., :1].expand(-1, -1, 3))
    assert folds[:, :4, 0].sort(1).values.tolist() == [[0, 1, 2, 3]] * 5


def test_repeated_rows_of_a_subject_do_not_leak():
    subjects = torch.arange(100) // 5
    X = problem(n=20, p=50)[0][subjects] + 0.01 * problem(n=100, p=50, seed=1)[0]
    y, model = problem(n=20, seed=2)[1][subjects], CCR("lm", 5, random_state=0)
    assert model.fit(X, y).result().cv_statistics["nmse"] < 0.1
    assert model.fit(X, y, groups=subjects).result().cv_statistics["nmse"] > 1


def test_leave_one_out_takes_rows_or_groups():
    X, y = problem(n=36)
    for groups, folds in ((None, ROWS), (ROWS // 4, ROWS // 4)):
        left_out = cross_validate_ccr(X, y, 3, folds="loo", groups=groups)
        same_curves(left_out, cross_validate_ccr(X, y, 3, folds=folds))


@pytest.mark.parametrize(
    "labels",
    [
        ROWS % 3 + 1,
        torch.tensor(ROWS % 3) * 2.5,
        ["abc"[row % 3] for row in ROWS],
        pd.Series(ROWS % 3, dtype="category"),
        pd.DataFrame({"day": pd.to_datetime(ROWS % 3, unit="D")}),
        [datetime.date(2020, 1, 1 + row % 3) for row in range(36)],
    ],
)
def test_given_folds_take_any_labels_and_can_be_saved(labels, tmp_path):
    CCR("lm", 2, folds=labels).save(tmp_path / "model.pt")
    for model in (CCR("lm", 2, folds=labels), CCR.load(tmp_path / "model.pt")):
        assert model.fit(*problem(n=36)).result().folds.tolist() == [(ROWS % 3).tolist()]


@every_method
def test_the_memory_budget_does_not_change_the_search(method):
    X, y = problem(method)
    options = {"folds": RandomFolds(3, 2), "step_down": StepDown(), "random_state": 5}
    small, large = (CCR(method, 2, max_memory=m, **options).fit(X, y) for m in (10_000, 2**30))
    close(small.coef_, large.coef_)
    first, second = (model.result().step_down_curve for model in (small, large))
    same_curves(first, second)
    assert first.predictor_counts.equal(second.predictor_counts)


@every_method
def test_a_column_that_is_constant_in_one_fold_is_left_out_there(method, dtype):
    X, y = problem(method, 36, 3, dtype=dtype)
    X[:, 1] = 14.62
    X[0, 1] = 15.7
    curve = cross_validate_ccr(X, y, 2, method=method, folds=ROWS % 3)
    X, y, predictions = X.double().numpy(), y.double().numpy(), np.zeros(36)
    for fold, columns in enumerate(([0, 2], [0, 1, 2], [0, 1, 2])):
        held = fold == ROWS % 3
        intercept, coef, _ = literal_ccr(method, X[~held][:, columns], y[~held], 2)
        predictions[held] = X[held][:, columns] @ coef + intercept
    for name, value in statistics(method, y, predictions).items():
        close(curve.statistics[name][0, 1], value, 1e-4)
