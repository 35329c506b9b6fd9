import copy
import dataclasses
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from matplotlib import pyplot
from sklearn import metrics, model_selection
from torch.testing import assert_close

from torch_ddspls import (
    CCR,
    DDSPLS,
    PLS,
    SCGLR,
    DDSPLSClassifier,
    FastICA,
    FitWarning,
    PanelGLMM,
    cross_validate,
)
from torch_ddspls import sklearn as adapters
from torch_ddspls.datasets import make_latent

QUICK = {"n_bootstrap": 8, "lambda_grid": 10, "n_components": 1}
X, Y = make_latent(48, 80, random_state=0)
X, ROW = X[:, 44:56], torch.arange(48)
FOLDS, GROUPS, WEIGHTS = ROW // 4 % 3, ROW // 4, (ROW % 3).double()
LABELS = np.array(["a", "b", "c"])[Y.argmax(1)]
COUNTS = {"covariates": Y[:, 2:], "exposure": 1.0 + ROW % 2, "trials": 9 + ROW % 3}
NAMES = [f"gene {j}" for j in range(12)]


def plain_loop(model, X, Y, folds=FOLDS, method="predict", beside=(), **by_row):
    parts = []
    for test in (folds == fold for fold in folds.unique()):
        fit = copy.deepcopy(model).fit(
            X[~test], Y[~test], **{k: v[~test] for k, v in by_row.items()}
        )
        parts.append(getattr(fit, method)(X[test], **{name: by_row[name][test] for name in beside}))
    return np.concatenate(parts)[folds.argsort(stable=True).argsort()]


@pytest.mark.parametrize(
    "model",
    [
        DDSPLS(**QUICK, random_state=0),
        DDSPLS(**QUICK, criterion="prune", output="scores", random_state=0),
        DDSPLS(**QUICK, missing="mean", random_state=torch.Generator().manual_seed(1)),
        PLS(max_components=2),
        CCR(max_components=2, folds=3, random_state=0),
        adapters.DDSPLSRegressor(**QUICK, random_state=np.random.RandomState(0)),
    ],
    ids=["gap", "prune", "filled", "PLS", "CCR", "adapter"],
)
def test_it_equals_the_plain_loop(model):
    holes = X.where((X < 1) | torch.tensor(model.missing == "error"), torch.nan)
    result = cross_validate(model, holes, Y, FOLDS, groups=GROUPS, sample_weight=WEIGHTS)
    expected = plain_loop(model, holes, Y, groups=GROUPS, sample_weight=WEIGHTS)
    np.testing.assert_allclose(result.predictions, expected)
    how = {"sample_weight": WEIGHTS.numpy(), "multioutput": "raw_values"}
    np.testing.assert_allclose(result.r2, metrics.r2_score(Y, expected, **how))
    np.testing.assert_allclose(result.rmse**2, metrics.mean_squared_error(Y, expected, **how))
    assert result.accuracy is result.confusion is result.probabilities is None


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (DDSPLSClassifier(**QUICK, random_state=0), LABELS),
        (DDSPLSClassifier([0.2]), (Y[:, 0] > 0).numpy()),
        (CCR("lda", 2, folds=None), np.where(Y[:, 0] > 0, "up", "down")),
        (adapters.DDSPLSClassifier([0.2]), Y.argmax(1).numpy() + 3),
    ],
    ids=["tuned", "boolean", "CCR", "adapter"],
)
def test_classes_are_scored_as_scikit_learn_does(model, y):
    result = cross_validate(model, X, y, FOLDS, sample_weight=WEIGHTS)
    labels, shares = (
        plain_loop(model, X, y, method=m, sample_weight=WEIGHTS)
        for m in ("predict", "predict_proba")
    )
    assert result.predictions.tolist() == labels.tolist()
    np.testing.assert_allclose(result.probabilities, shares)
    how = {"sample_weight": WEIGHTS.numpy()}
    np.testing.assert_allclose(result.confusion, metrics.confusion_matrix(y, labels, **how))
    assert result.accuracy == pytest.approx(metrics.accuracy_score(y, labels, **how))
    assert result.balanced_accuracy == pytest.approx(
        metrics.balanced_accuracy_score(y, labels, **how)
    )
    shares = shares if shares.shape[1] > 2 else shares[:, 1]
    assert result.auc == pytest.approx(metrics.roc_auc_score(y, shares, multi_class="ovr", **how))
    assert result.r2 is None


def test_several_binary_responses():
    model, y = CCR("logistic", 1, folds=None), (Y[:, :2] > 0).long()
    result, second = (cross_validate(model, X, labels, FOLDS) for labels in (y, y[:, 1]))
    assert_close(result.predictions[:, 1], second.predictions)
    assert_close(result.confusion[1], second.confusion)
    assert result.summary()["responses"]["auc"][1] == pytest.approx(second.auc)
    assert len(result.plot().axes) == 4  # with their colour bars
    pyplot.close("all")


def test_generalized_models_get_their_rows_in_fit_and_predict():
    counts = Y[:, :2].exp().round().clamp_max(9)
    model, extra = SCGLR(1, ["poisson", "binomial"], tol=1e-3), COUNTS | {"groups": GROUPS}
    found = cross_validate(model, X, counts, ROW % 2, **extra)
    np.testing.assert_allclose(
        found.predictions, plain_loop(model, X, counts, ROW % 2, beside=extra, **extra)
    )
    assert "held out whole" not in str(found.summary())
    model, extra = PanelGLMM(penalty=1.0, tol=1e-2), {"groups": GROUPS, "dates": ROW % 4}
    found = cross_validate(model, X, Y[:, 0], FOLDS, **extra)
    np.testing.assert_allclose(
        found.predictions, plain_loop(model, X, Y[:, 0], beside=extra, **extra)
    )


def test_a_single_exposure_and_the_holdout_of_rows():
    model, y = SCGLR(1, "poisson", holdout="rows", tol=1e-2), Y[:, 0].exp().round()
    one, each = (
        cross_validate(model, X, y, 2, groups=GROUPS, exposure=exposure, random_state=0)
        for exposure in (3, [3] * 48)
    )
    assert_close(one.predictions, each.predictions)
    assert one.folds.view(12, 4).sum(1).tolist() == [2] * 12


def test_the_model_is_untouched_and_nothing_of_it_leaks():
    seen = []

    class Spy(DDSPLS):
        def __init__(self, generator):
            super().__init__(**QUICK, keep_signs=True, random_state=generator)

        def fit(self, X, Y, *, tag, dose):
            seen.append((self._fitted, self._stream, tag, list(dose) == list(X.index)))
            return super().fit(X, Y)

    generator = torch.Generator().manual_seed(0)
    model = Spy(generator).partial_fit(X[:, :5], -Y)
    before, state, shared = copy.deepcopy(model), generator.get_state(), torch.get_rng_state()
    first, second = (
        cross_validate(model, pd.DataFrame(X.numpy()), Y, 3, tag="text", dose=range(48))
        for _ in range(2)
    )
    assert seen == [(False, None, "text", True)] * 6
    assert_close(first.predictions, second.predictions)
    assert_close(model.state_dict(), before.state_dict())
    assert model._stream is not None
    assert model.progress is None
    assert generator.get_state().equal(state)
    assert torch.get_rng_state().equal(shared)


def test_one_seed_fixes_the_folds_and_a_model_without_a_seed():
    a, b, c = (cross_validate(DDSPLS(**QUICK), X, Y, 3, random_state=s) for s in (0, 0, 1))
    assert a.predictions.equal(b.predictions)
    assert not a.folds.equal(c.folds)
    torch.manual_seed(0)
    found = cross_validate(DDSPLS(**QUICK), X, Y, FOLDS).predictions
    torch.manual_seed(0)
    np.testing.assert_allclose(found, plain_loop(DDSPLS(**QUICK), X, Y))


@pytest.mark.parametrize("form", [list, model_selection.PredefinedSplit])
def test_the_models_own_fold_labels_follow_the_rows(form):
    seen, inner = [], (ROW % 4).tolist()

    class Spy(PLS):
        def fit(self, X, Y):
            seen.append(super().fit(X, Y).cross_validation_.folds.tolist())

    cross_validate(Spy(1, folds=form(inner)), X, Y, ROW % 3)
    assert seen == [(ROW % 4)[fold != ROW % 3].tolist() for fold in range(3)]
    with pytest.raises(ValueError, match="48 rows but the model's own folds has 40"):
        cross_validate(PLS(folds=form(inner[:40])), X, Y)


def containers():
    frame = pd.DataFrame(X.numpy(), columns=NAMES, index=[f"s{r}" for r in range(48)])
    yield from (frame, pl.DataFrame(frame.to_dict("list")), frame.to_records(index=False))
    yield from (X.tolist(), X.to_sparse(), X.clone().requires_grad_(), np.ma.array(X.numpy()))
    yield {"a": frame.iloc[:, :5], "b": X[:, 5:]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("data", list(containers()), ids=lambda data: type(data).__name__)
def test_containers_and_their_names(data):
    result = cross_validate(
        PLS(2), data, pl.Series("yield", Y[:, 0].numpy()), pd.Categorical(FOLDS.tolist())
    )
    np.testing.assert_allclose(result.predictions, plain_loop(PLS(2), X, Y[:, 0]))
    assert (
        result.feature_names
        == PLS(2)
        .fit(data, Y)
        .summary()["variables"]
        .to_pandas()
        .sort_values("column")["name"]
        .tolist()
    )
    assert result.target_names == ["yield"]
    assert not result.predictions.requires_grad


def test_arrow_tables():
    arrow = pytest.importorskip("pyarrow")
    result = cross_validate(
        PLS(2), arrow.table(list(X.T.numpy()), NAMES), Y, arrow.array(FOLDS.tolist())
    )
    np.testing.assert_allclose(result.predictions, plain_loop(PLS(2), X, Y))
    assert result.feature_names == NAMES


def test_precision_and_device(device, dtype):
    result = cross_validate(PLS(1, dtype=dtype), X.half().to(device), Y * 1e25, FOLDS)
    assert (result.predictions.dtype, result.r2.dtype) == (dtype, dtype)
    assert result.predictions.device.type == result.x_frequency.device.type == device.type
    expected = cross_validate(PLS(1), X.half().double(), Y, FOLDS).r2
    assert_close(result.r2.cpu().double(), expected, atol=1e-4, rtol=0)


def test_random_folds_are_stratified_and_keep_groups_whole():
    y, model = ROW < 6, DDSPLSClassifier([0.0])
    folds = cross_validate(model, X, y, 6, repeats=3, random_state=0).folds
    assert folds[:, :6].sort().values.tolist() == [list(range(6))] * 3
    folds = cross_validate(model, X, ROW < 12, 3, groups=GROUPS, random_state=0).folds.view(12, 4)
    assert (folds == folds[:, :1]).all()
    assert sorted(folds[:3, 0].tolist()) == [0, 1, 2]
    assert cross_validate(PLS(1), X, Y, "loo", groups=GROUPS).folds[0].equal(GROUPS)


def test_repeats_are_scored_apart():
    result = cross_validate(DDSPLS([0.6]), X, Y, 3, repeats=2, random_state=0)
    each = [cross_validate(DDSPLS([0.6]), X, Y, folds) for folds in result.folds]
    assert not each[0].folds.equal(each[1].folds)
    for name in ("predictions", "r2", "rmse", "x_frequency"):
        assert_close(getattr(result, name), sum(getattr(own, name) for own in each) / 2)
    assert_close(cross_validate(DDSPLS([0.6]), X, Y, result.folds.T).scores, result.scores)
    supports = [
        DDSPLS([0.6]).fit(X[f != k], Y[f != k]).x_support_ for f in result.folds for k in range(3)
    ]
    assert_close(result.x_frequency, torch.stack(supports).double().mean(0))
    assert result.summary()["folds"]["n_selected"] == [int(own.sum()) for own in supports]


def test_splitters():
    splitter = model_selection.RepeatedStratifiedKFold(n_splits=3, n_repeats=2, random_state=0)
    pairs = list(splitter.split(X, LABELS))
    for folds in (splitter, pairs):
        found = cross_validate(DDSPLSClassifier([0.2]), X, LABELS, folds).folds
        tests = [(own == k).nonzero()[:, 0].tolist() for own in found for k in range(3)]
        assert tests == [test.tolist() for _, test in pairs]


def test_a_class_that_a_fold_lacks():
    y = np.where(ROW == 0, "a", np.where(Y[:, 0] > 0, "b", "c"))
    with pytest.warns(FitWarning, match="In 1 of 3 fits: The training rows lack the class 'a'"):
        result = cross_validate(DDSPLSClassifier([0.2]), X, y, FOLDS)
    assert not result.probabilities[FOLDS == 0, 0].any()
    assert result.confusion[0].tolist()[0] == 0
    assert result.accuracy == pytest.approx((result.predictions == y).mean())
    assert result.accuracy > 0.7


def test_missing_cells_are_not_scored():
    holes, y = X.clone(), Y[:, :2].clone()
    holes[0, 0] = y[1, 0] = y[2, 1] = torch.nan
    result = cross_validate(CCR("lm", 1, folds=None, missing="drop"), holes, y, FOLDS)
    for k in range(2):
        rows = (ROW > 0) & ~y[:, k].isnan()
        assert result.r2[k] == pytest.approx(
            metrics.r2_score(y[rows, k], result.predictions[rows, k])
        )
    assert "4 of the cells of Y are not scored" in str(result.summary())


def test_each_fold_models_its_own_holes_in_blocks():
    holes, model = X.clone(), DDSPLS(**QUICK, missing="model", random_state=0)
    holes[::5, :4] = holes[1::7, 8] = torch.nan
    result = cross_validate(model, {"a": holes[:, :4], "b": holes[:, 4:]}, Y, FOLDS)
    np.testing.assert_allclose(result.predictions, plain_loop(model, holes, Y))
    assert result.feature_names[4] == "b:x0"
    result.plot("selection").draw_without_rendering()
    pyplot.close("all")


@pytest.mark.parametrize(
    "model",
    [DDSPLS(**QUICK, missing="model", random_state=0), PLS(2, missing="model")],
    ids=["gap", "PLS"],
)
def test_modelled_missing_cells_of_y_are_not_scored(model):
    y = Y.clone()
    y[::3, 0] = y[1::5, 1] = y[2] = torch.nan
    with pytest.warns(FitWarning):  # of the row without a response
        result, expected = cross_validate(model, X, y, FOLDS), plain_loop(model, X, y)
    np.testing.assert_allclose(result.predictions, expected)
    for k, seen in enumerate(~y.isnan().T.numpy()):
        assert result.r2[k] == pytest.approx(metrics.r2_score(y[seen, k], expected[seen, k]))
    result.plot(ax=pyplot.subplots()[1]).draw_without_rendering()
    pyplot.close("all")


def test_warnings_come_once_with_their_count():
    frame = pd.DataFrame(X.numpy(), columns=NAMES).assign(index=range(48))
    with pytest.warns(FitWarning) as caught:
        result = cross_validate(DDSPLS([0.1, 5.0]), frame, Y, 4, random_state=0)
    assert [str(w.message) for w in caught] == result.warnings
    assert [text[:26] for text in result.warnings] == [
        "X has a column that seems ",
        "In 4 of 4 fits: The thresh",
    ]
    assert caught[1].filename == __file__


def test_one_bar_counts_the_fits(capsys):
    cross_validate(DDSPLS(**QUICK, progress=True), X, Y, 2, repeats=2, random_state=0)
    shown = capsys.readouterr().err
    assert "4/4" in shown
    assert "Tuning" not in shown
    cross_validate(PLS(1, progress=True), X, Y, progress=False)
    assert not capsys.readouterr().err


def test_the_result_is_frozen_and_reports():
    frame = pd.DataFrame(Y.numpy(), columns=["$a^$", "<b>", "c"]).assign(c=0.1)
    result = pickle.loads(pickle.dumps(cross_validate(DDSPLS([0.5]), X, frame, FOLDS)))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.predictions = None
    table = result.summary()["responses"]
    assert (table["r2"], table["rmse"]) == ([*result.r2[:2].tolist(), None], result.rmse.tolist())
    assert "<b>" not in result.summary()._repr_html_()
    figure = result.plot()
    figure.draw_without_rendering()
    points = figure.axes[1].collections[0].get_offsets()
    np.testing.assert_allclose(points.T, [Y[:, 1], result.predictions[:, 1]])
    assert (
        figure.axes[1].get_title()
        == f"<b>, held out\nRMSE {result.rmse[1]:.3g}, R² {result.r2[1]:.2f}"
    )
    bars = result.plot("selection").axes[0].patches
    assert [bar.get_height() for bar in bars] == result.x_frequency.tolist()
    pyplot.close("all")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"model": FastICA(2)}, TypeError, "supervised model.*got a FastICA"),
        ({"model": DDSPLS}, TypeError, "got a class"),
        ({"folds": 1}, ValueError, "folds must be at least 2"),
        ({"folds": None}, TypeError, "folds must be a number"),
        ({"folds": 13, "groups": GROUPS}, ValueError, "at least 13 groups"),
        ({"folds": ROW % 2, "groups": GROUPS}, ValueError, "splits the group"),
        ({"folds": FOLDS[:9]}, ValueError, "48 rows but folds has 9"),
        ({"folds": FOLDS, "repeats": 2}, ValueError, "repeats needs a number"),
        ({"folds": model_selection.TimeSeriesSplit()}, ValueError, "hold out each of the 48"),
        ({"resamples": ROW[None]}, ValueError, "does not take resamples"),
        ({"model": SCGLR(1), "covariates": ROW[:5]}, ValueError, "covariates has 5"),
        ({"X": X.where(ROW[:, None] != 47, torch.inf)}, ValueError, "^X has infinity at row 47"),
        ({"model": DDSPLSClassifier([0.0]), "Y": ROW == 0}, ValueError, "In fold.*2 classes"),
        ({"seed": 0}, TypeError, "seed"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        cross_validate(**{"model": DDSPLS([0.2]), "X": X, "Y": Y} | changes)
