"""`FastICA` as a module: inputs, options, modes of torch, saving and reports."""

import copy
import csv
import pickle
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib import pyplot
from numpy.testing import assert_allclose
from torch import nn
from torch.testing import assert_close

from torch_ddspls import PLS, FastICA, NotFittedError, functional

from .problems import mixtures, worked_example

NAMES = ["=A1", "<b>$x^$", 'α,"b"']


@pytest.fixture
def X():
    yield mixtures()[1]
    pyplot.close("all")


@pytest.fixture
def frame(X):
    return pd.DataFrame(X.numpy(), columns=NAMES)


@pytest.fixture
def model(frame):
    return FastICA(random_state=0).fit(frame)


@pytest.mark.parametrize(
    "convert",
    [
        lambda X: X.long(),
        lambda X: X.tolist(),
        lambda X: X.T.contiguous().T,
        lambda X: np.broadcast_to(X.numpy(), X.shape),
        lambda X: X.flip(0).numpy()[::-1],
        lambda X: X.half(),
        lambda X: pd.DataFrame(X.numpy()).astype("Int64"),
        lambda X: pl.DataFrame(X.numpy()),
    ],
)
def test_any_container_gives_the_clean_result(X, convert):
    X = (100 * X).round()
    original, clean = X.clone(), FastICA(random_state=0).fit(X)
    model = FastICA(random_state=0, dtype=torch.float64).fit(convert(X))
    assert_close(model.mixing_, clean.mixing_)
    assert X.equal(original)


def test_frames_are_matched_by_name(model, frame, X):
    assert_close(model.transform(frame[NAMES[::-1]]), model(X))
    with pytest.raises(ValueError, match=r"lacks columns.*'=A1'"):
        model.transform(frame[NAMES[1:]])
    with pytest.raises(TypeError, match="'site' of X is not numeric"):
        model.fit(frame.assign(site="north"))


def test_missing_values(X):
    X[4, 2] = torch.nan
    for fit in (FastICA().fit, functional.fit_ica):
        with pytest.raises(ValueError, match=r'NaN at row 4, column 2.*missing="mean"'):
            fit(X)
    filled = FastICA(random_state=0).fit_transform(torch.where(X.isnan(), X.nanmean(0), X))
    assert_close(FastICA(random_state=0, missing="mean").fit_transform(X), filled)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("n_components", value) for value in ("auto", 0, 1.5)],
        *[("w_init", value) for value in ([1, 2], [[1, 2]], [[float("nan")]], "eye")],
        *[("alpha", value) for value in (0.5, 3, None)],
        *[("tol", value) for value in (-1, float("nan"))],
        ("algorithm", "joint"),
        ("fun", "cube"),
        ("max_iter", 0),
        ("missing", "drop"),
        ("random_state", 0.5),
        ("progress", "yes"),
    ],
)
def test_bad_options_are_named(name, value, X):
    model = FastICA()
    setattr(model, name, value)
    calls = [partial(FastICA, **{name: value}), partial(model.fit, X)]
    if name != "missing":
        calls.append(partial(functional.fit_ica, X, **{name: value}))
    for call in calls:
        with pytest.raises((ValueError, TypeError), match=name):
            call()


def test_bad_calls_keep_the_old_fit(model, X):
    before = copy.deepcopy(model.state_dict())
    for call, message in [
        (partial(model.fit, X[:1]), "at least 2"),
        (partial(model.fit, torch.full((9, 2), 0.1)), "Every column of X is constant"),
        (partial(model.fit, X, sample_weight=-X[:, 0].abs()), "cannot be negative"),
        (partial(model.fit, X, sample_weight=[1, 2]), "400 rows but sample_weight has 2"),
        (partial(model, X[:, :2]), "fitted on 3 columns"),
        (partial(model.inverse_transform, torch.ones(2, 4)), "there are 3 signals"),
        (partial(functional.fit_ica(X, random_state=0).transform, X[:, :1]), "the fit has 3"),
        (partial(FastICA, 2, w_init=torch.eye(3)), r"shape \(2, 2\)"),
        (partial(model.plot, "signals"), "pass the mixtures"),
        (partial(model.plot, "signals", X=X, sources=X[1:]), "sources has 399"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert_close(model.state_dict(), before)
    for use in (FastICA.summary, FastICA.plot, FastICA.to_linear, lambda m: m.inverse_transform(X)):
        with pytest.raises(NotFittedError):
            use(FastICA())


def test_the_start_follows_the_seed_alone(X, capsys):
    def mixing(seed, **options):
        return FastICA(algorithm="deflation", random_state=seed, **options).fit(X).mixing_

    state = torch.get_rng_state()
    assert mixing(1).equal(mixing(torch.Generator().manual_seed(1)))
    assert not mixing(1).equal(mixing(2))
    assert mixing(None, w_init=torch.eye(3)).equal(mixing(2, w_init=torch.eye(3)))
    assert torch.get_rng_state().equal(state) and capsys.readouterr().err == ""
    with torch.random.fork_rng():
        drawn = [(torch.manual_seed(3), mixing(None, progress=True))[1] for _ in range(2)]
    assert drawn[0].equal(drawn[1]) and "Separating" in capsys.readouterr().err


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
@pytest.mark.parametrize("options", [{}, {"algorithm": "deflation", "w_init": [[1, 0], [1, 0]]}])
def test_fit_in_any_mode(context, options, X):
    X = X.float()
    plain = FastICA(random_state=0, **options).fit(X)
    X.requires_grad_()
    with context():
        model = FastICA(random_state=0, **options).fit(X)
        signals = functional.fit_ica(X, random_state=0, **options).transform(X)
    assert_close(signals, plain(X))
    assert not any(t.requires_grad or t.is_inference() for t in model.buffers())
    assert_close(pickle.loads(pickle.dumps(copy.deepcopy(model))).state_dict(), plain.state_dict())
    model(X).sum().backward()
    assert_close(X.grad, model.x_rotations_.sum(1).expand(400, 3))


def test_layers(X, device):
    model = FastICA(random_state=0, device=device).fit(X)
    assert_close(model.to_linear()(X.to(device)), model(X))
    assert_close(model.transform(X, 2), model(X)[:, :2])
    first = model.inverse_transform(model.transform(X, 1))
    assert_close(first, torch.outer(model(X)[:, 0], model.mixing_[0]) + model.x_mean_)
    assert model(X.float()).dtype == model.inverse_transform(X.float()).dtype == torch.float32


@pytest.mark.parametrize(
    "options",
    [
        {"n_components": np.int64(2), "alpha": np.float32(1.5), "random_state": 3},
        {"w_init": np.eye(3), "algorithm": "deflation", "fun": "exp", "dtype": torch.float32},
        {"w_init": nn.Parameter(torch.eye(2)), "random_state": torch.Generator(), "tol": 1e-6},
    ],
)
def test_save_and_load(options, frame, tmp_path):
    model = FastICA(**options).fit(frame)
    model.save(tmp_path / "model.pt")
    loaded = FastICA.load(tmp_path / "model.pt")
    assert loaded.summary().to_dict() == model.summary().to_dict()
    assert_close(loaded(frame), model(frame))
    assert_close(loaded.fit(frame).state_dict(), model.state_dict())
    assert not any(400 in tensor.shape for tensor in model.buffers())
    with pytest.raises(ValueError, match="holds a FastICA, not a PLS"):
        PLS.load(tmp_path / "model.pt")


def test_state_dict_loads_strictly_when_nested(model, X, tmp_path):
    torch.save(nn.Sequential(model).state_dict(), tmp_path / "state.pt")
    for earlier in (FastICA(), FastICA(1, random_state=0).fit(X[:, :2])):
        nn.Sequential(earlier).load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
        assert_close(earlier(X), model(X))
        assert (earlier.feature_names_in_, earlier.n_iter_) == (NAMES, model.n_iter_)


def test_summary_and_export(model, X, tmp_path):
    summary = model.summary()
    assert_allclose(summary["components"]["cumulative"], model.pve_.cumsum(0))
    assert summary["components"]["strongest"] == [NAMES[j] for j in model.mixing_.abs().argmax(1)]
    assert summary["mixing"]["signal_2"] == model.mixing_[1].tolist()
    assert "&lt;b&gt;" in summary._repr_html_()
    model.export_weights(tmp_path / "weights.npz")
    with np.load(tmp_path / "weights.npz") as w:
        signals = (X.numpy() - w["x_mean"]) @ w["x_rotations"]
        assert_allclose(signals @ w["mixing"] + w["x_mean"], X)
        assert_allclose(w["pve"], model.pve_)
    model.export_weights(tmp_path / "weights.csv")
    with open(tmp_path / "weights.csv", encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["axis"] == "feature"]
    assert [row["name"] for row in rows] == ["'=A1", *NAMES[1:]]
    assert [float(row["mixing[2]"]) for row in rows] == model.mixing_[1].tolist()


def test_plots_show_the_fit(model, frame):
    figure = model.plot()
    figure.canvas.draw()
    assert_allclose([bar.get_height() for bar in figure.axes[0].patches], model.pve_)
    bars = model.plot("mixing", components=2).axes[0].patches
    assert_allclose([bar.get_height() for bar in bars], model.mixing_[1])
    figure = model.plot("signals", X=frame, columns=NAMES[1:], components=3)
    figure.canvas.draw()
    assert [ax.axison for ax in figure.axes] == [True, True, True, False]
    assert_allclose(figure.axes[1].lines[0].get_ydata(), model(frame)[:, 2])


@pytest.mark.usefixtures("X")
def test_the_plot_of_the_worked_example():
    S, X = worked_example()
    model = FastICA(random_state=0).fit(X)
    axes = model.plot("signals", X=X, sources=S).axes
    assert [ax.get_title() for ax in axes[2::3]] == ["Signal 1, PVE 86.84%", "Signal 2, PVE 13.16%"]
    traces = np.stack([ax.lines[0].get_ydata() for ax in axes], 1)
    assert_allclose(traces, torch.stack([S, X, model(X)], 2).flatten(1))
