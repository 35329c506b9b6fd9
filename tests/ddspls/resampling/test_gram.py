"""The fit from moments against the fit from rows, and the choice between them."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, factor_data
from torch_ddspls import DDSPLS, DDSPLSClassifier, functional
from torch_ddspls._ddspls.estimation.gathering import BUCKETS
from torch_ddspls._ddspls.streams.assignment import BucketAssigner
from torch_ddspls.datasets import make_latent

pytestmark = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
SEARCH = {
    "n_bootstrap": 7,
    "lambda_grid": 12,
    "lambda_floor": 0.05,
    "max_components": 4,
    "random_state": 0,
}


def buckets_of(n, seed=0):
    own_seed = int(torch.randint(2**62, (), generator=torch.Generator().manual_seed(seed)))
    return BucketAssigner(BUCKETS, own_seed).assign(n, None)[1]


def assert_same_state(first, second, atol=1e-7):
    found, expected = first.state_dict(), second.state_dict()
    assert set(found) == set(expected)
    assert_close({**found, "header": None}, {**expected, "header": None}, atol=atol, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"criterion": "q2"},
        {"criterion": "auto", "ridge": 0.3},
        {"criterion": "prune"},
        {"criterion": "prune", "max_features": 4, "scale": "auto"},
        {"scale": False, "n_components": 3},
    ],
    ids=str,
)
@pytest.mark.parametrize("q", [1, 3, 9])
def test_equals_the_rows_grouped_by_bucket(q, options, device):
    X, Y = (block.to(device) for block in factor_data(200, 14, q, seed=1))
    X[:, 3], X[:, 5] = 14.62, 0
    X[7, 5] = 3  # constant in the resamples without this row
    weights = torch.arange(200) % 3 + 1
    moments = DDSPLS(**SEARCH, **options, solver="gram").fit(X, Y, sample_weight=weights)
    rows = DDSPLS(**SEARCH, **options).fit(X, Y, sample_weight=weights, groups=buckets_of(200))
    assert moments.n_components_ > 0
    assert_same_model(moments, rows)
    assert_close(moments.tuning_.curves[0].q2, rows.tuning_.curves[0].q2, atol=1e-4, rtol=0)
    for model in (moments, rows):  # which the row solver makes in float32
        model._curves = model._curves * 0
    # Real groups count for fewer independent rows. Buckets are filled at random, and do not.
    assert rows._held_out_rows.max() <= moments._held_out_rows.min() + 1e-9
    rows._held_out_rows = moments._held_out_rows
    assert_same_state(moments, rows)


def test_other_buckets_give_another_result():
    X, Y = factor_data(200, 14, 3, seed=1)
    rows = DDSPLS(**SEARCH).fit(X, Y, groups=buckets_of(200, seed=1))
    assert not DDSPLS(**SEARCH, solver="gram").fit(X, Y).q2_[0].isclose(rows.q2_[0], atol=1e-4)


@pytest.mark.parametrize("ridge", [None, 0.5])
def test_classifier_with_few_groups_equals_the_rows(ridge):
    X, Y = factor_data(200, 14, 3, seed=1)
    labels = np.array(list("abc"))[((Y - Y.mean(0)) / Y.std(0)).argmax(1)]
    groups = [f"site {row * 7 % 20}" for row in range(200)]
    moments, rows = (
        DDSPLSClassifier(**SEARCH, ridge=ridge, solver=solver).fit(X, labels, groups=groups)
        for solver in ("gram", "rows")
    )
    assert_same_model(moments, rows)
    assert_close(moments.predict_proba(X), rows.predict_proba(X))


def test_many_groups_stay_whole():
    rng, subject = np.random.default_rng(0), np.arange(400) // 5
    X, y = (
        rng.normal(size=(80, 60))[subject] + rng.normal(0, 0.05, (400, 60)),
        rng.normal(size=80)[subject],
    )
    model = DDSPLS(n_components=3, lambda_grid=[0.0], solver="gram", random_state=0)
    assert model.fit(X, y, groups=subject).q2_[-1] < 0 < model.fit(X, y).q2_[-1] - 0.3


def test_the_floor_is_that_of_gaussian_rows():
    X, Y = make_latent(3000, 120, random_state=0)
    model = DDSPLS(solver="gram", n_bootstrap=5, random_state=0).fit(X, Y)
    for r, curve in enumerate(model.tuning_.curves):
        expected = float(functional.noise_floor(X, Y, model.lambdas_[:r]))
        assert curve.floor == pytest.approx(expected, rel=0.02)
    assert (model.n_components_, int(model.x_support_.sum())) == (2, 75)


@pytest.mark.parametrize(
    ("n", "options", "expected"),
    [(4999, {}, "rows"), (5000, {}, "gram"), (5000, {"max_memory": 2**22}, "rows")],
)
def test_auto_takes_the_moments_of_tall_data_if_they_fit(n, options, expected):
    X, Y = make_latent(n, 120, random_state=0)
    search = {"n_bootstrap": 3, "lambda_grid": 4, "max_components": 1, "random_state": 0}
    models = {s: DDSPLS(**search, solver=s).fit(X, Y) for s in ("rows", "gram")}
    model = DDSPLS(**search, **options).fit(X, Y)
    assert [name for name, other in models.items() if other.q2_.allclose(model.q2_)] == [expected]
    assert_close(model.x_scores_, model.transform(X))


@pytest.mark.parametrize(("unit", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e3)])
def test_units_do_not_matter(unit, shift, dtype):
    X, Y = make_latent(500, 120, random_state=0, dtype=dtype)
    expected = DDSPLS(**SEARCH, solver="gram").fit(X, Y)
    model = DDSPLS(**SEARCH, solver="gram").fit(X * unit + shift, Y)
    assert model.coef_.dtype == dtype
    assert model.x_support_.equal(expected.x_support_)
    assert_close(model(X * unit + shift), expected(X), atol=1e-3, rtol=0)


def test_it_stops_at_the_rank(dtype):
    X, Y = factor_data(100, 2, 3)
    X = (X @ torch.randn(2, 12, dtype=X.dtype, generator=torch.Generator().manual_seed(0))).to(
        dtype
    )
    Y[:, 1] = 0.1
    model, expected = (DDSPLS([0.0] * 5, solver=s).fit(X, Y) for s in ("gram", "rows"))
    assert model.n_components_ == 2
    assert model.y_support_.tolist() == [True, False, True]
    assert_close(model.coef_, expected.coef_, atol=1e-3, rtol=1e-3)
    assert model.outlier_distances(X).residual.eq(0).all()


def test_the_least_memory_gives_the_same_model():
    X, Y = factor_data(200, 40, 3)
    with pytest.raises(
        ValueError, match=r'43 columns need .* GiB.*Raise that to \d+.*solver="rows"'
    ) as error:
        DDSPLS(**SEARCH, solver="gram", max_memory=10**5).fit(X, Y)
    needed = int(str(error.value).split("that to ")[1].split(",")[0])
    for criterion in ("gap", "prune"):
        small, large = (
            DDSPLS(**SEARCH, criterion=criterion, solver="gram", max_memory=size).fit(X, Y)
            for size in (needed, 2**30)
        )
        assert_same_model(small, large)


def test_filled_rows_reports_and_no_tensor_off_the_device():
    X, Y = factor_data(200, 14, 3, seed=1)
    X[3, 4] = torch.nan
    with torch.device("meta"):
        model = DDSPLS(**SEARCH, criterion="prune", solver="gram", missing="mean").fit(X, Y)
        assert all(tensor.is_cpu for tensor in model.state_dict().values())
    assert model.summary().facts["n_samples"] == 200
    assert model.plot("overview", Figure().subplots()).axes


def test_given_resamples_need_the_rows():
    X, Y = factor_data(20, 4, 1)
    with pytest.raises(ValueError, match=r'resamples are rows.*solver="rows"'):
        DDSPLS(solver="gram").fit(X, Y, resamples=functional.draw_resamples(20, 2))
