"""PRESS, RSS, Q², folds and the selection rule."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

from torch_ddspls import PLS, FitWarning, Q2Scores, functional
from torch_ddspls._companions.pls import folds as folds_module
from torch_ddspls.datasets import make_latent

from .problems import factor_data, textbook_errors

variants = pytest.mark.parametrize(
    "options",
    [
        {"scale": scale, **variant}
        for scale in (True, False)
        for variant in ({}, {"mode": "canonical"}, {"press": "deflated"})
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)


def assert_textbook(X, Y, count, folds, options):
    scores = functional.cross_validate_pls(X, Y, count, folds=folds, **options)
    press, rss = textbook_errors(X, Y, count, folds, **options)
    assert_close((scores.press, scores.rss), (press, rss))
    assert_close(scores.q2, 1 - press.sum(1) / rss[:-1].sum(1))
    assert_close(scores.q2_per_response, 1 - press / rss[:-1])


@variants
@given(n=st.integers(10, 20), p=st.integers(4, 30), k=st.integers(2, 20), seed=st.integers(0, 999))
def test_equals_a_loop_over_folds(options, n, p, k, seed):
    assert_textbook(*factor_data(n, p, 3, seed), 3, np.arange(n) % k, options)


@variants
def test_columns_that_are_constant_in_one_fold(options):
    X, Y = factor_data(50)
    X[:, 0], X[:, 1], Y[:, 0] = 0, 14.62, 0.3
    X[7, 0], X[9, 1], Y[11, 0] = 3, 15, 1
    assert_textbook(X, Y, 2, np.arange(50), options)


@variants
def test_condensed_rows_give_the_same_scores(options, monkeypatch, dtype):
    X, Y = (block.to(dtype) for block in factor_data(600, 6))
    X[:, 0], X[:, 1], X[:, 2] = 0, 14.62, X[:, 3]
    X[7, 0] = 3
    options = {**options, "sample_weight": torch.arange(600) % 5, "max_components": 3}
    lengths, condense = [], folds_module.Rows.condensed

    def recording(rows):
        result = condense(rows)
        lengths.append(len(result.values))
        return result

    monkeypatch.setattr(folds_module.Rows, "condensed", recording)
    quick = functional.cross_validate_pls(X, Y, **options)
    assert lengths == [10] * 6  # two levels of halves, each with 6 + 3 + 1 made-up rows
    monkeypatch.setattr(folds_module, "FEW_FOLDS", 10**9)
    plain = functional.cross_validate_pls(X, Y, **options)
    total = plain.rss[0].clamp_min(1e-30)  # a column's rounding is relative to all its variance
    limit = 1e-12 if dtype == torch.float64 else 1e-5
    assert_close(quick.press / total, plain.press / total, atol=limit, rtol=0)


@variants
def test_the_memory_budget_changes_nothing(options, device):
    X, Y = (block.to(device) for block in factor_data(20))
    whole = functional.cross_validate_pls(X, Y, 3, **options)
    for budget in (1, 30_000):
        part = functional.cross_validate_pls(X, Y, 3, max_memory=budget, **options)
        assert_close(vars(part), vars(whole), atol=1e-10, rtol=1e-10)


def test_the_rule_stops_at_the_first_failure():
    q2 = torch.tensor([0.9, 0.0975, 0.0974, 0.8], dtype=torch.float64)
    scores = Q2Scores(q2, *[torch.empty(0)] * 4)
    assert [scores.n_significant(limit) for limit in (0.0975, 0.5, 0.95, -1)] == [2, 1, 0, 4]
    assert scores.n_significant() == 2


def test_the_model_is_that_of_the_chosen_count():
    X, Y = make_latent(60, 120, random_state=0)
    model = PLS().fit(X, Y)
    assert (model.n_components_, model.n_significant_, len(model.q2_)) == (2, 2, 10)
    assert_close(model.coef_, PLS(2).fit(X, Y).coef_)
    assert model.transform(X).shape == (60, 2)
    assert PLS(min_q2=-100, max_components=4).fit(X, Y).n_components_ == 4
    fixed = PLS(4, folds="loo").fit(X, Y)
    assert (fixed.n_components_, fixed.n_significant_) == (4, 2)
    assert_close(fixed.q2_, model.q2_[:4])
    plain = PLS(4).fit(X, Y)
    assert plain.q2_ is plain.cross_validation_ is plain.n_significant_ is None


def test_noise_reports_zero_and_keeps_one_component():
    noise = torch.randn(40, 52, generator=torch.Generator().manual_seed(0))
    with pytest.warns(FitWarning, match="No component is significant"):
        model = PLS().fit(noise[:, 2:], noise[:, :2])
    assert (model.n_significant_, model.n_components_) == (0, 1)


@pytest.mark.filterwarnings("ignore::torch_ddspls.FitWarning")
@pytest.mark.parametrize(
    ("shape", "options", "tried"),
    [
        ((5, 20, 2), {}, 3),
        ((3, 20, 2), {}, 1),
        ((9, 20, 2), {"folds": 2}, 3),
        ((20, 1, 1), {}, 1),
        ((20, 2, 6), {}, 2),
        ((20, 20, 2), {"mode": "canonical"}, 2),
    ],
)
def test_the_smallest_training_set_and_the_shape_cap_the_count(shape, options, tried):
    scores = PLS(random_state=0, **options).fit(*factor_data(*shape)).cross_validation_
    assert len(scores.q2) == tried
    assert all(value.isfinite().all() for value in vars(scores).values())


def test_a_fixed_count_may_exceed_what_the_folds_have_room_for():
    model = PLS(4, folds="loo").fit(*factor_data(5, 20))
    assert (model.n_components_, len(model.q2_)) == (4, 3)


def test_a_response_that_is_explained_in_full(dtype):
    X = factor_data(30, 3)[0].to(dtype)
    model = PLS(min_q2=-10).fit(X, X @ X.new_tensor([1, -2, 3]))
    assert model.n_components_ == 3
    assert float(model.q2_[-1]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("folds", ["loo", 5])
def test_groups_stop_the_leak_between_repeated_rows(folds):
    rng, subjects, grouped = np.random.default_rng(0), np.arange(100) // 5, []
    for _ in range(20):  # with 20 subjects, one draw can be positive by chance
        X = rng.normal(size=(20, 200))[subjects] + 0.01 * rng.normal(size=(100, 200))
        y = rng.normal(size=(20, 1))[subjects]
        options = {"max_components": 1, "folds": folds, "random_state": 0}
        assert functional.cross_validate_pls(X, y, **options).q2[0] > 0.5  # the leak
        scores = functional.cross_validate_pls(X, y, groups=subjects, **options)
        assert (scores.folds.view(20, 5).diff() == 0).all()
        grouped.append(float(scores.q2[0]))
    assert np.mean(grouped) < 0
    assert_close(scores.press, textbook_errors(X, y, 1, scores.folds)[0])


def test_random_folds_follow_the_seed_alone():
    X, Y = factor_data()

    def folds(seed):
        return PLS(2, folds=4, random_state=seed).fit(X, Y).cross_validation_.folds

    state = torch.get_rng_state()
    assert sorted(folds(1).bincount().tolist()) == [7, 7, 8, 8]
    assert folds(1).equal(folds(torch.Generator().manual_seed(1)))
    assert not folds(1).equal(folds(2))
    PLS().fit(X, Y)
    assert torch.get_rng_state().equal(state)
    with torch.random.fork_rng():
        drawn = [(torch.manual_seed(3), folds(None))[1] for _ in range(2)]
        assert drawn[0].equal(drawn[1]) and not folds(None).equal(drawn[0])


CODES = np.arange(30) % 3


@pytest.mark.parametrize(
    "labels",
    [
        CODES.tolist(),
        torch.from_numpy(CODES * 5 + 1),
        np.array(["a", "b", "c"])[CODES],
        pd.Series(CODES).astype("category"),
        pd.Series(pd.to_datetime(CODES, unit="D")),
    ],
    ids=["list", "tensor", "text", "category", "dates"],
)
def test_given_folds_of_any_type(labels, tmp_path):
    X, Y = factor_data()
    model = PLS(2, folds=labels).fit(X, Y)
    assert model.cross_validation_.folds.tolist() == CODES.tolist()
    model.save(tmp_path / "model.pt")
    assert_close(PLS.load(tmp_path / "model.pt").fit(X, Y).q2_, model.q2_)


@pytest.mark.parametrize(
    ("folds", "groups", "message"),
    [
        (31, None, "31 folds need at least 31 rows; got 30"),
        (4, CODES, "4 folds need at least 4 groups; got 3"),
        ([0] * 30, None, "at least 2 training rows"),
        ([0] * 29 + [1], None, "one fold leaves 1 of 30"),
        ("loo", [0] * 30, "at least 2 training rows"),
        ([0, 1], None, "X has 30 rows but folds has 2"),
        (None, [0, 1], "X has 30 rows but groups has 2"),
        (CODES, np.arange(30) // 2, "splits the group of row 0"),
    ],
)
def test_bad_folds(folds, groups, message):
    with pytest.raises(ValueError, match=message):
        PLS(2, folds=folds).fit(*factor_data(), groups=groups)


def test_two_rows_can_be_fitted_but_not_cross_validated():
    X, Y = factor_data(2)
    assert_close(PLS(1).fit(X, Y).predict(X), Y)
    with pytest.raises(ValueError, match="at least 3 rows"):
        PLS().fit(X, Y)
