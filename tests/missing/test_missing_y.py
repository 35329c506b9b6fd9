"""`missing="model"` for NaN in Y."""

import io

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from torch.testing import assert_close

from tests.base.models import assert_same_state
from torch_ddspls import DDSPLS, PLS, DDSPLSClassifier, FitWarning, functional
from torch_ddspls import sklearn as adapters
from torch_ddspls.datasets import make_latent

from . import literal
from .tables import factor_table, normal, seeded, with_holes


def with_nan(Y, share=0.3, seed=9):
    """Every row keeps a response."""
    holed, rows = with_holes(Y, share, seed), torch.arange(len(Y))
    holed[rows, rows % Y.shape[1]] = Y[rows, rows % Y.shape[1]]
    return holed


pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.UnderfitWarning")

X, WHOLE = factor_table(50, 12, noise=0.7)
Y = with_nan(WHOLE, 0.45)
BAGS = functional.draw_resamples(50, 4, random_state=0)
MODEL = {"missing": "model"}
TUNED = MODEL | {"random_state": 0, "n_bootstrap": 10, "lambda_grid": 12}


def close(found, expected, **tolerance):
    assert_close(torch.as_tensor(found), torch.as_tensor(expected), check_dtype=False, **tolerance)


@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("lambdas", [[0.0] * 4, [0.75, 0.4, 0.05]])
def test_a_fit_equals_the_literal_one(lambdas, ridge, device, dtype):
    model = DDSPLS(lambdas, ridge=ridge, device=device, dtype=dtype, **MODEL).fit(X, Y)
    expected = literal.fit(X.numpy(), Y.numpy(), lambdas, ridge)
    assert expected.kept.all() == (lambdas[0] == 0)
    tolerance = 1e-9 if dtype == torch.float64 else 1e-4
    close(model(X).cpu(), expected.predict(X.numpy()), atol=tolerance, rtol=0)


@pytest.mark.parametrize("q", [3, 9])
@pytest.mark.parametrize("criterion", ["gap", "q2"])
def test_the_curves_equal_a_literal_loop(criterion, q):
    y = with_nan(WHOLE @ normal(3, q) + normal(50, q, seed=3))
    options = {"criterion": criterion, "lambda_floor": 0, "lambda_grid": 7, "n_components": 3}
    model = DDSPLS(**options, **MODEL).fit(X, y, resamples=BAGS)
    assert len(model.tuning_.curves) == 3
    for r, curve in enumerate(model.tuning_.curves):
        for j, threshold in enumerate(curve.lambdas.tolist()):
            path = [*model.lambdas_[:r].tolist(), threshold]
            sums = np.stack(
                [literal.squared_errors(X.numpy(), y.numpy(), path, b) for b in BAGS.numpy()]
            )
            r2, q2 = (1 - sums[..., -1] / sums[..., 0]).mean(0)
            own = (1 - sums[:, 1, -1] / sums[:, 1, -2]).mean()
            close([float(v[j]) for v in (curve.r2, curve.q2, curve.q2_component)], [r2, q2, own])


@pytest.mark.parametrize("ridge", [0.0, 0.2])
def test_the_review_equals_a_literal_loop(ridge):
    model = DDSPLS(n_components=2, ridge=ridge, **MODEL).fit(X, Y, resamples=BAGS)
    x, y, path = X.numpy(), Y.numpy(), model.lambdas_.tolist()
    sums = np.stack([literal.squared_errors(x, y, path, bag, ridge)[1] for bag in BAGS.numpy()])
    close(model.q2_, (1 - sums[:, 1:] / sums[:, :1]).mean(0))
    squares, counts = np.zeros_like(y), np.zeros(50)
    for bag in BAGS.numpy():
        out = np.setdiff1d(np.arange(50), bag)
        squares[out] += (y[out] - literal.fit(x[bag], y[bag], path, ridge).predict(x[out])) ** 2
        counts[out] += 1
    expected = np.sqrt(np.nanmean(squares[counts > 0] / counts[counts > 0, None], 0))
    close(model._held(model._result_class).held_out.rmse, expected)


@pytest.mark.parametrize("memory", [2**30, 300_000])
def test_pruning_equals_a_literal_loop(memory):
    options = {"criterion": "prune", "ridge": 0.1, "n_components": 2, "max_features": 5}
    model = DDSPLS(**options, max_memory=memory, **MODEL).fit(X, Y, resamples=BAGS)
    x, y, curve = X.numpy(), Y.numpy(), model.pruning_
    assert model.tuning_.rule == "prune" and model.y_support_.all()
    q2, squares, counts = [], np.zeros_like(y), np.zeros(50)
    for bag in BAGS.numpy():
        columns, out = np.arange(12), np.setdiff1d(np.arange(50), bag)
        for step, size in enumerate(curve.sizes.tolist()):
            if size < len(columns):
                own = x[bag][:, columns]
                predict = literal.fit(own, y[bag], [0, 0], 0.1).predict
                coef = predict(np.diag(own.std(0))) - predict(0 * own[:1])
                importance = np.square(coef / np.nanstd(y, 0)).sum(1)
                columns = np.sort(columns[np.argsort(-importance)[:size]])
            sums = literal.squared_errors(x[:, columns], y, [0, 0], bag, 0.1)[1]
            q2.append(1 - sums[-1] / sums[0])
            if step == curve.chosen:
                predict = literal.fit(x[bag][:, columns], y[bag], [0, 0], 0.1).predict
                squares[out] += (y[out] - predict(x[out][:, columns])) ** 2
                counts[out] += 1
    close(curve.q2, np.reshape(q2, (len(BAGS), -1)).mean(0))
    close(model.q2_[-1], curve.q2[curve.chosen])
    expected = np.sqrt(np.nanmean(squares[counts > 0] / counts[counts > 0, None], 0))
    close(model._held(model._result_class).held_out.rmse, expected)
    kept = x[:, model.x_support_]
    close(model(X), literal.fit(kept, y, [0, 0], 0.1).predict(kept))


def test_a_response_that_pruning_leaves_out_has_its_mean():
    y = with_nan(torch.cat([WHOLE, normal(50, 1, seed=7)], 1))
    model = DDSPLS(criterion="prune", max_features=5, **TUNED).fit(X, y)
    assert model.tuning_.rule == "prune" and model.y_support_.tolist() == [True] * 3 + [False]
    assert_close(model(X)[:, 3], y[:, 3].nanmean().expand(50))


def test_pls_and_its_cross_validation_equal_a_literal_loop():
    folds, x, y = np.arange(50) % 5, X.numpy(), Y.numpy()
    model = PLS(max_components=5, folds=folds, **MODEL).fit(X, Y)
    assert 1 < model.n_components_ < 5
    close(model(X), literal.fit(x, y, [0] * model.n_components_).predict(x))
    press, rss, sd = np.zeros((6, 3)), np.zeros((6, 3)), np.nanstd(y, 0, ddof=1)
    for h in range(6):
        rss[h] = np.nansum(((y - literal.fit(x, y, [0] * h).predict(x)) / sd) ** 2, 0)
        for out in (folds == fold for fold in range(5)):
            predicted = literal.fit(x[~out], y[~out], [0] * h).predict(x[out])
            press[h] += np.nansum(((y[out] - predicted) / sd) ** 2, 0)
    close(model.cross_validation_.press, press[1:])
    close(model.cross_validation_.rss, rss)
    held_out = model._held(model._result_class).held_out
    close(held_out.rmse, np.sqrt(press[model.n_components_] / (~np.isnan(y)).sum(0)) * sd)


MODELS = {
    "gap": lambda: DDSPLS(**TUNED),
    "auto": lambda: DDSPLS(criterion="auto", ridge=0.01, scale="auto", **TUNED),
    "prune": lambda: DDSPLS(criterion="prune", max_features=8, **TUNED),
    "unscaled": lambda: DDSPLS(scale=False, **TUNED),
    "pls": lambda: PLS(**MODEL),
    "unscaled pls": lambda: PLS(2, scale=False, folds=5, random_state=0, **MODEL),
}
every_kind = pytest.mark.parametrize("make", MODELS.values(), ids=MODELS)


@every_kind
def test_reports_and_scores_count_the_observed_cells(make):
    model, groups = make(), torch.arange(50) // 2
    with torch.device("meta"):  # nothing is made off the device of the data
        model.fit(X, Y, groups=groups)
    y, errors = Y.numpy(), (Y - model(X)).numpy()
    r2 = 1 - np.nanmean(errors**2, 0) / np.nanvar(y, 0)
    close(model.y_explained_variance_ratio_.sum(1), r2)
    assert model.score(X, Y) == pytest.approx(r2.mean())
    expected = np.stack([np.nanstd(y, 0), np.sqrt(np.nanmean(errors**2, 0))])
    close(model._held(model._result_class).y_rmse, expected)
    assert "nan" not in model.summary().to_text().lower()
    assert all(bound.isfinite().all() for bound in model.predict_interval(X, level=0.5))
    for rows in ({}, {"X": X, "Y": Y}):
        figure = model.plot("predictions", **rows)
        points = [np.ma.count(ax.collections[0].get_offsets()[:, 0]) for ax in figure.axes[:3]]
        assert points == (~np.isnan(y)).sum(0).tolist()
        pyplot.close(figure)


@every_kind
def test_the_saved_state_has_no_nan(make):
    model = make().fit(with_holes(X, 0.1).float(), Y)
    assert not any(value.isnan().any() for value in model.state_dict().values())
    model.save(file := io.BytesIO())
    assert_same_state(type(model).load(io.BytesIO(file.getvalue())), model)


@pytest.mark.parametrize("make", [lambda: DDSPLS([0.5, 0.1], **MODEL), lambda: PLS(2, **MODEL)])
def test_weights_count_as_copies(make):
    weights = torch.arange(50) % 3
    far = torch.where(weights[:, None] > 0, Y, Y * 1e30)
    copies = (block.repeat_interleave(weights, 0) for block in (X, Y))
    found, expected = make().fit(X, far, sample_weight=weights), make().fit(*copies)
    assert_close(found(X), expected(X))
    assert_close(found.y_explained_variance_ratio_, expected.y_explained_variance_ratio_)
    score = expected.score(*(block.repeat_interleave(weights, 0) for block in (X, Y)))
    assert found.score(X, Y, sample_weight=weights) == pytest.approx(score)


def test_little_memory_gives_the_same_model():
    expected = DDSPLS(**TUNED, max_components=3).fit(X, Y)
    assert_close(DDSPLS(**TUNED, max_components=3, max_memory=150_000).fit(X, Y)(X), expected(X))
    assert_close(PLS(max_memory=1, **MODEL).fit(X, Y).q2_, PLS(**MODEL).fit(X, Y).q2_)
    with pytest.raises(ValueError, match="max_memory=1000 is too small"):
        DDSPLS(**TUNED, max_memory=1000).fit(X, Y)


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_q2_does_not_leak_on_noise():
    options, ours, leaky = {"criterion": "q2", "n_components": 1, "lambda_floor": 0}, [], []
    for seed in range(8):
        x, y = normal(40, 30, seed=seed), with_nan(normal(40, 3, seed=50 + seed), 0.7, seed)
        ours.append(float(DDSPLS(**options, **TUNED).fit(x, y).q2_[0]))
        # The control fills Y once, from a fit of all rows, and only then resamples.
        filled = torch.where(y.isnan(), PLS(2, **MODEL).fit(x, y)(x), y)
        leaky.append(float(DDSPLS(**options, **TUNED).fit(x, filled).q2_[0]))
    assert np.mean(ours) < 0 < np.mean(leaky)


def test_responses_that_are_missing_for_large_x_are_not_biased():
    x, y = factor_table(400, noise=0.05)
    holed = y.clone()
    holed[x[:, 0] > x[:, 0].median(), 0] = holed[y[:, 1] > 0, 2] = torch.nan
    assert DDSPLS([0.0] * 3, **MODEL).fit(x, holed).score(x, y) > 0.99


def test_the_latent_model_loses_little():
    new, losses = make_latent(500, 200, random_state=100), []
    for seed in range(3):
        x, y = make_latent(100, 200, random_state=seed)
        whole, holed = (DDSPLS(random_state=0, **MODEL).fit(x, v) for v in (y, with_nan(y, 0.45)))
        losses.append(whole.score(*new) - holed.score(*new))
    assert np.mean(losses) < 0.02


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.parametrize("make", [MODELS["gap"], MODELS["prune"], MODELS["pls"]])
def test_a_rare_response_costs_the_others_no_more_than_a_whole_one(make, count, dtype):
    x, y = (block.to(dtype) for block in factor_table(80))
    whole = torch.cat([y, normal(80, 1, seed=7).to(dtype)], 1)
    rare = whole.clone()
    rare[count:, 3] = torch.nan
    model = make().fit(x, rare)
    assert all(value.isfinite().all() for value in model.state_dict().values())
    rare[:, 3] = torch.nan  # which `score` then passes over
    assert model.score(x, rare) > make().fit(x, whole).score(x, rare) - 0.02


@pytest.mark.parametrize("y", [Y, WHOLE[:, 0]], ids=["gaps", "one response"])
@every_kind
def test_a_row_without_a_response_is_left_out(make, y):
    holed, y, kept = with_holes(X, 0.1), y.clone(), torch.arange(50) % 20 != 3
    y[~kept] = torch.nan
    with pytest.warns(FitWarning, match=r"Y has no value in rows .*3, 23, 43.* left out"):
        model = make().fit(holed, y)
    assert_close(model(holed), make().fit(holed[kept], y[kept])(holed))


def test_a_missing_label_is_left_out():
    labels = pd.Series(np.where(WHOLE[:, 0] > 0, "up", "down")).mask(np.arange(50) < 5)
    expected = DDSPLSClassifier(**TUNED).fit(X[5:], labels[5:])
    with pytest.warns(FitWarning, match="left out"):
        model = DDSPLSClassifier(**TUNED).fit(X, labels)
    assert_close(model(X), expected(X))
    assert (
        model.summary()["confusion"]["predicted_up"]
        == expected.summary()["confusion"]["predicted_up"]
    )
    weights = torch.rand(50, generator=seeded(0))
    score = expected.score(X[5:], labels[5:], sample_weight=weights[5:])
    assert model.score(X, labels, sample_weight=weights) == score
    for kind, rows in (("scores", {}), ("predictions", {"X": X, "Y": labels})):
        pyplot.close(model.plot(kind, **rows))
    with pytest.warns(FitWarning, match="left out"):
        adapter = adapters.DDSPLSClassifier(**TUNED).fit(X.numpy(), labels)
    assert adapter.predict(X.numpy()).tolist() == model.predict(X).tolist()
    assert adapter.score(X.numpy(), labels) == model.score(X, labels)


def test_the_adapter_and_frames():
    frame, model = pd.DataFrame(Y.numpy(), columns=list("uvw")), DDSPLS(**TUNED).fit(X, Y)
    adapter = adapters.DDSPLSRegressor(**TUNED).fit(X.numpy(), frame.astype("Float64"))
    close(adapter.predict(X.numpy()), model(X))
    assert adapter.score(X.numpy(), frame[list("wuv")]) == pytest.approx(model.score(X, Y))


def test_tall_data_take_the_rows():
    x, y = factor_table(5200, 8)
    y = with_nan(y)
    model = DDSPLS(n_components=1, **TUNED).fit(x, y)
    assert_same_state(model, DDSPLS(n_components=1, solver="rows", **TUNED).fit(x, y))
    batches = zip(x.split(2000), y.split(2000), strict=True)
    assert_same_state(DDSPLS(n_components=1, **TUNED).fit_loader(batches), model)


def test_complete_responses_take_the_usual_path():
    model, usual = (DDSPLS(**TUNED | {"missing": m}).fit(X, WHOLE) for m in ("model", "error"))
    state = model.state_dict()
    assert all(state[k].equal(v) for k, v in usual.state_dict().items() if k != "header")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (DDSPLS(missing="mean"), 'Y has NaN at row.*missing="model"'),
        (DDSPLS(solver="gram", **MODEL), 'solver="gram" need whole rows'),
        (PLS(mode="canonical", **MODEL), 'needs mode="regression"'),
        (PLS(press="deflated", **MODEL), 'needs press="refit"'),
    ],
)
def test_what_cannot_take_them_says_so(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


def test_too_few_values():
    y = Y.clone()
    y[:, 1] = torch.nan
    with pytest.raises(ValueError, match="Column 1 of Y has no value"):
        DDSPLS(**MODEL).fit(X, y)
    with pytest.raises(ValueError, match="in only 1 row"):
        DDSPLS(**MODEL).fit(X, WHOLE.masked_fill(torch.arange(50)[:, None] > 0, torch.nan))
    with pytest.warns(FitWarning, match="no response has a value in 2 rows"):
        assert np.isnan(DDSPLS([0.1], **MODEL).fit(X, Y).score(X, Y * torch.nan))
    with pytest.raises(ValueError, match="Y has NaN"):
        DDSPLS([0.1]).fit(X, WHOLE).score(X, Y)
