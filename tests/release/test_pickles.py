"""Models inside `torch.save`, `pickle` and pickled pipelines of every format version work."""

import copy
import dataclasses
import json
import pickle

import pytest
import torch
from matplotlib import pyplot

from tests.release import pickled, saved, surface
from tests.release.test_saved_files import assert_contains

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
FOLDERS = sorted(saved.FOLDER.glob("v*/pickled"))
RECORDS = [path for path in sorted(saved.FOLDER.glob("v*/pickled/*.json")) if "." not in path.stem]


def unpickle(path):
    return pickle.loads(path.read_bytes())


READERS = {
    ".pickle": unpickle,
    ".network.pt": lambda path: torch.load(path, weights_only=False)[1],
    ".pipeline.pickle": lambda path: unpickle(path)["model"],
}


def name_of(path):
    return path.relative_to(saved.FOLDER).as_posix()


@pytest.mark.parametrize("suffix", READERS)
@pytest.mark.parametrize("path", RECORDS, ids=name_of)
def test_it_predicts_reports_saves_and_refits(path, suffix, tmp_path):
    record = json.loads(path.read_text("utf-8"))
    model = READERS[suffix](path.with_suffix(suffix))
    model.save(tmp_path / "again.pt")
    for held in (model, copy.deepcopy(model), type(model).load(tmp_path / "again.pt")):
        assert_contains(saved.observe(held, record["X"], record["data"]), record["seen"])
    if suffix == ".pickle":
        pyplot.close(model.plot())

    fresh, X, Y, options = saved.cases()[path.stem]
    model.random_state = copy.deepcopy(getattr(fresh, "random_state", None))
    assert repr(model.fit(X, Y, **options)).count("fitted: ") == 1
    torch.testing.assert_close(model.transform(X), fresh.fit(X, Y, **options).transform(X))


@pytest.mark.parametrize("folder", FOLDERS, ids=name_of)
def test_unfitted_models_fit(folder):
    for model, name in zip(unpickle(folder / "unfitted.pickle"), saved.cases(), strict=False):
        fresh, X, Y, options = saved.cases()[name]
        found, expected = (m.fit(X, Y, **options).transform(X) for m in (model, fresh))
        torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("name", ["regressor", "classifier"])
@pytest.mark.parametrize("folder", FOLDERS, ids=name_of)
def test_adapters(folder, name):
    steps = unpickle(folder / f"{name}.adapter.pickle")
    fresh, X, y = pickled.adapter_pipelines()[name]
    seen = json.loads((folder / f"{name}.adapter.json").read_text())
    saved_with = {"max_memory": 2**30} if name_of(folder).startswith(("v1/", "v2/")) else {}
    assert steps["model"].get_params() == fresh["model"].get_params() | saved_with
    assert steps["model"].module_.summary().facts["n_components"] == 2
    pyplot.close(steps["model"].module_.plot("scores"))
    for _ in ("as saved", "refitted"):
        assert_contains({key: getattr(steps, key)(X[:4]).tolist() for key in seen}, seen)
        steps.fit(X, y)


@pytest.mark.parametrize("folder", FOLDERS, ids=name_of)
def test_results(folder):
    for name, value in unpickle(folder / "results.pickle").items():
        assert type(value) in surface.exported().values()
        assert type(value).__name__ == name
        assert repr(value)  # reads every field
        if dataclasses.is_dataclass(value):
            assert type(dataclasses.replace(value)) is type(value)


@pytest.mark.parametrize("path", sorted(saved.FOLDER.glob("v*/pickled/stream.pickle")), ids=name_of)
def test_a_stream_goes_on(path):
    unfitted, (_, batch), expected = pickled.stream(0)[0], pickled.stream(2), pickled.stream(3)[0]
    moments = torch.load(path.with_suffix(".moments.pt"), weights_only=True)
    for model in (unpickle(path), unfitted.load_moments(moments)):
        torch.testing.assert_close(model.partial_fit(*batch).coef_, expected.coef_)


@pytest.mark.parametrize(
    "path", sorted(saved.FOLDER.glob("v*/pickled/compact.pickle")), ids=name_of
)
def test_a_compact_model_predicts_from_its_columns(path):
    compact, whole = unpickle(path), unpickle(path.with_stem("pruned"))
    X = saved.cases()["pruned"][1]
    assert compact.n_features_in_ < X.shape[1]
    torch.testing.assert_close(compact(X[list(compact.feature_names_in_)]), whole(X))
