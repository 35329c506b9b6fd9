"""scikit-learn's splitters as `folds`."""

import numpy as np
import pytest
import torch
from sklearn import model_selection as ms

from tests.inputs.tables import CLASSES, GROUPS, N, X, assert_same, each, y
from torch_ddspls import CCR, PLS, SCGLR, functional

# Low caps keep the fits quick.
pytestmark = pytest.mark.filterwarnings("error", "ignore:max_components=. cuts")
MAKERS = {
    "PLS": lambda folds: PLS(max_components=2, folds=folds),
    "CCR": lambda folds: CCR("lm", 2, folds=folds),
    "SCGLR": lambda folds: SCGLR(max_components=1, folds=folds, tol=1e-3),
}
FUNCTIONS = {
    "PLS": lambda **o: functional.cross_validate_pls(X, y, 2, **o).q2,
    "CCR": lambda **o: functional.cross_validate_ccr(X, y, 2, **o).statistics["r2"],
    "SCGLR": lambda **o: functional.cross_validate_scglr(X, y, 1, tol=1e-3, **o).loss,
}


def labels_of(splitter, *data):
    labels = np.empty(N, int)
    for fold, (_, test) in enumerate(splitter.split(X, *data)):
        labels[test] = fold
    return labels


def assert_same_state(model, expected):
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)


@each("validate", FUNCTIONS)
def test_a_splitter_gives_what_its_labels_give(validate):
    splitter = ms.KFold(3, shuffle=True, random_state=0)
    expected = validate(folds=labels_of(splitter))
    assert_same(validate(folds=splitter), expected, 0)
    assert_same(validate(folds=list(splitter.split(X))), expected, 0)


@each("make", MAKERS)
@pytest.mark.parametrize(
    "splitter", [ms.GroupKFold(3), ms.KFold(2), ms.PredefinedSplit(GROUPS.to_numpy() % 2)]
)
def test_groups_weights_and_saving(make, splitter, tmp_path):
    rows = {"groups": GROUPS, "sample_weight": np.arange(N) > 0}
    labels = labels_of(splitter, y, GROUPS if isinstance(splitter, ms.GroupKFold) else None)
    expected, model = make(labels).fit(X, y, **rows), make(splitter).fit(X, y, **rows)
    assert_same_state(model, expected)
    model.save(tmp_path / "model.pt")
    assert_same_state(model.load(tmp_path / "model.pt").fit(X, y, **rows), expected)


def test_ccr_takes_strata_and_rounds(tmp_path):
    splitter = ms.RepeatedStratifiedKFold(n_splits=2, n_repeats=3, random_state=0)
    CCR("lda", 1, folds=splitter).save(tmp_path / "model.pt")
    folds = CCR.load(tmp_path / "model.pt").fit(X, CLASSES).result().folds
    tests = [np.flatnonzero(labels == fold) for labels in folds.numpy() for fold in (0, 1)]
    np.testing.assert_equal(tests, [test for _, test in splitter.split(X, CLASSES)])


class Halves:
    def split(self, X, y=None, groups=None):
        first, second = np.array_split(np.argsort(X[:, 0]), 2)
        return [(first, second), (second, first)]


@each("make", MAKERS)
def test_a_file_keeps_only_the_name_of_ones_own_splitter(make, tmp_path):
    model = make(Halves()).fit(X, y)
    assert_same_state(model, make(X["a"] < X["a"].median()).fit(X, y))
    model.save(tmp_path / "model.pt")
    loaded = model.load(tmp_path / "model.pt")
    assert_same_state(loaded, model)
    with pytest.raises(ValueError, match="folds was a Halves"):
        loaded.fit(X, y)


@pytest.mark.parametrize(
    ("folds", "groups", "message"),
    [
        (ms.TimeSeriesSplit(3), None, "each of the 40 rows once"),
        (ms.ShuffleSplit(3, random_state=0), None, "each of the 40 rows once"),
        (ms.PredefinedSplit(GROUPS.to_numpy() - 1), None, "each of the 40 rows once"),
        (ms.RepeatedKFold(n_splits=2, n_repeats=2), None, "only CCR"),
        (ms.GroupKFold(2), None, "pass groups"),
        (ms.KFold(3), GROUPS, "splits the group.*GroupKFold"),
        (ms.KFold(3).split(X), None, "only once"),
    ],
)
def test_splits_that_are_refused(folds, groups, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PLS(folds=folds).fit(X, y, groups=groups)
