"""`score` with labels of another type, in 16 bits, and of one row."""

import math

import pytest
import torch

from tests.inputs.tables import CLASSES, CLASSIFIERS, REGRESSORS, X, each, strict, y
from torch_ddspls import FitWarning

pytestmark = strict
MODULES = {name: case for name, case in REGRESSORS.items() if "adapter" not in name}
WORDS = CLASSES.map({0: "low", 1: "high"})


@each("case", CLASSIFIERS)
@pytest.mark.parametrize(
    ("fitted", "scored"),
    [
        (CLASSES, CLASSES.astype(str)),
        (CLASSES.astype(str), CLASSES),
        (CLASSES, CLASSES.astype(float).astype(str)),
        (CLASSES.astype(str), CLASSES.astype(float)),
        (CLASSES > 0, (CLASSES > 0).astype(str)),
        (CLASSES > 0, CLASSES),
        (WORDS, WORDS.to_numpy().astype("S")),
    ],
)
def test_labels_match_across_types(case, fitted, scored):
    model = case.fit(X, fitted)
    assert model.score(X, scored) == model.score(X, fitted) > 0.8


@each("case", CLASSIFIERS)
def test_labels_that_are_no_class(case):
    model = case.fit(X, WORDS)
    is_adapter = hasattr(model, "module_")  # scikit-learn itself refuses numbers against text
    for labels in [WORDS.str[0]] + [CLASSES] * (not is_adapter):
        with pytest.warns(FitWarning, match="the model's classes are 'high', 'low'"):
            assert model.score(X, labels) == 0
    with pytest.warns(FitWarning, match="has the labels 'Low', but"):
        model.score(X, WORDS.replace("low", "Low"))
    assert 0 < model.score(X, WORDS.replace("low", "unseen")) < 1


@each("case", MODULES)
@pytest.mark.parametrize(
    ("short", "unit", "level"), [(torch.bfloat16, 1, 1e3), (torch.float16, 1e4, 1e5)], ids=str
)
def test_16_bit_rows_are_scored_in_32(case, short, unit, level):
    rows, target = torch.tensor(X.to_numpy()).to(short), y * unit + level
    model = case.fit(rows.float(), target).to(short)
    assert model.score(rows, target) == model.score(rows.float(), target) > 0.5


@each("case", MODULES)
def test_a_fit_in_64_bits_is_scored_in_64(case):
    model = case.fit(X, y + 1e9)
    assert model.score(X.astype("float32"), y + 1e9) == pytest.approx(model.score(X, y + 1e9))


@each("case", MODULES)
def test_one_row_has_no_r2(case):
    with pytest.warns(FitWarning, match="at least 2 rows"):
        assert math.isnan(case.fit().score(X[:1], y[:1]))
