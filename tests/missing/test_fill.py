"""`missing="model"` for NaN in X, through the public models."""

import io
import json

import numpy as np
import pytest
import torch
from sklearn.utils import get_tags
from torch.testing import assert_close

from tests.base.models import assert_same_state, case, every_model
from torch_ddspls import CCR, DDSPLS, FitWarning
from torch_ddspls.sklearn import DDSPLSClassifier, DDSPLSRegressor

from .tables import factor_table, normal, with_holes

X, Y = factor_table()
HOLED = with_holes(X)


@pytest.fixture
def model():
    return DDSPLS([0.3, 0.1], missing="model").fit(HOLED, Y)


@every_model
@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_every_model_fits_and_saves_what_it_would_on_the_filled_table(name):
    (model, _, y, options), plain = case(name), case(name)[0]
    rows = HOLED[:24]
    model.missing = "model"
    model.fit(rows, y, **options)
    filled = model._held(model._result_class).read(rows)[0]
    assert (filled - X[:24]).square().sum() < 0.2 * (rows.nanmean(0) - X[:24])[
        rows.isnan()
    ].square().sum()
    expected = plain.fit(filled, y, **options).transform(filled)
    model.save(file := io.BytesIO())
    loaded = type(model).load(io.BytesIO(file.getvalue()))
    assert_same_state(loaded, model)
    assert_close(loaded.transform(rows).to(expected), expected, atol=1e-4, rtol=1e-4)
    with pytest.warns(FitWarning, match="does not fill"):
        loaded.to_linear()


@pytest.mark.parametrize("training", [X, HOLED], ids=["complete", "holed"])
def test_it_predicts_rows_with_holes_better_than_means(training, device, dtype):
    new, truth = factor_table(400, seed=5)
    options = {"lambdas": [0.0] * 3, "device": device, "dtype": dtype}
    mean, model = (
        1 - DDSPLS(**options, missing=way).fit(training, Y).score(with_holes(new, 0.4), truth)
        for way in ("mean", "model")
    )
    assert model < mean / 2


def test_complete_rows_are_untouched():
    model, plain = (DDSPLS([0.3], missing=way).fit(X, Y) for way in ("model", "error"))
    assert model.coef_.equal(plain.coef_) and model(X).equal(plain(X))
    mixed = torch.cat([X[:40], HOLED[40:]])
    kept = mixed.clone()
    assert model(mixed)[:40].equal(plain(X)[:40])
    assert_close(mixed, kept, equal_nan=True, atol=0, rtol=0)


def test_any_leading_dimensions_and_precision(model):
    expected = model(HOLED)
    assert_close(
        model(HOLED.view(4, 20, 24).transpose(0, 1)), expected.view(4, 20, 3).transpose(0, 1)
    )
    assert_close(model(HOLED[3]), expected[3])
    assert model(HOLED[:0]).shape == (0, 3)
    assert_close(torch.vmap(model)(HOLED), expected)
    model.float()
    assert_close(model(HOLED), expected, atol=1e-4, rtol=1e-4)
    with torch.autocast("cpu"):
        assert_close(model(HOLED.float()), expected.float(), atol=1e-4, rtol=1e-4)


def test_it_is_differentiable_in_the_observed_values(model):
    absent = HOLED[:3].isnan()
    rows = X[:3].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: model(x.masked_fill(absent, torch.nan)), rows)
    holed = HOLED[:3].clone().requires_grad_()
    model(holed).sum().backward()
    assert holed.grad.isfinite().all() and not holed.grad[absent].any()


def test_forward_compiles_and_exports(model):
    torch.compiler.reset()
    assert_close(torch.compile(model, fullgraph=True, backend="aot_eager")(HOLED), model(HOLED))
    program = torch.export.export(model, (X,), dynamic_shapes=({0: torch.export.Dim("rows")},))
    assert_close(program.module()(HOLED[:7]), model(HOLED[:7]))


@pytest.mark.filterwarnings("ignore")
def test_onnx(model, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    path = str(tmp_path / "model.onnx")
    torch.onnx.export(model.eval(), (X,), path, input_names=["X"], dynamic_axes={"X": {0: "rows"}})
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    (found,) = session.run(None, {"X": HOLED[:7].numpy()})
    assert_close(torch.from_numpy(found), model(HOLED[:7]))


def test_the_exported_arrays_give_the_fill(model, tmp_path):
    model.export_weights(tmp_path / "w.npz")
    model.export_weights(tmp_path / "w.csv")
    model.export_weights(tmp_path / "w.json")
    assert '"missing": "model"' in json.dumps(json.loads((tmp_path / "w.json").read_text()))
    w, row = np.load(tmp_path / "w.npz"), HOLED[0].numpy()
    seen, W = ~np.isnan(row), w["fill_loadings"]
    weighted = W[seen].T / w["fill_noise"][seen]
    values = ((row - w["fill_mean"]) / w["fill_scale"])[seen]
    z = np.linalg.solve(np.eye(W.shape[1]) + weighted @ W[seen], weighted @ values)
    filled = np.where(seen, row, w["fill_mean"] + w["fill_scale"] * (W @ z))
    assert not seen.all()
    assert_close(torch.from_numpy(w["coef"] @ filled + w["intercept"]), model(HOLED[0]))


def test_the_exported_bounds_reveal_the_range_of_each_column(model, tmp_path):
    """docs/saving.md says so."""
    model.export_weights(tmp_path / "w.npz")
    w = np.load(tmp_path / "w.npz")
    top = w["fill_mean"] + w["fill_scale"] * (w["fill_low"] + 2 * w["fill_high"]) / 3
    np.testing.assert_allclose(top, np.nanmax(HOLED, 0))


def test_a_compact_model_fills_from_the_columns_that_it_keeps():
    model = DDSPLS([0.8], missing="model").fit(X, Y)
    kept = model.x_support_
    assert 2 < kept.sum() < 24
    assert_close(model.compact()(HOLED[:, kept]), model(HOLED.masked_fill(~kept, torch.nan)))


def test_a_fit_without_a_model_of_x_refuses_only_nan():
    plain, model = DDSPLS([0.3]).fit(X, Y), DDSPLS([0.3], missing="model")
    model.load_state_dict(plain.state_dict())
    assert model(X).equal(plain(X))
    with pytest.raises(ValueError, match=r"NaN at row.*which this fit lacks"):
        model(HOLED)


def test_empty_rows_columns_and_infinity(model):
    holed = HOLED.clone()
    holed[4] = torch.nan
    for call in (model.predict, lambda rows: model.fit(rows, Y)):
        with pytest.warns(FitWarning, match="no value at all in row 4"):
            call(holed)
    holed[:, 2] = torch.nan
    with pytest.raises(ValueError, match="Column 2 of X has no value"):
        model.fit(holed, Y)
    with pytest.raises(ValueError, match="infinity"):
        model.predict(HOLED.nan_to_num(torch.inf, torch.inf))


@pytest.mark.filterwarnings("ignore::torch_ddspls.UnderfitWarning")
def test_streams_are_refused_but_gathered_and_tall_rows_are_filled():
    tall, y = factor_table(5200, 8)
    holed = with_holes(tall, 0.1)
    batches = list(zip(holed.split(1300), y.split(1300), strict=True))
    options = {"missing": "model", "n_components": 2, "random_state": 0}
    model = DDSPLS(**options).fit(holed, y)
    assert model.score(holed, y) > 0.7
    assert_same_state(DDSPLS(**options).fit_loader(batches), model)
    whole = list(zip(tall.split(1300), y.split(1300), strict=True))
    for parts in (batches, whole):
        with pytest.raises(ValueError, match="one pass"):
            DDSPLS(**options, solver="gram").fit_loader(parts)
        with pytest.raises(ValueError, match="one pass"):
            DDSPLS(**options).partial_fit(*parts[0])


def test_the_adapters(model):
    adapter = DDSPLSRegressor([0.3, 0.1], missing="model").fit(HOLED.numpy(), Y.numpy())
    assert get_tags(adapter).input_tags.allow_nan
    assert_close(torch.from_numpy(adapter.predict(HOLED.numpy())), model(HOLED))
    labels = (Y[:, 0] > 0).numpy()
    classifier = DDSPLSClassifier([0.1, 0.1], missing="model").fit(HOLED.numpy(), labels)
    assert classifier.score(HOLED.numpy(), labels) > 0.85


def test_ccr_counts_the_holes_and_keeps_validation_rows_from_the_model():
    aside = torch.arange(80) >= 60
    model = CCR("lm", 2, missing="model", folds=None).fit(HOLED, Y[:, 0], validation=aside)
    alone = CCR("lm", 2, missing="model", folds=None).fit(HOLED[:60], Y[:60, 0])
    assert_close(model(HOLED), alone(HOLED))
    counts = model._held(model._result_class).descriptives.n_missing
    assert counts[1:].equal(HOLED[:60].isnan().sum(0))


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_q2_does_not_leak_on_noise():
    def q2(rows, y, **options):
        model = DDSPLS(n_components=1, criterion="q2", lambda_floor=0, random_state=0, **options)
        return float(model.fit(rows, y).tuning_.curves[0].q2.max())

    ours, leaky = [], []
    for seed in range(12):
        holed, y = (
            with_holes(factor_table(60, 60, 2, 3.0, seed)[0], 0.5),
            normal(60, seed=50 + seed),
        )
        ours.append(q2(holed, y, missing="model"))
        # The control fills X from a model that has seen y.
        joined = torch.cat([holed, y[:, None].expand(-1, 20)], 1)
        seen = DDSPLS([0.0], missing="model").fit(joined, y)
        leaky.append(q2(seen._held(seen._result_class).read(joined)[0][:, :60], y))
    assert np.mean(ours) < 0 and np.mean(leaky) > 0.1
