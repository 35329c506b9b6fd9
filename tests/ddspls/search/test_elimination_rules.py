"""The choices of backward elimination, on curves made by hand."""

import numpy as np
import pytest

from torch_ddspls._ddspls.search import elimination_rules as rules
from torch_ddspls._ddspls.search.elimination_rules import (
    EliminationResult,
    Step,
)
from torch_ddspls._ddspls.search.options import SearchOptions

SIZES = [1000, 600, 360, 216, 130, 78, 47, 28, 17, 10, 6, 4, 2, 1]


def curve(q2, sd):
    return [Step(size, value, sd, 2, 0.1, 0.04) for size, value in zip(SIZES, q2, strict=True)]


def chosen_size(q2, sd, n_rows, **options):
    return SIZES[rules.choose_step(curve(q2, sd), n_rows, SearchOptions(**options))]


def test_sizes():
    assert rules.step_sizes(1000, SearchOptions()) == SIZES
    assert rules.step_sizes(100_000, SearchOptions())[:4] == [100_000, 10_000, 6000, 3600]
    assert rules.step_sizes(20, SearchOptions(n_components=5)) == [20, 12, 7, 5]
    assert rules.step_sizes(20, SearchOptions(n_components=5, max_features=3))[-1] == 3
    assert [rules.step_sizes(p, SearchOptions()) for p in (0, 1, 2)] == [[], [1], [2, 1]]


@pytest.mark.parametrize("p", [2, 7, 100, 10_001, 10**9])
def test_one_step_has_exactly_max_features(p):
    for most in (*range(1, 120), 9999, 54_321):
        sizes = rules.step_sizes(p, SearchOptions(max_features=most))
        assert min(most, p) in sizes
        assert sizes == sorted(set(sizes), reverse=True)
        assert len(sizes) < 255  # a byte counts the steps


def test_raising_n_bootstrap_uses_them_all():
    for q, enough in ((12, 20), (13, 10)):
        assert [rules.resamples_to_use(count, q) for count in (5, 50, 51)] == [5, enough, 51]


def test_the_penalty_is_interpolated_and_lowered_for_all_rows():
    bowl = -(np.log(np.maximum(rules.RIDGES, 1e-9) / 0.02) ** 2) / 1000
    q2 = (bowl[:, None] + [0.3, 0.5, 0.50001])[None]
    step = rules.best_at_step(9, q2, rules.RIDGES, SearchOptions())
    assert (step.n_components, step.resample_ridge) == (2, pytest.approx(10**-1.5))
    assert step.ridge == pytest.approx(0.02 * rules.WHOLE_RIDGE)
    fixed = rules.best_at_step(
        9, q2[:, :1], np.array([0.7]), SearchOptions(n_components=3, ridge=0.7)
    )
    assert (fixed.n_components, fixed.ridge) == (3, 0.7)


def test_a_clear_peak_is_taken_wherever_it_is():
    for index in (0, 5, 10, 13):
        q2 = 0.8 - 0.1 * np.abs(np.arange(14) - index) ** 0.5
        assert chosen_size(q2, 0.01, 50) == SIZES[index]
    assert chosen_size(np.linspace(0.9, 0.2, 14), 0.01, 50, max_features=47) == 47


def test_a_peak_within_the_noise_is_not_followed_far():
    q2 = np.r_[np.full(11, 0.5), 0.53, 0.53, 0.53]
    assert chosen_size(q2, 0.1, 30) >= 47
    assert chosen_size(q2, 0.005, 30) <= 4


def test_an_exact_fit_takes_the_fewest_columns():
    assert chosen_size(np.r_[np.ones(11), 0.7, 0.4, 0.2], 0.0, 200) == 6


def test_responses():
    noise = np.tile([[0.02], [-0.02]], (5, 1))
    for own, kept in (
        ([0.7, 0.6, 0.01, -0.1], [True, True, False, False]),
        ([0.9, 0.9, 0.9, 0.06], [True] * 4),  # small, but clear of chance
        ([0.03, 0.02, -0.005, -0.05], [True, True, True, False]),  # the third may be as good
        ([-0.3, -0.1, -0.2, -0.4], [False, True, False, False]),
    ):
        assert (
            rules.choose_responses(own + noise, np.ones((10, 4)), SearchOptions()).tolist() == kept
        )


@pytest.mark.parametrize(
    ("effect", "p_value", "passes"), [(2, 1, True), (1, 1, False), (1, 0.01, True), (0, 0, False)]
)
def test_a_doubtful_q2_needs_a_test(effect, p_value, passes):
    q2 = 0.05 * (effect + np.tile([1, -1], 10))
    assert rules.beats_chance(q2, lambda: p_value, SearchOptions()) is passes
    assert not rules.beats_chance(q2, lambda: p_value, SearchOptions(min_effect=10))


@pytest.mark.parametrize(
    ("q2", "size", "most", "wins"),
    [
        (0.597, 75, None, True),  # as good, and smaller
        (0.55, 75, None, False),
        (0.605, 200, None, False),
        (0.6, 1, None, False),  # too far from the usual size without a lead
        (0.65, 1, None, True),
        (0.7, 200, None, True),  # better
        (0.7, 200, 130, False),
        (0.0, 0, None, False),
    ],
)
def test_when_the_published_model_wins(q2, size, most, wins):
    found = EliminationResult(tuple(curve(np.full(14, 0.6), 0.03)), 4, (True,), 0.6, "", 200)
    assert rules.prefers_published(found, q2, size, most) is wins
