"""`partial_fit`, and `fit_loader` in one pass."""

import copy
import io
import pickle
import weakref

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, factor_data
from tests.ddspls.resampling.test_gram import SEARCH, assert_same_state
from torch_ddspls import DDSPLS, DDSPLSClassifier, FitWarning, NotFittedError
from torch_ddspls import sklearn as adapters
from torch_ddspls._ddspls.streams import stream

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
X, Y = factor_data(120, 10, 3, seed=1)
LABELS = np.array(list("abc"))[((Y - Y.mean(0)) / Y.std(0)).argmax(1)]
LAMBDAS = [0.3, 0.1, 0.0]


def batches(size, *columns):
    return zip(*([c[i : i + size] for i in range(0, len(c), size)] for c in columns), strict=True)


@given(st.lists(st.integers(1, 119), max_size=8), st.booleans(), st.sampled_from([0, 1e6]))
def test_any_split_equals_one_fit(cuts, refit, shift):
    rows, weights = X + shift, torch.arange(120) % 4 / 10
    model, ends = DDSPLS(LAMBDAS, ridge=0.1), [0, *sorted(set(cuts)), 120]
    for part in map(slice, ends, ends[1:]):
        model.partial_fit(
            rows[part], Y[part], refit or part.stop == 120, sample_weight=weights[part]
        )
    expected = DDSPLS(LAMBDAS, ridge=0.1).fit(rows, Y, sample_weight=weights)
    assert_close(model.coef_, expected.coef_, atol=0, rtol=1e-7)
    assert_close(model(rows), expected(rows), atol=1e-7, rtol=0)
    for name in ("vip_", "x_explained_variance_ratio_", "y_explained_variance_ratio_"):
        assert_close(getattr(model, name), getattr(expected, name))


def test_single_rows_after_a_far_first_one():
    rows, model = X + 1e6, DDSPLS(LAMBDAS)
    weights = torch.ones(120).index_fill(0, torch.tensor(0), 1e-30)
    rows[0] = 0
    with pytest.raises(NotFittedError):
        model.partial_fit(rows[:1], Y[:1], sample_weight=weights[:1]).predict(rows)
    for x, y in batches(1, rows[1:], Y[1:]):
        model.partial_fit(x, y)
    assert_close(model.coef_, DDSPLS(LAMBDAS).fit(rows[1:], Y[1:]).coef_, atol=0, rtol=1e-6)


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("size", [7, 120])
def test_a_tuned_fit_does_not_depend_on_the_batches(size, grouped, monkeypatch):
    monkeypatch.setattr(stream, "SAMPLE_ROWS", 50)
    groups = [f"g{row * 7 % 60}" if grouped else None for row in range(120)]
    options = {"groups": groups} if grouped else {}
    whole = DDSPLS(**SEARCH, solver="gram").fit(X, Y, **options)
    loaded = DDSPLS(**SEARCH, solver="gram").fit_loader(batches(size, X, Y), **options)
    model = DDSPLS(**SEARCH)
    for index, (x, y, own) in enumerate(batches(size, X, Y, groups), 1):
        model.partial_fit(x, y, index * size >= 120, groups=own if grouped else None)
    assert_same_model(loaded, whole)
    assert_same_state(model, loaded)
    assert (len(whole.x_scores_), len(model.x_scores_)) == (120, 50)
    assert model.summary().facts["n_samples"] == 120


@pytest.mark.parametrize("refit", [False, True])
def test_decay_is_a_weight_on_earlier_batches(refit):
    model = DDSPLS(LAMBDAS, decay=0.5)
    for x, y in batches(30, X[:90], Y[:90]):
        model.partial_fit(x, y, refit)
    model.partial_fit(X[90:], Y[90:], decay=0.1)
    weights = torch.tensor([0.025, 0.05, 0.1, 1], dtype=X.dtype).repeat_interleave(30)
    assert_close(model.coef_, DDSPLS(LAMBDAS).fit(X, Y, sample_weight=weights).coef_)


def test_a_head_follows_a_drift(monkeypatch):
    monkeypatch.setattr(stream, "SAMPLE_ROWS", 200)
    generator, model = torch.Generator().manual_seed(0), DDSPLS([0.0], decay=0.3)
    probe = torch.tensor([1.0, -1, 0, 0])
    for step in range(1, 31):
        z = torch.randn(100, 5, generator=generator)
        x = z[:, :1] * probe + z[:, 1:] / 2 + 10 * step
        model.partial_fit(x, z[:, 0])
    assert float(model.x_mean_[0]) == pytest.approx(300 - 10 * 0.3 / 0.7, abs=0.5)
    assert model.moments()["rows"]["positions"].min() > 2000  # the sample forgets too


def test_scores_keep_their_signs():
    generator, model, signs, plain = (
        torch.Generator().manual_seed(0),
        DDSPLS([0.1], decay=0.1),
        set(),
        set(),
    )
    for _ in range(12):
        z = torch.randn(50, 3, generator=generator)
        x = z[:, :1] * torch.tensor([1.0, -1]) + z[:, 1:]
        signs.add(float(model.partial_fit(x, z[:, 0]).x_weights_[0].sign()))
        plain.add(float(DDSPLS([0.1]).fit(x, z[:, 0]).x_weights_[0].sign()))
    assert (len(signs), len(plain)) == (1, 2)


@pytest.mark.parametrize(
    ("batch", "options", "words"),
    [
        ((X[:5] / 0, Y[:5]), {}, "infinity"),
        ((X[:5].index_fill(0, torch.tensor(1), torch.nan), Y[:5]), {}, "stream.*cannot be filled"),
        ((X[:5, :9], Y[:5]), {}, "X has 9 columns, but the earlier batches had 10"),
        ((X[:5], Y[:5, :2]), {}, "Y has 2 columns"),
        ((X[:5], Y[:4]), {}, "X has 5 rows but Y has 4"),
        ((X[:0], Y[:0]), {}, "empty"),
        ((X[:2], Y[:2]), {"sample_weight": [1, -1]}, "cannot be negative"),
        ((X[:2], Y[:2]), {"groups": [1, 2]}, "every batch, or with none"),
        ((X[:2], Y[:2]), {"decay": 0}, "decay must be above 0"),
        ((X[:2], Y[:2]), {"sharded": True}, "needs the process_group"),
    ],
)
def test_a_bad_batch_changes_nothing(batch, options, words):
    model = DDSPLS(LAMBDAS, decay=0.9, missing="mean").partial_fit(X[:60], Y[:60])
    expected = copy.deepcopy(model)
    with pytest.raises(ValueError, match=words):
        model.partial_fit(*batch, **options)
    assert_same_state(*(m.partial_fit(X[60:], Y[60:]) for m in (model, expected)), atol=0)


def test_frames_are_matched_by_name():
    frame, targets = (
        pd.DataFrame(X.numpy()).add_prefix("x"),
        pd.DataFrame(Y.numpy()).add_prefix("y"),
    )
    model = DDSPLS(LAMBDAS).partial_fit(frame[:60], targets[:60])
    model.partial_fit(frame.iloc[60:, ::-1], targets.iloc[60:, ::-1])
    assert (model.feature_names_in_, model.target_names_in_) == (list(frame), list(targets))
    assert_close(model.coef_, DDSPLS(LAMBDAS).fit(X, Y).coef_)


def test_a_checkpoint_resumes_and_does_not_swell_the_model():
    model, file = DDSPLS(**SEARCH, decay=0.9).partial_fit(X[:60], Y[:60]), io.BytesIO()
    torch.save({"fit": model.state_dict(), "moments": model.moments()}, file)
    saved, resumed = (
        torch.load(io.BytesIO(file.getvalue()), weights_only=True),
        DDSPLS(**SEARCH, decay=0.9),
    )
    assert set(saved["fit"]) == set(DDSPLS(**SEARCH).fit(X, Y).state_dict())
    resumed.load_moments(saved["moments"]).load_state_dict(saved["fit"])
    copies = [resumed, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    model.partial_fit(X[60:], Y[60:])
    for other in copies:
        assert_same_state(other.partial_fit(X[60:], Y[60:]), model, atol=1e-12)
    with pytest.raises(ValueError, match="damaged"):
        resumed.load_moments(saved["moments"] | {"buckets": {}})
    with pytest.raises(ValueError, match="not what the moments"):
        DDSPLSClassifier().load_moments(saved["moments"])
    with pytest.raises(ValueError, match="no moments"):
        model.compact().moments()


def test_a_fit_forgets_the_batches_and_says_so():
    model = DDSPLS(LAMBDAS).partial_fit(X[:60], Y[:60]).fit(X, Y)
    with pytest.warns(FitWarning, match="starts anew"):
        model.partial_fit(X[60:], Y[60:])
    assert_close(model.coef_, DDSPLS(LAMBDAS).fit(X[60:], Y[60:]).coef_)
    model.lambdas = None
    with pytest.raises(ValueError, match="gathered at given lambdas"):
        model.partial_fit(X[:60], Y[:60])
    with pytest.raises(ValueError, match='drop solver="rows"'):
        DDSPLS(solver="rows").partial_fit(X, Y)


def test_the_moments_follow_the_module_and_keep_no_graph():
    model = DDSPLS(LAMBDAS).partial_fit(X[:60].clone().requires_grad_(), Y[:60]).float()
    with torch.autocast("cpu"), torch.inference_mode():
        model.partial_fit(X[60:], Y[60:])
    assert_close(model.coef_, DDSPLS(LAMBDAS).fit(X, Y).coef_.float(), atol=1e-4, rtol=1e-3)
    assert model(X.clone().requires_grad_()).grad_fn is not None


def test_classes():
    order, model = np.argsort(LABELS)[::-1].copy(), DDSPLSClassifier(LAMBDAS)
    expected = DDSPLSClassifier(LAMBDAS).fit(X, LABELS)
    with pytest.raises(ValueError, match="Pass classes"):
        model.partial_fit(X, LABELS)
    for x, y in batches(7, X[order], LABELS[order]):  # one class after the other
        model.partial_fit(x, y, classes=["c", "a", "b"])
    loaded = DDSPLSClassifier(LAMBDAS, solver="gram").fit_loader(
        batches(7, X[order], LABELS[order])
    )
    for found in (model, loaded):
        assert found.classes_.tolist() == ["a", "b", "c"]
        assert_close(found.predict_proba(X), expected.predict_proba(X))
    with pytest.raises(ValueError, match="'z', which classes lacks"):
        model.partial_fit(X[:1], ["z"])
    with pytest.raises(ValueError, match="but was 'a', 'b', 'c' before"):
        model.partial_fit(X[:1], ["a"], classes=["a", "b"])


def test_adapters():
    regressor, classifier = adapters.DDSPLSRegressor(LAMBDAS), adapters.DDSPLSClassifier(LAMBDAS)
    for x, y, labels in batches(50, X.numpy(), Y.numpy(), LABELS == "a"):
        regressor.partial_fit(x, y)
        classifier.partial_fit(x, labels, classes=[False, True])
    for found, target in ((regressor, Y.numpy()), (classifier, LABELS == "a")):
        expected = type(found)(LAMBDAS).fit(X.numpy(), target)
        np.testing.assert_allclose(found.coef_, expected.coef_)
        np.testing.assert_allclose(found.predict(X.numpy()), expected.predict(X.numpy()))


def test_a_long_generator_is_passed_once_and_not_kept(capsys):
    seen = []

    def generate():
        for _ in range(12):
            x, y = X.repeat(10, 1), Y.repeat(10, 1)
            seen.append(weakref.ref(x))
            yield x, y, torch.ones(1200, dtype=torch.float64)
            assert sum(ref() is not None for ref in seen) <= 2

    model = DDSPLS(**SEARCH, progress=True).fit_loader(generate())
    assert (len(seen), model.summary().facts["n_samples"]) == (12, 14_400)
    assert len(model.x_scores_) == stream.SAMPLE_ROWS
    assert "Reading batches" in capsys.readouterr().err
    for kind in ("overview", "outliers"):
        assert model.plot(kind, Figure().subplots()).axes


def test_a_short_loader_gives_the_fit_of_its_rows():
    assert_same_state(DDSPLS(**SEARCH).fit_loader(batches(7, X, Y)), DDSPLS(**SEARCH).fit(X, Y), 0)


@pytest.mark.parametrize(("count", "words"), [(119, "more rows than the 119"), (121, "has 121")])
def test_weights_beside_a_stream_must_have_its_length(count, words):
    with pytest.raises(ValueError, match=words):
        DDSPLS(LAMBDAS, solver="gram").fit_loader(batches(7, X, Y), sample_weight=[1] * count)


def test_too_many_columns_fail_at_the_first_batch():
    def generate():
        yield torch.zeros(2, 100_000), torch.zeros(2)
        raise AssertionError("read on")

    with pytest.raises(ValueError, match=r"100,001 columns need [\d.e+]+ GiB"):
        DDSPLS(solver="gram").fit_loader(generate())


@pytest.mark.parametrize(("earlier", "later", "decay"), [(10, 12, 0.5), (100, 20, 0.7)])
def test_held_out_errors_forget_as_the_fit_does(earlier, later, decay):
    """The slope changes its sign, and the sample of rows still holds many from before."""
    generator, model = torch.Generator().manual_seed(0), DDSPLS(**SEARCH, decay=decay)
    for slope in [3] * earlier + [-3] * later:
        rows = torch.randn(64, 5, generator=generator, dtype=torch.float64)
        batch = rows[:, :4], slope * rows[:, 0] + rows[:, 4]
        model.partial_fit(*batch, refit=False)
    low, high = model.partial_fit(*batch).predict_interval(batch[0], level=0.9)
    assert float((high - low)[0]) / 2 == pytest.approx(1.645, rel=0.25)  # the noise is N(0, 1)


def test_a_full_sample_weighs_each_age_as_decay_does():
    steps, decay = 60, 0.9
    model = DDSPLS([0.1], decay=decay)
    for _ in range(steps):
        model.partial_fit(X.repeat(3, 1), Y.repeat(3, 1), refit=False)
    kept = stream.StreamRows(*model.moments()["rows"].values())
    weights, is_old = kept.decayed_weights, kept.positions < (steps - 7) * 3 * len(X)
    assert len(weights) == stream.SAMPLE_ROWS
    assert float(weights[is_old].sum() / weights.sum()) == pytest.approx(decay**7, abs=0.03)


def test_intervals_of_a_stream_know_its_groups():
    groups = torch.arange(len(X)) // 20
    shifted = Y + 4 * Y.std(0) * torch.tensor([0, 0, 0.2, -0.2, 0, 3])[groups, None]
    streamed = DDSPLS(**SEARCH).partial_fit(X, shifted, groups=groups)
    whole = DDSPLS(**SEARCH, solver="rows").fit(X, shifted, groups=groups)
    assert_close(streamed.predict_interval(X), whole.predict_interval(X))


def test_a_missing_response_points_to_the_fit_that_takes_it():
    holed = Y.clone()
    holed[3, 1] = torch.nan
    with pytest.raises(ValueError, match=r'row 3.*whole rows of Y.*fit with missing="model"'):
        DDSPLS(LAMBDAS).partial_fit(X, holed)
