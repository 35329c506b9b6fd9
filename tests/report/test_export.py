import csv
import json

import numpy as np
import pytest
import torch

from tests.report.conftest import ODD_NAMES, ODD_TARGETS
from torch_ddspls import DDSPLS, NotFittedError
from torch_ddspls._report.tables.weights import Weights

EXTENSIONS = ["npz", "json", "csv"]


def csv_rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


def read(path):
    """Any of the three files as arrays, without the package."""
    if path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as file:
            return dict(file)
    if path.suffix == ".json":
        content = json.loads(path.read_text(), parse_constant=pytest.fail)
        return {key: np.array(value) for key, value in content.items()}
    header, *rows = csv_rows(path)
    cells, keys = np.array(rows), np.array([name.partition("[")[0] for name in header])
    arrays = {}
    for axis in ("feature", "target", "component"):
        part = cells[cells[:, 0] == axis]
        arrays[f"{axis}_names"] = np.array([name.removeprefix("'") for name in part[:, 1]])
        for key in set(keys[2:][(part[:, 2:] != "").any(0)]):
            values = part[:, keys == key].astype(float)
            arrays[key] = values[:, 0] if key in header else values
    return arrays | {"coef": arrays["coef"].T}


@pytest.fixture(params=EXTENSIONS)
def exported(request, tmp_path):
    def export(model):
        model.export_weights(tmp_path / f"weights.{request.param}")
        return read(tmp_path / f"weights.{request.param}")

    return export


def test_numpy_reproduces_predictions_and_scores(odd, odd_frames, exported):
    w, X = exported(odd), odd_frames[0].to_numpy()
    np.testing.assert_allclose(X @ w["coef"].T + w["intercept"], odd.predict(X), atol=1e-12)
    scores = (X - w["x_mean"]) / w["x_scale"] @ w["x_rotations"]
    np.testing.assert_allclose(scores, odd.transform(X), atol=1e-12)
    rebuilt = scores @ w["y_loadings"].T * w["y_scale"] + w["y_mean"]
    np.testing.assert_allclose(rebuilt, odd.predict(X), atol=1e-12)
    assert w["feature_names"].tolist() == ODD_NAMES
    assert w["target_names"].tolist() == ODD_TARGETS


def test_every_array_is_exact(data, dtype, device, exported):
    model = DDSPLS([0.5, 0.5], dtype=dtype, device=device).fit(*data)
    arrays = {k: v for k, v in exported(model).items() if v.dtype.kind in "bf"}
    assert len(arrays) == 15
    for name, values in arrays.items():
        np.testing.assert_array_equal(values, getattr(model, f"{name}_").cpu())


def test_classifier(classifier, data, exported):
    w, X = exported(classifier), data[0].numpy()
    best = (X @ w["coef"].T + w["intercept"]).argmax(1)
    assert w["target_names"][best].tolist() == classifier.predict(X).tolist()
    np.testing.assert_array_equal(w["priors"], classifier.priors_)


def test_zero_components(empty, exported):
    w = exported(empty)
    assert w["coef"].shape == (2, 200)
    assert not w["coef"].any()
    np.testing.assert_array_equal(w["intercept"], empty.predict(torch.ones(200)))


def test_csv_suits_a_spreadsheet(tmp_path):
    names = ["=A1", "+1", "-1", "@a", " =A1", "\t=A1", "'x", "温度", "plain"]
    weights = Weights("Model")
    weights.add_axis("feature", names)
    weights.add("values", -np.arange(9.0), "feature")
    weights.info["note"] = "=A1"
    weights.write(tmp_path / "w.CSV")
    rows = csv_rows(tmp_path / "w.CSV")
    assert (tmp_path / "w.CSV").read_bytes().startswith(b"\xef\xbb\xbf")
    assert len({len(row) for row in rows}) == 1
    assert [row[1] for row in rows[1:10]] == [f"'{name}" for name in names[:7]] + names[7:]
    assert rows[2][2] == "-1.0"  # numbers stay numbers
    assert rows[-1] == ["info", "note", "", "'=A1"]


def test_arrays_of_any_rank(tmp_path):
    weights = Weights("Model")
    weights.add_axis("a", "xy")
    weights.add_axis("b", [1, 2, 3])
    weights.add("cube", np.arange(18).reshape(3, 2, 3), "b", "a", "b")
    weights.add("single", 0.5)
    weights.write(tmp_path / "w.csv")
    header, *rows = csv_rows(tmp_path / "w.csv")
    assert rows[1][header.index("cube[3][2]")] == "16"
    assert [row[-1] for row in rows if row[1] == "single"] == ["0.5"]
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        weights.add("wrong", np.zeros(3), "a")


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_failed_export_leaves_the_old_file(given, extension, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left")

    path = tmp_path / f"weights.{extension}"
    path.write_text("old")
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match="No space"):
        given.export_weights(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_errors(given, tmp_path):
    with pytest.raises(ValueError, match=r"\.npz, \.json or \.csv.*xlsx"):
        given.export_weights(tmp_path / "weights.xlsx")
    with pytest.raises(NotFittedError):
        DDSPLS().export_weights(tmp_path / "weights.npz")
    assert not list(tmp_path.iterdir())
