"""Awkward data that must work, and bad data that must be named."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from torch.testing import assert_close

from tests.ddspls.problems import assert_same_model, factor_data, small_latent
from torch_ddspls import DDSPLS, FitWarning, NotFittedError, functional
from torch_ddspls._ddspls.kernels import sweep

quiet = pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")


def all_finite(model):
    return all(tensor.isfinite().all() for tensor in model.state_dict().values())


def test_constant_column(dtype):
    X, Y = (block.to(dtype) for block in small_latent(1000))
    constant = torch.full((1000, 2), 14.62, dtype=dtype)
    constant[::2, 1] = constant[0, 1].nextafter(constant[0, 1] + 1)
    for options in ({"random_state": 0}, {"lambdas": [0.0, 0.0]}):
        model = DDSPLS(**options).fit(torch.cat([constant, X], 1), Y)
        expected = DDSPLS(**options).fit(X, Y)
        assert not model.coef_[:, :2].any()
        assert not model.x_support_[:2].any()
        assert_close(model.coef_[:, 2:], expected.coef_)
        assert_close(model.x_explained_variance_ratio_, expected.x_explained_variance_ratio_)


def test_constant_response(dtype):
    X, Y = (block.to(dtype) for block in small_latent())
    Y[:, 2] = 14.62
    model = DDSPLS(random_state=0).fit(X, Y)
    assert model.predict(X)[:, 2].equal(Y[:, 2])
    assert all_finite(model)
    for blocks in ((X, Y[:, 2]), (torch.ones_like(X), Y)):
        with pytest.warns(FitWarning, match="predicts the mean"):
            assert all_finite(DDSPLS(criterion="auto").fit(*blocks))


def test_a_column_with_one_non_zero_is_constant_without_that_row(dtype):
    X, Y = torch.zeros(50, 1, dtype=dtype), small_latent(50)[1]
    X[7] = 0.3
    resamples = functional.draw_resamples(50, 30, random_state=0)
    scores = functional.bootstrap_scores(X + 14.62, Y, [0.0], resamples)
    assert scores.built[:, 0].equal((resamples == 7).any(1))
    assert scores.q2.isfinite().all()


@pytest.mark.parametrize(("factor", "shift"), [(1e-12, 0), (1e12, 0), (1, 1e6)])
def test_tuning_ignores_units(factor, shift):
    X, Y = small_latent()
    moved = X.clone()
    moved[:, ::7] = moved[:, ::7] * factor + shift
    model, other = DDSPLS(random_state=0).fit(X, Y), DDSPLS(random_state=0).fit(moved, Y)
    assert other.x_support_.equal(model.x_support_)
    assert_close(other.predict(moved), model.predict(X), atol=1e-8, rtol=0)
    if not shift:
        single = DDSPLS(random_state=0).fit(moved.float(), Y)
        assert_close(single.predict(moved), model.predict(X), atol=1e-4, rtol=0)


@pytest.mark.parametrize("options", [{"lambdas": [0.0] * 5}, {"n_components": 5}], ids=str)
@pytest.mark.parametrize("seed", range(4))
def test_stops_at_the_rank(seed, options, dtype):
    generator = torch.Generator().manual_seed(seed)
    factors, loadings, Y = (
        torch.randn(shape, generator=generator, dtype=dtype)
        for shape in ((10, 2), (2, 12), (10, 2))
    )
    for X in (factors @ loadings + 5, factors.repeat(1, 6)):
        with pytest.warns(FitWarning):
            model = DDSPLS(**options, random_state=0).fit(X, Y)
        assert model.n_components_ == 2
        assert (model.coef_ * model.x_scale_).abs().max() < 50
        scores = model.transform(X)
        assert scores.shape == (10, options.get("n_components", 2))
        assert not scores[:, 2:].any()
        assert_close(model.inverse_transform(scores), X, atol=1e-3, rtol=0)


def test_an_exact_fit_adds_no_variables_from_rounding(dtype):
    X = torch.cartesian_prod(*[torch.tensor([0.1, 0.7], dtype=dtype)] * 4)
    with pytest.warns(FitWarning, match="dropped"):
        model = DDSPLS([0.0, 0.0]).fit(X, 3 * X[:, 0] - X[:, 1])
    assert model.x_support_.tolist() == [True, True, False, False]
    assert model.n_components_ == 1


@quiet
@pytest.mark.parametrize("criterion", ["gap", "auto"])
@pytest.mark.parametrize("shape", [(3, 4, 2), (5, 30, 3), (20, 1, 1), (20, 1, 3), (20, 2, 9)])
def test_small_shapes(shape, criterion, dtype):
    X, Y = (block.to(dtype) for block in factor_data(*shape, noise=0.2))
    model = DDSPLS(criterion=criterion, random_state=0).fit(X, Y)
    assert model.predict(X).shape == Y.shape
    assert all_finite(model)


def test_shapes_and_precision_of_answers():
    X, Y = small_latent()
    model = DDSPLS([0.5]).fit(X, Y[:, 0])
    assert (model.coef_.shape, model.intercept_.shape) == ((1, 120), (1,))
    assert model.predict(X).shape == (60,)
    assert model(X[0]).shape == ()
    assert model(X[:0]).shape == (0,)
    assert_close(model(X.view(3, 20, 120)), model(X).view(3, 20))
    assert model.score(X.view(3, 20, 120), Y[:, 0].view(3, 20)) == model.score(X, Y[:, 0])
    assert_close(X @ model.coef_.T + model.intercept_, model.predict(X)[:, None])
    for dtype in (torch.float16, torch.float32):
        assert model.predict(X.to(dtype)).dtype == model.transform(X.to(dtype)).dtype == dtype
    assert DDSPLS([0.5], dtype=torch.float32).fit(X, Y).predict(X).dtype == torch.float64


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "integer": lambda a: a.astype(np.int16),
    "integer tensor": lambda a: torch.tensor(a).long(),
    "half": lambda a: a.astype(np.float16),
    "bfloat16": lambda a: torch.tensor(a).bfloat16(),
    "read-only": read_only,
    "Fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a, 2, axis=1)[:, ::2],
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "lists": lambda a: a.tolist(),
    "list of tensors": lambda a: list(torch.tensor(a)),
    "sparse tensor": lambda a: torch.tensor(a).to_sparse(),
    "pandas": pd.DataFrame,
    "pandas objects": lambda a: pd.DataFrame(a).astype(object),
    "pandas nullable": lambda a: pd.DataFrame(a).convert_dtypes(),
    "polars": lambda a: pl.DataFrame(a).cast(pl.Int32),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS)
def test_forms_of_input(form):
    X, Y = ((4 * block).round().numpy() for block in small_latent())
    expected = DDSPLS([0.5, 0.3]).fit(X.copy(), Y.copy())
    given = FORMS[form](X), FORMS[form](Y)
    model = DDSPLS([0.5, 0.3]).fit(*given)
    atol = 1e-6 if form in ("half", "bfloat16") else 1e-12
    assert_close(model.coef_.double(), expected.coef_, atol=atol, rtol=0)
    assert model.score(*given) == pytest.approx(expected.score(X, Y), abs=1e-2)


def test_booleans_and_series():
    X, Y = small_latent()
    expected = DDSPLS([0.3]).fit((X > 0).double(), Y[:, 0])
    for y in (pd.Series(Y[:, 0].numpy(), name="yield"), pl.Series("yield", Y[:, 0].numpy())):
        for flags in (X > 0, pd.DataFrame((X > 0).numpy()), pl.DataFrame((X > 0).numpy())):
            model = DDSPLS([0.3]).fit(flags, y)
            assert_close(model.predict(flags), expected.predict(X > 0))
            assert model.target_names_in_ == ["yield"]


def test_input_is_neither_changed_nor_kept():
    X, Y = small_latent()
    X[3, 4] = torch.nan
    copies, weights = (X.clone(), Y.clone()), torch.ones(60).double()
    model = DDSPLS(missing="mean", random_state=0).fit(X, Y, sample_weight=weights)
    model.predict(X)
    assert_close((X, Y, weights), (*copies, torch.ones(60).double()), equal_nan=True)
    Y.zero_()
    assert model._y_observed.equal(copies[1])


@pytest.mark.parametrize("library", [pd, pl])
def test_frames_are_matched_by_name(library):
    X, Y = factor_data(30, 4, 2)
    columns = {name: X[:, index].numpy() for index, name in enumerate("abcd")}
    model = DDSPLS([0.1]).fit(library.DataFrame(columns), Y)
    assert model.feature_names_in_ == list("abcd")
    shuffled = {"id": ["text"] * 30} | {name: columns[name] for name in "dbca"}
    assert_close(model.predict(library.DataFrame(shuffled)), model.predict(X))
    with pytest.raises(ValueError, match=r"lacks columns.*'b', 'd'"):
        model.predict(library.DataFrame({name: columns[name] for name in "ac"}))
    for odd in (["1"] * 30, [datetime.date(2020, 1, 1)] * 30, [datetime.datetime(2020, 1, 1)] * 30):
        with pytest.raises(TypeError, match="Column 'when' of X is not numeric"):
            model.fit(library.DataFrame(columns | {"when": odd}), Y)


def test_mean_imputation():
    X, Y = small_latent()
    X[:, 5] = 0.1
    holes, filled = X.clone(), X.clone()
    holes[:4, [0, 5]] = torch.nan
    filled[:4, 0] = X[4:, 0].mean()
    expected = DDSPLS(random_state=0).fit(filled, Y)
    frames = (
        pd.DataFrame(holes.numpy()).convert_dtypes(),
        pl.DataFrame(holes.numpy()).fill_nan(None),
    )
    masked = np.ma.masked_array(X.numpy(), holes.isnan().numpy())
    for data in (holes, *frames, masked):
        model = DDSPLS(missing="mean", random_state=0).fit(data, Y)
        assert_same_model(model, expected)
        assert_close(model.predict(data), expected.predict(filled))
    holes[:, 9] = torch.nan
    with pytest.raises(ValueError, match="Column 9 of X has no value"):
        model.fit(holes, Y)


def spoil(block, value):
    block = block.clone()
    block[3, 1] = value
    return block


X, Y = factor_data(20, 6, 2, noise=0.1)
ROWS = torch.arange(20)
BAD_FITS = [
    ({"X": spoil(X, torch.nan)}, ValueError, 'X has NaN at row 3, column 1.*missing="mean"'),
    ({"Y": spoil(Y, -torch.inf)}, ValueError, "Y has infinity at row 3, column 1.*missing"),
    ({"Y": Y[:19]}, ValueError, "X has 20 rows but Y has 19"),
    ({"X": X[:, 0]}, ValueError, "reshape"),
    ({"X": X[None]}, ValueError, r"\(rows, columns\); got \(1, 20, 6\)"),
    ({"X": X[:, :0]}, ValueError, "X is empty"),
    ({"X": X[:2], "Y": Y[:2]}, ValueError, "at least 3 rows; got 2"),
    ({"X": [[1, 2], [3]]}, ValueError, "different lengths"),
    ({"X": [[1, "a"]] * 20}, TypeError, "Column 1 of X is not numeric"),
    ({"X": X * 1j}, TypeError, "complex"),
    ({"Y": None}, TypeError, "Y must be"),
    ({"sample_weight": 3 - ROWS}, ValueError, "negative; row 4 has -1"),
    ({"sample_weight": 0 * ROWS}, ValueError, "sample_weight is zero"),
    ({"sample_weight": [1, 2]}, ValueError, "sample_weight has 2"),
    ({"groups": ROWS % 2}, ValueError, "at least 3 groups; got 2"),
    ({"groups": [None, *"a" * 19]}, ValueError, "missing label at row 0"),
    ({"groups": ROWS[:5]}, ValueError, "groups has 5"),
    ({"groups": ROWS, "resamples": ROWS[None] // 2}, ValueError, "not both"),
    ({"resamples": ROWS[None]}, ValueError, "Resample 0 has no out-of-bag row"),
    ({"resamples": ROWS[None] + 1}, ValueError, "from 0 to 19; got 20"),
    ({"resamples": ROWS[None] / 3}, TypeError, "integer"),
    ({"resamples": ROWS}, ValueError, "shape"),
    ({"process_group": "world"}, TypeError, "process_group"),
]


@pytest.mark.parametrize(("arguments", "kind", "message"), BAD_FITS)
def test_a_bad_fit_is_named_and_changes_nothing(arguments, kind, message):
    model = DDSPLS(random_state=0).fit(X, Y)
    before = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    with pytest.raises(kind, match=message):
        model.fit(**({"X": X, "Y": Y} | arguments))
    assert_close(dict(model.state_dict()), before, atol=0, rtol=0)


def test_an_interrupted_fit_changes_nothing(monkeypatch):
    model = DDSPLS(random_state=0).fit(X, Y)
    before = model.predict(X)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(sweep.SweepKernel, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(*small_latent())
    assert model.predict(X).equal(before)
    assert torch.is_grad_enabled()


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("criterion", "best"),
        ("output", "logits"),
        ("missing", "drop"),
        ("lambdas", [-0.1]),
        ("lambdas", 0.5),
        ("lambdas", [float("nan")]),
        ("lambda_grid", []),
        ("lambda_grid", 0),
        ("lambda_floor", "none"),
        ("n_components", 0),
        ("n_components", 2.5),
        ("n_bootstrap", True),
        ("min_built", 90),
        ("min_effect", -1),
        ("random_state", "seed"),
        ("progress", "yes"),
        ("dtype", torch.float16),
        ("device", "gpu"),
    ],
)
def test_bad_options(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        DDSPLS(**{name: value})
    model = DDSPLS()
    setattr(model, name, value)
    with pytest.raises((ValueError, TypeError), match=name):
        model.fit(X, Y)


def test_bad_use_after_and_before_fit():
    for use in (lambda m: m(X), lambda m: m.coef_, lambda m: m.tuning_, lambda m: m.to_linear()):
        with pytest.raises(NotFittedError, match="call fit"):
            use(DDSPLS())
    assert not hasattr(DDSPLS(), "coef_")
    model = DDSPLS([0.1]).fit(X, Y)
    with pytest.raises(ValueError, match=r"\(20, 5\).*6 columns"):
        model.predict(X[:, :5])
    for method in (model, model.predict, model.transform):
        with pytest.raises(ValueError, match="NaN at row 3, column 1"):
            method(spoil(X, torch.nan))


def test_n_components_cuts_or_pads_given_thresholds():
    expected = DDSPLS([0.1]).fit(X, Y)
    assert DDSPLS([0.1, 0.0], n_components=1).fit(X, Y).coef_.equal(expected.coef_)
    padded = DDSPLS([0.1], n_components=3).fit(X, Y).transform(X)
    assert padded.shape == (20, 3) and not padded[:, 1:].any()
