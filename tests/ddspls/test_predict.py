"""criterion="predict" as a whole model, and with each of the other options."""

import io
import pickle

import pandas as pd
import pytest
import torch
from matplotlib import pyplot

import torch_ddspls
from tests.ddspls.search.test_averaging import correlated, normal, predict
from tests.missing.tables import with_holes
from torch_ddspls import cross_validate
from torch_ddspls.sklearn import DDSPLSRegressor

X_ALL, Y_ALL = correlated(1060, 50, 3)
(X, X_NEW), (Y, Y_NEW) = X_ALL.split([60, 1000]), Y_ALL.split([60, 1000])
ROW = torch.arange(60)


@pytest.fixture(scope="module")
def model():
    return predict().fit(X, Y)


def assert_same(first, second, **tolerance):
    torch.testing.assert_close(
        dict(first.named_buffers()), dict(second.named_buffers()), **tolerance
    )


def test_scores_are_uncorrelated_and_ordered(model):
    T = model.transform(X)
    torch.testing.assert_close(T, model.x_scores_)
    torch.testing.assert_close(T.T.corrcoef(), torch.eye(3).to(T))
    assert (model.y_explained_variance_ratio_.sum(0).diff() < 0).all()
    torch.testing.assert_close(model.predict(X, n_components=3), model.predict(X))


def test_n_components_gives_that_rank(model):
    one = predict(n_components=1).fit(X, Y)
    assert torch.linalg.matrix_rank(one.coef_) == 1
    first = model.predict(X_NEW, n_components=1)
    assert (one.predict(X_NEW) - Y_NEW).square().mean() < 1.05 * (first - Y_NEW).square().mean()


def test_more_components_than_responses_are_further_features():
    wide, narrow = (predict(n_components=k).fit(X, Y[:, 0]) for k in (4, 1))
    T = wide.transform(X)
    torch.testing.assert_close(T.T.corrcoef(), torch.eye(4).to(T))
    torch.testing.assert_close(wide.coef_, narrow.coef_)
    assert wide.x_weights_.any(1).equal(wide.x_support_)


def test_too_few_components_are_explained():
    with pytest.warns(torch_ddspls.FitWarning, match="Only 2 of 5 .* give only 2 scores"):
        predict(n_components=5).fit(X[:, :2] @ normal(0, 2, 10), Y)


@pytest.mark.parametrize("most", [1, 3, 6])
def test_the_path_is_what_max_features_gives(model, most):
    small, path = predict(max_features=most, n_components=min(3, most)).fit(X, Y), model.path_
    assert small.x_support_.nonzero()[:, 0].tolist() == sorted(path.order[:most].tolist())
    assert float(small.q2_[-1]) == pytest.approx(float(path.q2[most - 1]))
    assert float(small.stability_.x_frequency.sum()) == pytest.approx(most)


def test_intervals_cover(model):
    low, high = model.predict_interval(X_NEW, 0.9)
    assert 0.86 < ((low <= Y_NEW) & (high >= Y_NEW)).double().mean() < 0.97


def test_compact_linear_and_saved_copies_predict_the_same(model, tmp_path):
    small, expected = model.compact(), model(X_NEW)
    torch.testing.assert_close(small(X_NEW[:, model.x_support_]), expected)
    torch.testing.assert_close(model.to_linear()(X_NEW), expected)
    (kept,) = model.x_support_.nonzero().T
    assert kept[small.path_.order].equal(model.path_.order[: len(kept)])
    assert len(small.summary()["path"]) == len(model.path_.sizes)
    model.save(file := io.BytesIO())
    file.seek(0)
    for copy in (torch_ddspls.DDSPLS.load(file), pickle.loads(pickle.dumps(model))):
        assert copy.summary().to_json() == model.summary().to_json()
    model.export_weights(tmp_path / "weights.npz")
    assert float(model.outlier_distances(X).score.mean()) == pytest.approx(59 / 60)


def test_the_table_and_the_plot_name_the_columns_in_their_order():
    names = [f"${j}" for j in range(50)]
    model = predict().fit(pd.DataFrame(X.numpy(), columns=names), Y)
    table, first = model.summary()["path"], [names[j] for j in model.path_.order[:10]]
    assert table["enters"][:10] == first
    assert table["n_features"][table["chosen"].index(True)] == model.x_support_.sum()
    ax = model.plot("path").axes[0]
    assert ax.lines[0].get_ydata().tolist() == pytest.approx(table["error"])
    assert first[0][1:] in ax.texts[-1].get_text().splitlines()[1]
    assert len(model.plot().axes) >= 6
    with pytest.raises(ValueError, match='"path" plot shows its search'):
        model.plot("criterion")
    pyplot.close("all")


def test_units_and_the_order_of_the_columns_do_not_matter(model):
    order, units = normal(0, 50).argsort(), normal(1, 50).mul(3).exp()
    other = predict().fit((X * units + 7)[:, order], 1e4 * Y)
    torch.testing.assert_close(other((X_NEW * units + 7)[:, order]), 1e4 * model(X_NEW))


def test_an_integer_weight_counts_as_copies_of_the_row():
    weights = ROW % 3
    copies = ROW.repeat_interleave(weights)
    weighted = predict().fit(X.where(weights[:, None] > 0, 1e6), Y, sample_weight=weights)
    torch.testing.assert_close(
        weighted.coef_, predict().fit(X[copies], Y[copies], groups=copies).coef_
    )


@pytest.mark.parametrize("solver", ["rows", "gram"])
@pytest.mark.parametrize("total", [1e-6, 1, 30])
def test_weights_that_average_below_one_count_by_their_ratios(solver, total):
    weights = normal(5, 60).div(3).exp()
    small, usual = (
        predict(solver=solver).fit(X, Y, sample_weight=weights * each / weights.sum())
        for each in (total, 60)
    )
    torch.testing.assert_close(small.coef_, usual.coef_)


def test_a_stream_that_forgets_fast_is_like_a_fit_of_its_last_batch():
    model, parts = predict(decay=0.01), list(zip(X_NEW.split(100), Y_NEW.split(100), strict=True))
    for batch in parts:
        model.partial_fit(*batch, refit=batch is parts[-1])
    last = predict(solver="gram").fit(*parts[-1])
    assert model.x_support_.sum() <= 1.5 * last.x_support_.sum()
    assert model.score(X, Y) == pytest.approx(last.score(X, Y), abs=0.02)


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_groups_keep_repeated_rows_from_looking_like_a_signal():
    copies = ROW // 3
    for groups, expected in ((None, {10}), (copies, {0, 1, 2})):
        fits = [predict().fit(X[copies], normal(s, 20)[copies], groups=groups) for s in range(10)]
        assert sum(fit.n_components_ for fit in fits) in expected


@pytest.mark.parametrize("count", [1, 12])
def test_bootstrap_resamples_may_replace_the_folds(count):
    resamples = torch_ddspls.functional.draw_resamples(60, count, random_state=0)
    model = predict().fit(X, Y, resamples=resamples)
    assert model.tuning_.n_resamples == count
    assert model.score(X_NEW, Y_NEW) > 0.6


def test_little_memory_gives_the_same_model():
    with pytest.raises(ValueError, match=r"max_memory=1000 is too small"):
        predict(max_memory=1000).fit(X, Y)
    assert_same(predict(max_memory=2**21).fit(X, Y), predict().fit(X, Y))


def test_float32_agrees(model, device):
    single = predict(dtype=torch.float32, device=device).fit(X, Y)
    torch.testing.assert_close(single.coef_.cpu().double(), model.coef_, atol=1e-3, rtol=0)


def test_blocks_are_their_joined_columns(model):
    blocks = predict().fit({"a": X[:, :10], "b": X[:, 10:]}, Y)
    assert blocks.coef_.equal(model.coef_)
    assert blocks.summary()["path"]["enters"][0][:2] in ("a:", "b:")


@pytest.mark.parametrize(
    "options", [{"missing": "mean"}, {"missing": "model"}, {"scale": False}, {"scale": "auto"}]
)
def test_options_of_x(options):
    given = with_holes(X, 0.05) if "missing" in options else 100 * X
    model = predict(**options).fit(given, Y)
    assert model.score(X_NEW * (1 if "missing" in options else 100), Y_NEW) > 0.6


def test_moments_give_the_model_of_their_rows():
    whole, batches = (
        predict(solver="gram").fit(X_NEW, Y_NEW),
        zip(X_NEW.split(300), Y_NEW.split(300), strict=True),
    )
    loaded, stepwise = predict(solver="gram").fit_loader(batches := list(batches)), predict()
    for batch in batches:
        stepwise.partial_fit(*batch, refit=batch is batches[-1])
    for other in (loaded, stepwise):
        torch.testing.assert_close(other.coef_, whole.coef_)
    assert whole.score(X, Y) == pytest.approx(predict().fit(X_NEW, Y_NEW).score(X, Y), abs=0.01)


def test_progress_names_the_stages(capsys):
    torch_ddspls.DDSPLS(criterion="predict", progress=True).fit(X, Y)
    assert "Projection" in capsys.readouterr().err


def test_what_it_cannot_do_is_refused():
    with pytest.raises(ValueError, match="ridge must be None"):
        predict(ridge=0.1)
    with pytest.raises(ValueError, match="needs whole rows of Y"):
        predict(missing="model").fit(X, with_holes(Y, 0.1))


def test_the_adapter_and_cross_validation(model):
    adapter = DDSPLSRegressor(criterion="predict", random_state=0).fit(X.numpy(), Y.numpy())
    assert adapter.path_.order.equal(model.path_.order)
    result = cross_validate(predict(max_features=4), X, Y, random_state=0)
    assert result.n_selected.tolist() == [4] * 5
