"""`SCGLR` and `PanelGLMM` as modules: inputs, modes of torch, saving and reports."""

import copy
import csv
import json
import pickle
from contextlib import nullcontext
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib import pyplot
from torch import nn
from torch.testing import assert_close

from torch_ddspls import SCGLR, NotFittedError, PanelGLMM
from torch_ddspls._companions.glm.plots import PANEL_KINDS, SCGLR_KINDS

from .problems import FAMILIES, close, grouped, panel, without

NAMES = ["=A1", "<b>", "$x^$", 'a,"b"', "_é", "f", "g", "h", "i"]
CASES = {
    "tuned": (partial(SCGLR, None, FAMILIES, max_components=2, folds=2, random_state=0), grouped),
    "ridge": (partial(PanelGLMM, None, "poisson"), partial(panel, "poisson", p=9)),
    "components": (partial(PanelGLMM, 2), partial(panel, p=9)),
}


@pytest.fixture(params=CASES)
def case(request):
    make, draw = CASES[request.param]
    return make, *draw()


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("bernoulli", 2, "0 or 1"),
        ("binomial", 6, "from 0 to its row's trials"),
        ("poisson", -1, "0 or more"),
        ("poisson", 0.5, "a whole number"),
    ],
)
def test_a_value_outside_its_family_is_named(family, value, message):
    X, Y, data = grouped()
    Y[7, FAMILIES.index(family)] = value
    with pytest.raises(ValueError, match=rf"{value} at row 7, column \d \('{family}'\).*{message}"):
        SCGLR(1, FAMILIES).fit(X, pd.DataFrame(Y.numpy(), columns=FAMILIES), **data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"groups": ["a", None] * 60}, "groups has a missing label at row 1"),
        ({"groups": pd.Series([1, pd.NA] * 60)}, "groups has a missing label at row 1"),
        ({"groups": ["a"] * 120}, "the one label 'a'"),
        ({"groups": [0, 1]}, "120 rows but groups has 2"),
        ({"exposure": [1, 0] * 60}, "exposure has 0 at row 1"),
        ({"trials": 20.5}, "trials has 20.5"),
        ({"trials": None}, "pass trials"),
        ({"covariates": [1, float("nan")] * 60}, "covariates has NaN at row 1"),
        ({"sample_weight": [1, -1] * 60}, "negative"),
        ({"starts": torch.ones(3, 1)}, "starts has 3 rows"),
        ({"starts": torch.ones(9, 2) * torch.tensor([1, 0])}, "Column 1 of starts"),
    ],
)
def test_bad_data_are_named_and_leave_the_fit_whole(change, message):
    X, Y, data = grouped()
    model = SCGLR(2, FAMILIES).fit(X, Y, **data)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match=message):
        model.fit(X.flip(1), Y, **data | change)
    assert_close(model.state_dict(), before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_components", "auto"),
        ("family", "gamma"),
        ("tradeoff", 1.5),
        ("tradeoff", []),
        ("locality", 0.5),
        ("tau", [0.5, -1]),
        ("folds", 1),
        ("holdout", "sites"),
        ("loss", "auc"),
        ("max_iter", 0),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        SCGLR(**{name: value})


def test_bad_predictions():
    X, Y, data = grouped()
    with pytest.raises(NotFittedError):
        SCGLR().predict(X)
    model = SCGLR(1, FAMILIES).fit(X, Y, **data)
    with pytest.raises(ValueError, match="pass covariates"):
        model.predict(X)
    with pytest.raises(ValueError, match="fitted on 9 columns"):
        model.predict(X[:, 1:], **data)
    with pytest.raises(TypeError, match="labels of the same type"):
        model.predict(X, **data | {"groups": ["0"] * 120})


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_are_matched_by_name(library):
    X, Y, data = grouped()
    expected = SCGLR(2, FAMILIES).fit(X, Y, **data).predict(X, **data)

    def frame(values, names):
        return library.DataFrame(dict(zip(names, values.T.numpy(), strict=True)))

    X, A = frame(X, NAMES), frame(data["covariates"], ["age", "dose"])
    data |= {"covariates": A, "groups": library.Series([f"s{g}" for g in data["groups"]])}
    model = SCGLR(2, {name: name for name in FAMILIES[::-1]}).fit(X, frame(Y, FAMILIES), **data)
    close(model.predict(X[NAMES[::-1]], **data | {"covariates": A[["dose", "age"]]}), expected)


def test_missing_values():
    X, Y, _ = grouped()
    X[4, 2] = torch.nan
    with pytest.raises(ValueError, match=r'NaN at row 4, column 2.*missing="mean"'):
        SCGLR(1).fit(X, Y)
    filled = torch.where(X.isnan(), X.nanmean(0), X)
    close(SCGLR(1, missing="mean").fit(X, Y)(X), SCGLR(1).fit(filled, Y)(filled))


@pytest.mark.parametrize(
    "context",
    [
        nullcontext,
        torch.inference_mode,
        partial(torch.autocast, "cpu"),
        partial(torch.device, "meta"),
    ],
)
def test_fit_in_any_mode(case, context):
    make, X, Y, data = case
    X = X.float()
    plain = make().fit(X, Y, **data)
    X.requires_grad_()
    with context():
        model = make().fit(X, Y, **data)
        assert_close(model.predict(X, **data), plain.predict(X, **data))
    assert not any(t.requires_grad or t.is_inference() for t in model.buffers())
    pickle.loads(pickle.dumps(copy.deepcopy(model)))(X, **data).sum().backward()
    assert X.grad.isfinite().all() and X.grad.any()


def test_devices_and_precisions(case, device, dtype):
    make, X, Y, data = case
    model = make().to(device, dtype).fit(X.numpy(), Y.numpy(), **data)
    assert (model.coef_.device.type, model.coef_.dtype) == (device.type, dtype)
    close(model.coef_, make().fit(X, Y, **data).coef_, 1e-3)


def test_saving(case, tmp_path):
    make, X, Y, data = case
    model = make().fit(pd.DataFrame(X.numpy(), columns=NAMES), Y, **data)
    model.save(tmp_path / "model.pt")
    torch.save(nn.Sequential(model).state_dict(), tmp_path / "state.pt")
    nested = nn.Sequential(type(model)())
    nested.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    for loaded in (type(model).load(tmp_path / "model.pt"), nested[0]):
        close(loaded.predict(X, **data), model.predict(X, **data), 0)
        assert loaded.summary().to_dict() == model.summary().to_dict()


def test_dates_as_folds_and_groups_can_be_saved(tmp_path):
    X, Y, data = grouped()
    days = pd.Series(pd.date_range("2024-01-01", periods=8)[data["groups"].numpy()])
    model = SCGLR(max_components=1, folds=days, tradeoff=np.array([0.5])).fit(X, Y, groups=days)
    model.save(tmp_path / "model.pt")
    close(SCGLR.load(tmp_path / "model.pt")(X, groups=days), model(X, groups=days), 0)
    assert not model(X, groups=days).equal(model(X))
    assert "\n" not in repr(model)


def test_layers():
    X, Y, data = grouped()
    model, A = SCGLR(2, FAMILIES, output="scores").fit(X, Y, **data), data["covariates"]
    close(model(X), model.x_scores_)
    close(model.to_linear()(X).detach(), model.x_scores_)
    layer = model.to_linear("predictions")
    close(layer(torch.cat([X, A], 1)).detach(), model.predict(X, covariates=A, link=True))
    # For the second model, torch traces the integers that differ from the first's as symbols.
    counts = SCGLR(2, FAMILIES).fit(X, Y, **without(data, "covariates"))
    for model in (counts, SCGLR(1).fit(X, X[:, 0] + X[:, 1].square())):
        close(torch.compile(model, fullgraph=True, backend="aot_eager")(X), model(X))


def test_exports_give_the_linear_predictor(case, tmp_path):
    make, X, Y, data = case
    model = make().fit(pd.DataFrame(X.numpy(), columns=NAMES), Y, **data)
    for suffix in ("npz", "json", "csv"):
        model.export_weights(tmp_path / f"w.{suffix}")
    for found in (dict(np.load(tmp_path / "w.npz")), json.loads((tmp_path / "w.json").read_text())):
        eta = X.numpy() @ np.transpose(found["coef"]) + found["intercept"]
        eta += np.transpose(found["group_effects"])[data["groups"]]
        if "dates" in data:
            eta += np.transpose(found["time_effects"])[data["dates"]]
        else:
            eta += data["covariates"].numpy() @ np.transpose(found["covariate_coef"])
        close(eta, model.predict(X, **data, link=True).view(eta.shape))
    with (tmp_path / "w.csv").open(encoding="utf-8-sig", newline="") as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)


def test_reports_keep_names_as_text(case):
    make, X, Y, data = case
    model = make().fit(pd.DataFrame(X.numpy(), columns=NAMES), Y, **data)
    summary = model.summary()
    assert "&lt;b&gt;" in summary._repr_html_() and "<b>" not in summary._repr_html_()
    close(summary["responses"]["group_variance"], model.group_variance_)
    for kind in SCGLR_KINDS if isinstance(model, SCGLR) else PANEL_KINDS:
        figure = model.plot(kind)
        figure.canvas.draw()
        assert all(ax.get_xlabel() or not ax.axison for ax in figure.axes)
        pyplot.close(figure)


def test_the_plane_shows_correlations():
    X, Y, data = grouped()
    model = SCGLR(3, FAMILIES).fit(X, Y, **data)
    table = torch.corrcoef(torch.cat([model.x_scores_, X, X @ model.coef_.T], 1).T)[3:, :3]
    close(torch.cat([model.x_correlations_, model.y_correlations_]), table)
    close(model.x_explained_variance_ratio_, table[:9].square().mean(0))
    figure = model.plot("plane", components=[1, 3], threshold=0.7)
    long = (table[:, [0, 2]].norm(dim=1) > 0.7).tolist()
    names = [f"x{j}" for j in range(9)] + [f"y{k}" for k in range(4)]
    shown = {text.get_text() for text in figure.axes[0].texts} - {""}
    assert shown == {name for name, is_long in zip(names, long, strict=True) if is_long}
    assert 0 < len(shown) < 13
    pyplot.close("all")


def test_exposures_that_bear_the_names_of_y_are_matched_by_them():
    X, Y, _ = grouped()
    counts = pd.DataFrame({"a": Y[:, 3], "b": Y[:, 2]})
    exposure = pd.DataFrame({"a": np.ones(120), "b": np.full(120, 100)})
    model = SCGLR(1, "poisson").fit(X, counts, exposure=exposure[["b", "a"]])
    expected = SCGLR(1, "poisson").fit(X, counts, exposure=exposure.to_numpy())
    close(model.predict(X, exposure=exposure[["b", "a"]]), expected(X) * torch.tensor([1, 100]))


def test_labels_of_other_types_find_their_group():
    X, y, data = panel()
    days = pd.date_range("2024-01-01", periods=12)
    groups, dates = days[data["groups"].numpy()], days[data["dates"].numpy()]
    model = PanelGLMM().fit(X, y, groups=groups, dates=dates)
    expected = model.predict(X, groups=groups, dates=dates)
    close(model.predict(X, groups=groups.date, dates=dates.date), expected, 0)
    moment = dates.to_numpy().astype("datetime64[ns]")[0]
    close(model.predict(X[0], groups=groups[0], dates=moment), expected[0])
    nested = pd.MultiIndex.from_arrays([data["groups"].numpy() // 5, data["groups"].numpy() % 5])
    close(PanelGLMM().fit(X, y, groups=nested, dates=dates).group_effects_, model.group_effects_)


def test_forward_takes_n_components_as_predict_does():
    X, Y, data = grouped()
    model = SCGLR(2, FAMILIES).fit(X, Y, **data)
    close(model(X, n_components=1, **data), model.predict(X, 1, **data), 0)
    assert not model(X, n_components=1, **data).allclose(model(X, **data))
