import io
import math
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier, FitWarning, NotFittedError
from torch_ddspls._results.held_out import HeldOut
from torch_ddspls._results.latent import LatentResult
from torch_ddspls.datasets import make_latent

QUICK = {"n_bootstrap": 20, "lambda_grid": 20, "random_state": 0}
MODELS = {
    "gap": lambda **options: DDSPLS(**QUICK, **options),
    "prune": lambda **options: DDSPLS(criterion="prune", **QUICK, **options),
    "unscaled": lambda **options: DDSPLS(scale=False, **QUICK, **options),
    "PLS": PLS,
}
each_model = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


def width(errors, level, weights=None, groups=None):
    weights = torch.ones_like(errors) if weights is None else weights
    return float(HeldOut.of(errors[:, None], weights[:, None], groups).half_widths(level))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("n", "percent"), [(9, 90), (19, 90), (19, 95), (40, 50), (999, 70)])
def test_the_width_is_the_conformal_order_statistic(n, percent, dtype):
    errors = -torch.arange(n, 0, -1, dtype=dtype)
    for unit in (1, 1e-30, 0.1):
        found = width(errors, percent / 100, torch.full_like(errors, unit))
        assert found == math.ceil(percent * (n + 1) / 100)


def test_weights_shift_the_quantile_and_weight_zero_is_absent():
    errors = torch.arange(1.0, 101)
    assert width(errors, 0.5, 1 + 2.0 * (errors > 50)) == 68  # the share ½·(1 + 1/80) of 200
    padded = torch.cat([errors, torch.full([50], torch.nan)])
    assert width(padded, 0.9, padded.isfinite().float()) == width(errors, 0.9)


def test_copies_in_a_group_add_no_certainty():
    errors, groups = torch.arange(1.0, 21).double(), torch.arange(20).repeat(5)
    assert width(errors.repeat(5), 0.9, groups=groups) == width(errors, 0.9) == 19
    assert width(errors.repeat(5), 0.9) == 19 > width(errors.repeat(5), 0.88)
    assert width(errors.repeat(5), 0.88, groups=groups) == 19


def test_a_level_beyond_the_rows_warns_and_goes_on_widening():
    errors = torch.arange(1.0, 10)
    with pytest.warns(FitWarning, match="errors of 99 independent rows.*about 9"):
        assert width(errors, 0.99) == pytest.approx(9 * 2.5758 / 1.6449, rel=1e-4)


@each_model
def test_coverage_in_the_units_of_each_response(make):
    X, Y = make_latent(2200, 120, random_state=0)
    Y = Y * torch.tensor([1e3, 1, 1e-3]) + 5
    model = make().fit(X[:200], Y[:200])
    for level in (0.8, 0.95):
        low, high = model.predict_interval(X[200:], level)
        shares = ((low <= Y[200:]) & (Y[200:] <= high)).double().mean(0)
        assert_close(shares, torch.full_like(shares, level), atol=0.07, rtol=0)
        assert_close((low + high) / 2, model.predict(X[200:]))


@each_model
def test_it_is_shaped_and_differentiable_like_predict(make, device, dtype):
    X, Y = make_latent(40, 120, random_state=0)
    model = make(dtype=dtype).fit(X.to(device), Y[:, 0].to(device), groups=torch.arange(40) // 2)
    for rows in (X[0], X.view(4, 10, 120).float(), X.half(), X.numpy()):
        for bound in model.predict_interval(rows, 0.8):
            like = model.predict(rows)
            assert (bound.shape, bound.dtype, bound.device) == (like.shape, like.dtype, like.device)
    row = X[0].to(device, dtype).requires_grad_()
    model.predict_interval(row, 0.8)[1].backward()
    assert_close(row.grad, model.coef_[0])


@each_model
def test_it_survives_saving_and_compacting(make):
    X, Y = make_latent(40, 120, random_state=0)
    model, file = make().fit(X, Y), io.BytesIO()
    model.save(file)
    loaded = type(model).load(io.BytesIO(file.getvalue()))
    assert_close(loaded.predict_interval(X), model.predict_interval(X))
    if isinstance(model, DDSPLS):
        small = model.compact().predict_interval(X[:, model.x_support_])
        assert_close(small, model.predict_interval(X))


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "canonical"}, {"scale": False}, {"press": "deflated"}, {"max_memory": 1}],
    ids=str,
)
@pytest.mark.parametrize("count", ["q2", 2])
@pytest.mark.filterwarnings("ignore:No component is significant")
def test_pls_keeps_the_errors_of_the_plain_loop(options, count):
    X, Y = make_latent(30, 80, random_state=0)
    folds, weights = torch.arange(30) * 7 % 4, torch.arange(30.0) % 3
    model = PLS(count, folds=folds, **options).fit(X, Y, sample_weight=weights)
    expected = torch.zeros_like(Y)
    for test in (folds == fold for fold in range(4)):
        own = PLS(model.n_components_, **options)
        own.fit(X[~test], Y[~test], sample_weight=weights[~test])
        expected[test] = (Y[test] - own.predict(X[test])).abs() * (weights[test, None] > 0)
    assert_close(model._held(LatentResult).held_out.errors, expected)


def test_pls_keeps_the_rows_in_order_when_it_condenses_them():
    X, Y = make_latent(400, 80, random_state=0)
    X, y = X[:, :2], Y[:, 0]
    design = torch.cat([X, torch.ones_like(X[:, :1])], 1)
    hat = design @ design.pinverse()
    errors = PLS(2, folds=torch.arange(400) * 7 % 400).fit(X, y)._held(LatentResult).held_out.errors
    assert_close(errors[:, 0], ((y - hat @ y) / (1 - hat.diagonal())).abs())


@each_model
def test_a_model_without_components_has_the_spread_of_y(make):
    y = torch.randn(300, generator=torch.Generator().manual_seed(0))
    with pytest.warns(FitWarning, match="No component"):
        model = make().fit(torch.ones(300, 2), y)
    low, high = model.predict_interval(torch.ones(2))
    assert float(high - low) / 2 == pytest.approx(float((y - y.mean()).abs().quantile(0.9)), 0.05)


def test_a_stream_has_intervals_and_the_errors_of_all_its_rows():
    X, Y = make_latent(8000, 80, random_state=0)
    X, Y = X[:, 44:56], Y * 10
    model = DDSPLS(solver="gram", **QUICK).fit_loader(
        zip(X[:4000].split(500), Y[:4000].split(500), strict=True)
    )
    low, high = model.predict_interval(X[4000:])
    shares = ((low <= Y[4000:]) & (Y[4000:] <= high)).double().mean(0)
    assert_close(shares, torch.full_like(shares, 0.9), atol=0.03, rtol=0)
    table, rmse = model.summary()["errors"], (Y - model.predict(X))[:4000].square().mean(0).sqrt()
    assert table["rmse"] == pytest.approx(rmse[table["column"]].tolist())
    assert "a sample of the 4,000 rows" in str(model.summary())


@each_model
def test_blocks_with_holes(make):
    X, Y = make_latent(40, 120, random_state=0)
    X[::7, :30] = torch.nan
    blocks = {"a": X[:, :30], "b": X[:, 30:]}
    found, expected = (make(missing="model").fit(x, Y).predict_interval(x) for x in (blocks, X))
    assert_close(found, expected)


@pytest.mark.parametrize("name", ["gap", "PLS"])
def test_missing_cells_of_y_count_neither_in_intervals_nor_in_errors(name):
    shares = []
    for seed in range(8):  # the coverage of one fit on 100 cells has an sd of 0.04
        X, Y = make_latent(1200, 120, random_state=seed)
        y = Y[:200].clone()
        y[::2, 0] = y[1::3, 1] = torch.nan
        model = MODELS[name](missing="model").fit(X[:200], y)
        low, high = model.predict_interval(X[200:])
        shares.append(((low <= Y[200:]) & (Y[200:] <= high)).double().mean(0))
    assert (sum(shares) / 8).tolist() == pytest.approx([0.9] * 3, abs=3 * 0.04 / 8**0.5)
    assert model._held(LatentResult).held_out.rows.tolist() == [100, 133, 200]
    table, errors = model.summary()["errors"], y - model.predict(X[:200])
    assert table["rmse"] == pytest.approx(
        errors.square().nanmean(0).sqrt()[table["column"]].tolist()
    )
    spread = (y - y.nanmean(0)).square().nanmean(0)
    r2 = (1 - errors.square().nanmean(0) / spread)[table["column"]]
    assert table["r2"] == pytest.approx(r2.tolist(), abs=0.01)


def test_refusals():
    X, Y = make_latent(30, 80, random_state=0)
    saved = Path(__file__).parents[1] / "data" / "saved" / "v1"
    for model, message in (
        (DDSPLS([0.5]).fit(X[:, :6], Y), "lambdas=None"),
        (PLS(2).fit(X[:, :6], Y), "set folds"),
        (DDSPLS.load(saved / "ddspls.pt"), "older file"),
        (PLS.load(saved / "pls.pt"), "older file"),
    ):
        with pytest.raises(ValueError, match=message):
            model.predict_interval(X[:, :6])
    for level in (0, 1, 90, math.nan):
        with pytest.raises(ValueError, match="level must"):
            PLS().fit(X, Y).predict_interval(X, level)
    with pytest.raises(NotFittedError):
        DDSPLS().predict_interval(X)
    assert not hasattr(DDSPLSClassifier, "predict_interval")
