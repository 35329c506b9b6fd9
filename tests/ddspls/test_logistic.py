"""The classifier of criterion="predict": one class, or several labels, for each row."""

import io
import re
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib import pyplot
from sklearn import metrics
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, one_hot, pad

import torch_ddspls
from tests.ddspls.kernels.test_scale import peak_bytes
from tests.ddspls.search.test_averaging import normal
from torch_ddspls import DDSPLSClassifier, cross_validate, permutation_test
from torch_ddspls import sklearn as adapters
from torch_ddspls._ddspls.resampling import candidate_models
from torch_ddspls._ddspls.search import averaging_rules
from torch_ddspls._numerics import logistic

FACTORS = normal(0, 2120, 4)
X, X_NEW = (pad(FACTORS.repeat(1, 5), (0, 40)) + normal(1, 2120, 60)).split([120, 2000])
NOISY = FACTORS + 0.3 * normal(2, 2120, 4)
CLASSES, LABELS = NOISY.argmax(1).split([120, 2000]), (NOISY[:, :3] > 0.4).long().split([120, 2000])
ROW = torch.arange(120)
both_kinds = pytest.mark.parametrize(("y", "y_new"), [CLASSES, LABELS], ids=["classes", "labels"])


def classifier(**options):
    return DDSPLSClassifier(criterion="predict", random_state=0, progress=False, **options)


def loss(logits, y):
    return (
        binary_cross_entropy_with_logits(logits, y.to(logits))
        if y.ndim > 1
        else cross_entropy(logits, y)
    )


@pytest.mark.parametrize("multilabel", [False, True])
def test_the_solver_finds_what_scikit_learn_finds(multilabel, monkeypatch):
    for tolerance in ("_FINEST", "_COARSEST"):
        monkeypatch.setattr(logistic, tolerance, 1e-12)
    y, weights = (LABELS if multilabel else CLASSES)[0], torch.stack([ROW % 3, ROW % 2]).double()
    targets = (y if multilabel else one_hot(y)).double()
    rows = pad(X[:, :8], (1, 0), value=1).expand(2, -1, -1)
    shares, found = (
        (weights / weights.sum(1, keepdim=True))[..., None],
        rows.new_zeros(2, 9, targets.shape[1]),
    )
    found = logistic.LogisticObjective(rows, targets, shares, multilabel).minimum(0.05, found)
    for own, w in zip(found, weights, strict=True):
        peer = LogisticRegression(C=1 / (0.05 * float(w.sum())), tol=1e-10)
        coef = [peer.fit(X[:, :8], each, w).coef_ for each in (y.T if multilabel else [y])]
        np.testing.assert_allclose(own[1:].T, np.concatenate(coef), atol=1e-5)


@both_kinds
def test_it_is_calibrated_and_sparse(y, y_new):
    model = classifier().fit(X, y)
    logits, facts = model(X_NEW), model.summary().facts
    assert loss(logits, y_new) < min(loss(logits * factor, y_new) for factor in (0.6, 1.7))
    assert facts["held_out_log_loss"] == pytest.approx(float(loss(model._held_out_logits, y)))
    assert facts["held_out_log_loss"] > loss(model(X), y)
    assert facts["held_out_accuracy"] < facts["training_accuracy"]
    assert model.x_support_[:20].sum() >= 15 and model.x_support_.sum() < 45
    torch.testing.assert_close(model.predict_log_proba(X_NEW).exp(), model.predict_proba(X_NEW))
    assert model.predict_log_proba(1e4 * X_NEW[:1]).isfinite().all()


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_each_fold_has_its_own_columns_so_noise_is_not_confident():
    model = classifier(n_components=1).fit(normal(3, 60, 500), ROW[:60] % 2)
    assert model.summary().facts["held_out_log_loss"] > 0.6
    assert model.predict_proba(normal(4, 200, 500)).max() < 0.9


@both_kinds
@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_an_empty_model_gives_the_priors(y, y_new):
    model = classifier().fit(torch.ones(120, 3).double(), y)
    torch.testing.assert_close(model.predict_proba(X[0, :3]), model.priors_, atol=0.005, rtol=0)
    assert "held_out_log_loss" in model.summary().facts
    assert ("most frequent class" in str(model.summary())) == (y.ndim == 1)


@both_kinds
def test_a_linear_layer_is_a_start_for_training(y, y_new):
    model = classifier().fit(X, y)
    layer = model.to_linear()
    torch.testing.assert_close(layer(X), model(X))
    optimizer, first = torch.optim.AdamW(layer.parameters()), loss(layer(X), y).item()
    for _ in range(50):
        optimizer.zero_grad()
        loss(layer(X), y).backward()
        optimizer.step()
    assert loss(layer(X), y) < 0.9 * first


@pytest.mark.filterwarnings("ignore:The model never predicts")
@pytest.mark.parametrize("count", [1, 2, 6])
def test_n_components_gives_so_many_features(count):
    model = classifier(n_components=count).fit(X, CLASSES[0])
    T = model.transform(X)
    torch.testing.assert_close(T.T.corrcoef().view(count, count), torch.eye(count).to(T))
    assert torch.linalg.matrix_rank(model.coef_, rtol=1e-8) == min(count, 3)
    head = LogisticRegression().fit(T, CLASSES[0])
    accuracy = head.score(model.transform(X_NEW), CLASSES[1])
    assert accuracy == pytest.approx(model.score(X_NEW, CLASSES[1]), abs=0.02)
    assert accuracy > 0.35  # chance is 0.25


@both_kinds
def test_options_that_must_not_change_the_model(y, y_new, device):
    expected, weights = classifier().fit(X, y)(X_NEW), ROW % 3
    torch.testing.assert_close(classifier(max_memory=2**22).fit(X, y)(X_NEW), expected)
    single = classifier(dtype=torch.float32, device=device).fit(X, y)
    torch.testing.assert_close(single(X_NEW).cpu(), expected, atol=0.1, rtol=0)
    blocks = classifier().fit({"a": X[:, :9], "b": X[:, 9:]}, y)
    torch.testing.assert_close(blocks(X_NEW), expected)
    shares = classifier().fit(X, y, sample_weight=torch.full_like(X[:, 0], 1 / 120))
    torch.testing.assert_close(shares(X_NEW), expected)
    copies = ROW.repeat_interleave(weights)
    torch.testing.assert_close(
        classifier().fit(X, y, sample_weight=weights).coef_,
        classifier().fit(X[copies], y[copies], groups=copies).coef_,
    )


@both_kinds
def test_few_columns_compact_and_saving(y, y_new):
    model = classifier(max_features=5, scale=False).fit(10 * X, y)
    model.compact().save(file := io.BytesIO())
    file.seek(0)
    small = DDSPLSClassifier.load(file)
    assert small.n_features_in_ == 5
    assert small.predict(10 * X_NEW[:, model.x_support_]).equal(model.predict(10 * X_NEW))
    assert small.summary().facts["held_out_log_loss"] == model.summary().facts["held_out_log_loss"]
    assert loss(model(10 * X_NEW), y_new) < 0.9 * loss(0 * model(X_NEW), y_new)


@both_kinds
def test_a_stream_fits_its_sample_of_rows_and_says_so(y, y_new):
    rows, targets = torch.cat([X_NEW, X_NEW + 0.1]), torch.cat([y_new, y_new])
    model, classes = classifier(), None if y.ndim > 1 else range(4)
    for part in (slice(2000), slice(2000, None)):
        model.partial_fit(rows[part], targets[part], classes and list(classes))
    assert "logistic regression and its scores are from a sample" in str(model.summary())
    assert loss(model(X), y) < loss(classifier().fit(rows, targets)(X), y) + 0.03


def test_tall_data_in_memory_use_all_their_rows():
    rows = normal(5, 6000, 5)
    assert len(classifier().fit(rows, rows[:, :3].argmax(1))._held_out_logits) == 6000


def test_rare_absent_and_ignored_classes():
    y, rows = CLASSES[0].clone(), X.clone()
    y[:4], y[4], y[5] = 4, 5, -100
    rows[:4, 50:] += 4
    with pytest.warns(torch_ddspls.FitWarning, match="-100"):
        model = classifier().fit(rows, y, sample_weight=y != 5)
    assert (model.predict(X_NEW + 4.0 * (torch.arange(60) >= 50)) == 4).double().mean() > 0.9
    assert model.predict_proba(X_NEW)[:, 5].max() < 1e-10


@pytest.mark.parametrize("limit", [None, "n_components", "max_features"])
def test_the_advice_for_an_unpredicted_class_names_only_a_limit_that_is_reached(limit):
    y = (X[:, 0] > 0).long().masked_fill(ROW % 20 == 0, 2)
    with pytest.warns(torch_ddspls.FitWarning, match="never predicts") as caught:
        classifier(**({limit: 1} if limit else {})).fit(X[:, :3], y)
    assert re.findall(r"raise (\w+)", str(caught[0].message)) == [limit] * bool(limit)


def test_several_labels_are_predicted_scored_and_reported():
    (Y, Y_new), names = LABELS, ["c", "a", "b"]
    model = classifier().fit(X, pd.DataFrame(Y.bool().numpy(), columns=names))
    predicted = model.predict(X_NEW)
    assert predicted.equal((model.predict_proba(X_NEW) > 0.5).long())
    reordered = pd.DataFrame(Y_new.numpy(), columns=names)[sorted(names)]
    assert model.score(X_NEW, reordered) == pytest.approx(metrics.accuracy_score(Y_new, predicted))
    summary, held_out = model.summary(), model._held_out_logits > 0
    assert summary["labels"]["name"] == names
    assert summary["labels"]["f1"] == pytest.approx(metrics.f1_score(Y, held_out, average=None))
    assert summary.facts["held_out_micro_f1"] == pytest.approx(
        metrics.f1_score(Y, held_out, average="micro")
    )
    assert "all labels" in model.plot("predictions", X=X_NEW, Y=reordered).axes[0].get_title()
    assert len(model.plot().axes) >= 6
    pyplot.close("all")


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
def test_a_label_that_never_or_always_occurs():
    Y = torch.stack([LABELS[0][:, 0], 0 * ROW, 0 * ROW + 1], 1)
    assert classifier().fit(X, Y).predict(X_NEW)[:, 1:].unique(dim=0).tolist() == [[0, 1]]


@pytest.mark.parametrize(
    ("model", "Y", "message"),
    [
        (classifier(), 2 * LABELS[0], "coded as 0 or 1; got 2 at row"),
        (DDSPLSClassifier(), LABELS[0], 'needs criterion="predict"'),
        (classifier(missing="model"), LABELS[0].double().fill_diagonal_(torch.nan), "whole rows"),
    ],
)
def test_bad_tables_of_labels_are_refused(model, Y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)


def test_batches_must_agree_on_the_kind_of_labels():
    model = classifier().partial_fit(X, LABELS[0], refit=False)
    with pytest.raises(ValueError, match="in all batches"):
        model.partial_fit(X, ROW % 3)


@both_kinds
def test_cross_validation(y, y_new):
    result = cross_validate(classifier(max_features=12), X, y, folds=3, random_state=0)
    assert result.predictions.shape == y.shape
    logits = result.probabilities[..., 1].logit() if y.ndim > 1 else result.probabilities.log()
    assert result.log_loss == pytest.approx(float(loss(logits, y)))
    assert result.accuracy == pytest.approx(float((result.predictions == y).double().mean()))
    if y.ndim > 1:
        expected = metrics.f1_score(y, result.predictions, average="micro")
        assert result.summary().facts["micro_f1"] == pytest.approx(expected)
    assert "held-out rows" in result.plot("reliability").axes[0].get_title()
    pyplot.close("all")
    test = permutation_test(classifier(), X[:, :4], y, n_permutations=3, folds=2, random_state=0)
    assert test.p_value == 0.25


@both_kinds
def test_the_reliability_plot_shows_the_observed_shares(y, y_new):
    model = classifier().fit(X, y)
    chance, predicted = model.predict_proba(X_NEW), model.predict(X_NEW)
    chance, happens = (chance, y_new) if y.ndim > 1 else (chance.amax(1), predicted == y_new)
    x, shares = model.plot("reliability", X=X_NEW, Y=y_new).axes[0].lines[1].get_data()
    assert x[-1] == pytest.approx(float(chance[chance >= 0.9].mean()))
    assert shares[-1] == pytest.approx(float(happens[chance >= 0.9].double().mean()))
    with pytest.raises(ValueError, match="needs held-out probabilities"):
        DDSPLSClassifier([0.2]).fit(X, CLASSES[0]).plot("reliability")
    pyplot.close("all")


@pytest.mark.parametrize("y", [CLASSES[0], LABELS[0], LABELS[0][:, :2]])
def test_the_adapter_gives_what_the_module_gives(y):
    adapter, rows = adapters.DDSPLSClassifier(criterion="predict", random_state=0), X.numpy()
    module = classifier().fit(X, y)
    adapter.fit(rows, y.numpy())
    for method in ("predict", "predict_proba", "predict_log_proba"):
        np.testing.assert_allclose(getattr(adapter, method)(rows), getattr(module, method)(X))
    np.testing.assert_allclose(
        adapter.decision_function(rows), rows @ adapter.coef_.T + adapter.intercept_
    )
    assert adapter.score(rows, y.numpy()) == pytest.approx(module.score(X, y))
    assert adapter.classes_.tolist() == list(range(len(module.coef_)))
    streamed = adapters.DDSPLSClassifier(criterion="predict", random_state=0)
    streamed.partial_fit(rows, y.numpy(), adapter.classes_)
    assert (streamed.predict(rows) == adapter.predict(rows)).mean() > 0.9


def smallest_memory(X, y, **options):
    memory = 1
    for _ in range(3):  # the search and the logistic regression each name their need
        try:
            classifier(max_memory=memory, **options).fit(X, y)
            return memory
        except ValueError as error:
            memory = int(re.search(r"at least (\d+) bytes", str(error))[1])
    raise AssertionError("The memory that the errors name is not enough.")


@pytest.mark.parametrize("n_components", [None, 2])
def test_little_memory_repeats_no_search_and_no_solution(n_components, monkeypatch):
    y, memory = CLASSES[0], smallest_memory(X, CLASSES[0], n_components=n_components)
    splits, minimize, select = Counter(), logistic._minimize, candidate_models.forward_selection

    def counting(name, function, place):
        def counted(*arguments):
            splits[name] += len(arguments[place])
            return function(*arguments)

        return counted

    monkeypatch.setattr(logistic, "_minimize", counting("solved", minimize, 1))
    monkeypatch.setattr(candidate_models, "forward_selection", counting("searched", select, 1))
    expected, once = classifier(n_components=n_components).fit(X, y), splits.copy()
    splits.clear()
    small = classifier(n_components=n_components, max_memory=memory).fit(X, y)
    torch.testing.assert_close(small.coef_, expected.coef_)
    assert splits == {"solved": once["solved"], "searched": 2 * once["searched"]}


def test_the_logistic_step_stays_within_the_memory(monkeypatch):
    monkeypatch.setattr(averaging_rules, "TOLERANCE", 0)  # all columns, at one penalty
    rows = normal(6, 8000, 40).float()
    y, limit = (rows.sum(1) + normal(7, 8000)) > 0, 14 * 2**20
    # The data: standardized copies, and the counts of the folds.
    allowed = limit + 3 * rows.nbytes + 12 * len(rows) * 8
    bounded = peak_bytes(lambda: classifier(max_memory=limit).fit(rows, y))
    assert bounded <= allowed < peak_bytes(lambda: classifier().fit(rows, y))


def test_classes_that_differ_in_a_direction_of_little_variance(dtype):
    common, y = normal(0, 400, 1), torch.arange(400) % 2
    rows = (common + 0.002 * (normal(1, 400, 2) + 3 * y[:, None] * torch.tensor([1, -1]))).to(dtype)
    assert classifier().fit(rows[:200], y[:200]).score(rows[200:], y[200:]) > 0.95
