"""`fit_loader`: forms of batches, the order of rows, and encoders."""

import copy
from collections import UserDict, namedtuple
from functools import partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import PredefinedSplit
from torch import nn
from torch.testing import assert_close
from torch.utils import data
from torch.utils.data import DataLoader, TensorDataset
from tqdm import tqdm

from tests.base.models import assert_same_state, case
from tests.release import saved
from torch_ddspls import CCR, DDSPLS, PLS, SCGLR, DDSPLSClassifier, PanelGLMM
from torch_ddspls._inputs.batches.gathering import gather_batches
from torch_ddspls._inputs.batches.loader import read_batches
from torch_ddspls.datasets import make_latent

X, Y = make_latent(24, 80, random_state=0, dtype=torch.float32)
X, ROWS = X[:, ::10], torch.arange(24)
WEIGHTS, DATASET = 1.0 + ROWS % 3, TensorDataset(X, Y)


def ten_rows(data, start):
    if isinstance(data, dict):
        return {key: ten_rows(value, start) for key, value in data.items()}
    return data[start : start + 10]


@pytest.mark.parametrize("name", [name for name in saved.cases() if name != "ica"])
def test_batches_carry_their_own_entries(name):
    model, rows, targets, options = case(name)
    options = options | {"sample_weight": WEIGHTS.tolist()}
    if "validation" in options:
        options["validation"] = (ROWS % 6 == 0).tolist()
    columns = {"x": rows, "y": targets, **options}
    found = model.fit_loader(ten_rows(columns, start) for start in (0, 10, 20))
    expected = case(name)[0].fit(rows, targets, **options)
    if name == "moments":  # a stream keeps no digest of the index, and names outliers by position
        for fit in (found, expected):
            fit._value_names = tuple(
                sorted({*fit._value_names} - {"_row_order", "_named_outliers"})
            )
    assert_same_state(found, expected)


Row = namedtuple("Row", "image label sample_weight")


@pytest.mark.parametrize(
    "form",
    [
        lambda x, y, w: (x, y, w),
        lambda x, y, w: (x, y, {"sample_weight": w}),
        lambda x, y, w: {"X": x, "Y": y, "sample_weight": w},
        Row,
    ],
    ids=["triple", "extras", "dict", "named"],
)
def test_weights_follow_their_rows_through_a_shuffle(form):
    loader = DataLoader(list(map(form, X, Y, WEIGHTS)), 10, shuffle=True)
    expected = DDSPLS([0.1]).fit(X, Y, sample_weight=WEIGHTS)
    assert_close(DDSPLS([0.1]).fit_loader(loader).coef_, expected.coef_, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    "labels", [2**60 + np.arange(24), np.arange(24).astype("datetime64[D]")], ids=["ids", "days"]
)
def test_labels_stay_exact(labels):
    rows = gather_batches(read_batches([(X, Y, {"groups": labels})] * 2))
    assert rows.extras["groups"].tolist() == labels.tolist() * 2


def test_text_labels():
    labels = ["ab"[int(value > 0)] for value in Y[:, 0]]
    model = DDSPLSClassifier([0.3]).fit_loader(DataLoader(list(zip(X, labels, strict=True)), 16))
    assert_same_state(model, DDSPLSClassifier([0.3]).fit(X, labels))


@pytest.mark.parametrize(
    ("batches", "message"),
    [
        ([], "no batches"),
        ([X], "not an .input, target. pair"),
        ([(X, Y, ROWS)], "floating-point weights"),
        ([(X.view(24, 2, 4), Y)], "Pool.*Flatten"),
        ([(X, Y[:5]), (X[:5], Y)], "Batch 0 has 24 rows but 5 targets"),
        ([(X, Y, WEIGHTS[:5])], "5 entries of sample_weight"),
        ([(X, Y, WEIGHTS), (X, Y)], "Only one of batches 0 and 1 has 'sample_weight'"),
        ([{"X": X, "Y": Y, "weight": WEIGHTS}], "has the keys .*'weight'"),
        ([{"X": X, "Y": Y, "dates": ROWS}], "carry 'dates', but this model takes only"),
        ([{"X": X, "Y": Y, "groups": ROWS}], "both in the batches and an argument"),
    ],
)
def test_bad_batches(batches, message):
    encoder = nn.Identity()
    with pytest.raises((ValueError, TypeError), match=message):
        DDSPLS().fit_loader(batches, encoder, groups=ROWS)
    assert encoder.training


def shuffling():
    return DataLoader(DATASET, 10, shuffle=True)


def pairs(loader):
    yield from loader


DISORDERED = {
    "shuffle": shuffling,
    "drop_last": lambda: DataLoader(DATASET, 10, drop_last=True),
    "weighted": lambda: DataLoader(DATASET, 10, sampler=data.WeightedRandomSampler(WEIGHTS, 24)),
    "distributed": lambda: DataLoader(DATASET, 10, sampler=data.DistributedSampler(DATASET, 2, 0)),
    "reversed": lambda: DataLoader(DATASET, 10, sampler=range(23, -1, -1)),
    "batches": lambda: DataLoader(DATASET, batch_sampler=[range(12, 24), range(12)]),
    "iterator": lambda: iter(shuffling()),
    "bar": lambda: tqdm(shuffling(), disable=True),
    "expression": lambda: ((x, y) for x, y in shuffling()),
    "generator": lambda: pairs(shuffling()),
    "map": lambda: map(tuple, shuffling()),
}


@pytest.mark.parametrize("name", DISORDERED)
def test_arrays_beside_a_loader_out_of_order_are_refused(name):
    with pytest.raises(ValueError, match="sample_weight would be paired with the wrong rows"):
        DDSPLS([0.1]).fit_loader(DISORDERED[name](), sample_weight=WEIGHTS)
    assert PLS(max_components=1, folds=3).fit_loader(DISORDERED[name]()).n_features_in_ == 8


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (DDSPLS(), {"resamples": [[0, 1, 1]]}),
        (DDSPLSClassifier(), {"groups": pd.Series(ROWS.numpy())}),
        (PLS(folds=(ROWS % 3).tolist()), {}),
        (PLS(folds=PredefinedSplit(ROWS % 3)), {}),
        (CCR(), {"validation": ROWS < 4}),
        *((SCGLR(), {name: WEIGHTS}) for name in ("covariates", "exposure", "trials")),
        (PanelGLMM(), {"dates": ROWS.numpy()}),
    ],
)
def test_every_kind_of_array_is_refused(model, options):
    with pytest.raises(ValueError, match=f"shuffles.* so {next(iter(options), 'folds')} would"):
        model.fit_loader(shuffling(), **options)


@pytest.mark.parametrize(
    ("options", "n"),
    [({}, 24), ({"sampler": range(24)}, 24), ({"drop_last": True}, 20)],
    ids=["plain", "range", "only the kept rows"],
)
def test_arrays_beside_a_loader_in_order(options, n, capsys):
    loader, model = DataLoader(DATASET, 10, **options), DDSPLS([0.1], progress=True)
    model.fit_loader(loader, sample_weight=WEIGHTS[:n])
    assert "Reading batches" in capsys.readouterr().err
    assert_same_state(model, DDSPLS([0.1]).fit(X[:n], Y[:n], sample_weight=WEIGHTS[:n]))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(8, 6), nn.BatchNorm1d(6), nn.Dropout(0.5), nn.Tanh())
        self.body[3].eval()

    def forward(self, rows):
        return nn.functional.dropout(self.body(rows), training=self.training)

    def encode(self, rows):
        return self.forward(rows)


class Service:
    def __init__(self, net):
        self.parts = {"net": net}

    def __call__(self, rows):
        return self.parts["net"].encode(rows)


def hidden(net):
    getter = iter([net] * 9).__next__
    return lambda rows: getter()(rows)


WRAPPERS = {
    "module": lambda net: net,
    "method": lambda net: net.encode,
    "partial": lambda net: partial(Network.encode, net),
    "closure": lambda net: lambda rows: net.encode(rows),
    "default": lambda net: lambda rows, held=SimpleNamespace(net=net): held.net.encode(rows),  # noqa: B008
    "decorated": lambda net: torch.no_grad()(net.encode),
    "object": Service,
    "hidden": hidden,
}


@pytest.mark.parametrize("name", WRAPPERS)
def test_encoders_run_in_eval_mode_and_get_their_modes_back(name):
    net = Network()
    modes, features = [part.training for part in net.modules()], copy.deepcopy(net).eval()(X)
    loader = DataLoader(TensorDataset(X if name == "hidden" else X.double(), Y), 10)
    for batch, expected in zip(read_batches(loader, WRAPPERS[name](net)), features.split(10)):  # noqa: B905
        assert_close(batch.features, expected)
        assert [part.training for part in net.modules()] == modes
        assert torch.is_grad_enabled()
    assert net.body[1].num_batches_tracked == 0
    with pytest.raises(RuntimeError, match="shapes"):
        DDSPLS().fit_loader([(X[:, :3], Y)], WRAPPERS[name](net))
    assert [part.training for part in net.modules()] == modes


def test_a_function_that_prepares_its_inputs_gets_them_unchanged():
    net, far = Network().eval(), X.double() + 1e9
    (batch,) = read_batches([(far, Y)], lambda rows: net((rows - 1e9).float()))
    assert_close(batch.features, net(X))


def test_nested_inputs_are_moved_and_cast():
    seen = []

    class Elsewhere(nn.Linear):  # the meta device stands in for a GPU
        def forward(self, batch):
            seen.append(batch)
            return X

    parts = UserDict(row=Row([X.double()], ROWS, "text"))
    DDSPLS([0.5]).fit_loader([{"a": parts, "b": X, "labels": Y}], Elsewhere(1, 1, device="meta"))
    (image,), label, text = seen[0]["a"]["row"]
    assert (image.is_meta, image.dtype, text) == (True, torch.float32, "text")
    assert (label.is_meta, label.dtype, seen[0]["b"].is_meta) == (True, torch.int64, True)
    assert not parts["row"].label.is_meta
