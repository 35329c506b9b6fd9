"""Errors name the cause, and a remedy that works."""

import io

import numpy as np
import pandas as pd
import pytest
import torch

from tests.inputs.tables import CONTAINERS, MODELS, REGRESSORS, SUPERVISED, X, each, y
from torch_ddspls import DDSPLS, DDSPLSClassifier, functional


def refused(message):
    return pytest.raises((TypeError, ValueError), match=message)


def with_cell(text):
    return X.assign(c=X["c"].astype(str).mask(X.index == "s7", text))


@each("container", CONTAINERS)
def test_the_cell_that_made_a_column_text_is_shown(container):
    model, table = DDSPLS([0.1]).fit(X, y), container(with_cell("<LOD"))
    for call in (model.predict, lambda table: model.fit(table, y)):
        with refused("Column 'c' of X is not numeric .row 7 holds '<LOD'"):
            call(table)


@pytest.mark.parametrize(
    ("text", "advice"),
    [("-0,52", "decimal comma"), ("1,234.5", "thousands"), ("1;2", "separator"), ("1", "as text")],
)
def test_advice_follows_the_text(text, advice):
    for table in (
        with_cell(text),
        with_cell(text).to_numpy(),
        with_cell(text).astype({"c": "category"}),
    ):
        with refused(advice):
            DDSPLS([0.1]).fit(table, y)


COMMAS = pd.read_csv(io.StringIO(X.to_csv(sep=";", decimal=",")), sep=";", index_col=0)
BAD = {
    "decimal commas": (COMMAS, 'decimal=","'),
    "empty column": (X.assign(b=X["b"].shift(), c=np.nan), "Column 'c' of X has no value"),
    "log of 0": (X.assign(c=X["c"].mask(X.index == "s7", -np.inf)), r"infinity at row 7.*log\(0\)"),
    "equal blocks": (np.split(X.to_numpy(), [3], 1), "pass a dict such as"),
    "unequal blocks": ([X.iloc[:, :2], X.iloc[:, 2:]], "pass a dict such as"),
    "tensor blocks": (torch.tensor(X.to_numpy()).split([2, 4], 1), "pass a dict such as"),
}


@each("case", MODELS)
@pytest.mark.parametrize(("table", "message"), BAD.values(), ids=BAD)
def test_bad_tables(case, table, message):
    with refused(message):
        case.fit(table)
    model = case.fit(X if isinstance(table, pd.DataFrame) else X.to_numpy())
    with refused(message):
        model.transform(table)


def test_infinity_gets_no_advice_to_impute():
    with refused("infinity") as refusal:
        DDSPLS([0.1], missing="mean").fit(BAD["log of 0"][0], y)
    assert 'missing="mean"' not in str(refusal.value)


@each("case", SUPERVISED)
def test_a_transposed_x(case):
    with refused(r"pass X\.T"):
        case.fit(X.T)


def test_other_transposed_tables():
    model = DDSPLS([0.1]).fit(X, X[["a", "b"]])
    for block, call in (
        ("X", lambda: model.predict(X.to_numpy().T)),
        ("X", lambda: functional.fit_ddspls(X.T, y, [0.1])),
        ("Y", lambda: model.fit(X, X[["a", "b"]].T)),
    ):
        with refused(rf"pass {block}\.T"):
            call()
    with refused("one entry for each row of X.$"):
        model.fit(X, y[1:])


@each("case", REGRESSORS)
def test_text_labels_for_a_regressor(case):
    labels = np.where(y > 0, "high", "low")
    for given in (labels, pd.Series(labels, dtype="category")):
        with refused("use a classifier"):
            case.fit(X, given)


@pytest.mark.parametrize("kind", [DDSPLS, DDSPLSClassifier])
def test_a_count_in_place_of_thresholds(kind):
    with refused("pass n_components=2"):
        kind(2)


def test_a_column_of_vectors():
    with refused("Column 'c' of X is not numeric .row 0 holds array"):
        DDSPLS([0.1]).fit(X.assign(c=list(X.to_numpy())), y)


def test_a_dict_is_no_response():
    with refused("got a dict.$"):
        DDSPLS([0.1]).fit(X, {"first": y, "second": y})
