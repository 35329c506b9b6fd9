"""`PLS` as a module: inputs, options, modes of torch, and saving."""

import copy
import pickle
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from torch_ddspls import PLS, NotFittedError, functional
from torch_ddspls._runtime.progress import Progress

from .problems import factor_data

NAMES = list("abcdefgh")


def assert_same(first, second):
    assert_close(first.state_dict(), second.state_dict())


def read_only(values):
    values.flags.writeable = False
    return values


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.long(),
        lambda X: X.tolist(),
        lambda X: X.T.contiguous().T,
        lambda X: read_only(X.numpy()),
        lambda X: X.flip(0).numpy()[::-1],
        lambda X: X.half(),
        lambda X: pd.DataFrame(X.numpy()).astype("Int64"),
        lambda X: pl.DataFrame(X.numpy()),
    ],
)
def test_any_container_gives_the_clean_result(convert):
    X, Y = (block.round() for block in factor_data())
    originals, clean = (X.clone(), Y.clone()), PLS().fit(X, Y)
    model = PLS(dtype=torch.float64).fit(convert(X), convert(Y))
    assert_close((model.coef_, model.q2_), (clean.coef_, clean.q2_))
    assert_close((X, Y), originals, atol=0, rtol=0)


def test_frames_are_matched_by_name():
    X, Y = factor_data()
    frame, y = pd.DataFrame(X.numpy(), columns=NAMES), pd.Series(Y[:, 0].numpy(), name="yield")
    model = PLS().fit(frame, y)
    assert (model.feature_names_in_, model.target_names_in_) == (NAMES, ["yield"])
    assert_close(model.predict(frame[NAMES[::-1]]), model.predict(X))
    assert model.predict(X).shape == (30,)
    with pytest.raises(ValueError, match=r"lacks columns.*'h'"):
        model.predict(frame[NAMES[:-1]])
    with pytest.raises(TypeError, match="'site' of X is not numeric"):
        model.fit(frame.assign(site="north"), y)


def test_missing_values():
    X, Y = factor_data()
    X[4, 2] = torch.nan
    with pytest.raises(ValueError, match=r'NaN at row 4, column 2.*missing="mean"'):
        PLS().fit(X, Y)
    for function in (functional.fit_pls, functional.cross_validate_pls):
        with pytest.raises(ValueError, match=r'row 4, column 2.*PLS\(missing="mean"\)'):
            function(X, Y, 2)
    filled = torch.where(X.isnan(), X.nanmean(0), X)
    assert_close(PLS(missing="mean").fit(X, Y).predict(X), PLS().fit(filled, Y).predict(filled))
    Y[3, 1] = torch.inf
    with pytest.raises(ValueError, match="Y has infinity at row 3, column 1"):
        PLS(missing="mean").fit(X, Y)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_components", value) for value in ("auto", 0, 1.5, True)],
        *[("folds", value) for value in ("kfold", 1, 2.5, True, [[0, 1], [1, 0]], [0, None])],
        *[("min_q2", value) for value in (2, float("nan"), "high")],
        ("mode", "invariant"),
        ("scale", "yes"),
        ("max_components", 0),
        ("press", "global"),
        ("output", "logits"),
        ("missing", "drop"),
        ("random_state", -1),
        ("max_memory", 0),
        ("progress", "yes"),
        ("dtype", torch.half),
    ],
)
def test_bad_options_are_named_at_construction_and_at_fit(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        PLS(**{name: value})
    model = PLS()
    setattr(model, name, value)
    with pytest.raises((ValueError, TypeError), match=name):
        model.fit(*factor_data())


def test_bad_calls():
    X, Y = factor_data()
    with pytest.raises(ValueError, match='needs mode="regression"'):
        PLS(mode="canonical", press="deflated")
    with pytest.raises(ValueError, match="X has 30 rows but Y has 29"):
        PLS().fit(X, Y[1:])
    with pytest.raises(ValueError, match="cannot be negative; row 0"):
        PLS().fit(X, Y, sample_weight=torch.arange(30) - 1)
    with pytest.raises(ValueError, match="fitted on 8 columns"):
        PLS().fit(X, Y).predict(X[:, 1:])
    for use in (
        lambda m: m(X),
        lambda m: m.cross_validation_,
        PLS.summary,
        PLS.plot,
        PLS.to_linear,
    ):
        with pytest.raises(NotFittedError):
            use(PLS())


def test_an_interrupted_fit_keeps_the_old_one(monkeypatch):
    model = PLS().fit(*factor_data())
    before = copy.deepcopy(model)

    def interrupt(self, steps=1):
        if steps:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(*factor_data(20, 5))
    assert_same(model, before)


@pytest.mark.parametrize(
    "context",
    [
        nullcontext,
        torch.no_grad,
        torch.inference_mode,
        partial(torch.autocast, "cpu"),
        partial(torch.device, "meta"),
    ],
)
@pytest.mark.parametrize("options", [{}, {"mode": "canonical"}, {"press": "deflated", "folds": 3}])
def test_fit_in_any_mode(context, options):
    X, Y = (block.float() for block in factor_data())
    plain = PLS(random_state=0, **options).fit(X, Y)
    X.requires_grad_()
    with context():
        model = PLS(random_state=0, **options).fit(X, Y)
        scores = functional.cross_validate_pls(X, Y, random_state=0, **options)
        coef = functional.fit_pls(X, Y, plain.n_components_, mode=plain.mode).coef
    assert_close((scores.q2, coef), (plain.q2_, plain.coef_))
    assert not any(t.requires_grad or t.is_inference() for t in model.buffers())
    assert scores.q2.is_inference() == (context is torch.inference_mode)
    assert_same(pickle.loads(pickle.dumps(copy.deepcopy(model))), plain)
    model(X).sum().backward()
    assert_close(X.grad, model.coef_.sum(0).expand(30, 8))


@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("output", ["predictions", "scores"])
def test_to_linear(scale, output, device):
    X, Y = factor_data()
    model = PLS(scale=scale, output=output, device=device).fit(X, Y)
    assert model.coef_.device.type == device.type
    assert_close(model(X), model.transform(X) if output == "scores" else model.predict(X))
    assert_close(model.to_linear()(X.to(device)), model(X))


def test_fit_loader_and_progress(capsys):
    X, Y = factor_data()
    plain = PLS().fit(X.tanh(), Y)
    assert capsys.readouterr().err == ""
    assert_same(PLS(progress=True).fit_loader(DataLoader(TensorDataset(X, Y), 8), nn.Tanh()), plain)
    assert "30/30" in capsys.readouterr().err


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_components": np.int64(2), "mode": "canonical", "scale": np.False_, "output": "scores"},
        {"folds": np.int32(3), "random_state": 7, "min_q2": np.float32(0.25), "press": "deflated"},
        {"folds": "loo", "max_components": 2, "dtype": torch.float32, "missing": "mean"},
        {"folds": range(30), "random_state": torch.Generator(), "max_memory": 10**6},
    ],
)
def test_save_and_load(options, tmp_path):
    X, Y = factor_data()
    model = PLS(**options).fit(pd.DataFrame(X.numpy(), columns=NAMES), Y)
    model.save(tmp_path / "model.pt")
    loaded = PLS.load(tmp_path / "model.pt")
    assert_same(loaded, model)
    assert_close(loaded(X), model(X))
    assert loaded.summary().to_dict() == model.summary().to_dict()
    assert_same(loaded.fit(pd.DataFrame(X.numpy(), columns=NAMES), Y), model)


@pytest.mark.parametrize("saved", ["q2", 4])
@pytest.mark.parametrize("earlier", [None, "q2", 1])
def test_state_dict_loads_strictly_when_nested(saved, earlier, tmp_path):
    X, Y = factor_data()
    source = nn.Sequential(nn.Tanh(), PLS(saved).fit(X, Y[:, 0]))
    target = nn.Sequential(nn.Tanh(), PLS(earlier).fit(X[:, :5], Y) if earlier else PLS())
    torch.save(source.state_dict(), tmp_path / "state.pt")
    target.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert_same(target, source)
    assert_close(target(X), source(X))
    assert (target[1].cross_validation_ is None) == (saved == 4)
