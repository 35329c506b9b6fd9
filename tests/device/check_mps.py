"""The mock device without float64 and `eigh`, as Apple's MPS is."""

import io

import numpy as np
import pytest
import torch

from tests.device.mock import DEVICE, counting
from tests.device.paths import CPU, PATHS, Data, Sparse, assert_alike
from torch_ddspls import DDSPLS, PLS, FastICA
from torch_ddspls._base.buffers import decode, encode
from torch_ddspls._runtime import devices

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
X, Y = Data(CPU).arrays


@pytest.fixture(autouse=True)
def like_mps(monkeypatch):
    monkeypatch.setattr(devices, "MPS", DEVICE.type)
    with counting(like_mps=True):
        yield


#: A path of each family and form of data. All of them would double the time of these checks.
SOME_PATHS = [
    "gap",
    "prune",
    "arrays",
    "blocks",
    "missing X",
    "partial_fit",
    "loader, gram",
    "classifier, calibrated",
    "predict, one response",
    "predict, two classes",
    "cross_validate",
    "oob_loss",
    "PLS",
    "CCR lda",
    "FastICA",
    "PanelGLMM",
]


@pytest.mark.parametrize("path", SOME_PATHS)
def test_a_path_needs_no_float64_and_no_eigh(path):
    assert_alike(*(PATHS[path](Data(d, torch.float32)) for d in (DEVICE, CPU)), tolerance=1e-3)


@pytest.mark.parametrize(
    "kind",
    [
        lambda **o: DDSPLS([0.2], **o),
        lambda **o: PLS(2, **o),
        lambda **o: FastICA(2, random_state=0, **o),
    ],
)
def test_float64_scores_are_inverted_in_float32(kind):
    model = kind(device=DEVICE).fit(X**3, Y)
    rows = model.inverse_transform(np.ones((2, 1)))
    assert rows.equal(model.inverse_transform(torch.ones(2, 1)))


@pytest.mark.parametrize("dtype", [None, torch.float64])
def test_a_float64_file_loads_in_float32(dtype):
    model = Sparse(dtype=dtype).fit(X, Y)
    model.save(file := io.BytesIO())
    loaded = DDSPLS.load(io.BytesIO(file.getvalue()), device=DEVICE)
    assert (loaded.coef_.device, loaded.coef_.dtype) == (DEVICE, torch.float32)
    assert_alike(loaded, model)


def test_a_float64_state_and_moments_load_in_float32():
    model, other = DDSPLS([0.2]).partial_fit(X[:24], Y[:24]), DDSPLS([0.2], device=DEVICE)
    other.load_state_dict(model.state_dict())
    assert_alike(other, model)
    other.load_moments(model.moments())
    assert_alike(*(each.partial_fit(X[24:], Y[24:]).coef_ for each in (other, model)), 1e-5)


def test_float64_infinities_survive_the_move():
    buffer, code = encode(torch.tensor([1.5, torch.inf], dtype=torch.float64), torch.float64)
    assert decode(buffer.to(DEVICE, torch.float32), code).tolist() == [1.5, torch.inf]
