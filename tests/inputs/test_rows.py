"""Rows are paired by position, and what suggests a mistake gets a warning."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from tests.conftest import compiles_fits
from tests.inputs.tables import (
    CONTAINERS,
    DATES,
    GROUPS,
    MODELS,
    SUPERVISED,
    N,
    X,
    assert_same,
    each,
    strict,
    y,
)
from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, FitWarning, PanelGLMM, functional

pytestmark = strict
WEIGHTS = 1.0 + DATES


def reordered(name):
    return pytest.warns(FitWarning, match=f"(?i)index of {name} has the labels of .* another order")


@each("case", SUPERVISED)
def test_responses_in_another_order_warn_and_pair_by_position(case):
    other = case.y.iloc[[1, 0, *range(2, N)]]
    with reordered("y"):
        model = case.fit(X, other)
    assert_same(model.coef_, case.fit(X, other.to_numpy()).coef_)
    with reordered("y"):
        assert model.score(X, case.y[::-1]) == model.score(X, case.y.to_numpy()[::-1])
    with reordered("sample_weight"):
        model.score(X, case.y, sample_weight=WEIGHTS[::-1])


@each("case", MODELS)
def test_weights_in_another_order(case):
    with reordered("sample_weight"):
        case.fit(sample_weight=WEIGHTS[::-1])


@pytest.mark.parametrize("name", ["groups", "dates", "covariates", "exposure", "trials"])
def test_what_goes_beside_a_generalized_model(name):
    family = "binomial" if name == "trials" else "poisson"
    given = {"groups": GROUPS, "dates": DATES, "covariates": X["f"]}
    given["trials" if name == "trials" else "exposure"] = WEIGHTS + 8
    rows, counts = X.iloc[:, :5], y.abs().round()
    kinds = [(PanelGLMM, functional.fit_panel_glmm, given)]
    if name != "dates":
        undated = {key: value for key, value in given.items() if key != "dates"}
        kinds.append((SCGLR, functional.fit_scglr, undated))
    for kind, function, right in kinds:
        wrong, model = right | {name: right[name][::-1]}, kind(1, family, tol=0.1)
        with reordered(name):
            fit = function(rows, counts, 1, family=family, tol=0.1, **wrong)
        for method in (model.fit, model.score):
            with reordered(name):
                method(rows, counts, **wrong)
        for method in (model.predict, model, fit.predict):
            with reordered(name):
                method(rows, **wrong)
        model.predict(rows, **right)


BACKWARDS = y[::-1]
CALLS = {
    "DDSPLS groups": ("groups", lambda: DDSPLS([0.1]).fit(X, y, groups=GROUPS[::-1])),
    "unlabelled X": ("groups", lambda: PLS(1).fit(X.to_numpy(), y, groups=GROUPS[::-1])),
    "PLS folds": ("folds", lambda: PLS(1, folds=DATES[::-1]).fit(X, y)),
    "CCR folds": ("folds", lambda: CCR("lm", 1, folds=DATES[::-1]).fit(X, y)),
    "SCGLR folds": ("folds", lambda: SCGLR(1, folds=DATES[::-1]).fit(X, y)),
    "validation": ("validation", lambda: CCR("lm", 1).fit(X, y, validation=DATES[::-1] == 0)),
    "fit_ddspls": ("Y", lambda: functional.fit_ddspls(X, BACKWARDS, [0.1])),
    "noise_floor": ("Y", lambda: functional.noise_floor(X, BACKWARDS)),
    "fit_pls": ("Y", lambda: functional.fit_pls(X, BACKWARDS, 1)),
    "fit_ccr": ("y", lambda: functional.fit_ccr(X, BACKWARDS, 1)),
    "support": ("support", lambda: functional.fit_ccr(X, y, 1, support=X.iloc[0, ::-1] > 0)),
    "validate_pls": ("folds", lambda: functional.cross_validate_pls(X, y, 1, folds=DATES[::-1])),
    "validate_ccr": ("folds", lambda: functional.cross_validate_ccr(X, y, 1, folds=DATES[::-1])),
    "xarray": ("Y", lambda: PLS(1).fit(*map(CONTAINERS["xarray"], (X, BACKWARDS)))),
}


@pytest.mark.parametrize(("name", "call"), CALLS.values(), ids=CALLS)
def test_other_arguments_in_another_order(name, call):
    with reordered(name):
        call()


DAYS, NESTED = (
    pd.date_range("2024-01-01", periods=N + 1),
    pd.MultiIndex.from_arrays([GROUPS, DATES]),
)
SHUFFLED = np.random.default_rng(0).permutation(N + 10)[:N]
INDEXES = {
    "numbers": (range(N), range(N)[::-1], True),
    "numbers and text": (range(N), [str(i) for i in range(N)][::-1], True),
    "dates": (DAYS[1:], DAYS[:0:-1], True),
    "nested": (NESTED, NESTED[::-1], True),
    "mixed": (["a", (1, 2), *range(N - 2)], [(1, 2), "a", *range(N - 2)], True),
    "repeated": (GROUPS, GROUPS[::-1], True),
    "nearly the same": (X.index, ["new", *X.index[:0:-1]], True),
    "one was reset": (SHUFFLED, range(N), False),
    "a lag": (DAYS[:-1], DAYS[1:], False),
    "unrelated": (X.index, range(N), False),
    "nested and flat": (NESTED, X.index, False),
}


@pytest.mark.parametrize(("first", "second", "warns"), INDEXES.values(), ids=INDEXES)
def test_kinds_of_index(first, second, warns, recwarn):
    DDSPLS([0.1]).fit(X.set_axis(first), y.set_axis(second))
    assert ["another order" in str(warning.message) for warning in recwarn] == [True] * warns


CSV = X.reset_index(drop=True).to_csv()
COUNTED = {
    "'Unnamed: 0'": lambda: pd.read_csv(io.StringIO(CSV)),
    "''": lambda: pl.read_csv(io.StringIO(CSV)).rename(lambda name: name if name in X else ""),
    "'index'": lambda: X.set_axis(SHUFFLED).reset_index(),
    "'__index_level_0__'": lambda: pytest.importorskip("pyarrow").table(X.set_axis(SHUFFLED)),
    "'Sample ID'": lambda: X.assign(**{"Sample ID": range(101, 101 + N)}),
}


@pytest.mark.parametrize("name", COUNTED)
def test_kinds_of_row_counter(name):
    with pytest.warns(FitWarning, match=f"number its rows: {name}"):
        DDSPLS([0.1]).fit(COUNTED[name](), y.to_numpy())


@each("case", MODELS)
def test_a_row_counter_in_any_model(case):
    with pytest.warns(FitWarning, match="X has a column that seems to number its rows: 'id'"):
        case.fit(X.assign(id=range(N)))


def test_a_row_counter_elsewhere():
    counted = y.to_frame().assign(row=range(N))
    for block, call in (
        ("Y", lambda: PLS(1).fit(X, counted)),
        ("X", lambda: functional.fit_pls(counted, y, 1)),
        ("covariates", lambda: SCGLR(1).fit(X, y, covariates=counted[["row"]])),
    ):
        with pytest.warns(FitWarning, match=f"{block} has a column that seems to number"):
            call()


def test_measurements_are_not_counters(recwarn):
    DDSPLS([0.1]).fit(X.assign(day=range(N), index=X["a"] ** 2, number=DATES, acid=range(N)), y)
    assert not recwarn.list


@each("case", MODELS)
def test_a_row_without_values(case):
    holes = X.copy()
    holes.iloc[2, 1:] = np.nan
    model = case.fit(holes, missing="mean")
    model.transform(holes)
    holes.iloc[3] = np.nan
    for call in (
        model.transform,
        getattr(model, "predict", model),
        lambda X: case.fit(X, missing="mean"),
    ):
        with pytest.warns(FitWarning, match=r"no value at all in row 3\."):
            call(holes)
    case.fit(holes, missing="mean", sample_weight=np.arange(N) != 3)


def test_a_model_that_imputes_compiles_as_one_graph():
    model, rows = SCGLR(1, missing="mean").fit(X, y), torch.tensor(X.to_numpy())
    rows[3, 0] = torch.nan
    assert_same(torch.compile(model, backend="eager", fullgraph=True)(rows), model(rows))


@compiles_fits
def test_a_function_of_arrays_compiles_as_one_graph():
    def coef(rows, target):
        return functional.fit_ddspls(rows, target, [0.1]).coef

    arrays = X.to_numpy(copy=True), y.to_numpy(copy=True)
    assert_same(torch.compile(coef, backend="eager", fullgraph=True)(*arrays), coef(*arrays))
