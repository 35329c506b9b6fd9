"""`criterion="prune"` as users meet it, together with the other options."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from sklearn.metrics import roc_auc_score
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, small_latent
from torch_ddspls import DDSPLS, DDSPLSClassifier, FitWarning, functional
from torch_ddspls.datasets import make_latent
from torch_ddspls.sklearn import DDSPLSRegressor

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


def spectra(n=120, p=100):
    """A peak under a drifting baseline, which no single column shows."""
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, p)
    amount, offset, slope, other = rng.normal(size=(4, n, 1))
    peak = np.exp(-(((axis - 0.5) / 0.05) ** 2))
    X = amount * peak + 20 * (offset + slope * axis) + rng.normal(0, 0.01, (n, p))
    return torch.tensor(X), torch.tensor(np.c_[amount, other])


X, Y = spectra()


def pruned(kind=DDSPLS, **options):
    return kind(criterion="prune", n_bootstrap=8, max_components=6, random_state=0, **options)


@pytest.fixture(scope="module")
def model():
    frame = pd.DataFrame(X[:60].numpy()).add_prefix("nm ")
    return pruned().fit(frame, Y[:60])


def test_the_empty_default_model_names_a_remedy_that_works(model):
    with pytest.warns(FitWarning, match='predicts the mean.*criterion="predict"'):
        assert DDSPLS(random_state=0).fit(X[:60], Y[:60, 0]).n_components_ == 0
    assert model.tuning_.rule == "prune"
    assert model.x_support_.sum() < 100
    assert torch.corrcoef(torch.stack([model(X[60:])[:, 0], Y[60:, 0]]))[0, 1] > 0.99


def test_the_remedy_for_a_rare_class():
    labels = (np.arange(600) % 20 == 0).astype(int)
    rows = np.random.default_rng(0).normal(size=(600, 50))
    rows[:, :10] += 1.5 * labels[:, None]
    with pytest.warns(FitWarning, match="most frequent class.*n_components"):
        DDSPLSClassifier(random_state=0).fit(rows[:100], labels[:100])
    model = DDSPLSClassifier(n_components=3, random_state=0).fit(rows[:100], labels[:100])
    assert roc_auc_score(labels[100:], model.predict_proba(rows[100:])[:, 1]) > 0.9


def test_a_response_that_cannot_be_predicted_gets_its_mean(model):
    assert model.y_support_.tolist() == [True, False]
    assert_close(model(X)[:, 1], Y[:60, 1].mean().expand(120))


@pytest.mark.parametrize("scale", [True, False, "auto"])
@pytest.mark.parametrize("ridge", [None, 1e-4])
def test_the_results_repeat_the_fit_in_functional(ridge, scale):
    weights = torch.arange(120) % 3
    model = pruned(ridge=ridge, scale=scale).fit(X, Y, sample_weight=weights)
    assert model.tuning_.rule == "prune"
    assert ridge is None or model.ridge_ == ridge
    rows, options = X[:, model.x_support_], {"ridge": model.ridge_, "scale": model.scale_}
    again = functional.fit_ddspls(rows, Y, model.lambdas_, weights, **options)
    assert_close(again.predict(rows)[:, model.y_support_], model(X)[:, model.y_support_])
    assert float(model.pruning_.ridges[model.pruning_.chosen]) == pytest.approx(model.ridge_)


def test_a_distinct_bundle_gets_the_published_model():
    rows, targets = make_latent(200, 1000, random_state=0)
    resamples = functional.draw_resamples(200, 20, random_state=0)
    model = DDSPLS(criterion="prune").fit(rows, targets, resamples=resamples)
    assert (model.tuning_.rule, model.ridge_, model.tuning_.n_resamples) == ("gap", 0, 20)
    assert_same_model(model, DDSPLS().fit(rows, targets, resamples=resamples))
    assert model.pruning_.gap_size == model.x_support_.sum() == 75
    assert model.pruning_.gap_q2 == pytest.approx(float(model.q2_[-1]))


@pytest.mark.parametrize("most", [1, 7, 74, 1000])
def test_max_features(most):
    model = pruned(max_features=most).fit(*small_latent(200))
    assert 1 <= model.x_support_.sum() <= most
    assert min(most, 120) in model.pruning_.sizes


def test_nothing_within_max_features_beats_chance():
    model = pruned(max_features=1).fit(X[:60], Y[:60])
    assert (model.n_components_, model.pruning_.chosen) == (0, None)


@pytest.mark.parametrize(
    "options", [{}, {"criterion": "auto"}, {"criterion": "prune", "lambdas": [0]}]
)
def test_max_features_needs_pruning(options):
    with pytest.raises(ValueError, match='max_features needs criterion="predict" or "prune"'):
        DDSPLS(max_features=5, **options)


def test_with_the_other_options(dtype, device):
    extras = {"groups": torch.arange(120) // 2, "sample_weight": torch.arange(120) % 4}
    rows = X.to(device, dtype).clone()
    rows[3, 5], rows[:, 7] = torch.nan, 14.62
    options = {"missing": "mean", "n_components": 4, "output": "scores", "keep_signs": True}
    model = pruned(**options).fit(rows, Y, **extras)
    assert (model(rows).shape, model(rows).dtype) == ((120, 4), dtype)
    assert model.score(rows, Y) > 0.45
    assert not model.x_support_[7]
    if dtype == torch.float64:
        assert_same_model(pruned(**options, max_memory=2**20).fit(rows, Y, **extras), model, 1e-6)


def test_nothing_is_made_off_the_device_of_the_data():
    with torch.device("meta"):
        model = pruned(scale="auto").fit(X, Y).compact()
        assert all(tensor.is_cpu for tensor in model.state_dict().values())


def test_classifier_and_adapter():
    labels = np.where(Y[:, 0] > 0, "high", "low")
    assert pruned(DDSPLSClassifier).fit(X[:60], labels[:60]).score(X[60:], labels[60:]) > 0.9
    adapter = pruned(DDSPLSRegressor, max_features=20).fit(X.numpy(), Y.numpy())
    expected = pruned(max_features=20).fit(X, Y)
    assert adapter.ridge_ == expected.ridge_
    assert_close(torch.tensor(adapter.predict(X.numpy())), expected(X))


def test_saving_and_export(model, tmp_path):
    model.save(tmp_path / "model.pt")
    for again in (DDSPLS.load(tmp_path / "model.pt"), pickle.loads(pickle.dumps(model))):
        assert again.summary().to_dict() == model.summary().to_dict()
        assert again.pruning_.sizes.equal(model.pruning_.sizes)
    assert_close(model.to_linear()(X), model(X))
    model.export_weights(tmp_path / "weights.npz")
    with np.load(tmp_path / "weights.npz") as weights:
        assert_close(
            X @ torch.tensor(weights["coef"]).T + torch.tensor(weights["intercept"]), model(X)
        )
    assert copy.deepcopy(model).fit(X, Y).pruning_.sizes[0] == 100


def test_reports(model):
    summary, curve = model.summary(), model.pruning_
    assert summary["components"]["q2"] == pytest.approx(model.q2_.tolist())
    assert summary["pruning"]["n_features"] == curve.sizes.tolist()
    assert float(model.stability_.x_frequency.sum()) == pytest.approx(int(model.x_support_.sum()))
    ax = Figure().subplots()
    model.plot("pruning", ax)
    (star,) = (line for line in ax.lines if line.get_marker() == "*")
    assert star.get_xydata().tolist() == [[model.x_support_.sum(), float(curve.q2[curve.chosen])]]
    for kind in ("overview", "criterion", "selection", "x_weights", "predictions"):
        assert model.plot(kind, Figure().subplots()).axes
    with pytest.raises(ValueError, match='needs a fit with criterion="prune"'):
        DDSPLS([0.0]).fit(X, Y).plot("pruning")


def test_compact_takes_the_selected_columns_by_name(model, tmp_path):
    frame, kept = pd.DataFrame(X.numpy()).add_prefix("nm "), model.x_support_
    model.compact().save(tmp_path / "model.pt")
    small = DDSPLS.load(tmp_path / "model.pt")
    assert small.feature_names_in_ == frame.columns[kept.numpy()].tolist()
    assert model.n_features_in_ == 100
    for rows in (frame, frame[small.feature_names_in_[::-1]], X[:, kept]):
        assert_close(small.predict(rows), model.predict(frame))
        assert_close(small.transform(rows), model.transform(frame))
    assert small.summary()["variables"]["name"] == model.summary()["variables"]["name"]
    assert small.plot("overview", Figure().subplots()).axes


@pytest.mark.parametrize("kind", [DDSPLS, DDSPLSClassifier])
def test_compact_equals_the_fit_on_those_columns(kind):
    rows, targets = small_latent(200)
    targets = targets[:, 0] if kind is DDSPLS else targets[:, 0] > 0
    model = kind([0.5]).fit(rows, targets)
    expected = kind([0.5]).fit(rows[:, model.x_support_], targets)
    assert_close(model.compact().state_dict(), expected.state_dict())


def test_an_empty_model_has_nothing_to_keep():
    with pytest.raises(ValueError, match="selects no column"):
        DDSPLS([2.0]).fit(X, Y).compact()


def test_one_column_is_reported_in_the_singular():
    model = DDSPLS(criterion="prune", max_features=1, n_components=1, random_state=0)
    assert model.fit(*spectra()).tuning_.stop_reason == "Pruning kept 1 column, with 1 component."
