"""Columns are found by name in every container, and every kind of column is read."""

import io

import numpy as np
import pandas as pd
import pytest
from torch.utils import _pytree

from tests.inputs.tables import (
    CONTAINERS,
    GROUPS,
    MODELS,
    REGRESSORS,
    X,
    assert_same,
    each,
    strict,
    y,
)
from torch_ddspls import DDSPLS, SCGLR, FitWarning, functional

pytestmark = strict
WAVES = X.set_axis([1100.0 + 2 * j for j in range(6)], axis=1)


@each("case", MODELS)
@each("container", CONTAINERS)
def test_numeric_names_in_another_order_and_spelling(case, container):
    model = case.fit(WAVES)
    expected = model.transform(WAVES)
    for spell in (float, int, "{:.0f}".format):
        assert_same(model.transform(container(WAVES.rename(columns=spell).iloc[:, ::-1])), expected)


@each("case", MODELS)
@each("container", CONTAINERS)
def test_a_fit_on_any_container_keeps_its_names(case, container):
    model = case.fit(container(X), container(case.y.to_frame()) if case.y is y else None)
    module = getattr(model, "module_", model)
    assert module.feature_names_in_ == list(X)
    assert_same(module.transform(X.iloc[:, ::-1]), case.fit().transform(X), 1e-6)


FUNCTIONS = {
    "fit_ddspls": lambda X: functional.fit_ddspls(X, y, [0.1]),
    "unscaled": lambda X: functional.fit_ddspls(X, y, [0.1], scale=False),
    "fit_pls": lambda X: functional.fit_pls(X, y, 2, scale=False),
    "fit_ccr": lambda X: functional.fit_ccr(X, y, 2),
    "fit_ica": lambda X: functional.fit_ica(X, 2, tol=0.01, random_state=0),
    "fit_scglr": lambda X: functional.fit_scglr(X, y, 1),
}


@each("function", FUNCTIONS)
@each("container", CONTAINERS)
def test_the_results_of_functions_match_by_name(function, container):
    fit = _pytree.tree_map(lambda leaf: leaf, function(container(X)))
    assert_same(fit.transform(container(X.iloc[:, ::-1])), fit.transform(X.to_numpy()))


@each("container", CONTAINERS)
def test_batches_are_matched_by_name(container):
    batches = [(X[:15], y[:15]), (X[15:].iloc[:, ::-1], y[15:])]
    model = DDSPLS([0.1]).fit_loader([(container(a), container(b.to_frame())) for a, b in batches])
    assert (model.feature_names_in_, model.target_names_in_) == (list(X), ["y"])
    assert_same(model.coef_, DDSPLS([0.1]).fit(X, y).coef_)


def test_exact_names_come_before_equal_numbers():
    frame = X.set_axis(["1", "01", "1.0", "1e3", "1000", "2.5"], axis=1)
    model = DDSPLS([0.0]).fit(frame, y)
    other = frame.rename(columns={"2.5": 2.5000000000000004}).iloc[:, ::-1]
    assert_same(model.predict(other), model.predict(frame))
    with pytest.raises(ValueError, match=r"lacks columns.*'01'.*other columns are 'x'"):
        model.predict(frame.rename(columns={"01": "x"}))


def test_an_xarray_of_more_dimensions():
    model, cube = DDSPLS([0.0]).fit(X, y), CONTAINERS["xarray"](X.iloc[:, ::-1]).expand_dims("run")
    assert_same(model.predict(cube)[0], model.predict(X))


def test_names_that_were_float32():
    frame = X.set_axis([f"{1100 + j / 10:.1f}" for j in range(6)], axis=1)
    model = DDSPLS([0.0]).fit(frame.set_axis(frame.columns.astype(np.float32), axis=1), y)
    assert_same(model.predict(frame.iloc[:, ::-1]), model.predict(X.to_numpy()))


def test_numbered_columns_out_of_order_in_any_form():
    frame = pd.DataFrame(X.to_numpy())
    model, backwards = DDSPLS([0.0]).fit(frame, y.to_numpy()), frame.iloc[:, ::-1]
    for table in (backwards.rename(columns=str), backwards.iloc[0]):
        with pytest.warns(FitWarning, match="numbered columns of X are out of order"):
            assert_same(model.predict(table), model.predict(table.to_numpy()))


def test_families_by_numeric_name():
    Y = pd.DataFrame({1.0: y, 2.0: GROUPS})
    assert SCGLR(1, {2: "poisson", 1: "gaussian"}).fit(X, Y).families_ == ["gaussian", "poisson"]


def test_nested_names():
    levels = [["nir", "raman"], [1100.0, 1102.0, 1104.0]]
    frame = X.set_axis(pd.MultiIndex.from_product(levels), axis=1)
    model = DDSPLS([0.0]).fit(frame, y)
    assert_same(
        model.predict(frame.rename(columns=int, level=1).iloc[:, ::-1]), model.predict(frame)
    )


def test_foreign_names_that_once_went_by_position_only_warn():
    arrow, adapter = CONTAINERS["Arrow table"], REGRESSORS["regressor adapter"]
    for model, other in (
        (DDSPLS([0.0]).fit(WAVES, y), arrow(X)),
        (adapter.fit(WAVES), WAVES.rename(columns=lambda wave: wave + 1)),
    ):
        with pytest.warns(FitWarning, match="lacks columns.*matched by position"):
            assert_same(model.predict(other), model.predict(WAVES))


@each("container", CONTAINERS)
def test_responses_covariates_and_exposure_by_name(container):
    Y = pd.DataFrame({1.0: y.abs().round(), 2.0: GROUPS})
    given = {"covariates": X[["e", "f"]], "exposure": Y * 0 + [1, 3]}
    model = SCGLR(1, "poisson").fit(X.iloc[:, :4], Y, **given)
    turned = {name: container(table.iloc[:, ::-1]) for name, table in given.items()}
    backwards = container(Y.rename(columns=int).iloc[:, ::-1])
    assert_same(model.score(X, backwards, **turned), model.score(X, Y, **given))
    adapter = REGRESSORS["regressor adapter"].fit(X, Y)
    assert_same(adapter.score(X, backwards), adapter.score(X, Y))


def test_one_row_by_name():
    model = SCGLR(1).fit(X.iloc[:, :4], y, covariates=X[["e", "f"]])
    expected = model.predict(X, covariates=X)[3]
    for row in (X.iloc[3, ::-1], X.iloc[:, ::-1].to_records()[3]):
        assert_same(model.predict(row, covariates=row), expected)


@each("container", CONTAINERS)
def test_labels_in_any_container(container):
    model = SCGLR(1).fit(X, y, groups=container(GROUPS.map("site {}".format).to_frame("site")))
    assert_same(model.group_effects_, SCGLR(1).fit(X, y, groups=GROUPS).group_effects_)


def arrow_backed(frame):
    pytest.importorskip("pyarrow")
    return frame.convert_dtypes(dtype_backend="pyarrow")


FORMS = {
    "sparse": lambda frame: frame.astype(pd.SparseDtype(float, 0.0)),
    "sparse NaN": lambda frame: frame.astype(pd.SparseDtype(float)),
    "partly sparse": lambda frame: frame.astype({"c": pd.SparseDtype(float)}),
    "nullable": lambda frame: frame.convert_dtypes(),
    "nullable values": lambda frame: frame.convert_dtypes().values,
    "nullable lists": lambda frame: frame.convert_dtypes().values.tolist(),
    "nullable objects": lambda frame: frame.convert_dtypes().astype(object),
    "masked records": lambda frame: np.genfromtxt(
        io.StringIO(frame.to_csv(index=False)), delimiter=",", names=True, usemask=True
    ),
    "Arrow-backed": arrow_backed,
    "Arrow nulls": lambda frame: pytest.importorskip("pyarrow").table(frame.reset_index(drop=True)),
}


@each("case", {name: MODELS[name] for name in ("DDSPLS", "CCR", "regressor adapter")})
@each("form", FORMS)
@pytest.mark.filterwarnings("ignore:pandas.DataFrame with sparse columns")
def test_nullable_and_sparse_frames(case, form):
    holes = X.assign(d=GROUPS.astype(float))
    holes.iloc[3, 2:4] = np.nan
    model, expected = case.fit(form(holes), missing="mean"), case.fit(holes, missing="mean")
    assert_same(model.predict(form(holes)), expected.predict(holes))


def test_single_precision_survives_sparse_storage():
    model = DDSPLS([0.1]).fit(X.astype(pd.SparseDtype(np.float32)), y.astype(pd.SparseDtype()))
    assert model.coef_.equal(DDSPLS([0.1]).fit(X.astype(np.float32), y).coef_)
