"""Model files and state_dicts."""

import gzip
import io
import json
import os

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from tests.base.models import assert_same_state, every_model, fitted
from tests.ddspls.problems import factor_data, small_latent
from torch_ddspls import DDSPLS, DDSPLSClassifier, NotFittedError

X, Y = small_latent()
FRAME = pd.DataFrame(X.numpy()).add_prefix("gène ")


@pytest.fixture
def model():
    return DDSPLS(n_components=3, random_state=0).fit(FRAME, pd.Series(Y[:, 0].numpy(), name="y"))


def test_file_round_trip(model, tmp_path, device):
    model.save(tmp_path / "model.pt")
    loaded = DDSPLS.load(tmp_path / "model.pt")
    assert_same_state(loaded, model)
    assert repr(loaded) == repr(model)
    assert loaded.predict(FRAME.iloc[:, ::-1]).equal(model.predict(X))
    assert loaded.tuning_.curves[1].q2.equal(model.tuning_.curves[1].q2)
    assert DDSPLS.load(tmp_path / "model.pt", device=device).coef_.device.type == device.type
    assert os.listdir(tmp_path) == ["model.pt"]


def test_options_of_every_kind_survive(tmp_path):
    generator = torch.Generator().manual_seed(4)
    model = DDSPLS(
        lambda_grid=np.linspace(0, 1, 5),
        n_bootstrap=np.int64(7),
        random_state=generator,
        dtype=torch.float32,
    )
    model.save(tmp_path / "model.pt")
    assert_same_state(DDSPLS.load(tmp_path / "model.pt").fit(X, Y), model.fit(X, Y))


def test_the_file_holds_no_rows_of_x(model, tmp_path):
    model.save(tmp_path / "model.pt")
    content = (tmp_path / "model.pt").read_bytes()
    assert model.coef_.numpy().tobytes() in content
    assert not any(value.tobytes() in content for value in X[:, ::10].flatten().numpy())
    assert all(tensor.numel() < X.numel() for tensor in model.state_dict().values())


@pytest.mark.parametrize("earlier", [None, factor_data(20, 5, 2)], ids=["unfitted", "other shape"])
def test_state_dict_loads_strictly_when_nested(model, earlier, tmp_path):
    torch.save(nn.Sequential(nn.Identity(), model).state_dict(), tmp_path / "state.pt")
    target = DDSPLS([0.1]) if earlier is None else DDSPLS([0.1]).fit(*earlier)
    state = torch.load(tmp_path / "state.pt", weights_only=True)
    nn.Sequential(nn.Identity(), target).load_state_dict(state)
    assert_same_state(target, model)
    assert target(X).shape == (60,)
    assert target.transform(X).shape == (60, 3)
    assert target.feature_names_in_ == list(FRAME.columns)
    assert target.q2_.equal(model.q2_)
    state["1.coef_"].zero_()
    assert target.coef_.any()


def test_loading_follows_the_precision_of_the_module(model):
    target = DDSPLS().float()
    target.load_state_dict(model.state_dict())
    assert (target.coef_.dtype, target.x_support_.dtype) == (torch.float32, torch.bool)


def test_an_unfitted_state_dict_clears_the_fit(model):
    model.load_state_dict(DDSPLS().state_dict())
    with pytest.raises(NotFittedError):
        model(X)
    assert not list(model.buffers())


def with_header(state, **changes):
    header = json.loads(bytes(state["header"].tolist())) | changes
    return state | {"header": torch.tensor(list(json.dumps(header).encode()), dtype=torch.uint8)}


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda s: {k: v for k, v in s.items() if k != "coef_"}, "Missing key.*coef_"),
        (lambda s: {k: v for k, v in s.items() if k != "header"}, "Missing key.*header"),
        (lambda s: s | {"coef_": torch.zeros(2)}, r"coef_ must be a tensor of shape \[3, 120\]"),
        (lambda s: s | {"header": s["header"][:50]}, "damaged"),
        (lambda s: with_header(s, version=99), "version 99.*Upgrade"),
        (lambda s: with_header(s, model="PLS"), "that of a PLS"),
        (lambda s: with_header(s, values={"forward": 1}), "forward"),
    ],
)
def test_a_bad_state_dict_changes_nothing(model, damage, message):
    before = model(X)
    with pytest.raises(RuntimeError, match=message):
        model.load_state_dict(damage(DDSPLS([0.5]).fit(X, Y).state_dict()))
    assert model(X).equal(before)


def test_unexpected_keys_are_reported(model):
    result = DDSPLS().load_state_dict(model.state_dict() | {"extra": X}, strict=False)
    assert (result.missing_keys, result.unexpected_keys) == ([], ["extra"])


class MakesFolder:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_bad_files(model, tmp_path):
    path = tmp_path / "model.pt"
    model.save(path)
    whole, content = path.read_bytes(), torch.load(path, weights_only=True)
    with pytest.raises(ValueError, match="holds a DDSPLS, not a DDSPLSClassifier"):
        DDSPLSClassifier.load(path)
    flipped = bytearray(whole)
    flipped[whole.index(model.coef_.numpy().tobytes())] ^= 1
    for data in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="truncated, damaged or not"):
            DDSPLS.load(path)
    for other, message in (
        (content | {"options": MakesFolder(tmp_path / "ran")}, "not a torch_ddspls model"),
        (model.state_dict(), "load_state_dict"),
        (content | {"version": 99}, "version 99.*Upgrade"),
        (content | {"state": {}}, "does not hold a whole DDSPLS"),
    ):
        torch.save(other, path)
        with pytest.raises(ValueError, match=message):
            DDSPLS.load(path)
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_leaves_the_old_file(model, tmp_path, monkeypatch):
    path = tmp_path / "model.pt"
    model.save(path)
    before = path.read_bytes()

    def fill_disk(_, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", fill_disk)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["model.pt"]


def test_a_subclass_keeps_its_own_parameters():
    class Gained(DDSPLS):
        def __init__(self, **options):
            super().__init__(**options)
            self.gain = nn.Parameter(torch.rand(()))

    first, second = Gained(lambdas=[0.5]).fit(X, Y), Gained()
    second.load_state_dict(first.state_dict())
    assert_same_state(second, first)


@every_model
def test_file_objects(name, tmp_path):
    model, file = fitted(name), io.BytesIO()
    file.write(b"before")
    model.save(file)
    file.seek(6)
    assert_same_state(type(model).load(file), model)
    with gzip.open(tmp_path / "model.gz", "wb") as packed:
        model.save(packed)
    with gzip.open(tmp_path / "model.gz") as packed:
        assert_same_state(type(model).load(packed), model)
    for format in ("json", "csv"):
        model.export_weights(path := tmp_path / f"weights.{format}")
        model.export_weights(file := io.BytesIO(), format=format)
        assert file.getvalue() == path.read_bytes()


def test_unsuitable_file_objects(model):
    for use in (model.save, model.load, model.export_weights):
        with pytest.raises(TypeError, match="open for text"):
            use(io.StringIO())
    with pytest.raises(ValueError, match="pass format"):
        model.export_weights(io.BytesIO())
    with pytest.raises(ValueError, match="The file is truncated"):
        model.load(io.BytesIO())


@pytest.mark.parametrize("setting", [("save.compute_crc32", False), ("load.mmap", True)], ids=str)
def test_torch_serialization_settings(model, setting, tmp_path):
    config = pytest.importorskip("torch.utils.serialization.config")
    with config.patch(*setting):
        model.save(tmp_path / "model.pt")
        assert_same_state(DDSPLS.load(tmp_path / "model.pt"), model)
    assert_same_state(DDSPLS.load(tmp_path / "model.pt"), model)
