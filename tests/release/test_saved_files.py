"""The files and `state_dict`s of every format version open, whole."""

import json

import pytest
import torch
from matplotlib import pyplot

import torch_ddspls
from tests.release import saved
from torch_ddspls._base.versions import FORMAT_VERSION

RECORDS = sorted(saved.FOLDER.glob("v*/*.json"))


def assert_contains(actual, expected, where=""):
    """Later releases may add keys, and round in another way."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_contains(actual[key], value, f"{where}/{key}")
    elif isinstance(expected, list):
        for found, value in zip(actual, expected, strict=True):
            assert_contains(found, value, where)
    elif isinstance(expected, float):
        assert actual == pytest.approx(expected, rel=1e-5, abs=1e-7), where
    else:
        assert actual == expected, where


@pytest.mark.parametrize("path", RECORDS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_it_opens(path):
    record = json.loads(path.read_text("utf-8"))
    kind = getattr(torch_ddspls, record["model"])
    from_file, from_state = kind.load(path.with_suffix(".pt")), kind()
    from_state.load_state_dict(torch.load(path.with_suffix(".state.pt"), weights_only=True))
    for model in (from_file, from_state):
        assert_contains(saved.observe(model, record["X"], record["data"]), record["seen"])
    for name, value in torch.load(path.with_suffix(".pt"), weights_only=True)["options"].items():
        assert isinstance(value, dict) or getattr(from_file, name) == value
    pyplot.close(from_file.plot())


def test_every_version_and_every_model_has_files():
    assert {path.parent.name for path in RECORDS} == {f"v{v + 1}" for v in range(FORMAT_VERSION)}
    current = (saved.FOLDER / f"v{FORMAT_VERSION}").glob("*.json")
    exported = (getattr(torch_ddspls, name) for name in torch_ddspls.__all__)
    models = {value.__name__ for value in exported if hasattr(value, "save")}
    assert {json.loads(path.read_text("utf-8"))["model"] for path in current} == models


def test_what_is_saved_changes_only_with_the_version():
    def layout(state):
        header = json.loads(bytes(state["header"].tolist()))
        ranks = {name: len(shape) for name, shape in header["shapes"].items()}
        return ranks, set(header["values"])

    for name, (model, _, _) in saved.fitted_models().items():
        path = saved.FOLDER / f"v{FORMAT_VERSION}" / f"{name}.state.pt"
        assert layout(model.state_dict()) == layout(torch.load(path, weights_only=True)), name
